"""Sparse direct solves on the host, with orderings and factors kept for reuse.

Pivoting across rows can fill the factors thirty times over. So the diagonal is eliminated in a
fixed order, after a tiny shift, and the result is refined against the true matrix. Only
if that fails are rows exchanged. The caches are keyed by content, so `solve` is a pure function.
"""

import functools
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int

from .superlu import Factoriser, minimum_degree

try:
    import qdldl
except ImportError:
    qdldl = None

Index = Int[np.ndarray, " entries"]
Values = Float[np.ndarray, " entries"]
HostVector = Float[np.ndarray, " n"]
Inverse = Callable[[HostVector, bool], HostVector]

# Each diagonal entry moves away from zero by this much of its column's largest. The first suits
# most matrices, the second a linear program's, whose pivots would cancel, and the others a matrix
# that is closer to singular than the first.
_SHIFTS = (1e-11, 1e-8, 1e-13, 1e-16)
_FAIR = 1e-6  # the most that a solution's residual may be, as a share of the right side
_TINY_DIAGONAL = 1e-7
_REFINEMENTS = 20
_KEPT_WORKSPACES = 4
_BACKWARD_ERROR = 64 * float(np.finfo(float).eps)


class _Workspace:
    """One pattern, and the factors of the last values that it was given. One thread uses it."""

    def __init__(self, key: tuple, rows: Index, columns: Index, n: int) -> None:
        self.key, self.n, self.loaded = key, n, b""
        places = np.r_[columns.astype(np.int64) * n + rows, np.arange(n) * (n + 1)]
        places, slots = np.unique(places, return_inverse=True)
        self.slots, self.diagonal = slots[: rows.size], slots[rows.size :]
        self.columns, self.rows = np.divmod(places, n)
        self.matrix = self._arranged(self.rows, self.columns)[0]
        self.transpose = self.matrix.T
        self.inverses: dict[float, Inverse | None] = {}

    def _arranged(self, rows: Index, columns: Index) -> tuple[scipy.sparse.csc_array, Index]:
        """A matrix to fill with the entries at these places, and the order in which they go."""
        places = np.arange(rows.size), (rows.astype(np.int32), columns.astype(np.int32))
        numbered = scipy.sparse.csc_array(places, (self.n, self.n))
        return numbered.astype(float), numbered.data

    def load(self, loaded: bytes, values: Values, weights: HostVector | None) -> None:
        self.loaded, self.inverses = b"", {}
        self.matrix.data = self.transpose.data = np.bincount(self.slots, values, self.rows.size)
        self.weights = None if weights is None else weights.astype(float)
        if "_superlu" in vars(self):
            self._superlu.forget()
        self.loaded = loaded

    def solve(self, rhs: HostVector, atol: float, epsilon: float, transposed: bool) -> HostVector:
        matrix, size = self.transpose if transposed else self.matrix, _length(rhs)
        wanted = max(min(atol, _FAIR * size), max(1e-13, epsilon / 10) * size)
        best, least = rhs * np.nan, np.inf
        # Row exchanges can fill the factors, so they wait until even `atol` has been missed.
        for inverse in self._inverses(may_exchange=lambda: not least <= atol):  # noqa: B023
            if inverse is None:
                return best if least <= _FAIR * size else rhs * np.nan
            u, error = _refine(matrix, inverse, transposed, rhs, wanted)
            if error < least:
                best, least = u, error
            # What refinement leaves lies where the shift damps, and there a small residual is a
            # large error. But no other factorisation has a smaller backward error than this.
            if error <= max(1e-4 * atol, 10 * wanted):
                break
            if error <= _BACKWARD_ERROR * _length(abs(matrix) @ abs(u)):
                break
        return best

    def _inverses(self, may_exchange: Callable[[], bool]) -> Iterator[Inverse | None]:
        """From the cheapest to the surest, which is None if the matrix is singular."""
        is_paired = self.weights is not None or self._is_paired()
        for shift in (*_SHIFTS, 0.0) if is_paired else (0.0,):
            if not (shift or may_exchange()):
                return
            if shift not in self.inverses:
                self.inverses[shift] = self._on_diagonal(shift) if shift else self._with_pivots()
            if self.inverses[shift] or not shift:
                yield self.inverses[shift]

    def _is_paired(self) -> bool:
        """Whether nearly every row involves its own unknown, or one whose row does."""
        if not self._one_way.size:
            return True
        return bool(50 * (abs(self.matrix.data[self._one_way]) < _TINY_DIAGONAL).sum() <= self.n)

    @functools.cached_property
    def _structure(self) -> scipy.sparse.csc_array:
        parts = np.ones(self.rows.size, bool), self.matrix.indices, self.matrix.indptr
        return scipy.sparse.csc_array(parts, self.matrix.shape)

    @functools.cached_property
    def _one_way(self) -> Index:
        """The diagonal entries whose row and column have no other entry in mirrored places."""
        return self.diagonal[(self._structure * self._structure.T).sum(0) == 1]

    @functools.cached_property
    def _superlu(self) -> Factoriser:
        return Factoriser()

    @functools.cached_property
    def _reordered(self) -> tuple:
        order = minimum_degree(self._structure + self._structure.T)
        place = np.argsort(order)
        return order, place, *self._arranged(place[self.rows], place[self.columns])

    def _on_diagonal(self, shift: float) -> Inverse | None:
        data = self.matrix.data.copy()
        shifts = shift * np.maximum.reduceat(abs(data), self.matrix.indptr[:-1])
        data[self.diagonal] += np.where(data[self.diagonal] < 0, -shifts, shifts)
        if self.weights is not None and qdldl is not None:
            return self._symmetric(data, self.weights, shift)
        order, place, matrix, entries = self._reordered
        matrix.data = data[entries]
        superlu = self._superlu
        if (number := superlu.factor(_without_zeros(matrix), pivots=False)) is None:
            return None
        return lambda rhs, transposed: superlu.solve(number, rhs[order], transposed)[place]

    def _with_pivots(self) -> Inverse | None:
        number = self._superlu.factor(_without_zeros(self.matrix), pivots=True)
        return None if number is None else functools.partial(self._superlu.solve, number)

    @functools.cached_property
    def _triangle(self) -> tuple:
        entries = np.flatnonzero(self.rows <= self.columns)
        rows, columns = self.rows[entries], self.columns[entries]
        matrix = scipy.sparse.csc_matrix(self._arranged(rows, columns)[0])
        return matrix, entries, rows, columns, {}

    def _symmetric(self, data: Values, weights: HostVector, shift: float) -> Inverse | None:
        """By LDLᵀ of matrix / weights. A column of weight 0 has only its diagonal entry."""
        triangle, entries, rows, columns, solvers = self._triangle
        is_live = abs(weights) > 1e-100
        scale, trivial = np.where(is_live, 1 / weights, 0), np.flatnonzero(~is_live)
        triangle.data = data[entries] * scale[columns]
        if trivial.size:
            triangle.data *= is_live[rows]
            triangle.data[triangle.indptr[trivial + 1] - 1] = 1
        try:
            if shift in solvers:
                solvers[shift].update(triangle, upper=True)
            else:
                solvers[shift] = qdldl.Solver(triangle, upper=True)
        except RuntimeError:  # a zero pivot
            return None
        solve, pivots = solvers[shift].solve, data[self.diagonal[trivial]]
        matrix, transpose = self.matrix, self.transpose

        def inverse(rhs: HostVector, transposed: bool) -> HostVector:
            if not transposed:
                u = scale * solve(rhs)
                if trivial.size:
                    u[trivial] = (rhs - matrix @ u)[trivial] / pivots
                return u
            u = np.zeros_like(rhs)
            u[trivial] = rhs[trivial] / pivots
            return u + solve(scale * (rhs - transpose @ u))

        return inverse


