"""MATLAB's MAT-files, up to version 7."""

import functools
import io
import struct
import zlib
from typing import BinaryIO

import scipy.io

from .arrays import Loaders, Stored, check_real, check_size, damaged, parsing
from .errors import InputError

_HEADER, _TAG = 128, 8  # bytes
_COMPRESSED = 15
_BYTES_PER_ENTRY = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1}
_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")


def index_mat(stream: BinaryIO) -> Loaders:
    head = stream.read(_HEADER)
    if head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head[124:] in (b"\0\2IM", b"\2\0MI"):
        raise InputError(
            "this is MATLAB's v7.3 (HDF5) format, which is not read. Save it with "
            "save(file, '-v7')."
        )
    # Only version 4 has a zero among its first bytes.
    is_version_4 = 0 in head[:4]
    if not (is_version_4 or head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI")):
        raise InputError(
            "this is not a binary MAT-file. In MATLAB or Octave, save it with save('-v7', file)."
        )
    with parsing("the MAT-file"):
        if is_version_4:
            names = [name for name, _, _ in scipy.io.whosmat(stream)]
            return {name: functools.partial(_load, name, stream) for name in names}
        stream.seek(0)
        variables = scipy.io.matlab.varmats_from_mat(stream)
        for name, variable in variables:
            # A cut in an unused variable may have taken a bound with it.
            content = variable.getvalue()
            if len(content) < _HEADER + _TAG + _tag(content, content, _HEADER)[1]:
                raise damaged(name)
    return {
        name: functools.partial(_load, name, variable, is_tagged=True)
        for name, variable in variables
    }


def _load(name: str, stream: BinaryIO, is_tagged: bool = False) -> Stored:
    with parsing(name):
        shape, kind = next(entry[1:] for entry in scipy.io.whosmat(stream) if entry[0] == name)
        if not kind.startswith(_NUMERIC):
            raise InputError(f"{name} is a MATLAB {kind}. Save it as a numeric matrix.")
        # SciPy calls a sparse logical matrix logical.
        check_size(name, shape, 0 if kind in ("sparse", "logical") else None)
        if is_tagged:
            stream.seek(0)
            _check_elements(name, stream.read())
        array = scipy.io.loadmat(stream, variable_names=[name], spmatrix=False)[name]
        check_real(name, array.dtype)
        return array


def _tag(header: bytes, content: bytes, offset: int) -> tuple[int, int]:
    """The type and the length in bytes of the element at `offset`."""
    return struct.unpack_from("<II" if header[126:128] == b"IM" else ">II", content, offset)


def _check_elements(name: str, file: bytes) -> None:
    """SciPy trusts the tags in a variable: a wrong type crashes it, and any length is allocated."""
    kind, length = _tag(file, file, _HEADER)
    read = io.BytesIO(file[_HEADER + _TAG :]).read
    if kind == _COMPRESSED:
        inflater, packed = zlib.decompressobj(), read()
        length = _tag(file, inflater.decompress(packed, _TAG), 0)[1]

        def read(size: int | None = None, /) -> bytes:
            return inflater.decompress(inflater.unconsumed_tail, size or 0)

    while length > 0:
        kind, size = _tag(file, read(_TAG), 0)
        if kind >> 16:  # a small element, whose data is inside its tag
            kind, size = kind & 0xFFFF, 0
        if kind not in _BYTES_PER_ENTRY:
            raise damaged(name)
        check_size(name, [size // _BYTES_PER_ENTRY[kind]])
        padded = size + -size % _TAG
        if size and len(read(padded)) < size:
            raise damaged(name)
        length -= _TAG + padded
