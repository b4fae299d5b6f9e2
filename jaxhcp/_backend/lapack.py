"""Dense factorisations that cannot deadlock under `vmap`.

On a CPU, jaxlib spreads a batch of more than 200,000 operations over its thread pool and blocks
the calling thread, which belongs to that pool. Two such calls at once, on a machine with two cores,
wait for each other for ever. So a batch is cut here into pieces below that size.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from .arrays import Vector

Square = Float[Array, "n n"]

_OPERATIONS = 150_000


def _in_pieces(function: Callable[..., Any], operations: int, *arguments: Array) -> Any:
    """`function(*arguments)`, the first of which is the matrix, at this many operations a call."""
    piece = max(1, _OPERATIONS // max(operations, 1))

    def stacked(size: int, is_batched: list[bool], arguments: tuple[Array, ...]) -> list[Array]:
        pairs = zip(is_batched, arguments, strict=True)
        return [v if batched else jnp.broadcast_to(v, (size, *v.shape)) for batched, v in pairs]

    @jax.custom_batching.custom_vmap
    def on_stack(*stacks: Array) -> Any:
        if len(stacks[0]) <= piece:
            return jax.vmap(function)(*stacks)
        return lax.map(lambda v: function(*v), stacks, batch_size=piece if piece > 1 else None)

    @on_stack.def_vmap
    def on_stacks(size: int, is_batched: list[bool], *stacks: Array) -> tuple[Any, Any]:
        whole = stacked(size, is_batched, stacks)
        results = on_stack(*(lax.collapse(v, 0, 2) for v in whole))
        split = jax.tree.map(lambda v: v.reshape(*whole[0].shape[:2], *v.shape[1:]), results)
        return split, jax.tree.map(lambda _: True, results)

    on_one = jax.custom_batching.custom_vmap(lambda *arguments: function(*arguments))

    @on_one.def_vmap
    def on_many(size: int, is_batched: list[bool], *arguments: Array) -> tuple[Any, Any]:
        if is_batched[0]:
            stacks = stacked(size, is_batched, arguments)
            results = lax.platform_dependent(*stacks, cpu=on_stack, default=jax.vmap(function))
        else:  # one matrix with many right sides is a single call
            results = jax.vmap(function, tuple(0 if b else None for b in is_batched))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return on_one(*arguments)


def lu(matrix: Square) -> tuple[Square, Int[Array, " n"]]:
    """Both factors in one array, and the order of the rows."""
    return _in_pieces(lambda m: (*lax.linalg.lu(m),)[::2], len(matrix) ** 3, matrix)


def lu_solve(factors: Square, order: Int[Array, " n"], rhs: Vector, transposed: bool) -> Vector:
    def triangular(v: Vector, lower: bool) -> Vector:
        return solve_triangular(factors, v, trans=int(transposed), lower=lower, unit_diagonal=lower)

    if transposed:
        u = triangular(triangular(rhs, False), True)
        return u.at[order].set(u, unique_indices=True)
    permuted = rhs.at[order].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return triangular(triangular(permuted, True), False)


def cholesky(matrix: Square) -> Square:
    """The lower factor, from the lower triangle alone. It holds NaN unless that is definite."""

    def factor(matrix: Square) -> Square:
        return lax.linalg.cholesky(matrix, symmetrize_input=False)

    return _in_pieces(factor, len(matrix) ** 3, matrix)


def solve_triangular(matrix: Square, rhs: Vector, **options: Any) -> Vector:
    def solve(matrix: Square, rhs: Vector) -> Vector:
        return jax.scipy.linalg.solve_triangular(matrix, rhs, **options)

    return _in_pieces(solve, 2 * matrix.size, matrix, rhs)


def inverse(matrix: Square) -> Square:
    return _in_pieces(jnp.linalg.inv, 2 * len(matrix) ** 3, matrix)


def svd(matrix: Square) -> tuple[Square, Vector, Square]:
    return _in_pieces(lambda m: tuple(jnp.linalg.svd(m)), 30 * len(matrix) ** 3, matrix)
