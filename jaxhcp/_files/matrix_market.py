"""Matrix Market text.

SciPy's reader stops at the first character that it does not know, so it takes 1,5 and 1.5D+03
for other numbers. This one accounts for every character.
"""

import codecs
import re
from pathlib import Path

import numpy as np
import scipy.sparse

from .arrays import Stored, check_size
from .errors import InputError

_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(array|coordinate)\s+(real|double|integer|unsigned-integer"
    r"|pattern|complex)\s+(general|symmetric|skew-symmetric|hermitian)",
    re.IGNORECASE,
)
_FORTRAN_EXPONENT = re.compile(r"[dD](?=[-+]?\d)")

_Line = tuple[int, str]


def read_matrix_market(path: Path) -> Stored:
    text = _decode(path.read_bytes())
    banner = _BANNER.match(text.lstrip())
    if banner is None:
        raise InputError(
            "the first line is no Matrix Market banner, such as '%%MatrixMarket matrix array "
            "real general'. Unpack the file if it is compressed, or write it with scipy.io.mmwrite."
        )
    layout, field, symmetry = map(str.lower, banner.groups())
    if field == "complex":
        raise InputError("it holds complex numbers. Save it as real numbers.")
    lines = _data_lines(text)
    is_sparse = layout == "coordinate"
    height, width, *declared = _sizes(lines, 3 if is_sparse else 2)
    check_size("the size line", (height, width), *declared)
    if symmetry != "general" and height != width:
        raise InputError(f"a {height} by {width} matrix cannot be {symmetry}. Call it general.")
    if is_sparse:
        entries = _entries(lines[1:], declared[0], 2 if field == "pattern" else 3)
        rows, columns = _positions(entries[:, :2], (height, width), lines[1:])
        values = np.ones(len(entries)) if field == "pattern" else entries[:, 2]
    elif symmetry == "general":
        return _entries(lines[1:], height * width, 1).reshape(width, height).T
    else:
        skipped = int(symmetry == "skew-symmetric")
        values = _entries(lines[1:], height * (height + 1) // 2 - skipped * height, 1).ravel()
        columns, rows = np.triu_indices(height, skipped)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(height, width))
    if symmetry != "general":
        matrix = _mirrored(matrix, symmetry)
    return matrix if is_sparse else matrix.toarray()


def _decode(content: bytes) -> str:
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    # The code page matters only to comments.
    return content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")


def _data_lines(text: str) -> list[_Line]:
    """The lines that hold more than a comment, with their numbers."""
    # Old DOS programs end a file with Ctrl-Z.
    lines = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    contents = (line.partition("%")[0].strip() for line in lines)
    return [(number, content) for number, content in enumerate(contents, 1) if content]


def _sizes(lines: list[_Line], count: int) -> list[int]:
    if not lines:
        raise InputError("the file is truncated before its size line. Save or copy it again.")
    number, line = lines[0]
    words = line.split()
    if len(words) != count or not all(word.isdecimal() and len(word) < 100 for word in words):
        meaning = "rows, columns and entries" if count == 3 else "rows and columns"
        raise InputError(f"line {number} must give the numbers of {meaning}, not {line[:40]!r}.")
    return [int(word) for word in words]


def _entries(lines: list[_Line], count: int, width: int) -> np.ndarray:
    if len(lines) != count:
        remedy = "It is truncated: save it again" if len(lines) < count else "Mend the size line"
        raise InputError(
            f"it declares {count} entries, one a line, but has {len(lines)}. {remedy}."
        )
    entries = np.empty((count, width))
    for row, (number, line) in enumerate(lines):
        try:
            numbers = [float(word) for word in _FORTRAN_EXPONENT.sub("e", line).split()]
        except ValueError:
            numbers = []
        if len(numbers) != width:
            wanted = ("one number", "a row and a column", "a row, a column and a number")
            raise InputError(
                f"line {number} must hold {wanted[width - 1]}, not {line[:40]!r}. Use a decimal "
                "point, and spaces between numbers."
            )
        entries[row] = numbers
    return entries


def _positions(indices: np.ndarray, shape: tuple[int, int], lines: list[_Line]) -> np.ndarray:
    is_valid = ((indices >= 1) & (indices <= shape) & (indices == np.floor(indices))).all(axis=1)
    if not is_valid.all():
        number, line = lines[int(np.argmin(is_valid))]
        raise InputError(
            f"line {number}, {line[:40]!r}, is no position in a {shape[0]} by {shape[1]} matrix. "
            "Count rows and columns from 1."
        )
    return indices.T.astype(np.int64) - 1


def _mirrored(matrix: Stored, symmetry: str) -> Stored:
    off_diagonal = scipy.sparse.tril(matrix, -1) + scipy.sparse.triu(matrix, 1)
    is_stored = off_diagonal != 0
    if is_stored.multiply(is_stored.T).count_nonzero():
        raise InputError(
            f"it is called {symmetry}, which stores one triangle, but holds both. Call it general."
        )
    return matrix + (-1 if symmetry == "skew-symmetric" else 1) * off_diagonal.T
