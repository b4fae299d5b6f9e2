"""Gauss-Jordan elimination, which beats a library call on a tiny matrix."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._backend.arrays import Count, Scalar, Vector, count
from .._core.matrices import Matrix
from ._system import Inverse, LinearSolver, Site

TINY = 16


class Elimination(LinearSolver):
    """Pivots on the diagonal alone, so it is for steps that are checked and have a fallback."""

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            index = jnp.arange(rhs.size, dtype=jnp.int32)

            def eliminate(k: Count, columns: Array) -> Array:
                column, row = (
                    lax.dynamic_index_in_dim(columns, k, axis, False, allow_negative_indices=False)
                    for axis in (0, 1)
                )
                pivot = lax.dynamic_index_in_dim(column, k, 0, False, allow_negative_indices=False)
                factors = jnp.where(index == k, column - 1, column) / pivot
                return columns - row[:, None] * factors[None, :]

            # With the right side as one more column, a pivot is a single pass over whole columns.
            array = (matrix if transposed else matrix.transpose()).to_array()
            columns = jnp.concatenate([array, rhs[None]])
            # Pivots in pairs write back and forth between two buffers, and so copy nothing.
            reduced = lax.fori_loop(np.int32(0), np.int32(rhs.size), eliminate, columns, unroll=2)
            return reduced[-1], count(1)

        return inverse
