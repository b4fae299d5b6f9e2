"""MATLAB's v7.3 format: HDF5, with the axes reversed and each variable's class in an attribute."""

from typing import Any, BinaryIO

import numpy as np

from .arrays import NOTHING, Entries, Entry, Stored, check_size, parsing
from .errors import InputError
from .sparse import assemble

NUMERIC = ("double", "single", "int", "uint", "logical")


def not_numeric(name: str, kind: str) -> InputError:
    return InputError(f"{name} is a MATLAB {kind}. Save it as a numeric matrix.")


def index_hdf5(stream: BinaryIO) -> Entries:
    try:
        import h5py
    except ImportError:
        raise InputError(
            "this is MATLAB's v7.3 format, which needs h5py. Install the hdf5 extra, jaxhcp[hdf5], "
            "or save the file with save(file, '-v7')."
        ) from None
    with parsing("the v7.3 MAT-file"):
        return _members(h5py.File(stream, "r"), "")


def _members(group: Any, prefix: str) -> Entries:
    entries: Entries = {}
    # What starts with # is the inside of cells and objects.
    for key in (key for key in group if not key.startswith("#")):
        name = prefix + key
        node = _member(group, key)
        kind = node.attrs.get("MATLAB_class", "value of no class")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if node.attrs.get("MATLAB_empty", 0):
            entries[name] = NOTHING
        elif kind == "struct" and not prefix:
            entries |= _members(node, f"{name}.")
        elif kind.startswith((*NUMERIC, "char")):
            entries[name] = _entry(name, node, kind)
        else:
            entries[name] = Entry.refusing(not_numeric(name, kind))
    return entries


def _member(group: Any, key: str) -> Any:
    import h5py

    if isinstance(group.get(key, getlink=True), h5py.HardLink):
        node = group[key]
        if not (isinstance(node, h5py.Dataset) and (node.external or node.is_virtual)):
            return node
    raise InputError(f"{key} is a link to other data, which is not followed. Save it in full.")


def _entry(name: str, node: Any, kind: str) -> Entry:
    def values(dataset: Any) -> np.ndarray:
        check_size(name, dataset.shape)
        if dataset.dtype.names:
            raise InputError(f"{name} holds complex numbers. Save it as real numbers.")
        with parsing(name):
            return np.asarray(dataset[()]).T

    def text() -> np.ndarray:
        return np.array(values(node).astype("<u2").tobytes().decode("utf-16-le", "replace"))

    def sparse() -> Stored:
        with parsing(name):
            stored = {key: values(_member(node, key)).ravel() for key in node}
            # A matrix of zeros has neither values nor rows, and spare room may follow the last.
            count = int(stored["jc"][-1])
            data, rows = (stored.get(key, np.zeros(0))[:count] for key in ("data", "ir"))
            parts = {"data": data, "indices": rows, "indptr": stored["jc"], "shape": shape}
            return assemble(name, "csc", parts)

    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), _member(node, "jc").size - 1
        return Entry(shape, sparse)
    return Entry(None, text) if kind == "char" else Entry(node.shape[::-1], lambda: values(node))
