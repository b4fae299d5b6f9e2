"""NumPy's .npy files and .npz archives."""

import functools
import io
import pickletools
import zipfile
from collections.abc import Callable
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from .arrays import NOTHING, Entries, Entry, check_size, parsing
from .errors import InputError

_LONGEST_HEADER = 2**14
_PICKLED_VALUES = {"NONE", "BINFLOAT", "BININT", "BININT1", "BININT2", "LONG1"}
_PICKLE_PUNCTUATION = {"FRAME", "MEMOIZE", "BINPUT", "LONG_BINPUT", "MARK", "APPEND", "APPENDS"}

_Opener = Callable[[], IO[bytes]]


def index_npz(stream: BinaryIO) -> Entries:
    if stream.read(2) != b"PK":
        raise InputError("this is not a NumPy archive. Save it with numpy.savez(file, M=M, q=q).")
    with parsing("the archive"):
        archive = zipfile.ZipFile(stream)
    members = {member.removesuffix(".npy"): member for member in archive.namelist()}
    return {
        name: npy_entry(name, functools.partial(archive.open, member))
        for name, member in members.items()
    }


def npy_entry(name: str, open_file: _Opener) -> Entry:
    try:
        with parsing(name), open_file() as stream:
            head = io.BytesIO(stream.read(_LONGEST_HEADER))
            is_first = npy.read_magic(head) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read_header(head)
            if dtype.hasobject:
                check_size(name, shape)
                stream.seek(head.tell())
                return _plain_objects(name, shape, stream)
    except InputError as error:
        return Entry.refusing(error)
    load = functools.partial(_load, name, open_file, [*shape, max(dtype.itemsize // 8, 1)])
    return Entry(shape if dtype.kind in "biufc" else None, load)


def _load(name: str, open_file: _Opener, extent: list[int]) -> np.ndarray:
    check_size(name, extent)
    with parsing(name), open_file() as stream:
        array = npy.read_array(stream, allow_pickle=False)
        # Only a read to the end verifies the checksum.
        if stream.read(1):
            raise ValueError("data after the array")
        return array


def _plain_objects(name: str, shape: tuple[int, ...], stream: IO[bytes]) -> Entry:
    """None, or numbers among which None becomes NaN, as in linprog's bounds.

    Nothing is unpickled. The pickle's instructions are only listed: the last of them must put
    plain values in the one list that holds the array's items.
    """
    listed = ((op.name, argument) for op, argument, _ in pickletools.genops(stream))
    values, rest = [], list[str]()
    for op, _ in listed:
        if op == "EMPTY_LIST":
            break
    for op, argument in listed:
        if op in _PICKLED_VALUES and not rest:
            values.append(argument)
        elif op not in _PICKLE_PUNCTUATION:
            rest.append(op)
            if len(rest) > 3:
                break
    if rest != ["TUPLE", "BUILD", "STOP"]:
        raise InputError(
            f"{name} is a pickled Python object, which could run code, so it is not read. "
            f"Save a plain array, or a sparse matrix as its CSC parts {name}_data, "
            f"{name}_indices, {name}_indptr and {name}_shape."
        )
    if not shape and values == [None]:
        return NOTHING
    return Entry.of(np.array(values, float).reshape(shape))
