"""Finding vectors and matrices among a file's keys, whatever their case, type and orientation."""

import numpy as np
import scipy.sparse

from .arrays import Loaders, Stored, check_size
from .errors import InputError

_CSC_PARTS = ("data", "indices", "indptr", "shape")


class Keys:
    """A file's arrays, as float64. `notes` gathers what the user should know of their reading."""

    def __init__(self, loaders: Loaders) -> None:
        self._loaders = loaders
        self._loaded: dict[str, Stored] = {}
        self.notes: list[str] = []

    def __str__(self) -> str:
        names = [name[:30] for name in self._loaders]
        return ", ".join(names[:12] + ["..."] * (len(names) > 12)) or "nothing"

    def exact(self, *names: str) -> list[str]:
        return [key for key in self._loaders if key in names]

    def find(self, *names: str) -> list[str]:
        """The keys that spell one of `names`. Another case counts only if no key is exact."""
        folded = [name.lower() for name in names]
        return self.exact(*names) or [key for key in self._loaders if key.strip().lower() in folded]

    def unread(self) -> list[str]:
        return [key for key in self._loaders if key not in self._loaded]

    def has_matrix(self, name: str) -> bool:
        return bool(self.find(name) or self.find(*(f"{name}_{part}" for part in _CSC_PARTS)))

    def array(self, *names: str) -> Stored | None:
        keys = self.find(*names)
        if not keys:
            return None
        first, *others = map(self._load, keys)
        for key, other in zip(keys[1:], others, strict=True):
            if not _same_entries(first, other):
                raise InputError(f"{keys[0]} and {key} both give {names[0]}, but differ. Keep one.")
        return first

    def vector(self, *names: str) -> np.ndarray | None:
        array = self.array(*names)
        if array is None:
            return None
        if sum(length > 1 for length in array.shape) > 1 and 0 not in array.shape:
            raise InputError(
                f"{self.find(*names)[0]} has shape {array.shape}. Save it as a row or a column."
            )
        return _dense(array).ravel()

    def matrix(self, name: str) -> Stored:
        """The matrix stored whole or as CSC parts. A number or a vector counts as one row."""
        has_parts = self.find(f"{name}_data") and not self.exact(name)
        array = None if has_parts else self.array(name)
        if array is None:
            return self._from_parts(name)
        return array if scipy.sparse.issparse(array) else np.atleast_2d(array)

    def joined(self, name: str) -> np.ndarray | None:
        """The array `name`, or else its parts `name_…` end to end, as `--out` saves a pytree."""
        if (array := self.array(name)) is not None:
            return _dense(array)
        parts = [_dense(self._load(key)) for key in self._loaders if key.startswith(f"{name}_")]
        return np.concatenate([part.ravel() for part in parts]) if parts else None

    def _load(self, key: str) -> Stored:
        if key not in self._loaded:
            array = self._loaders[key]()
            if scipy.sparse.issparse(array) and array.format == "csc":
                array = _csc(key, array.data, array.indices, array.indptr, array.shape)
            # Unsigned and narrow integers would wrap in any arithmetic.
            self._loaded[key] = array.astype(np.float64, copy=False)
        return self._loaded[key]

    def _from_parts(self, name: str) -> Stored:
        parts = []
        for key in (f"{name}_{part}" for part in _CSC_PARTS):
            parts.append(self.vector(key))
            if parts[-1] is None:
                raise InputError(f"{key} is missing. Save all four CSC parts of {name}.")
        matrix = _csc(name, *parts)
        # Nothing in the parts of a square matrix tells CSR from CSC.
        if matrix.shape[0] == matrix.shape[1] and not is_symmetric(matrix):
            note = f"{name} was read as CSC parts. CSR parts would give its transpose."
            self.notes += [note] * (note not in self.notes)
        return matrix


def _dense(array: Stored) -> np.ndarray:
    if not scipy.sparse.issparse(array):
        return array
    check_size("a sparse array that is needed in full", array.shape)
    return array.toarray()


def is_symmetric(matrix: Stored) -> bool:
    """Up to the rounding of single precision. Values that are not finite are left to the solver."""
    with np.errstate(invalid="ignore", over="ignore"):
        return not (matrix.size and abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max())


def _same_entries(first: Stored, second: Stored) -> bool:
    return np.array_equal(_dense(first).ravel(), _dense(second).ravel(), equal_nan=True)


def _csc(name: str, data: Stored, indices: Stored, indptr: Stored, shape: Stored) -> Stored:
    """SciPy's compiled routines trust these indices, so check all of them first."""

    def require(holds: object, rule: str) -> None:
        if not holds:
            raise InputError(
                f"{name} is no valid CSC matrix: {rule}. Save it again, in Python from "
                f"{name}.tocsc()."
            )

    for part in (indices, indptr, np.asarray(shape)):
        is_whole = np.isfinite(part) & (part >= 0) & (part == np.floor(part))
        require(is_whole.all(), "its shape and indices must be whole numbers from 0")
    require(len(shape) == 2, "its shape must have two entries")
    height, width = map(int, shape)
    check_size(name, (height, width), len(data))
    require(len(indptr) == width + 1, f"{width} columns need {width + 1} entries in indptr")
    rises = indptr[0] == 0 and (np.diff(indptr) >= 0).all()
    is_complete = indptr[-1] == len(data) == len(indices)
    require(rises and is_complete, "indptr must rise from 0 to the length of data and indices")
    require((indices < height).all(), f"a row index is past its {height} rows")
    structure = indices.astype(np.int32), indptr.astype(np.int32)
    return scipy.sparse.csc_array((data, *structure), shape=(height, width))
