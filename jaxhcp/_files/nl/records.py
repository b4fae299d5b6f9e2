"""The two encodings of what follows an .nl file's header.

Both are a sequence of records. A record may open with a one-letter key, and then has fields, which
`kinds` spells as `struct` does: i for an integer, h for a short one and d for a real.
"""

import io
import struct
from typing import Any, Protocol

from ..errors import InputError

HEADER_LINES = 10


def cut_short(detail: str) -> InputError:
    return InputError(f"the file is cut short: {detail}. Write or copy it again.")


class Records(Protocol):
    def key(self) -> str:
        """Begin a record that has a key. At the end of the file, the key is empty."""

    def fields(self, kinds: str) -> Any:
        """The fields after the key."""

    def line(self, kinds: str) -> Any:
        """A record that has no key."""

    def suffix_heading(self) -> tuple[int, int, str]:
        """The kind, the number of values and the name that follow the key S."""

    def place(self) -> str:
        """Where the last record is."""


class TextRecords:
    def __init__(self, body: bytes) -> None:
        if not body.endswith(b"\n") and body.rpartition(b"\n")[2].strip():
            raise cut_short("its last line has no end")
        self._lines = enumerate(io.BytesIO(body.rstrip()), HEADER_LINES + 1)
        self._number, self._rest = HEADER_LINES, b""

    def key(self) -> str:
        self._number, line = next(self._lines, (self._number, b""))
        self._rest = line[1:]
        return chr(line[0]) if line else ""

    def fields(self, kinds: str) -> Any:
        words = self._rest.partition(b"#")[0].split()
        # These three make up nearly all of a file.
        if kinds == "i":
            return (int(words[0]),)
        if kinds == "d":
            return (float(words[0]),)
        if kinds == "id":
            return int(words[0]), float(words[1])
        return [(float if kind == "d" else int)(words[k]) for k, kind in enumerate(kinds)]

    def line(self, kinds: str) -> Any:
        self._number, self._rest = next(self._lines, (self._number, b""))
        if not self._rest:
            raise EOFError
        return self.fields(kinds)

    def suffix_heading(self) -> tuple[int, int, str]:
        kind, count = self.fields("ii")
        return kind, count, self._rest.split()[2].decode(errors="replace")

    def place(self) -> str:
        return f"line {self._number}"


class BinaryRecords:
    def __init__(self, body: bytes, byte_order: str) -> None:
        self._body, self._byte_order, self._offset = body, byte_order, 0

    def key(self) -> str:
        if self._offset == len(self._body):
            return ""
        self._offset += 1
        return chr(self._body[self._offset - 1])

    def fields(self, kinds: str) -> Any:
        layout = self._byte_order + kinds
        try:
            values = struct.unpack_from(layout, self._body, self._offset)
        except struct.error:
            raise EOFError from None
        self._offset += struct.calcsize(layout)
        return values

    line = fields

    def suffix_heading(self) -> tuple[int, int, str]:
        kind, count, length = self.fields("iii")
        return kind, count, self.fields(f"{length}s")[0].decode(errors="replace")

    def place(self) -> str:
        return f"byte {self._offset} after the header"


def index_below(index: int, count: int) -> int:
    if not 0 <= index < count:
        raise IndexError
    return index
