"""MATLAB's MAT-files, up to version 7."""

import functools
import io
import struct
import zlib
from collections.abc import Callable, Iterator
from typing import BinaryIO

import scipy.io

from .arrays import NOTHING, Entries, Entry, Stored, check_size, damaged, parsing
from .errors import InputError
from .mat_hdf5 import NUMERIC, index_hdf5, not_numeric

_HEADER, _TAG = 128, 8  # bytes
_TEXT, _MATRIX, _COMPRESSED = 1, 14, 15
_BYTES_PER_ENTRY = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1}


def index_mat(stream: BinaryIO) -> Entries:
    head = stream.read(_HEADER)
    if head.startswith(b"MATLAB 7.3") or head[124:] in (b"\0\2IM", b"\2\0MI"):
        return index_hdf5(stream)
    # Only version 4 has a zero among its first bytes.
    is_version_4 = 0 in head[:4]
    if not (is_version_4 or head.startswith(b"MATLAB") or head[126:] in (b"IM", b"MI")):
        raise InputError(
            "this is not a binary MAT-file. In MATLAB or Octave, save it with save('-v7', file)."
        )
    entries: Entries = {}
    with parsing("the MAT-file"):
        if is_version_4:
            return {
                name: _entry(name, shape, kind, functools.partial(_load, name, name, stream))
                for name, shape, kind in scipy.io.whosmat(stream)
            }
        stream.seek(0)
        for name, variable in scipy.io.matlab.varmats_from_mat(stream):
            # A cut in an unused variable may have taken a bound with it.
            file = variable.getvalue()
            if len(file) < _HEADER + _TAG + _tag(file, file, _HEADER)[1]:
                raise damaged(name)
            if name:  # the one without is the inside of objects and function handles
                entries |= _variable(name, file)
    return entries


def _variable(name: str, file: bytes) -> Entries:
    """The one variable of `file`, or its fields if it is a struct."""
    try:
        with parsing(name):
            ((stored_name, shape, kind),) = scipy.io.whosmat(io.BytesIO(file))
            if (kind, shape) == ("struct", (1, 1)) and "." not in name:
                return dict(_fields(name, file))
    except InputError as error:
        return {name: Entry.refusing(error)}

    def load() -> Stored:
        with parsing(name):
            _check_elements(name, file)
        return _load(name, stored_name, io.BytesIO(file))

    return {name: _entry(name, shape, kind, load)}


def _entry(name: str, shape: tuple[int, ...], kind: str, load: Callable[[], Stored]) -> Entry:
    if 0 in shape:
        return NOTHING
    if not kind.startswith((*NUMERIC, "sparse", "char")):
        return Entry.refusing(not_numeric(name, kind))

    def checked() -> Stored:
        # SciPy calls a sparse logical matrix logical.
        check_size(name, shape, 0 if kind in ("sparse", "logical") else None)
        return load()

    return Entry(None if kind == "char" else shape, checked)


def _load(name: str, stored_name: str, stream: BinaryIO) -> Stored:
    with parsing(name):
        return scipy.io.loadmat(stream, variable_names=[stored_name], spmatrix=False)[stored_name]


def _fields(name: str, file: bytes) -> Iterator[tuple[str, Entry]]:
    """Each field becomes a file of its own, so that it gets the checks of any variable."""
    header, order = file[:_HEADER], _byte_order(file)
    content = file[_HEADER:]
    if _tag(file, content, 0)[0] == _COMPRESSED:
        length = _tag(file, zlib.decompressobj().decompress(content[_TAG:], _TAG), 0)[1]
        check_size(name, [length // 8])
        content = zlib.decompressobj().decompress(content[_TAG:], _TAG + length)
    _, _, _, widths, names, *values = _elements(file, content[_TAG:])
    (width,) = struct.unpack_from(f"{order}I", widths, 4)
    names = names[4:] if _tag(file, names, 0)[0] >> 16 else names[_TAG:]
    for number, value in enumerate(values):
        field = names[number * width : (number + 1) * width].partition(b"\0")[0].decode()
        if len(value) == _TAG:
            yield f"{name}.{field}", NOTHING
            continue
        flags, shape, _, *data = _elements(file, value[_TAG:])
        # SciPy reads no variable without a name, and a field has none.
        body = b"".join([flags, shape, struct.pack(f"{order}I4s", 1 << 16 | _TEXT, b"v"), *data])
        alone = header + struct.pack(f"{order}II", _MATRIX, len(body)) + body
        yield from _variable(f"{name}.{field}", alone).items()


def _elements(header: bytes, content: bytes) -> Iterator[bytes]:
    """The elements that lie end to end in `content`, each with its tag."""
    offset = 0
    while offset < len(content):
        kind, size = _tag(header, content, offset)
        end = offset + _TAG + (0 if kind >> 16 else size + -size % _TAG)
        yield content[offset:end]
        offset = end


def _byte_order(header: bytes) -> str:
    return "<" if header[126:128] == b"IM" else ">"


def _tag(header: bytes, content: bytes, offset: int) -> tuple[int, int]:
    """The type and the length in bytes of the element at `offset`."""
    return struct.unpack_from(f"{_byte_order(header)}II", content, offset)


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
