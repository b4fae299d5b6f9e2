"""SciPy's SuperLU, without its leak."""

import queue
import threading
import weakref
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Int
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import spilu, splu


class Factoriser:
    """Makes factors on a thread of its own, and keeps them until `forget`.

    SciPy frees a factor only on the thread that made it, and XLA's threads come and go.
    """

    def __init__(self) -> None:
        self._requests: queue.SimpleQueue = queue.SimpleQueue()
        self._factors: list = []
        self._is_stale = False
        shared = self._requests, self._factors
        thread = threading.Thread(target=_serve, args=shared, name="SuperLU", daemon=True)
        thread.start()
        self._finaliser = weakref.finalize(self, _stop, self._requests, thread)

    def factor(self, matrix: scipy.sparse.csc_array, pivots: bool) -> int | None:
        """A number for `solve`, or None if the matrix is singular.

        Without `pivots`, the diagonal is eliminated in the order that it has.
        """
        if not self._finaliser.alive:
            raise RuntimeError("Python is exiting, so the sparse solve was abandoned.")
        # SuperLU reads out of bounds on a matrix that is singular whatever its values are.
        if not matrix.diagonal().all() and structural_rank(matrix) < matrix.shape[0]:
            return None
        options = {
            "permc_spec": "COLAMD" if pivots else "NATURAL",
            "diag_pivot_thresh": 0.1 if pivots else 0.0,
            "options": {"SymmetricMode": not pivots},
            # Wide panels and padded supernodes only cost time until the factors are fairly full.
            "panel_size": 1 if matrix.nnz < 6 * matrix.shape[0] else 8,
            "relax": 1,
        }
        reply: queue.SimpleQueue = queue.SimpleQueue()
        self._requests.put((matrix, options, self._is_stale, reply))
        self._is_stale = False
        error = reply.get()
        if error is None:
            return len(self._factors) - 1
        if not isinstance(error, RuntimeError):  # its word for any failed pivot
            raise error
        return None

    def solve(self, number: int, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self._factors[number].solve(rhs, "T" if transposed else "N")

    def forget(self) -> None:
        """The factors go when the next one is asked for."""
        self._is_stale = True


def _serve(requests: queue.SimpleQueue, factors: list) -> None:
    for matrix, options, is_stale, reply in iter(requests.get, None):
        if is_stale:
            factors.clear()
        try:
            factors.append(splu(matrix, **options))
            reply.put(None)
        except Exception as error:
            reply.put(error)
    factors.clear()


def _stop(requests: queue.SimpleQueue, thread: threading.Thread) -> None:
    requests.put(None)
    # At exit the factors must be gone before Python clears the thread.
    if thread is not threading.current_thread():
        thread.join()


def minimum_degree(graph: Any) -> Int[np.ndarray, " n"]:
    """An order that keeps the factors of a symmetric pattern sparse, with nearly full rows last."""
    degrees = np.diff(graph.indptr)
    # Minimum degree takes quadratic time on such rows, and would put them last anyway.
    crowded = degrees > max(100, 10 * np.sqrt(degrees.size))
    kept = np.flatnonzero(~crowded)
    if kept.size:
        graph = graph[kept][:, kept].astype(bool)
        dominant = (graph + scipy.sparse.diags_array(2.0 + degrees[kept])).tocsc()
        # SuperLU gives out its ordering only with a factorisation; an incomplete one is cheap.
        sketch = spilu(
            dominant,
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        kept = kept[np.argsort(sketch.perm_c)]
    return np.concatenate([kept, np.flatnonzero(crowded)])
