"""Matrix Market text.

SciPy's reader stops at the first character that it does not know, so it takes 1,5 and 1.5D+03
for other numbers. Here every character is accounted for.
"""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from .arrays import Stored, check_size
from .errors import InputError

_BANNER = re.compile(
    r"%+\s*matrixmarket\s+matrix\s+(array|coordinate)\s+(real|double|integer|unsigned-integer"
    r"|pattern|complex)\s+(general|symmetric|skew-symmetric|hermitian)",
    re.IGNORECASE,
)
_INDEX, _GAP, _NUMBER = "[0-9]++", r"[ \t]++", r"-?+[0-9]++\.?+[0-9]*+(?:[eE][-+]?+[0-9]++)?+"
_FAR = 2**31 - 1  # past every size that is read
_DATA_LINE = re.compile(r"^[^\S\n]*([^%\s][^%\n]*)", re.MULTILINE)


def read_matrix_market(text: str) -> Stored:
    banner = _BANNER.match(text.lstrip())
    if banner is None:
        raise InputError(
            "the first line is no Matrix Market banner, such as '%%MatrixMarket matrix array "
            "real general'. Unpack the file if it is compressed, or write it with scipy.io.mmwrite."
        )
    layout, field, symmetry = map(str.lower, banner.groups())
    if field == "complex":
        raise InputError("it holds complex numbers. Save it as real numbers.")
    is_sparse = layout == "coordinate"
    height, width, *declared = _sizes(text, 3 if is_sparse else 2)
    check_size("the size line", (height, width), *declared)
    if symmetry != "general" and height != width:
        raise InputError(f"a {height} by {width} matrix cannot be {symmetry}. Call it general.")
    if is_sparse:
        entries = _entries(text, declared[0], 2 if field == "pattern" else 3)
        rows, columns = _positions(entries[:, :2], (height, width), text)
        values = np.ones(len(entries)) if field == "pattern" else entries[:, 2]
    elif symmetry == "general":
        return _entries(text, height * width, 1).reshape(width, height).T
    else:
        skipped = int(symmetry == "skew-symmetric")
        values = _entries(text, height * (height + 1) // 2 - skipped * height, 1).ravel()
        columns, rows = np.triu_indices(height, skipped)
    matrix = scipy.sparse.coo_array((values, (rows, columns)), shape=(height, width))
    if symmetry != "general":
        matrix = _mirrored(matrix, symmetry)
    return matrix if is_sparse else matrix.toarray()


def _data_lines(text: str) -> Iterator[re.Match]:
    """The lines that hold more than a comment: the size line, and then one for each entry."""
    return _DATA_LINE.finditer(text)


def _numbered(text: str, index: int) -> tuple[int, str]:
    """The number and the content of a data line."""
    line = next(itertools.islice(_data_lines(text), index, None))
    return text.count("\n", 0, line.start()) + 1, line[1].strip()


def _sizes(text: str, count: int) -> list[int]:
    if not _DATA_LINE.search(text):
        raise InputError("the file is truncated before its size line. Save or copy it again.")
    number, line = _numbered(text, 0)
    words = line.split()
    if len(words) != count or not all(word.isdecimal() and len(word) < 100 for word in words):
        meaning = "rows, columns and entries" if count == 3 else "rows and columns"
        raise InputError(f"line {number} must give the numbers of {meaning}, not {line[:40]!r}.")
    return [int(word) for word in words]


def _entries(text: str, count: int, width: int) -> np.ndarray:
    body = text[next(_data_lines(text)).end() :]
    if (entries := _plain_table(body, width)) is None:
        entries = _table(body, width)
    lines = [] if entries is not None else [line[1] for line in _data_lines(text)][1:]
    found = len(lines if entries is None else entries)
    if found != count:
        remedy = "It is truncated: save it again" if found < count else "Mend the size line"
        raise InputError(f"it declares {count} entries, one a line, but has {found}. {remedy}.")
    if entries is not None:
        return entries
    # Halve the lines until the first bad one is left.
    first, end = 0, found
    while end - first > 1:
        middle = (first + end) // 2
        is_bad = _table("\n".join(lines[first:middle]), width) is None
        first, end = (first, middle) if is_bad else (middle, end)
    number, line = _numbered(text, 1 + first)
    wanted = ("one number", "a row and a column", "a row, a column and a number")
    raise InputError(
        f"line {number} must hold {wanted[width - 1]}, not {line[:40]!r}. Use a decimal point, "
        "and spaces between numbers."
    )


def _plain_table(text: str, width: int) -> np.ndarray | None:
    """As `_table`, three times sooner, if the text has nothing that SciPy could misread."""
    import scipy.io  # slow to import

    text = text.strip() + "\n"
    words = ([_NUMBER], [_INDEX] * 2, [_INDEX, _INDEX, _NUMBER])[width - 1]
    if not re.fullmatch(rf"(?:[ \t]*+{_GAP.join(words)}[ \t]*+\n)*+", text):
        return None
    count, field = text.count("\n"), "pattern" if width == 2 else "real"
    layout, sizes = (
        ("array", f"{count} 1") if width == 1 else ("coordinate", f"{_FAR} {_FAR} {count}")
    )
    file = f"%%MatrixMarket matrix {layout} {field} general\n{sizes}\n{text}"
    with contextlib.suppress(ValueError, OverflowError):
        read = scipy.io.mmread(io.BytesIO(file.encode()), spmatrix=False)
        return read if width == 1 else np.c_[read.row + 1, read.col + 1, read.data][:, :width]
    return None


def _table(text: str, width: int) -> np.ndarray | None:
    """None unless every line that is no comment holds `width` numbers."""
    fortran_as_c = text.replace("D", "e").replace("d", "e")
    with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
        table = np.loadtxt(fortran_as_c.split("\n"), comments="%", ndmin=2)
        return table.reshape(len(table), width)
    return None


def _positions(indices: np.ndarray, shape: tuple[int, int], text: str) -> np.ndarray:
    is_valid = ((indices >= 1) & (indices <= shape) & (indices == np.floor(indices))).all(axis=1)
    if not is_valid.all():
        number, line = _numbered(text, 1 + int(np.argmin(is_valid)))
        raise InputError(
            f"line {number}, {line[:40]!r}, is no position in a {shape[0]} by {shape[1]} matrix. "
            "Count rows and columns from 1."
        )
    return indices.T.astype(np.int64) - 1


def _mirrored(matrix: Stored, symmetry: str) -> Stored:
    """By its entries alone, since the declared size has yet to be checked against them."""
    is_mirrored = (matrix.row != matrix.col) & (matrix.data != 0)
    rows, columns = (index[is_mirrored].astype(np.int64) for index in matrix.coords)
    size, is_below = matrix.shape[0], rows > columns
    if np.isin((rows * size + columns)[is_below], (columns * size + rows)[~is_below]).any():
        raise InputError(
            f"it is called {symmetry}, which stores one triangle, but holds both. Call it general."
        )
    values = np.r_[
        matrix.data, (-1 if symmetry == "skew-symmetric" else 1) * matrix.data[is_mirrored]
    ]
    places = np.r_[matrix.row, columns], np.r_[matrix.col, rows]
    return scipy.sparse.coo_array((values, places), shape=matrix.shape)
