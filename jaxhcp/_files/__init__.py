"""Data files: NumPy archives, MAT-files and Matrix Market text. None of them can run code."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._problems.base import Problem
from .arrays import Loaders
from .errors import InputError, about
from .keys import Keys
from .mat import index_mat
from .matrix_market import read_matrix_market
from .npz import index_npz
from .problems import read_problem
from .reading import Reading

_INDEXERS = {".npz": index_npz, ".mat": index_mat}
ARCHIVE_SUFFIXES = tuple(_INDEXERS)


def read(path: str | os.PathLike, vector: str | os.PathLike | None = None) -> tuple[Problem, Any]:
    """Read `(problem, start)` from a file, in any format that `jaxhcp solve` takes.

    The start is None where the format has none. A warning tells of anything that was skipped, or
    that could have been read in another way.

    Args:
        path: An .nl model, an .npz or .mat file of named arrays, or the file of an LCP's matrix.
        vector: After a matrix, the file of q.

    Raises:
        ValueError: If a file cannot be read. The message names the cause and the remedy.
    """
    reading = read_files(Path(path), None if vector is None else Path(vector))
    for note in reading.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return reading.problem, reading.start


def read_files(path: Path, vector: Path | None = None) -> Reading:
    if vector is not None:
        return read_matrix_and_vector(path, vector)
    return _read_model(path) if path.suffix.lower() == ".nl" else read_archive(path)


def _read_model(path: Path) -> Reading:
    from .nl import read_nl

    with about(path):
        model = read_nl(_regular(path))
    return Reading(model.problem, model.start, model.objective, model.notes)


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Keys]:
    """The named arrays of an .npz or .mat file. Each is read only when it is asked for."""
    with about(path), _regular(path).open("rb") as stream:
        index = _INDEXERS.get(path.suffix.lower())
        if index is None:
            raise InputError(
                "this is no .nl, .npz or .mat file by its name. Matrix Market input takes two "
                "files: the matrix, then the vector."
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
