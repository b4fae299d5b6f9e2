"""Sparse solves where there is no host to call: in an exported program, or on an accelerator."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Int

from .._backend.arrays import Scalar, Vector
from .._core.matrices import SparseMatrix
from .._sparsity import banded
from ._dense import Dense
from ._gmres import GMRES

# Without a band, a matrix of up to this order is factorised as a dense one.
_LARGEST_AS_DENSE = 3000


class Places:
    """Where a problem's matrices have entries, known outside the program. Equal keys compile once.

    Nothing is worked out until a program without a host is lowered, so a CPU does not pay for it.
    """

    def __init__(self, key: Hashable, find_pattern: Callable[[], Any]) -> None:
        self._key, self._find_pattern = key, find_pattern
        self._layouts: dict[int, tuple[Any, banded.Band] | None] = {}

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Places) and self._key == other._key

    @functools.cached_property
    def _pattern(self) -> Any:
        with jax.core.eval_context():
            return self._find_pattern()

    def layout(self, n: int) -> tuple[Any, banded.Band] | None:
        """The pattern and band of the matrix S, or at twice its order, of [[I, S], [Sᵀ, I]]."""
        if n not in self._layouts:
            self._layouts[n] = None if self._pattern is None else _layout(self._pattern, n)
        return self._layouts[n]


def _layout(pattern: Any, n: int) -> tuple[Any, banded.Band] | None:
    pattern = scipy.sparse.csr_array(pattern, dtype=bool)
    pattern = pattern + scipy.sparse.eye_array(pattern.shape[0], dtype=bool)
    if n == 2 * pattern.shape[0]:  # a derivative's least-squares system
        one = scipy.sparse.eye_array(n // 2, dtype=bool)
        pattern = scipy.sparse.block_array([[one, pattern], [pattern.T, one]], format="csr")
    if n != pattern.shape[0]:
        return None
    pattern.sort_indices()
    rows, columns = pattern.tocoo().coords
    band = banded.band_of(rows, columns, n)
    return None if band is None else (pattern, band)


def solve_in_program(
    places: Places | None, matrix: SparseMatrix, rhs: Vector, atol: Scalar, transposed: bool
) -> Vector:
    layout = None if places is None else places.layout(rhs.size)
    if layout is None:
        linear = Dense() if rhs.size <= _LARGEST_AS_DENSE else GMRES()
        return linear._prepare(matrix, None)(rhs, atol, transposed)[0]  # type: ignore[arg-type]
    pattern, band = layout
    index, is_found = _positions(pattern, matrix.rows, matrix.columns)
    # An entry outside the pattern must not be lost without a trace.
    entries = jnp.where(is_found | (matrix.values == 0), matrix.values, jnp.nan)
    values = jax.ops.segment_sum(entries, index, pattern.nnz)
    return banded.solve(band, banded.factor(band, values), rhs, transposed)


def _positions(
    pattern: Any, rows: Int[Array, " entries"], columns: Int[Array, " entries"]
) -> tuple[Int[Array, " entries"], Bool[Array, " entries"]]:
    """Each entry's position in the pattern, by bisecting its row. Entries come in any order."""
    starts, known = jnp.asarray(pattern.indptr), jnp.asarray(pattern.indices)
    index, last = starts[rows], starts[rows + 1] - 1
    for bit in reversed(range(int(np.diff(pattern.indptr).max() - 1).bit_length())):
        further = jnp.minimum(index + (1 << bit), last)
        index = jnp.where(known[further] <= columns, further, index)
    return index, known[index] == columns
