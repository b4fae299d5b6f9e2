"""Matrices stored three ways (dense, sparse, as a function) behind one interface."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._backend.arrays import Vector, count, probe, reduced

Factor: TypeAlias = Any  # a vector, a scalar, or None for 1


class Itemised(NamedTuple):
    """A product, and for each row the summed sizes of its terms and of its entries."""

    value: Vector
    terms: Vector
    entries: Vector

    @staticmethod
    def of(array: Array, factors: Array, axis: int) -> "Itemised":
        terms = array * factors
        return Itemised(*reduced(sums=(terms, jnp.abs(terms), jnp.abs(array)), axis=axis))


class Matrix(eqx.Module):
    @abc.abstractmethod
    def __matmul__(self, v: Vector) -> Vector: ...

    @abc.abstractmethod
    def transpose(self) -> "Matrix": ...

    @abc.abstractmethod
    def scale(self, rows: Factor = None, columns: Factor = None) -> "Matrix":
        """diag(rows) · self · diag(columns); a scalar stands for a constant diagonal."""

    @abc.abstractmethod
    def plus_diagonal(self, diagonal: Vector) -> "Matrix": ...

    @abc.abstractmethod
    def row_sizes(self, probes: int = 2) -> Vector:
        """The largest magnitude in each row, or its estimate from a function's `probes`."""

    @abc.abstractmethod
    def to_array(self) -> Float[Array, "rows columns"]: ...

    @abc.abstractmethod
    def as_function(self) -> "FunctionMatrix": ...

    def itemised(self, v: Vector) -> Itemised | None:
        """The product with v, if the entries are stored."""
        return None

    def symmetric_part(self) -> "Matrix":
        return add([self, self.transpose()]).scale(0.5)


def _times(factor: Factor, v: Array) -> Array:
    return v if factor is None else factor * v


class FullMatrix(Matrix):
    """Stored without regard to where its zeros are."""

    def row_sizes(self, probes: int = 2) -> Vector:
        array = self.to_array()
        return jnp.maximum(*reduced(maxima=(array, -array), axis=1))

    def itemised(self, v: Vector) -> Itemised:
        return Itemised.of(self.to_array(), v[None, :], axis=1)

    def as_function(self) -> "FunctionMatrix":
        array = self.to_array()
        return FunctionMatrix(_Product(self), jnp.zeros(array.shape[1], array.dtype))

    def to_sparse(self) -> "SparseMatrix":
        array = self.to_array()
        rows, columns = jnp.indices(array.shape, dtype=jnp.int32)
        return SparseMatrix(
            rows.ravel(), columns.ravel(), array.ravel(), (len(array), len(array.T))
        )


class DenseMatrix(FullMatrix):
    array: Float[Array, "rows columns"]

    def __matmul__(self, v: Vector) -> Vector:
        return self.array @ v

    def transpose(self) -> "DenseMatrix":
        return DenseMatrix(self.array.T)

    def scale(self, rows: Factor = None, columns: Factor = None) -> "DenseMatrix":
        rows = None if rows is None else jnp.reshape(rows, (-1, 1))
        columns = None if columns is None else jnp.atleast_2d(columns)
        return DenseMatrix(_times(rows, _times(columns, self.array)))

    def plus_diagonal(self, diagonal: Vector) -> "DenseMatrix":
        on_diagonal = jnp.eye(diagonal.size, dtype=bool)
        return DenseMatrix(self.array + jnp.where(on_diagonal, diagonal[None, :], 0))

    def to_array(self) -> Float[Array, "rows columns"]:
        return self.array


class SparseMatrix(Matrix):
    """Coordinate format. Entries at the same position add up.

    The matrices that one detected pattern gives have the same entries, and `diagonal` says which
    are on the diagonal. Their sums then keep those entries too.
    """

    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]
    values: Float[Array, " entries"]
    shape: tuple[int, int] = eqx.field(static=True)
    diagonal: Int[Array, " n"] | None = None

    def with_values(self, values: Float[Array, " entries"]) -> "SparseMatrix":
        return SparseMatrix(self.rows, self.columns, values, self.shape, self.diagonal)

    def __matmul__(self, v: Vector) -> Vector:
        if self.values.size == 0:
            return jnp.zeros(self.shape[0], v.dtype)
        return jax.ops.segment_sum(self.values * v[self.columns], self.rows, self.shape[0])

    def transpose(self) -> "SparseMatrix":
        return SparseMatrix(self.columns, self.rows, self.values, self.shape[::-1])

    def scale(self, rows: Factor = None, columns: Factor = None) -> "SparseMatrix":
        values = self.values
        for factor, index in ((rows, self.rows), (columns, self.columns)):
            if factor is not None:
                values = values * (factor[index] if jnp.ndim(factor) else factor)
        return self.with_values(values)

    def plus_diagonal(self, diagonal: Vector) -> Matrix:
        if self.diagonal is not None:
            return self.with_values(self.values.at[self.diagonal].add(diagonal))
        index = jnp.arange(diagonal.size, dtype=self.rows.dtype)
        return add([self, SparseMatrix(index, index, diagonal, self.shape)])

    def row_sizes(self, probes: int = 2) -> Vector:
        sizes = jnp.zeros(self.shape[0], self.values.dtype)
        return sizes.at[self.rows].max(jnp.abs(self.values))

    def itemised(self, v: Vector) -> Itemised:
        sizes = self.with_values(jnp.abs(self.values))
        return Itemised(self @ v, sizes @ jnp.abs(v), sizes @ jnp.ones_like(v))

    def to_array(self) -> Float[Array, "rows columns"]:
        return jnp.zeros(self.shape, self.values.dtype).at[self.rows, self.columns].add(self.values)

    def as_function(self) -> "FunctionMatrix":
        return FunctionMatrix(_Product(self), jnp.zeros(self.shape[1], self.values.dtype))


