"""Data files: NumPy archives, MAT-files and Matrix Market text. None of them can run code."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from .arrays import Loaders
from .errors import InputError, about
from .keys import Keys
from .mat import index_mat
from .matrix_market import read_matrix_market
from .npz import index_npz
from .problems import Reading, read_problem

_INDEXERS = {".npz": index_npz, ".mat": index_mat}
ARCHIVE_SUFFIXES = tuple(_INDEXERS)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Keys]:
    """The named arrays of an .npz or .mat file. Each is read only when it is asked for."""
    with about(path), _regular(path).open("rb") as stream:
        index = _INDEXERS.get(path.suffix.lower())
        if index is None:
            raise InputError(
                "this is no .npz or .mat file by its name. Matrix Market input takes two files: "
                "the matrix, then the vector."
            )
        yield Keys(index(stream))


def read_archive(path: Path) -> Reading:
    with open_archive(path) as keys:
        return read_problem(keys)


def read_matrix_and_vector(matrix: Path, vector: Path) -> Reading:
    """The LCP in two Matrix Market files."""
    with about(matrix):
        M = read_matrix_market(_regular(matrix))
    with about(vector):
        q = read_matrix_market(_regular(vector))
        if min(q.shape) > 1:
            raise InputError("this is no row or column. Name the matrix first, then the vector.")
    loaders: Loaders = {"M": lambda: M, "q": lambda: q}
    with about(f"{matrix} and {vector}"):
        return read_problem(Keys(loaders))


def _regular(path: Path) -> Path:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("this is a folder or a device. Name a file.")
    if not size:
        raise InputError("the file is empty. Save or copy it again.")
    return path
