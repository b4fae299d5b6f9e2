"""A QP's matrix [[P, −Aᵀ], [A, 0]], in the storage of its blocks."""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.arrays import Vector
from .matrices import (
    DenseMatrix,
    Factor,
    FullMatrix,
    FunctionMatrix,
    Itemised,
    Matrix,
    SparseMatrix,
    alike,
)


def saddle(P: Matrix, A: Matrix, n: int, m: int) -> Matrix:
    """For a symmetric P of order n, and A with m rows."""
    P, A = alike([P, A])
    if isinstance(P, FunctionMatrix):
        return FunctionMatrix(_SaddleProduct(P, A, n), jnp.zeros(n + m, P.like.dtype))
    if isinstance(P, SparseMatrix):
        A = cast(SparseMatrix, A)
        return SparseMatrix(
            jnp.concatenate([P.rows, A.columns, A.rows + n]),
            jnp.concatenate([P.columns, A.rows + n, A.columns]),
            jnp.concatenate([P.values, -A.values, A.values]),
            (n + m, n + m),
        )
    blocks = SaddleMatrix.of(P.to_array(), A.to_array())
    return blocks if n and m else DenseMatrix(blocks.to_array())


class SaddleMatrix(FullMatrix):
    """diag(rows) · [[P, Aᵀ], [A, 0]] · diag(columns) + diag(diagonal), for a symmetric P.

    Scaling and transposing it touch only the vectors.
    """

    P: Float[Array, "variables variables"]
    A: Float[Array, "constraints variables"]
    rows: Vector
    columns: Vector
    diagonal: Vector | None = None

    @staticmethod
    def of(P: Array, A: Array) -> "SaddleMatrix":
        one = jnp.ones(sum(A.shape), P.dtype)
        return SaddleMatrix(P, A, one, jnp.where(jnp.arange(one.size) < len(P), one, -one))

    def __matmul__(self, v: Vector) -> Vector:
        top, bottom = jnp.split(self.columns * v, [len(self.P)])
        image = self.rows * jnp.concatenate([self.P @ top + bottom @ self.A, self.A @ top])
        return image if self.diagonal is None else image + self.diagonal * v

    def transpose(self) -> "SaddleMatrix":
        return SaddleMatrix(self.P, self.A, self.columns, self.rows, self.diagonal)

    def scale(self, rows: Factor = None, columns: Factor = None) -> "SaddleMatrix":
        rows, columns = (1 if factor is None else factor for factor in (rows, columns))
        diagonal = None if self.diagonal is None else rows * self.diagonal * columns
        return SaddleMatrix(self.P, self.A, rows * self.rows, self.columns * columns, diagonal)

    def plus_diagonal(self, diagonal: Vector) -> "SaddleMatrix":
        diagonal = diagonal if self.diagonal is None else self.diagonal + diagonal
        return SaddleMatrix(self.P, self.A, self.rows, self.columns, diagonal)

    def row_sizes(self, probes: int = 2) -> Vector:
        if self.diagonal is not None:
            return super().row_sizes()
        top, bottom = jnp.split(self.columns, [len(self.P)])
        in_P, in_transpose, in_A = (
            jnp.max(jnp.abs(terms), axis)
            for terms, axis in ((self.P * top, 1), (self.A * bottom[:, None], 0), (self.A * top, 1))
        )
        return jnp.abs(self.rows) * jnp.concatenate([jnp.maximum(in_P, in_transpose), in_A])

    def itemised(self, v: Vector) -> Itemised:
        if self.diagonal is not None:
            return super().itemised(v)
        top, bottom = jnp.split(self.columns * v, [len(self.P)])
        in_P, in_A = (Itemised.of(block, top[None, :], axis=1) for block in (self.P, self.A))
        in_transpose = Itemised.of(self.A, bottom[:, None], axis=0)
        value, *sizes = (
            self.rows * jnp.concatenate([p + t, a])
            for p, t, a in zip(in_P, in_transpose, in_A, strict=True)
        )
        return Itemised(value, *map(jnp.abs, sizes))

    def to_array(self) -> Float[Array, "n n"]:
        n, whole = len(self.P), jnp.zeros(2 * self.rows.shape, self.P.dtype)
        # On a batch, this is three times as fast as concatenating.
        for block, corner in ((self.P, (0, 0)), (self.A.T, (0, n)), (self.A, (n, 0))):
            whole = lax.dynamic_update_slice(whole, block, corner)
        scaled = DenseMatrix(whole).scale(self.rows, self.columns)
        return (scaled if self.diagonal is None else scaled.plus_diagonal(self.diagonal)).to_array()


# A form keeps this product, so it is a pytree: a closure would hide arrays from derivatives.
class _SaddleProduct(eqx.Module):
    P: Matrix
    A: Matrix
    n: int = eqx.field(static=True)

    def __call__(self, v: Vector) -> Vector:
        top, bottom = v[: self.n], v[self.n :]
        return jnp.concatenate([self.P @ top - self.A.transpose() @ bottom, self.A @ top])
