"""Where a function's Jacobian has entries, and how a few products fill them in."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, Int

from .._backend.arrays import Count, Vector, count
from .._backend.host import on_host
from .._core.form import Form
from .._core.matrices import Matrix, SparseMatrix
from .._sparsity.colouring import colour
from .._sparsity.detect import detect

# Products are taken this many at a time, which keeps their intermediate arrays in the cache.
_AT_ONCE = 64
_AT_ONCE_IF_UNCOUNTED = 4

Index: TypeAlias = Int[Array | np.ndarray, " _"]


class Structure(eqx.Module):
    """A pattern with its diagonal. The entries of `full_rows` come last, row by row."""

    rows: Index
    columns: Index
    diagonal: Index
    colours: Index
    sources: Index  # the product that gives each entry, or −1 for padding
    full_rows: Index
    products: int | None = eqx.field(static=True)  # None if only the running program knows
    # Whether few rows read their own unknowns, as in a linear program or a network's equilibrium.
    is_hollow: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(pattern: Any) -> "Structure":
        rows, columns, colours, full = colour(pattern)
        n, sources = colours.size, colours[columns]
        rows = np.r_[rows, np.repeat(full, n)].astype(np.int32)
        columns = np.r_[columns, np.tile(np.arange(n), full.size)].astype(np.int32)
        diagonal = np.zeros(n, np.int32)
        diagonal[rows[rows == columns]] = np.flatnonzero(rows == columns)
        is_hollow = bool(4 * np.count_nonzero(pattern.diagonal()) < n)
        products = int(colours.max()) + 1
        return Structure(rows, columns, diagonal, colours, sources, full, products, is_hollow)

    def read(self, matrix: Matrix, like: Vector) -> SparseMatrix:
        """Columns of one colour share no row, so one product gives all of their entries."""
        trips: Count | int
        if self.products is None:
            width = _AT_ONCE_IF_UNCOUNTED
            trips = jnp.max(self.colours) // width + 1
        else:
            trips = -(-self.products // _AT_ONCE)
            width = -(-self.products // trips)
        rows = self.rows[: self.sources.size]

        def fill(k: Count | int, values: Vector) -> Vector:
            chosen = k * width + jnp.arange(width, dtype=jnp.int32)
            seeds = (self.colours[None, :] == chosen[:, None]).astype(like.dtype)
            images, place = jax.vmap(matrix.__matmul__)(seeds), self.sources - k * width
            entries = images.at[place, rows].get(mode="clip", wrap_negative_indices=False)
            return jnp.where((place >= 0) & (place < width), entries, values)

        values = jnp.zeros(rows.size, like.dtype)
        is_once = isinstance(trips, int) and trips == 1
        values = fill(0, values) if is_once else lax.fori_loop(count(0), count(trips), fill, values)
        if self.full_rows.size:
            seeds = jax.nn.one_hot(self.full_rows, like.size, dtype=like.dtype)
            values = jnp.append(values, jax.vmap(matrix.transpose().__matmul__)(seeds))
        rows, columns, diagonal = map(jnp.asarray, (self.rows, self.columns, self.diagonal))
        return SparseMatrix(rows, columns, values, (like.size, like.size), diagonal)


def structure_at_run_time(form: Form, like: Vector) -> Structure:
    """For indices that are traced, or a pattern too large to look for until it is needed.

    Room is set aside for it. Without one that fits, or without a host, every colour is −1.
    """
    arrays, rest = eqx.partition(form.function, eqx.is_array)
    leaves, tree = jax.tree.flatten(arrays)
    vectors = form.inputs(like, like)
    program = jax.make_jaxpr(
        lambda leaves, *v: eqx.combine(jax.tree.unflatten(tree, leaves), rest)(*v)
    )(leaves, *vectors)
    n, varied = like.size, len(vectors)
    room = n * int(np.clip(4_000_000 // n, 8, 64))
    indices = [None if eqx.is_inexact_array(leaf) else leaf for leaf in leaves]

    @_remembering_last
    def find(indices: list) -> tuple:
        pattern = detect(program, indices, varied).pattern
        return _padded(None if pattern is None else Structure.of(pattern), n, room, np)

    shapes = jax.eval_shape(lambda: _padded(None, n, room, jnp))
    found = on_host(find, shapes, indices, otherwise=lambda _: _padded(None, n, room, jnp))
    return Structure(*found, full_rows=jnp.zeros(0, jnp.int32), products=None)  # type: ignore[misc]


def _padded(found: Structure | None, n: int, room: int, xp: Any) -> tuple:
    index = xp.arange(n, dtype=np.int32)
    rows, columns, diagonal, colours, sources = index, index, index, 0 * index - 1, 0 * index - 1
    if found is not None and found.sources.size + found.full_rows.size <= room:
        # A full row keeps only its diagonal, and is left to the true operator.
        full, kept = found.full_rows, found.sources.size
        rows, columns = np.r_[found.rows[:kept], full], np.r_[found.columns[:kept], full]
        diagonal, colours = found.diagonal.copy(), found.colours
        diagonal[full], sources = kept + np.arange(full.size), colours[columns]
    pad = functools.partial(xp.pad, pad_width=(0, room - rows.size))
    return pad(rows), pad(columns), diagonal, colours, pad(sources, constant_values=-1)


def _remembering_last(function: Callable[[list], tuple]) -> Callable[[list], tuple]:
    last: dict[tuple, tuple] = {}

    def remembering(arrays: list) -> tuple:
        nonlocal last
        key = tuple(v.tobytes() for v in arrays if v is not None)
        last = known = {key: last.get(key) or function(arrays)}
        return known[key]

    return remembering


class Pattern:
    """A pattern that the user gives. Equal ones compile once."""

    def __init__(self, matrix: Any) -> None:
        if hasattr(matrix, "indices") and not scipy.sparse.issparse(matrix):
            coordinates = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
            index = np.asarray(coordinates.indices)
            index = index[(index < matrix.shape).all(axis=1)]
            matrix = scipy.sparse.coo_array((np.ones(len(index)), tuple(index.T)), matrix.shape)
        shape = np.shape(matrix)
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"pattern must be a square matrix, but has shape {shape}.")
        entries = scipy.sparse.coo_array(
            matrix if scipy.sparse.issparse(matrix) else np.asarray(matrix) != 0
        )
        self.size = shape[0]
        self._entries = scipy.sparse.csr_array((np.ones(entries.nnz), entries.coords), shape)
        layout = self._entries.indptr.tobytes() + self._entries.indices.tobytes()
        self._digest = hashlib.sha256(layout).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self._entries.nnz} entries of {self.size}x{self.size}>"

    @functools.cached_property
    def structure(self) -> Structure:
        return Structure.of(self._entries)
