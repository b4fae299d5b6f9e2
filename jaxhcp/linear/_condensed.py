"""A convex QP's system with its constraints eliminated, which leaves P + AᵀDA for Cholesky."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from .._backend import lapack
from .._backend.arrays import Count, Scalar, Vector, by_precision, count
from .._core.matrices import DenseMatrix, Matrix
from ._system import Inverse, LinearSolver, Site


class Condensed(LinearSolver):
    """For the interior-point steps of a scaled QP whose first `variables` rows are its gradient.

    D would be infinite for an equality, so it is capped. A step is then a proximal one in the
    multipliers, and the next steps make up for it. Where they cannot, a fallback must.
    """

    variables: int = eqx.field(static=True)

    _is_rough: ClassVar[bool] = True

    def _store(self, matrix: Matrix) -> DenseMatrix:
        return DenseMatrix(matrix.to_array())

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        n, units = self.variables, site.form.units
        assert units is not None and site.form.slopes is not None
        # Each row's slopes, without the weights that change from step to step.
        one = jnp.ones_like(site.x)
        slopes = site.form.function_jacobian().matrix(one, one).to_array()
        A = slopes[n:, :n]
        # Rows and columns have their own units, and these factors make the two agree.
        ratio = 1 / (units.rows * site.form.inputs(units.x, units.w)[0])
        ratio = ratio / ratio[0]
        a, least = site.a[n:], by_precision(one, double=1e-9, single=1e-3)
        softness = jnp.maximum(site.b[n:] + site.proximal * a, least * a)
        weights = a / softness / ratio[n:]
        columns = A * ratio[:n]
        regularised = DenseMatrix(slopes[:n, :n]).plus_diagonal(site.proximal * one[:n]).array
        condensed = regularised * ratio[:n] + columns.T @ (weights[:, None] * columns)
        # It is symmetric, and its transpose is laid out as LAPACK wants it.
        factor = lapack.cholesky(condensed.T)

        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            assert not transposed
            v = rhs[:n] + (weights * rhs[n:]) @ columns
            for trans in (0, 1):
                v = lapack.solve_triangular(factor, v, lower=True, trans=trans)
            return jnp.concatenate([ratio[:n] * v, (columns @ v - rhs[n:]) / softness]), count(1)

        return inverse