class FunctionMatrix(Matrix):
    """A linear function, and a vector `like` those it takes."""

    product: Callable[[Vector], Vector]
    like: Vector

    def __matmul__(self, v: Vector) -> Vector:
        return self.product(v)

    def transpose(self) -> "FunctionMatrix":
        image, pull_back = jax.vjp(self.product, jnp.zeros_like(self.like))
        return FunctionMatrix(lambda v: pull_back(v)[0], image)

    def scale(self, rows: Factor = None, columns: Factor = None) -> "FunctionMatrix":
        return FunctionMatrix(_Product(self, rows, columns), self.like)

    def plus_diagonal(self, diagonal: Vector) -> "FunctionMatrix":
        return FunctionMatrix(lambda v: self.product(v) + diagonal * v, self.like)

    def row_sizes(self, probes: int = 2) -> Vector:
        def grow(seed: Array, sizes: Vector) -> Vector:
            return jnp.maximum(sizes, jnp.abs(self.product(probe(self.like, seed))))

        return jax.lax.fori_loop(count(0), count(probes), grow, jnp.zeros_like(self.like))

    def to_array(self) -> Float[Array, "rows columns"]:
        return jax.vmap(self.product, out_axes=1)(jnp.eye(self.like.size, dtype=self.like.dtype))

    def as_function(self) -> "FunctionMatrix":
        return self

    def symmetric_part(self) -> "FunctionMatrix":
        return FunctionMatrix(_SymmetricProduct(self), self.like)


class Approximated(Matrix):
    """An operator, and stored entries that may be only roughly its own."""

    operator: Matrix
    stored: Matrix

    def __matmul__(self, v: Vector) -> Vector:
        return self.operator @ v

    def transpose(self) -> "Approximated":
        return Approximated(self.operator.transpose(), self.stored.transpose())

    def scale(self, rows: Factor = None, columns: Factor = None) -> "Approximated":
        return Approximated(self.operator.scale(rows, columns), self.stored.scale(rows, columns))

    def plus_diagonal(self, diagonal: Vector) -> "Approximated":
        parts = self.operator, self.stored
        return Approximated(*(part.plus_diagonal(diagonal) for part in parts))

    def row_sizes(self, probes: int = 2) -> Vector:
        return self.stored.row_sizes()

    def to_array(self) -> Float[Array, "rows columns"]:
        return self.operator.to_array()

    def as_function(self) -> "FunctionMatrix":
        return self.operator.as_function()


def alike(matrices: Sequence[Matrix]) -> list[Matrix]:
    """The matrices in one storage: as functions if any is one, else sparse if any is."""
    if any(isinstance(matrix, FunctionMatrix) for matrix in matrices):
        return [matrix.as_function() for matrix in matrices]
    if any(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return [m.to_sparse() if isinstance(m, FullMatrix) else m for m in matrices]
    return list(matrices)


def add(terms: Sequence[Matrix]) -> Matrix:
    """The sum of matrices of one shape."""
    first, *others = terms = alike(terms)
    if not others:
        return first
    if isinstance(first, FunctionMatrix):
        return FunctionMatrix(lambda v: sum((term @ v for term in others), first @ v), first.like)
    if isinstance(first, Approximated):
        parts = cast(list[Approximated], terms)
        return Approximated(add([m.operator for m in parts]), add([m.stored for m in parts]))
    if isinstance(first, SparseMatrix) and first.diagonal is not None:
        return first.with_values(sum((cast(SparseMatrix, m).values for m in others), first.values))
    if isinstance(first, SparseMatrix):
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *terms)
    return jax.tree.map(lambda *arrays: sum(arrays[1:], arrays[0]), *terms)


# A form keeps these products, so they are pytrees: a closure would hide arrays from derivatives.
class _Product(eqx.Module):
    matrix: Matrix
    rows: Factor = None
    columns: Factor = None

    def __call__(self, v: Vector) -> Vector:
        return _times(self.rows, self.matrix @ _times(self.columns, v))


class _SymmetricProduct(eqx.Module):
    matrix: Matrix

    def __call__(self, v: Vector) -> Vector:
        return (self.matrix @ v + self.matrix.transpose() @ v) / 2
