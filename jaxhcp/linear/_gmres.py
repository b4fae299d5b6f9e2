"""Restarted GMRES (Saad and Schultz 1986), which stops as soon as it meets its tolerance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend import lapack
from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    count,
    dot,
    epsilon,
    norm,
    positive_or,
    select,
)
from .._backend.loops import fori_in_blocks
from .._backend.settings import integer_setting
from ._iterative import Iterative, Linear


class _Arnoldi(NamedTuple):
    basis: Float[Array, "restart+1 n"]
    rotations: Float[Array, "restart+1 restart+1"]  # the product of the Givens rotations so far
    triangle: Float[Array, "restart restart"]
    size: Count
    exhausted: Flag


class _Cycle(NamedTuple):
    u: Vector
    r: Vector
    error: Scalar
    k: Count
    advancing: Flag


class GMRES(Iterative):
    """GMRES for at most `max_steps` products, keeping `restart` + 1 vectors."""

    restart: int

    def __init__(
        self, *, preconditioner: Any = None, restart: int = 30, max_steps: int = 1000
    ) -> None:
        super().__init__(preconditioner=preconditioner, max_steps=max_steps)
        self.restart = integer_setting("restart", restart)

    def _iterate(
        self, product: Linear, precondition: Linear, rhs: Vector, atol: Scalar
    ) -> tuple[Vector, Count]:
        restart, limit = min(self.restart, rhs.size), self._step_limit(rhs)

        def goes_on(cycle: _Cycle) -> Flag:
            return (cycle.error > atol) & cycle.advancing & (cycle.k < limit)

        def run_cycle(cycle: _Cycle) -> _Cycle:
            most = jnp.where(goes_on(cycle), jnp.minimum(restart, limit - cycle.k), 0)
            change, r, steps = _minimise(
                lambda v: product(precondition(v)), cycle.r, cycle.error, atol, restart, most
            )
            u, error = cycle.u + precondition(change), norm(r)
            kept = select(error < cycle.error, (u, r, error), (cycle.u, cycle.r, cycle.error))
            return _Cycle(*kept, cycle.k + steps, error < 0.999 * cycle.error)

        first = _Cycle(jnp.zeros_like(rhs), rhs, norm(rhs), count(0), jnp.array(True))
        last = lax.while_loop(goes_on, run_cycle, first)
        return last.u, last.k


def _minimise(
    product: Linear, r: Vector, error: Scalar, atol: Scalar, restart: int, most: Count
) -> tuple[Vector, Vector, Count]:
    """The vector of the Krylov space of r whose product is nearest to r, and what is left of r."""

    def goes_on(state: _Arnoldi) -> Flag:
        remaining = error * jnp.abs(state.rotations[state.size, 0])
        return (remaining > atol) & (state.size < most) & ~state.exhausted

    def extend(state: _Arnoldi) -> _Arnoldi:
        j = state.size

        def orthogonalise(i: Count, carry: tuple[Vector, Array]) -> tuple[Vector, Array]:
            v, column = carry
            overlap = dot(state.basis[i], v)
            return v - overlap * state.basis[i], column.at[i].set(overlap)

        blank = jnp.zeros(restart + 1, r.dtype)
        v, column = fori_in_blocks(j + 1, orthogonalise, (product(state.basis[j]), blank))
        length = norm(v)
        column = state.rotations @ column
        pivot = jnp.hypot(column[j], length)
        noise = epsilon(r) * norm(column)
        usable = pivot > noise
        cosine, sine = column[j] / positive_or(pivot, 1), length / positive_or(pivot, 1)
        upper, lower = state.rotations[j], state.rotations[j + 1]
        rotations = state.rotations.at[j].set(cosine * upper + sine * lower)
        rotations = rotations.at[j + 1].set(cosine * lower - sine * upper)
        triangle = state.triangle.at[:, j].set(column.at[j].set(pivot)[:restart])
        return _Arnoldi(
            state.basis.at[j + 1].set(v / positive_or(length, 1)),
            *select(usable, (rotations, triangle), (state.rotations, state.triangle)),
            j + count(usable),
            ~usable | (length <= noise),
        )

    first = _Arnoldi(
        jnp.broadcast_to(r / positive_or(error, 1), (restart + 1, *r.shape)),
        jnp.eye(restart + 1, dtype=r.dtype),
        jnp.eye(restart, dtype=r.dtype),
        count(0),
        jnp.array(False),
    )
    last = lax.while_loop(goes_on, extend, first)
    target = jnp.where(jnp.arange(restart) < last.size, error * last.rotations[:restart, 0], 0)
    weights = lapack.solve_triangular(last.triangle, target)
    left = last.rotations[last.size]

    def combined(weights: Array, size: Count) -> Vector:
        return fori_in_blocks(
            size, lambda i, total: total + weights[i] * last.basis[i], jnp.zeros_like(r)
        )

    remainder = combined(error * left[0] * left, last.size + 1)
    return combined(weights, last.size), remainder, jnp.maximum(last.size, 1)
