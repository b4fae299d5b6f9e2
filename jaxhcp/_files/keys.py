"""Finding vectors and matrices among a file's keys, whatever their case, type and orientation."""

import contextlib
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from .arrays import Entries, Stored, check_real, check_size
from .errors import InputError
from .sparse import PARTS, assemble, is_symmetric

# Files hold 1e20 after rounding, and after a right side was subtracted from it.
_NEARLY_INFINITE = 9e19
# These letters mean one thing as a capital and another as a small letter.
_CASE_MATTERS = set("bcfghGHQ")
# A few bytes can declare any number of empty rows, and a solve would spend memory on each.
_FREE_ROWS, _ROWS_PER_ENTRY = 10**6, 10


def listed(names: Iterable[str]) -> str:
    shown = [name[:40] for name in names]
    return ", ".join(shown[:20] + [f"and {len(shown) - 20} more"] * (len(shown) > 20)) or "nothing"


class Keys:
    """A file's arrays, as float64, or those of one struct in it. It remembers which were read."""

    def __init__(self, entries: Entries, struct: str | None = None) -> None:
        self.entries = entries
        prefix = "" if struct is None else f"{struct}."
        self._names = {key: key.removeprefix(prefix) for key in entries if key.startswith(prefix)}
        self._loaded: dict[str, Stored] = {}
        self._read: set[str] = set()
        self.notes: list[str] = []  # what could have been read in another way

    def __str__(self) -> str:
        return listed(self.entries)

    def structs(self) -> dict[str, "Keys"]:
        names = dict.fromkeys(key.partition(".")[0] for key in self.entries if "." in key)
        return {name: Keys(self.entries, name) for name in names}

    def exact(self, *names: str) -> list[str]:
        return [key for key, name in self._names.items() if name in names]

    def find(self, *names: str) -> list[str]:
        """The keys that spell one of `names`. Another case counts only if no key is exact."""
        folded = [name.lower() for name in names if name not in _CASE_MATTERS]
        alike = [key for key, name in self._names.items() if name.strip().lower() in folded]
        return self.exact(*names) or alike

    def unread(self) -> list[str]:
        return [key for key in self.entries if key not in self._read]

    def forget(self) -> None:
        """Count what was read so far as only looked at."""
        self._read.clear()
        self.notes.clear()

    def has(self, name: str) -> bool:
        """Whether there is such an array, whole or in parts, be it empty."""
        return bool(self.find(name) or self._part(name, "data") or self._part(name, "indptr"))

    def holds(self, name: str) -> bool:
        """Whether there is such an array, and something in it."""
        keys = self.find(name)
        return any(not self.entries[key].is_empty for key in keys) if keys else self.has(name)

    def spelling(self, *names: str) -> str:
        """How the file names the array."""
        if self._is_in_parts(names[0]):
            return f"{names[0]}_*"
        keys = self.find(*names)
        return " and ".join([key for key in keys if not self.entries[key].is_empty] or keys)

    def array(self, *names: str) -> Stored | None:
        found = self.find(*names)
        keys = [key for key in found if not self.entries[key].is_empty] or found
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
                f"{self.spelling(*names)} has shape {array.shape}. Save it as a row or a column."
            )
        return dense(array).ravel()

    def required(self, name: str) -> np.ndarray:
        vector = self.vector(name)
        if vector is None:
            raise InputError(f"the key {name} is missing. Save it as a plain vector.")
        return vector

    def bound(self, size: int, *names: str) -> np.ndarray | None:
        """None if the bound is absent or, as MATLAB users write that, empty."""
        bound = self.vector(*names)
        if bound is None or not bound.size:
            return None
        key = self.spelling(*names)
        if bound.size not in (1, size):
            raise InputError(f"{key} has {bound.size} entries. Give it {size}, or one for all.")
        if self._names.get(key) in ("L", "U"):
            side = "lower" if key.endswith("L") else "upper"
            self.notes.append(f"{key} was read as the {side} bound. If it is none, rename it.")
        return np.broadcast_to(with_infinity(bound), size).copy()

    def matrix(self, name: str) -> Stored:
        """The matrix stored whole or in parts. A number or a vector counts as one row."""
        if self._is_in_parts(name):
            return self._backed(name, self._from_parts(name, f"{name}_"))
        array: Stored = self.array(name)
        return array if scipy.sparse.issparse(array) else np.atleast_2d(array)

    def square(self, name: str, vector: str, n: int) -> Stored:
        matrix = self.matrix(name)
        if n == 0 and 0 in matrix.shape:
            return np.zeros((0, 0))
        if matrix.shape != (n, n):
            raise InputError(
                f"{name} has shape {matrix.shape}, but {vector} has {n} entries. Save {name} as "
                f"{n} by {n}."
            )
        return matrix

    def joined(self, name: str) -> np.ndarray | None:
        """The array `name`, or else its parts `name_…` end to end, as `--out` saves a pytree."""
        if (array := self.array(name)) is not None:
            return dense(array)
        parts = [dense(self._load(key)) for key in self.entries if key.startswith(f"{name}_")]
        return np.concatenate([part.ravel() for part in parts]) if parts else None

    def is_saved_sparse(self) -> bool:
        """Whether `scipy.sparse.save_npz` wrote the file."""
        return len(self.exact("format", "shape", "data")) == 3

    def only_array(self) -> Stored:
        if self.is_saved_sparse():
            return self._from_parts("the matrix", "")
        if len(self.entries) != 1:
            raise InputError(
                f"it holds {self}. Save one array in each of two files, or all in one."
            )
        return self._values(*self.entries)

    def _part(self, name: str, part: str) -> list[str]:
        return (
            self.exact(f"{name}_{part}") if name in _CASE_MATTERS else self.find(f"{name}_{part}")
        )

    def _is_in_parts(self, name: str) -> bool:
        if self.find(name):
            return bool(self._part(name, "data")) and not self.exact(name)
        return self.has(name)

    def _load(self, key: str) -> Stored:
        array = self._backed(key, self._values(key))
        self._read.add(key)
        return array

    def _values(self, key: str) -> Stored:
        if key not in self._loaded:
            array = self.entries[key].load()
            check_real(key, array.dtype)
            if scipy.sparse.issparse(array) and array.format == "csc":
                array = assemble(key, "csc", {part: getattr(array, part) for part in PARTS["csc"]})
            # Unsigned and narrow integers would wrap in any arithmetic.
            self._loaded[key] = array.astype(np.float64, copy=False)
        return self._loaded[key]

    def _backed(self, name: str, array: Stored) -> Stored:
        """Refuse a sparse array with far more rows than the whole file has numbers."""
        if not scipy.sparse.issparse(array):
            return array
        needed, stored = (max(array.shape) - _FREE_ROWS) / _ROWS_PER_ENTRY, 0
        if array.nnz >= needed:
            return array
        for key in self.entries:
            with contextlib.suppress(InputError):
                other = self._values(key)
                values = other.data if scipy.sparse.issparse(other) else other
                stored += int(np.count_nonzero(values))
            if stored >= needed:
                return array
        raise InputError(
            f"{name} declares {max(array.shape):,} rows or columns, but only {stored:,} numbers "
            "are stored. Mend the size or, if it is right, load the data in a model: model.py:name."
        )

    def _from_parts(self, name: str, prefix: str) -> Stored:
        label = self._label(f"{prefix}format")
        form = label or ("coo" if self.find(f"{prefix}row") else "csc")
        parts = {}
        if form == "coo" and (coords := self.array(f"{prefix}coords")) is not None:
            parts = dict(zip(("row", "col"), np.atleast_2d(coords), strict=False))
        for part in (part for part in PARTS[form] if part not in parts):
            if (array := self.array(prefix + part)) is None:
                raise InputError(
                    f"{prefix}{part} is missing. Save every {form.upper()} part of {name}."
                )
            parts[part] = dense(array)
        if label or form == "coo":
            return assemble(name, form, parts)
        # The length of indptr tells CSR from CSC, unless the matrix is square.
        fits = list(np.ravel(parts["shape"]) + 1 == parts["indptr"].size)
        matrix = assemble(name, "csr" if fits == [True, False] else "csc", parts)
        if all(fits) and not is_symmetric(matrix):
            self.notes.append(
                f"{name} was read as CSC parts. If they are CSR parts, save {prefix}format='csr'."
            )
        return matrix

    def _label(self, name: str) -> str | None:
        if not (keys := self.find(name)):
            return None
        self._read.add(keys[0])
        text = self.entries[keys[0]].load()
        is_text = text.dtype.kind in "SU" and text.size == 1
        label = text.item() if is_text else ""
        label = (label.decode("latin-1") if isinstance(label, bytes) else label).strip().lower()
        if label not in PARTS:
            raise InputError(f"{keys[0]} names no sparse format. Use one of {', '.join(PARTS)}.")
        return label


def with_infinity(bound: np.ndarray) -> np.ndarray:
    return np.where(abs(bound) >= _NEARLY_INFINITE, np.copysign(np.inf, bound), bound)


def dense(array: Stored) -> np.ndarray:
    if not scipy.sparse.issparse(array):
        return array
    check_size("a sparse array that is needed in full", array.shape)
    return array.toarray()


def _same_entries(first: Stored, second: Stored) -> bool:
    return np.array_equal(dense(first).ravel(), dense(second).ravel(), equal_nan=True)
