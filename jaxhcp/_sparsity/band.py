"""Reordering a sparse matrix into a narrow band."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse
from jaxtyping import ArrayLike, Int
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

Index = Int[np.ndarray, " entries"]

_WIDEST = 512
_MOST_STORED = 2**27
_MOST_IN_BORDER = 16
_LEAST_BLOCK = 16


class Band(eqx.Module):
    """Where a matrix goes in a band of `below + 1 + above` diagonals.

    The band is stored as `trips` blocks of `block` rows, each from the block's first column on.
    `slots` holds a flat place there for each entry. Padding, and the links that stand for a border
    of full rows and columns, add 1 at `plus` and -1 at `minus`. Row i of the matrix is row
    `row_places[i]` of the band, and likewise for columns.
    """

    slots: Int[ArrayLike, " entries"]
    plus: Int[ArrayLike, " plus"]
    minus: Int[ArrayLike, " minus"]
    row_places: Int[ArrayLike, " n"]
    column_places: Int[ArrayLike, " n"]
    below: int = eqx.field(static=True)
    above: int = eqx.field(static=True)
    block: int = eqx.field(static=True)
    trips: int = eqx.field(static=True)

    @property
    def window(self) -> tuple[int, int]:
        """The shape of the dense matrix that one trip factorises."""
        return self.block + self.below, self.block + self.below + self.above

    @property
    def operations(self) -> int:
        """About how many floating-point operations a factorisation takes."""
        height, width = self.window
        return self.trips * height**2 * (width - height // 3)


class _Laid(NamedTuple):
    """The places of the matrix's entries and then of the links, and of its rows and columns."""

    rows: Index
    columns: Index
    row_places: Index
    column_places: Index
    size: int

    @property
    def widths(self) -> tuple[int, int]:
        offsets = self.rows - self.columns
        return int(offsets.max(initial=0)), int(-offsets.min(initial=0))


def band_of(rows: Index, columns: Index, n: int) -> Band | None:
    """A band for the n×n matrix with entries at these places, or None if it would be too wide."""
    rows, columns = np.asarray(rows, np.int64), np.asarray(columns, np.int64)
    graph = scipy.sparse.csr_array((np.ones(rows.size, bool), (rows, columns)), (n, n))
    graph = graph + graph.T
    degrees = np.diff(graph.indptr)
    crowded = np.flatnonzero(degrees > 20 + 8 * np.median(degrees))
    borders = [crowded[:0], crowded] if 0 < crowded.size <= _MOST_IN_BORDER else [crowded[:0]]
    layouts = []
    for border in borders:
        inner = np.setdiff1d(np.arange(n), border)
        if degrees[inner].max() <= _WIDEST + border.size:
            orders = _orders(graph[inner][:, inner] if border.size else graph)
            layouts += [_lay(rows, columns, inner[order], border) for order in orders]
    if not layouts:
        return None
    band = min((_stored(laid, rows.size) for laid in layouts), key=lambda band: band.operations)
    height, width = band.window
    is_useful = width - band.block <= _WIDEST and band.trips * height * width <= _MOST_STORED
    return band if is_useful else None


def _orders(graph: scipy.sparse.csr_array) -> list[Index]:
    """Orders that may keep the neighbours in a symmetric graph close together."""
    n, (rows, columns) = graph.shape[0], graph.tocoo().coords
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    places = order.argsort()
    width = (places[rows] - places[columns]).max(initial=0)
    if not _LEAST_BLOCK // 2 < width <= _WIDEST or n * width > _MOST_STORED:
        return [np.arange(n), order]
    # That search often starts halfway along. The graph's slowest mode runs from end to end.
    is_below = places[rows] > places[columns]
    laplacian = np.zeros((width + 1, n))
    laplacian[(places[rows] - places[columns])[is_below], places[columns[is_below]]] = -1
    laplacian[0, places] = np.bincount(rows[rows != columns], minlength=n) + 1e-9
    factor = scipy.linalg.cholesky_banded(laplacian, lower=True), True
    parts = connected_components(graph, directed=False)[1][order]
    mode = np.random.default_rng(0).normal(size=n)
    for _ in range(10):
        mode -= (np.bincount(parts, mode) / np.bincount(parts))[parts]
        mode = scipy.linalg.cho_solve_banded(factor, mode / abs(mode).max())
    return [np.arange(n), order, order[np.lexsort((mode, parts))]]


def _ranks(keys: np.ndarray) -> Index:
    ranks = np.empty(keys.size, np.int64)
    ranks[np.argsort(keys, kind="stable")] = np.arange(keys.size)
    return ranks


def _lay(rows: Index, columns: Index, order: Index, border: Index) -> _Laid:
    """The unknowns in this order, with the border stretched along them (Grcar, 1990).

    A full row becomes a chain of partial sums, and a full column a chain of equal unknowns, one
    for each segment of the order. That is a plain band, in which any row may be the pivot's.
    """
    n = order.size + border.size
    keys = np.zeros(n)
    keys[order] = np.arange(order.size)
    if border.size:
        chain = np.full(n, -1)
        chain[border] = np.arange(border.size)
        is_inner = (chain[rows] < 0) & (chain[columns] < 0)
        length = max(abs(keys[rows] - keys[columns])[is_inner].max(initial=0), 2 * border.size)
        segments = (keys // length).astype(int)
        links = np.arange(segments.max() * border.size).reshape(-1, border.size)
        pieces, joints = np.vstack([border, n + links]), n + links.size + links
        rows, columns = (
            np.r_[
                np.where(chain[own] < 0, own, pieces[segments[other], chain[own]]),
                np.ravel(added),
            ]
            for own, other, added in (
                (rows, columns, [pieces[1:], joints, pieces[:-1], joints]),
                (columns, rows, [joints, pieces[1:], joints, pieces[:-1]]),
            )
        )
        keys[border], ends = length / 2, length * (1 + links.ravel() // border.size)
        keys = np.r_[keys, ends + length / 2, ends]
    column_places = _ranks(keys)
    # Rows need not keep the columns' order. By their first entries, the fewest lie below.
    first = np.full(keys.size, keys.size)
    np.minimum.at(first, rows, column_places[columns])
    row_places = _ranks(first)
    placed = row_places[rows], column_places[columns]
    return _Laid(*placed, row_places[:n], column_places[:n], keys.size)


def _stored(laid: _Laid, entries: int) -> Band:
    below, above = laid.widths
    block = min(max(_LEAST_BLOCK, below), laid.size + below)
    trips = -(-(laid.size + below) // block)

    def slots(rows: Index, columns: Index) -> Index:
        return rows * (block + below + above) + columns + below - rows // block * block

    padding = np.arange(laid.size, trips * block - below)
    plus, minus = np.split(slots(laid.rows[entries:], laid.columns[entries:]), 2)
    arrays = (
        slots(laid.rows[:entries], laid.columns[:entries]),
        np.r_[plus, slots(padding, padding)],
        minus,
        laid.row_places,
        laid.column_places,
    )
    entry_slots, plus, minus, row_places, column_places = (v.astype(np.int32) for v in arrays)
    return Band(entry_slots, plus, minus, row_places, column_places, below, above, block, trips)
