"""NumPy's .npz archives."""

import functools
import io
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from .arrays import Loaders, check_real, check_size, parsing
from .errors import InputError

_LONGEST_HEADER = 2**14


def index_npz(stream: BinaryIO) -> Loaders:
    if stream.read(2) != b"PK":
        raise InputError("this is not a NumPy archive. Save it with numpy.savez(file, M=M, q=q).")
    with parsing("the archive"):
        archive = zipfile.ZipFile(stream)
    return {
        member.removesuffix(".npy"): functools.partial(_load, archive, member)
        for member in archive.namelist()
    }


def _load(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    name = member.removesuffix(".npy")
    with parsing(name), archive.open(member) as stream:
        head = io.BytesIO(stream.read(_LONGEST_HEADER))
        is_first_version = npy.read_magic(head) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
        shape, _, dtype = read_header(head)
        if dtype.hasobject:
            raise InputError(
                f"{name} is a pickled Python object, which could run code, so it is not read. "
                f"Save a plain array, or a sparse matrix as its CSC parts {name}_data, "
                f"{name}_indices, {name}_indptr and {name}_shape."
            )
        check_real(name, dtype)
        check_size(name, shape)
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
        # Only a read to the end verifies the checksum.
        if stream.read(1):
            raise ValueError("data after the array")
        return array
