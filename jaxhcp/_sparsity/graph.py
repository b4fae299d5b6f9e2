"""Which numbers of a program are made from which, entry by entry.

Each entry of each array is a node, and an array is followed as an array of node numbers, in which
0 stands for an entry that depends on no unknown. Moving entries about then needs no new node, and
a sum of a million entries is one node however many rows use it. Paths are followed only at the end.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Int
from scipy.sparse import csr_array

Nodes: TypeAlias = Int[np.ndarray, "..."]

# Entries of all intermediate patterns together, at five bytes each.
_MOST_STORED = 200_000_000
_LARGE = 50_000


class TooCostly(Exception):
    """The pattern is too full, or the program too long, to follow."""


def nothing(shape: Sequence[int]) -> Nodes:
    return np.broadcast_to(np.int32(0), shape)


def compact(array: np.ndarray) -> np.ndarray:
    """The array with length 1 along each axis on which it is only broadcast."""
    if all(array.strides):
        return array
    return array[tuple(slice(None if stride else 1) for stride in array.strides)]


def _with_room(buffer: np.ndarray, size: int) -> np.ndarray:
    if size <= buffer.size:
        return buffer
    larger = np.empty(2 * size, buffer.dtype)
    larger[: buffer.size] = buffer
    return larger


class Graph:
    """Nodes 1 to `sources` are given. `most_entries` is the size of the largest pattern wanted."""

    def __init__(self, sources: int, most_entries: int) -> None:
        self.sources, self.most_entries = sources, most_entries
        self.size, self._edges, self._top = sources + 1, 0, 0
        self._most_work = 4 * most_entries + 10_000_000
        # A node's level is above its parents', so that all of one level can be resolved at once.
        self._levels = np.zeros(self.size, np.int32)
        self._blocks: list[tuple[int, int, np.ndarray, Nodes]] = []

    def afford(self, entries: int) -> None:
        if self._edges + entries > self._most_work:
            raise TooCostly

    def _add(self, counts: np.ndarray, parents: Nodes) -> Nodes:
        """A new node for each count, made from that many of `parents` in turn."""
        first, self.size = self.size, self.size + counts.size
        if counts.size:
            self._edges += parents.size
            # A large block gains nothing by sharing a level, so its parents are not looked up.
            above = self._top if parents.size > _LARGE else int(self._levels[parents].max())
            level, self._top = above + 1, max(self._top, above + 1)
            self._levels = _with_room(self._levels, self.size)
            self._levels[first : self.size] = level
            self._blocks.append((level, first, counts, parents))
        return np.arange(first, self.size, dtype=np.int32)

    def union(self, first: Nodes, *others: Nodes) -> Nodes:
        """Entry by entry. The result broadcasts to the arrays' common shape."""
        merged = compact(first)
        for other in map(compact, others):
            if other.shape != merged.shape:
                self.afford(np.broadcast(merged, other).size)
            low, merged = np.minimum(merged, other), np.asarray(np.maximum(merged, other))
            is_new = (low > 0) & (low < merged)
            if count := int(np.count_nonzero(is_new)):
                self.afford(2 * count)
                parents = np.empty(2 * count, np.int32)
                parents[::2], parents[1::2] = low[is_new], merged[is_new]
                merged[is_new] = self._add(np.full(count, 2, np.int32), parents)
        return merged

    def reduce(self, nodes: Nodes, axes: Sequence[int]) -> Nodes:
        """The union along these axes, which keep length 1. It broadcasts to the others."""
        nodes = compact(nodes)
        shape = [1 if axis in axes else size for axis, size in enumerate(nodes.shape)]
        if not nodes.size:
            return nothing(shape)
        if math.prod(shape) == nodes.size:
            return nodes
        self.afford(nodes.size)
        kept = [axis for axis in range(nodes.ndim) if axis not in axes]
        groups = nodes.transpose(*kept, *axes).reshape(math.prod(shape), -1)
        is_live = groups > 0
        return self._grouped(is_live.sum(1, dtype=np.int32), groups[is_live]).reshape(shape)

    def link(self, targets: np.ndarray, parents: Nodes, size: int) -> Nodes:
        """A vector whose entry i is the union of the parents that have the target i."""
        self.afford(parents.size)
        is_live = parents > 0
        targets, parents = targets[is_live], parents[is_live]
        counts = np.bincount(targets, minlength=size).astype(np.int32)
        return self._grouped(counts, parents[np.argsort(targets, kind="stable")])

    def through(self, matrix: csr_array, nodes: Nodes) -> Nodes:
        """The product of a pattern and a vector."""
        rows, columns = matrix.tocoo().coords
        return self.link(rows, nodes[columns], matrix.shape[0])

    def _grouped(self, counts: np.ndarray, parents: Nodes) -> Nodes:
        nodes, is_live = np.zeros(counts.size, np.int32), counts > 0
        is_move = np.count_nonzero(is_live) == parents.size
        nodes[is_live] = parents if is_move else self._add(counts[is_live], parents)
        return nodes

    def pattern(self, outputs: Nodes) -> csr_array:
        """Which sources each of a vector of nodes is made from."""
        if not outputs.any():
            return csr_array((outputs.size, self.sources), dtype=bool)
        edges, bounds = self._by_level(outputs)
        try:
            return self._reach(edges, bounds)
        except TooCostly:
            # A few outputs may sum a full matrix, as a variance does. From their side it is small.
            flipped = csr_array(
                (edges.data, bounds[-1] - 1 - edges.indices[::-1], edges.nnz - edges.indptr[::-1]),
                edges.shape,
            )
            found = self._reach(flipped.T.tocsr(), [bounds[-1] - b for b in reversed(bounds)])
            return found.T.tocsr()[::-1, ::-1]

    def _by_level(self, outputs: Nodes) -> tuple[csr_array, list[int]]:
        """Each node's parents, renumbered by level, and where each level starts."""
        is_live = outputs > 0
        last = (math.inf, self.size, is_live.astype(np.int32), outputs[is_live])
        blocks = [*sorted(self._blocks, key=lambda block: block[0]), last]
        place = np.arange(self.size + outputs.size, dtype=np.int32)
        ends, total, is_moved = {0.0: self.sources}, self.sources, False
        for level, first, counts, _ in blocks:
            if first != total + 1:
                place[first : first + counts.size] += total + 1 - first
                is_moved = True
            ends[level] = total = total + counts.size
        counts = np.concatenate([np.zeros(self.sources + 1, np.int32), *(b[2] for b in blocks)])
        parents = np.concatenate([block[3] for block in blocks])
        parents = place[parents] if is_moved else parents
        parents -= 1
        edges = np.ones(parents.size, bool), parents, counts.cumsum(dtype=np.int32)
        return csr_array(edges, (total, total)), [0, *ends.values()]

    def _reach(self, edges: csr_array, bounds: list[int]) -> csr_array:
        """The nodes of the first level that each node of the last level descends from."""
        width, longest = bounds[1], 1
        pointers = np.zeros(bounds[-1] + 1, np.int32)
        pointers[: width + 1] = np.arange(width + 1)
        indices, ones = pointers[:width].copy(), np.ones(width, bool)
        for start, stop in zip(bounds[1:-1], bounds[2:], strict=True):
            starts, stored = edges.indptr[start : stop + 1], int(pointers[start])
            parents = edges.indices[starts[0] : starts[-1]]
            work = parents.size * longest
            if work > self._most_work:
                work = int(pointers[1:][parents].sum() - pointers[parents].sum())
            if work > self._most_work or stored > _MOST_STORED:
                raise TooCostly
            step = edges.data[: parents.size], parents, starts - starts[0]
            known = csr_array(
                (ones[:stored], indices[:stored], pointers[: start + 1]), (start, width)
            )
            found = csr_array(step, (stop - start, start)) @ known
            if stop < bounds[-1]:
                longest = max(longest, int(np.diff(found.indptr).max()))
                indices = _with_room(indices, stored + found.nnz)
                ones = ones if ones.size == indices.size else np.ones(indices.size, bool)
                indices[stored : stored + found.nnz] = found.indices
                pointers[start : stop + 1] = stored + found.indptr
        return found
