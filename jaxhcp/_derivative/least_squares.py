"""Minimum-norm least-squares solutions of singular systems whose entries are of order 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend import lapack
from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    by_precision,
    count,
    dot,
    epsilon,
    finite_or,
)
from .._backend.stacks import one_by_one
from .._core.matrices import Matrix, SparseMatrix
from ..linear._system import LinearSolver, Site


def rank_cutoff(like: Array) -> float:
    """The share of a matrix's size below which a singular value may be only rounding error."""
    return by_precision(like, double=1e-13, single=5e-7)


def by_svd(matrix: Float[Array, "n n"], rhs: Vector, size: Scalar, needed: Flag) -> Vector:
    """In a batch, only the members that need it are decomposed, and each once for all its `rhs`."""

    def invert(_: Array) -> Array:
        left, values, right = lapack.svd(finite_or(matrix, 0))
        # The margin covers the error in the estimate that found the matrix singular.
        kept = values > 2 * rank_cutoff(size) * jnp.maximum(size, values[0])
        return jnp.stack([jnp.where(kept, left / values, 0), right])

    blank = jnp.zeros((2, *matrix.shape), matrix.dtype)
    left, right = one_by_one(_for_matrix(needed, size), invert, blank)
    return (rhs @ left) @ right


@jax.custom_batching.custom_vmap
def _for_matrix(needed: Flag, own: Scalar) -> Flag:
    """The flag itself; under `vmap`, one for all the members that share `own`."""
    return needed


@_for_matrix.def_vmap
def _for_matrices(size: int, is_batched: list, needed: Array, own: Array) -> tuple[Array, bool]:
    if not is_batched[1]:
        return _for_matrix(needed.any(0), own), False
    return _for_matrix(needed if is_batched[0] else lax.broadcast(needed, (size,)), own), True


def by_regularisation(
    linear: LinearSolver, matrix: SparseMatrix, rhs: Vector, site: Site
) -> Vector:
    """Factorise [[δ, S], [Sᵀ, −δ]], which is as sparse as S and never singular."""
    n, delta = rhs.size, epsilon(rhs) ** 0.5
    rows, columns, index = matrix.rows, matrix.columns + n, jnp.arange(2 * n, dtype=jnp.int32)
    diagonal = jnp.where(index < n, delta, -delta).astype(rhs.dtype)
    augmented = SparseMatrix(
        jnp.concatenate([rows, columns, index]),
        jnp.concatenate([columns, rows, index]),
        jnp.concatenate([matrix.values, matrix.values, diagonal]),
        (2 * n, 2 * n),
    )
    inverse = linear._prepare(augmented, site)

    def tikhonov(v: Vector) -> tuple[Vector, Vector]:
        """The u that minimises ‖Su − v‖² + δ²‖u‖², and v − Su."""
        both = inverse(jnp.concatenate([v, jnp.zeros_like(v)]), jnp.zeros((), v.dtype))[0]
        return both[n:], delta * both[:n]

    # Rounding would turn the part of the right side that is out of range into a null vector.
    outside = lax.fori_loop(0, 3, lambda _, v: tikhonov(v)[1], rhs)
    inside = rhs - outside
    inside = inside - lax.fori_loop(0, 3, lambda _, v: tikhonov(v)[1], inside)
    return lax.fori_loop(
        0, 3, lambda _, u: u + tikhonov(inside - matrix @ u)[0], jnp.zeros_like(rhs)
    )


class _State(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    slope_squared: Scalar  # ‖Sᵀr‖²
    k: Count


def by_cgls(
    matrix: Matrix, rhs: Vector, size: Scalar, atol: Scalar, max_steps: int
) -> tuple[Vector, Flag]:
    """Conjugate gradients on the normal equations, from zero, and whether they converged."""
    transpose = matrix.transpose()
    flat = by_precision(rhs, double=1e-11, single=2e-6) * size

    def has_converged(state: _State) -> Flag:
        error_squared = dot(state.r, state.r)
        return (error_squared <= atol**2) | (state.slope_squared <= flat**2 * error_squared)

    def goes_on(state: _State) -> Flag:
        return ~has_converged(state) & jnp.isfinite(state.slope_squared) & (state.k < max_steps)

    def step(state: _State) -> _State:
        image = matrix @ state.p
        alpha = state.slope_squared / dot(image, image)
        r = state.r - alpha * image
        slope = transpose @ r
        slope_squared = dot(slope, slope)
        p = slope + slope_squared / state.slope_squared * state.p
        return _State(state.u + alpha * state.p, r, p, slope_squared, state.k + 1)

    slope = transpose @ rhs
    first = _State(jnp.zeros_like(rhs), rhs, slope, dot(slope, slope), count(0))
    last = lax.while_loop(goes_on, step, first)
    return last.u, has_converged(last)