def _without_zeros(matrix: scipy.sparse.csc_array) -> scipy.sparse.csc_array:
    if np.count_nonzero(matrix.data) < 0.95 * matrix.data.size:
        matrix = matrix.copy()
        matrix.eliminate_zeros()
    return matrix


def _refine(
    matrix: scipy.sparse.sparray, inverse: Inverse, transposed: bool, rhs: HostVector, wanted: float
) -> tuple[HostVector, float]:
    """A solution and its error, by conjugate residuals for as long as they make headway."""
    u = inverse(rhs, transposed)
    residual = rhs - matrix @ u
    errors, steps = [_length(residual)], []  # type: ignore[var-annotated]
    hopeless = 1e3 * _length(rhs)  # as after a pivot has vanished, which an update does not report
    while wanted < errors[-1] < hopeless and len(errors) <= _REFINEMENTS:
        step = inverse(residual, transposed)
        image = matrix @ step
        for earlier, earlier_image, square in steps:
            overlap = _dot(image, earlier_image) / square
            step, image = step - overlap * earlier, image - overlap * earlier_image
        square = _dot(image, image)
        steps.append((step, image, square))
        trial = u + _dot(image, residual) / square * step
        residual = rhs - matrix @ trial
        if not (error := _length(residual)) < errors[-1]:
            break
        u = trial
        errors.append(error)
        if len(errors) > 3 and error > errors[-4] / 2:
            break
    return u, errors[-1]


