"""The derivative's linear solve: right by its true residual, else least squares, else a failure."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    by_precision,
    count,
    epsilon,
    largest,
    norm,
    positive_or,
    probe,
    reduced,
    when,
)
from .._backend.errors import raise_if
from .._backend.stacks import one_by_one
from .._core.matrices import Approximated, DenseMatrix, Matrix, SparseMatrix
from .._native import kernels
from .._native.choice import natively
from ..linear import Dense
from ..linear._system import LinearSolver, PairSystem, Site
from .least_squares import by_cgls, by_regularisation, by_svd, rank_cutoff

_REFINEMENTS = 3
# Beyond this order, LAPACK repays the time that JAX takes to compile its checks.
_LARGEST_NATIVE = 700
_FAILURE = (
    "The solve succeeded, but the linear solve for its derivative failed. Give the linear solver "
    "a preconditioner or a larger max_steps, or use linear.Dense() or linear.SparseLU(). Check too "
    "that the function's slopes, and the tangents or cotangents, are finite. With throw=False "
    "such a derivative is NaN."
)


class _Refinement(NamedTuple):
    u: Vector
    r: Vector
    is_accurate: Flag
    is_advancing: Flag
    k: Count


def checked_inverse(
    linears: tuple[LinearSolver, ...], system: PairSystem, rtol: Scalar, throw: bool
) -> Callable[[Vector, bool], Vector]:
    """Solves with an equilibrated matrix or its transpose, to `rtol` of the right side."""
    matrix, site, linear = system.matrix, system.site, linears[0]
    if len(linears) == 1 and isinstance(linear, Dense) and site.x.size <= _LARGEST_NATIVE:
        solve: Callable = functools.partial(
            natively, _by_kernel, _by_lapack, linear._store(matrix), rtol
        )
    else:
        solve = _in_turn(linears, matrix, site, rtol)

    def inverse(rhs: Vector, transposed: bool) -> Vector:
        unit = positive_or(largest(rhs), 1)
        u, is_solved = solve(rhs / unit, transposed)
        if throw:
            u = raise_if(u, ~is_solved, [_FAILURE])
        return jnp.where(is_solved, unit * u, jnp.nan)

    return inverse


def _by_kernel(matrix: Matrix, rtol: Scalar, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
    whole = DenseMatrix(matrix.to_array())
    u, size = kernels.least_squares(whole.array, rhs, transposed, rank_cutoff(rhs))
    return u, _is_least_squares(whole.transpose() if transposed else whole, size, rtol, rhs, u)


def _by_lapack(matrix: Matrix, rtol: Scalar, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
    # A dense factorisation reads nothing of its site but the size.
    site = Site(None, *[jnp.zeros(rhs.shape, rhs.dtype)] * 4)  # type: ignore[arg-type]
    return _Inverse(Dense(), matrix, site, rtol).solve(rhs, transposed)


def _in_turn(
    linears: tuple[LinearSolver, ...], matrix: Matrix, site: Site, rtol: Scalar
) -> Callable[[Vector, bool], tuple[Vector, Flag]]:
    """Each linear solver takes the systems that defeat the one before."""
    first, last = _Inverse(linears[0], matrix, site, rtol), linears[-1]

    def solve(rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
        if len(linears) == 1:
            return first.solve(rhs, transposed)
        found = first.refine(rhs, transposed)
        # Under vmap, members that are solved come along, and should not prolong the work.
        left = jnp.where(found[1], 0, rhs)

        def by_another(_: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            second = _Inverse(last._suited_to(site.form, rhs), matrix, site, rtol)
            return second.solve(left, transposed)

        return (one_by_one if last._is_direct else when)(~found[1], by_another, found)

    return solve


def _rounding(size: Scalar, answer: Scalar, length: Scalar) -> Scalar:
    """What rounding leaves of the residual, as far as that still says something of the answer."""
    level = 16 * epsilon(size) * (size * answer + length)
    return jnp.minimum(level, by_precision(size, double=1e-3, single=3e-2) * length)


def _is_least_squares(matrix: Matrix, size: Scalar, rtol: Scalar, rhs: Vector, u: Vector) -> Flag:
    slopes = matrix.transpose() @ (rhs - matrix @ u)
    slope, answer, length = map(jnp.sqrt, reduced(sums=[v * v for v in (slopes, u, rhs)]))
    # A failed member's right side is zero, and its matrix can be anything.
    is_trivial = (length == 0) & (answer == 0)
    return is_trivial | (slope <= size * (100 * rtol * length + _rounding(size, answer, length)))


class _Inverse:
    def __init__(self, linear: LinearSolver, matrix: Matrix, site: Site, rtol: Scalar) -> None:
        self._linear, self._site, self._rtol = linear, site, rtol
        self._matrix = matrix = linear._store(matrix)
        self._inverse = linear._prepare(matrix, site)
        # Entries from a pattern that may be wrong settle nothing.
        self._is_direct = linear._is_direct and not isinstance(matrix, Approximated)
        sample = probe(site.x, 0)
        self._size = positive_or(norm(matrix @ sample) / norm(sample), 1)
        self._is_regular = jnp.array(True)
        if self._is_direct:
            # A pivot that is only rounding error leaves a small residual too, so ask the factors:
            # one inverse iteration gives the least singular value.
            rough = jnp.full_like(rtol, 1e-3)
            v = self._inverse(sample / norm(sample), rough)[0]
            growth = norm(self._inverse(v / norm(v), rough, True)[0])
            self._is_regular = (growth > 0) & (growth * rank_cutoff(rtol) * self._size < 1)

    def solve(self, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
        found = self.refine(rhs, transposed)
        left = jnp.where(found[1], 0, rhs)
        return when(~found[1], lambda _: self._least_squares(left, transposed, ~found[1]), found)

    def refine(self, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
        matrix = self._matrix.transpose() if transposed else self._matrix
        length = norm(rhs)
        atol = self._rtol * length

        def goes_on(state: _Refinement) -> Flag:
            return ~state.is_accurate & state.is_advancing & (state.k < _REFINEMENTS)

        def refine(state: _Refinement) -> _Refinement:
            aim = jnp.where(goes_on(state), atol, jnp.inf)
            u = state.u + self._inverse(state.r, aim, transposed)[0]
            r = rhs - matrix @ u
            is_accurate = norm(r) <= 4 * atol + _rounding(self._size, norm(u), length)
            return _Refinement(u, r, is_accurate, norm(r) < norm(state.r) / 2, state.k + 1)

        first = _Refinement(jnp.zeros_like(rhs), rhs, length == 0, self._is_regular, count(0))
        last = lax.while_loop(goes_on, refine, first)
        return last.u, last.is_accurate

    def _least_squares(self, rhs: Vector, transposed: bool, needed: Flag) -> tuple[Vector, Flag]:
        matrix = self._matrix.transpose() if transposed else self._matrix
        has_converged = jnp.array(True)
        if not self._is_direct:
            limit = min(getattr(self._linear, "max_steps", 2000), 20 * rhs.size + 100)
            u, has_converged = by_cgls(matrix, rhs, self._size, self._rtol * norm(rhs), limit)
        elif isinstance(matrix, SparseMatrix):
            u = by_regularisation(self._linear, matrix, rhs, self._site)
        else:
            u = by_svd(matrix.to_array(), rhs, self._size, needed)
        return u, has_converged & _is_least_squares(matrix, self._size, self._rtol, rhs, u)
