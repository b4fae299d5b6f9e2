"""Filling in a sparse Jacobian with few products: one for each colour of columns."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Int

# Reverse mode compiles the model once more. It must save this many products, and this share.
_WORTH_REVERSE = 200
_WORTH_REVERSE_SHARE = 0.75


class Colouring(NamedTuple):
    """Entry (i, j) is row i of the product with the indicator of j's colour.

    `rows` and `columns` list the pattern and the diagonal, row by row, except in `full_rows`.
    Those are left whole to reverse mode.
    """

    rows: Int[np.ndarray, " entries"]
    columns: Int[np.ndarray, " entries"]
    colours: Int[np.ndarray, " n"]
    full_rows: Int[np.ndarray, " full"]


def colour(pattern: Any) -> Colouring:
    """Colour a square sparse matrix's columns so that no two of one colour share a row."""
    n = pattern.shape[0]
    matrix = scipy.sparse.csr_array(pattern, dtype=bool) + scipy.sparse.eye_array(n, dtype=bool)
    matrix.sort_indices()
    lengths = np.diff(matrix.indptr)
    full_rows = _full_rows(lengths)
    if full_rows.size:
        matrix.data[np.repeat(np.isin(np.arange(n), full_rows), lengths)] = False
        matrix.eliminate_zeros()
    parts = *matrix.tocoo().coords, _greedy(matrix.tocsc()), full_rows
    return Colouring(*(part.astype(np.int32) for part in parts))


def _full_rows(lengths: Int[np.ndarray, " n"]) -> Int[np.ndarray, " full"]:
    """A row takes as many colours as it has entries, or else a reverse product, which costs two."""
    longest = lengths.max(initial=0)
    if longest > _WORTH_REVERSE:
        order = np.argsort(-lengths, kind="stable")
        products = lengths[order] + 2 * np.arange(lengths.size)
        if longest - products.min() >= max(_WORTH_REVERSE, _WORTH_REVERSE_SHARE * longest):
            return np.sort(order[: products.argmin()])
    return np.zeros(0, int)


def _greedy(matrix: scipy.sparse.csc_array) -> Int[np.ndarray, " n"]:
    """Each column in turn takes the first colour that none of its rows has."""
    entries, colours = memoryview(matrix.indices), []
    taken = [0] * matrix.shape[0]  # a bit for each colour
    for start, stop in itertools.pairwise(matrix.indptr.tolist()):
        rows, used = entries[start:stop], 0
        for row in rows:
            used |= taken[row]
        first_free = ~used & (used + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours)