def _dot(u: HostVector, v: HostVector) -> float:
    # On long vectors BLAS would wake its thread pool, at a cost far above the sum's.
    return u @ v if u.size < 10_000 else np.einsum("i,i", u, v)


def _length(v: HostVector) -> float:
    return math.sqrt(_dot(v, v))


_idle: list[_Workspace] = []  # the most recently used is last
_lock = threading.Lock()


def solve(
    rows: Index,
    columns: Index,
    values: Values,
    rhs: HostVector,
    atol: float,
    *,
    transposed: bool,
    weights: HostVector | None = None,
) -> HostVector:
    """Solve with the matrix of these coordinates, in which duplicates add up.

    The residual's norm is at most `atol`, if rounding allows. The result is NaN if the matrix is
    not finite, or singular with no solution found; and zero if `atol` is infinite. With `weights`,
    matrix · diag(1 / weights) is taken to be symmetric, which is faster. Wrong ones only cost time.
    """
    rows, columns, values, rhs = map(np.asarray, (rows, columns, values, rhs))
    size = float(abs(rhs).max(initial=0))
    if math.isinf(atol) or not size:
        return np.zeros_like(rhs)
    key = rhs.size, rows.dtype, rows.tobytes(), columns.tobytes()
    weights = None if weights is None else np.asarray(weights)
    loaded = values.tobytes() + (b"-" if weights is None else weights.tobytes())
    with _lock:
        fitting = [w for w in _idle if w.key == key]
        workspace = next((w for w in fitting if w.loaded == loaded), None)
        is_loaded = workspace is not None
        if not (math.isfinite(size) and (is_loaded or np.isfinite(values).all())):
            return np.full_like(rhs, np.nan)
        if workspace := workspace or next(iter(fitting), None):
            _idle.remove(workspace)
    workspace = workspace or _Workspace(key, rows, columns, rhs.size)
    with np.errstate(all="ignore"):
        if not is_loaded:
            workspace.load(loaded, values, weights)
        # At size 1, squares neither overflow nor vanish.
        scaled, epsilon = np.divide(rhs, size, dtype=float), float(np.finfo(rhs.dtype).eps)
        u = (size * workspace.solve(scaled, float(atol) / size, epsilon, transposed)).astype(
            rhs.dtype
        )
    with _lock:
        _idle[:] = [*_idle, workspace][-_KEPT_WORKSPACES:]
    return u
