"""Problems from files: AMPL models, NumPy and MATLAB arrays, and text. None can run code."""

import contextlib
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._problems.base import Problem
from .arrays import Entries, Entry, Stored
from .errors import InputError, about
from .keys import Keys
from .matrix_market import read_matrix_market
from .npz import index_npz, npy_entry
from .problems import read_problem
from .reading import Reading
from .table import read_table
from .text import decode

ARCHIVE_SUFFIXES = (".npz", ".mat")
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")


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
    if reading.account:
        logging.getLogger("jaxhcp").info("%s: %s", path, reading.account)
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
    return Reading(
        model.problem,
        model.start,
        model.objective,
        model.notes,
        names=model.names,
        doubt=model.doubt,
    )


@contextlib.contextmanager
def open_archive(path: Path) -> Iterator[Keys]:
    """The named arrays of an .npz or .mat file. Each is read only when it is asked for."""
    with about(path), _regular(path).open("rb") as stream:
        if path.suffix.lower() not in ARCHIVE_SUFFIXES:
            raise InputError(
                "this is no .nl, .npz or .mat file by its name. Matrix Market, .npy and CSV input "
                "takes two files: the matrix, then the vector."
            )
        yield Keys(_index(path, stream))


def _index(path: Path, stream: BinaryIO) -> Entries:
    if path.suffix.lower() == ".npz":
        return index_npz(stream)
    from .mat import index_mat  # slow to import

    return index_mat(stream)


def read_archive(path: Path) -> Reading:
    with open_archive(path) as keys:
        return read_problem(keys)


def read_matrix_and_vector(matrix: Path, vector: Path) -> Reading:
    """The LCP in two files of one array each."""
    notes: list[str] = []
    with about(matrix):
        M = _read_array(matrix, notes)
    with about(vector):
        q = _read_array(vector, notes)
        if sum(length > 1 for length in q.shape) > 1:
            raise InputError(
                f"this has shape {q.shape}, so it is no row or column. Name the matrix first, then "
                "the vector. In a column of text, use decimal points."
            )
    with about(f"{matrix} and {vector}"):
        try:
            reading = read_problem(Keys({"M": Entry.of(M), "q": Entry.of(q)}))
        except InputError as error:
            # A row that was taken for a heading shows only as a wrong shape.
            raise InputError(" ".join([str(error), *notes])) from None
    account = f"Read {matrix.name} as M and {vector.name} as q of an LCP."
    return reading._replace(notes=notes, account=account)


def _read_array(path: Path, notes: list[str]) -> Stored:
    with _regular(path).open("rb") as stream:
        head = stream.read(64)
        stream.seek(0)
        if head.startswith(b"\x93NUMPY"):
            return Keys({"it": npy_entry("it", lambda: path.open("rb"))}).only_array()
        if path.suffix.lower() in ARCHIVE_SUFFIXES:
            return Keys(_index(path, stream)).only_array()
        text = decode(stream.read())
    if path.suffix.lower() not in _TABLE_SUFFIXES or "matrixmarket" in text[:200].lower():
        return read_matrix_market(text)
    table, remarks = read_table(text)
    notes += [f"In {path.name}, {remark}" for remark in remarks]
    return table


def _regular(path: Path) -> Path:
    size = path.stat().st_size
    if not path.is_file():
        raise InputError("this is a folder or a device. Name a file.")
    if not size:
        raise InputError("the file is empty. Save or copy it again.")
    return path
