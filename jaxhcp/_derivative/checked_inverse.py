"""The derivative's linear solve: right by its true residual, else least squares, else a failure."""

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
    positive_or,
    probe,
    when,
)
from .._core.matrices import DenseMatrix, Matrix, SparseMatrix
from ..linear._iterative import Iterative
from ..linear._system import LinearSolver, Site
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


class CheckedInverse:
    """Solves with an equilibrated matrix or its transpose, to `rtol` of the right side."""

    def __init__(
        self, linear: LinearSolver, matrix: Matrix, site: Site, rtol: Scalar, throw: bool
    ) -> None:
        self._linear, self._site, self._rtol, self._throw = linear, site, rtol, throw
        # Residuals use the matrix itself: its stored copy may rest on a user's wrong pattern.
        self._matrix, self._stored = matrix, linear._store(matrix)
        self._inverse = linear._prepare(self._stored, site)
        sample = probe(site.x, 0)
        self._size = positive_or(norm(self._stored @ sample) / norm(sample), 1)
        self._is_regular = jnp.array(True)
        if not isinstance(linear, Iterative):
            # A pivot that is only rounding error leaves a small residual too, so ask the factors:
            # one inverse iteration gives the least singular value.
            rough = jnp.full_like(rtol, 1e-3)
            v = self._inverse(sample / norm(sample), rough)[0]
            growth = norm(self._inverse(v / norm(v), rough, True)[0])
            self._is_regular = (growth > 0) & (growth * rank_cutoff(self._size) < 1)

    def __call__(self, rhs: Vector, transposed: bool) -> Vector:
        matrix = self._matrix.transpose() if transposed else self._matrix
        unit = positive_or(largest(rhs), 1)
        rhs = rhs / unit
        u, is_solved = self._refine(matrix, rhs, transposed)

        def fall_back(_: tuple[Vector, Flag]) -> tuple[Vector, Flag]:
            # Under vmap, members that are solved come along, and should not prolong the work.
            return self._least_squares(matrix, jnp.where(is_solved, 0, rhs), transposed)

        u, is_solved = when(~is_solved, fall_back, (u, is_solved))
        if self._throw:
            u = eqx.error_if(u, ~is_solved, _FAILURE)
        return jnp.where(is_solved, unit * u, jnp.nan)

    def _rounding(self, u: Vector, length: Scalar) -> Scalar:
        """What rounding leaves of the residual, as far as that still says something about u."""
        level = 16 * epsilon(u) * (self._size * norm(u) + length)
        return jnp.minimum(level, by_precision(u, double=1e-3, single=3e-2) * length)

    def _refine(self, matrix: Matrix, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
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

    def _least_squares(self, matrix: Matrix, rhs: Vector, transposed: bool) -> tuple[Vector, Flag]:
        stored = self._stored.transpose() if transposed else self._stored
        length, has_converged = norm(rhs), jnp.array(True)
        if isinstance(self._linear, Iterative):
            limit = min(self._linear.max_steps, 20 * rhs.size + 100)
            u, has_converged = by_cgls(matrix, rhs, self._size, self._rtol * length, limit)
        elif isinstance(stored, SparseMatrix):
            u = by_regularisation(stored, rhs, self._site)
        else:
            u = by_svd(DenseMatrix(stored.to_array()), rhs, self._size)
        slope = norm(matrix.transpose() @ (rhs - matrix @ u))
        allowed = 100 * self._rtol * length + self._rounding(u, length)
        return u, has_converged & (slope <= self._size * allowed)
