"""The host's side of `SparseLU`: SciPy's SuperLU, with orderings and factors kept for reuse.

The caches are keyed by content, so that `solve` stays a pure function of its arguments.
"""

import threading

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.sparse.linalg import SuperLU, splu

Index = Int[np.ndarray, " entries"]
Values = Float[np.ndarray, " entries"]
HostVector = Float[np.ndarray, " n"]

_REFINEMENTS = 8
_KEPT_PATTERNS = 2


def _fill_reducing_order(rows: Index, columns: Index, n: int) -> Int[np.ndarray, " n"]:
    """Minimum degree on the symmetrised pattern, with nearly full rows last."""
    graph = scipy.sparse.csc_array((np.ones(rows.size), (rows, columns)), shape=(n, n))
    graph = (graph + graph.T).tocsc()
    degrees = np.diff(graph.indptr)
    # Minimum degree takes quadratic time on such rows, and would put them last anyway.
    crowded = degrees > max(100, 10 * np.sqrt(n))
    kept = np.flatnonzero(~crowded)
    if kept.size:
        graph = graph[kept][:, kept]
        graph.data[:] = 1
        dominant = (graph + scipy.sparse.diags_array(2.0 + degrees[kept])).tocsc()
        # SuperLU gives out its ordering only with a factorisation; an incomplete one is cheap.
        sketch = scipy.sparse.linalg.spilu(
            dominant,
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        kept = kept[np.argsort(sketch.perm_c)]
    return np.concatenate([kept, np.flatnonzero(crowded)])


class _Pattern:
    """A sparsity pattern, its ordering, and the factors of the last values it was given."""

    def __init__(self, rows: Index, columns: Index, n: int) -> None:
        self.rows, self.columns, self.n = rows.copy(), columns.copy(), n
        self.order = _fill_reducing_order(rows, columns, n)
        position = np.argsort(self.order)
        keys, self.slots = np.unique(position[columns] * n + position[rows], return_inverse=True)
        self.indices = (keys % n).astype(np.int32)
        self.pointers = np.searchsorted(keys, np.arange(n + 1) * n).astype(np.int32)
        self.values = np.empty(0)
        self.factors: dict[float, SuperLU | None] = {}

    def matches(self, rows: Index, columns: Index, n: int) -> bool:
        same_rows = n == self.n and np.array_equal(rows, self.rows)
        return same_rows and np.array_equal(columns, self.columns)

    def load(self, values: Values) -> None:
        if not np.array_equal(values, self.values):
            self.values, self.factors = values.copy(), {}
            data = np.bincount(self.slots, values, self.indices.size)
            shape = (self.n, self.n)
            self.matrix = scipy.sparse.csc_array((data, self.indices, self.pointers), shape=shape)

    def factor(self, pivot_threshold: float) -> SuperLU | None:
        if pivot_threshold not in self.factors:
            try:
                self.factors[pivot_threshold] = splu(
                    self.matrix,
                    permc_spec="COLAMD" if pivot_threshold else "NATURAL",
                    diag_pivot_thresh=pivot_threshold,
                    options={"SymmetricMode": not pivot_threshold},
                )
            except RuntimeError:  # exactly singular
                self.factors[pivot_threshold] = None
        return self.factors[pivot_threshold]

    def solve(self, rhs: HostVector, atol: float, transposed: bool) -> HostVector:
        """Pivot on the diagonal, which keeps the fill low, unless that proves too inaccurate."""
        rhs = rhs[self.order].astype(float)
        best, best_error = np.full(self.n, np.nan), np.inf
        for pivot_threshold in (0.0, 0.1):
            factors = self.factor(pivot_threshold)
            if factors is not None:
                u, error = self._refine(factors, rhs, transposed)
                if error < best_error:
                    best, best_error = u, error
            if best_error <= max(atol, 1e-12 * _length(rhs)):
                break
        solution = np.empty(self.n)
        solution[self.order] = best
        return solution

    def _refine(self, factors: SuperLU, rhs: HostVector, transposed: bool) -> tuple:
        matrix = self.matrix.T if transposed else self.matrix
        u, residual, error = np.zeros(self.n), rhs, np.inf
        for _ in range(_REFINEMENTS):
            trial = u + factors.solve(residual, "T" if transposed else "N")
            residual = rhs - matrix @ trial
            previous, trial_error = error, _length(residual)
            if trial_error < error:
                u, error = trial, trial_error
            if not 1e-14 * _length(rhs) < trial_error < previous / 2:
                break
        return u, error


def _length(v: HostVector) -> float:
    # BLAS would wake its thread pool for this, at a cost far above the sum's.
    return float(np.sqrt(np.einsum("i,i", v, v)))


_patterns: list[_Pattern] = []
_lock = threading.Lock()


def solve(
    rows: Index, columns: Index, values: Values, rhs: HostVector, atol: float, *, transposed: bool
) -> HostVector:
    """Solve with the matrix of these coordinates. A singular or non-finite one gives NaN."""
    rows, columns, values, rhs = map(np.asarray, (rows, columns, values, rhs))
    if np.isinf(atol) or not rhs.any():
        return np.zeros_like(rhs)
    if not (np.isfinite(values).all() and np.isfinite(rhs).all()):
        return np.full_like(rhs, np.nan)
    with _lock, np.errstate(all="ignore"):
        pattern = next((p for p in _patterns if p.matches(rows, columns, rhs.size)), None)
        if pattern is None:
            pattern = _Pattern(rows, columns, rhs.size)
            _patterns[:] = [pattern, *_patterns][:_KEPT_PATTERNS]
        pattern.load(values)
        return pattern.solve(rhs, float(atol), transposed).astype(rhs.dtype)
