"""Sparse matrices from their parts. SciPy's compiled routines trust indices, so all are checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse

from .arrays import Stored, check_size
from .errors import InputError

_COMPRESSED = ("data", "indices", "indptr", "shape")
# The formats that `scipy.sparse.save_npz` writes, and its names for their parts.
PARTS = {
    "csc": _COMPRESSED,
    "csr": _COMPRESSED,
    "bsr": _COMPRESSED,
    "coo": ("data", "row", "col", "shape"),
    "dia": ("data", "offsets", "shape"),
}


def assemble(name: str, form: str, parts: Mapping[str, Any]) -> Stored:
    def require(holds: object, rule: str) -> None:
        if not holds:
            raise InputError(
                f"{name} is no valid {form.upper()} matrix: {rule}. Save it again, in Python from "
                f"{name}.to{form}()."
            )

    def whole(part: str, least: float = 0) -> np.ndarray:
        values = np.ravel(parts[part])
        is_whole = (values >= least) & (values < 2**62) & (values == np.floor(values))
        require(is_whole.all(), "its shape and indices must be whole numbers from 0")
        return values.astype(np.int64)

    data, shape = np.asarray(parts["data"]), whole("shape")
    require(len(shape) == 2, "its shape must have two entries")
    height, width = map(int, shape)
    check_size(name, (height, width), data.size)
    if form == "coo":
        rows, columns = whole("row"), whole("col")
        require(data.size == rows.size == columns.size, "data, row and col must have one length")
    elif form == "dia":
        offsets = whole("offsets", -(2**62))
        require(data.ndim == 2 and len(data) == len(offsets), "each offset needs a row of data")
        diagonals, columns = np.nonzero(data[:, :width])
        rows = columns - offsets[diagonals]
        is_inside = (rows >= 0) & (rows < height)
        data, rows, columns = (a[is_inside] for a in (data[diagonals, columns], rows, columns))
    else:
        require(form != "bsr" or (data.ndim == 3 and all(data.shape[1:])), "data must hold blocks")
        blocks = data if form == "bsr" else data.reshape(-1, 1, 1)
        count, block_height, block_width = blocks.shape
        indices, indptr = whole("indices"), whole("indptr")
        lines, kind = (width, "columns") if form == "csc" else (height // block_height, "rows")
        require(len(indptr) == lines + 1, f"{lines} {kind} need {lines + 1} entries in indptr")
        rises = indptr[0] == 0 and (np.diff(indptr) >= 0).all()
        is_complete = indptr[-1] == count == len(indices)
        require(rises and is_complete, "indptr must rise from 0 to the length of data and indices")
        outer = np.repeat(np.arange(lines), np.diff(indptr))
        inner = np.minimum(indices, max(height, width))  # so that the products cannot wrap
        rows, columns = (inner, outer) if form == "csc" else (outer, inner)
        block, down, across = np.indices(blocks.shape).reshape(3, -1)
        rows, columns = rows[block] * block_height + down, columns[block] * block_width + across
    require((rows < height).all(), f"a row index is past its {height} rows")
    require((columns < width).all(), f"a column index is past its {width} columns")
    places = rows.astype(np.int32), columns.astype(np.int32)
    return scipy.sparse.coo_array((data.ravel(), places), shape=(height, width))


def is_symmetric(matrix: Stored) -> bool:
    """Up to the rounding of single precision. Values that are not finite are left to the solver."""
    with np.errstate(invalid="ignore", over="ignore"):
        return not (matrix.size and abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max())
