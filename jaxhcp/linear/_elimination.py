"""Gauss-Jordan elimination, which beats a library call on a tiny matrix."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._arrays import Count, Scalar, Vector, count
from .._matrices import Matrix
from ._system import Inverse, LinearSolver, Site

TINY = 16


class Elimination(LinearSolver):
    """Pivots on the diagonal alone, so it is for steps that are checked and have a fallback."""

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            index = jnp.arange(rhs.size, dtype=jnp.int32)

            def eliminate(k: Count, system: tuple[Array, Vector]) -> tuple[Array, Vector]:
                array, rhs = system
                row = lax.dynamic_index_in_dim(array, k, 0, False, allow_negative_indices=False)
                column = lax.dynamic_index_in_dim(array, k, 1, False, allow_negative_indices=False)
                pivot, target = (
                    lax.dynamic_index_in_dim(v, k, 0, False, allow_negative_indices=False)
                    for v in (row, rhs)
                )
                factors = jnp.where(index == k, column - 1, column) / pivot
                return array - factors[:, None] * row[None, :], rhs - factors * target

            array = (matrix.transpose() if transposed else matrix).to_array()
            return lax.fori_loop(count(0), count(rhs.size), eliminate, (array, rhs))[1], count(1)

        return inverse
