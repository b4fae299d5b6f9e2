"""Sparsity patterns of Jacobians, and the colourings that fill them in with few products."""

import functools
import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from jaxtyping import Int

from .._backend.arrays import Vector
from .._core.layout import Posed

# More colours than this mean a nearly full row, and one product for each of its entries.
_MOST_COLOURS = 2000


class Pattern:
    """Where a square matrix can be nonzero, with the diagonal. Equal patterns compile once."""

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
        rows, columns = (np.r_[index, : self.size] for index in entries.coords)
        self._by_column = scipy.sparse.csc_array((np.ones(rows.size), (rows, columns)), shape)
        self.rows, self.columns = (v.astype(np.int32) for v in self._by_column.tocoo().coords)
        self._digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{self.rows.size} entries of {self.size}x{self.size}>"

    @functools.cached_property
    def colours(self) -> Int[np.ndarray, " n"]:
        """A colour for each column, such that no two columns of one colour share a row."""
        fullest = np.bincount(self.rows).max()
        if fullest > _MOST_COLOURS:
            raise ValueError(
                f"A row of the Jacobian's pattern has {fullest} entries, and would take as many "
                "products at each step. Use a matrix-free solver such as linear.GMRES()."
            )
        priority = np.random.default_rng(0).permutation(self.size) + 1
        colours = np.full(self.size, -1, np.int32)
        for colour in range(self.size):
            candidates = np.flatnonzero(colours < 0)
            if not candidates.size:
                break
            while candidates.size:
                # A column takes the colour if it has the highest priority in each of its rows.
                columns = self._by_column[:, candidates]
                starts, rows = columns.indptr[:-1], columns.indices
                claims = np.repeat(priority[candidates], np.diff(columns.indptr))
                highest = np.zeros(self.size, claims.dtype)
                np.maximum.at(highest, rows, claims)
                wins = np.logical_and.reduceat(highest[rows] == claims, starts)
                colours[candidates[wins]] = colour
                taken = np.zeros(self.size, bool)
                taken[rows[np.repeat(wins, np.diff(columns.indptr))]] = True
                candidates = candidates[~np.logical_or.reduceat(taken[rows], starts)]
        return colours


def detect_pattern(posed: Posed) -> Pattern:
    """Read the pattern off the function's program, so that it holds at every point."""
    try:
        import asdex
    except ImportError as error:
        raise ImportError(
            "SparseLU needs the Jacobian's sparsity pattern. Pass it as SparseLU(pattern=...), or "
            'install the "sparsity" extra to have it detected: pip install ".[sparsity]". '
            "That extra needs a JAX before 0.12."
        ) from error
    form = posed.form
    traced, known = eqx.partition(form.function, lambda leaf: isinstance(leaf, jax.core.Tracer))

    def function(u: Vector, traced: Any) -> Vector:
        return eqx.combine(traced, known)(*[u] * (1 if form.is_explicit else 2))

    def example(leaf: Any) -> Any:
        return np.zeros(leaf.shape, leaf.dtype)

    try:
        found = asdex.jacobian_sparsity(function, *jax.tree.map(example, (posed.x, traced)))
    except NotImplementedError as error:
        raise ValueError(
            f"The Jacobian's sparsity pattern could not be detected ({error}). Pass it as "
            "SparseLU(pattern=...)."
        ) from error
    entries = np.ones(len(found.rows)), (np.asarray(found.rows), np.asarray(found.cols))
    return Pattern(scipy.sparse.coo_array(entries, shape=found.shape))
