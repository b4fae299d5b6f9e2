"""The derivative's linear solve: right by its true residual, else least squares, else a failure."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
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
    one_by_one,
    positive_or,
    probe,
    when,
)
from .._core.matrices import Approximated, DenseMatrix, Matrix, SparseMatrix
from ..linear._system import LinearSolver, PairSystem, Site
from .least_squares import by_cgls, by_regularisation, by_svd, rank_cutoff

_REFINEMENTS = 3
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
    matrix, site, last = system.matrix, system.site, linears[-1]
    first = _Inverse(linears[0], matrix, site, rtol)

    def inverse(rhs: Vector, transposed: bool) -> Vector:
        unit = positive_or(largest(rhs), 1)
        rhs = rhs / unit
        u, is_solved = first.refine(rhs, transposed)
        # Under vmap, members that are solved come along, and should not prolong the work.
        left = jnp.where(is_solved, 0, rhs)

        def by_another(_: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            second = _Inverse(last._suited_to(site.form, rhs), matrix, site, rtol)
            found = second.refine(left, transposed)
            return when(~found[1], lambda _: second.least_squares(left, transposed), found)

        if len(linears) > 1:
            if_needed = one_by_one if last._is_direct else when
            u, is_solved = if_needed(~is_solved, by_another, (u, is_solved))
        else:
            fall_back = lambda _: first.least_squares(left, transposed)  # noqa: E731
            u, is_solved = when(~is_solved, fall_back, (u, is_solved))
        if throw:
            u = eqx.error_if(u, ~is_solved, _FAILURE)
        return jnp.where(is_solved, unit * u, jnp.nan)

    return inverse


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
            self._is_regular = (growth > 0) & (growth * rank_cutoff(self._size) < 1)

    def _rounding(self, u: Vector, length: Scalar) -> Scalar:
        """What rounding leaves of the residual, as far as that still says something about u."""
        level = 16 * epsilon(u) * (self._size * norm(u) + length)
        return jnp.minimum(level, by_precision(u, double=1e-3, single=3e-2) * length)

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
            is_accurate = norm(r) <= 4 * atol + self._rounding(u, length)
            return _Refinement(u, r, is_accurate, norm(r) < norm(state.r) / 2, state.k + 1)

        first = _Refinement(jnp.zeros_like(rhs), rhs, length == 0, self._is_regular, count(0))
        last = lax.while_loop(goes_on, refine, first)
        return last.u, last.is_accurate

    def least_squares(self, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
        matrix = self._matrix.transpose() if transposed else self._matrix
        length, has_converged = norm(rhs), jnp.array(True)
        if not self._is_direct:
            limit = min(getattr(self._linear, "max_steps", 2000), 20 * rhs.size + 100)
            u, has_converged = by_cgls(matrix, rhs, self._size, self._rtol * length, limit)
        elif isinstance(matrix, SparseMatrix):
            u = by_regularisation(self._linear, matrix, rhs, self._site)
        else:
            u = by_svd(DenseMatrix(matrix.to_array()), rhs, self._size)
        slope = norm(matrix.transpose() @ (rhs - matrix @ u))
        allowed = 100 * self._rtol * length + self._rounding(u, length)
        return u, has_converged & (slope <= self._size * allowed)
