"""Sparse direct solves, on the host."""

import functools

import jax

from .._arrays import Count, Scalar, Vector, count
from .._matrices import DenseMatrix, Matrix, SparseMatrix
from . import _superlu
from ._system import Inverse, LinearSolver, Site


class SparseLU(LinearSolver):
    """Sparse LU factorisation by SuperLU, through a host callback."""

    def _store(self, matrix: Matrix) -> SparseMatrix:
        if isinstance(matrix, DenseMatrix):
            return matrix.to_sparse()
        assert isinstance(matrix, SparseMatrix)
        return matrix

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        stored = self._store(matrix)

        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            u = jax.pure_callback(
                functools.partial(_superlu.solve, transposed=transposed),
                jax.ShapeDtypeStruct(rhs.shape, rhs.dtype),
                stored.rows,
                stored.columns,
                stored.values,
                rhs,
                atol,
                vmap_method="sequential",
            )
            return u, count(1)

        return inverse
