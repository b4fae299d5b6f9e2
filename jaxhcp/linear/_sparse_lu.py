"""Sparse direct solves, on the host."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._backend.arrays import Count, Scalar, Vector, count
from .._core.form import Affine
from .._core.layout import Posed
from .._core.matrices import DenseMatrix, FunctionMatrix, Matrix, SparseMatrix
from . import _superlu
from ._pattern import Pattern, detect_pattern
from ._system import Inverse, LinearSolver, Site


class SparseLU(LinearSolver):
    """Sparse LU factorisation by SciPy's SuperLU, through a host callback.

    Stored matrices bring their own pattern. For a function, `pattern` is a square matrix that is
    nonzero wherever the Jacobian can be; without it, the `sparsity` extra detects one.
    """

    pattern: Pattern | None = eqx.field(static=True)

    def __init__(self, *, pattern: Any = None) -> None:
        self.pattern = (
            pattern if pattern is None or isinstance(pattern, Pattern) else Pattern(pattern)
        )

    def _bind(self, posed: Posed) -> "SparseLU":
        function = posed.form.function
        if isinstance(function, Affine) and not isinstance(function.blocks[0], FunctionMatrix):
            return self
        pattern = self.pattern or detect_pattern(posed)
        if pattern.size != posed.x.size:
            raise ValueError(
                f"pattern must have shape ({posed.x.size}, {posed.x.size}), a row and a column "
                f"for each unknown, but has shape ({pattern.size}, {pattern.size})."
            )
        return SparseLU(pattern=pattern)

    def _store(self, matrix: Matrix) -> SparseMatrix:
        if isinstance(matrix, SparseMatrix):
            return matrix
        if isinstance(matrix, DenseMatrix):
            return matrix.to_sparse()
        assert isinstance(matrix, FunctionMatrix)
        assert self.pattern is not None
        colours, dtype, n = jnp.asarray(self.pattern.colours), matrix.like.dtype, self.pattern.size
        # Columns of one colour share no row, so one product gives all of their entries.
        images = jax.lax.map(
            lambda colour: matrix @ (colours == colour).astype(dtype),
            jnp.arange(self.pattern.colours.max() + 1, dtype=jnp.int32),
        )
        rows, columns = jnp.asarray(self.pattern.rows), jnp.asarray(self.pattern.columns)
        return SparseMatrix(rows, columns, images[colours[columns], rows], (n, n))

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
