"""The names of a model's variables and rows, from the .col and .row files beside it."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from .header import Header

_LISTED = 3


class Names(tuple[str, ...]):
    """Cheap to hash and to print, since they are a static part of a problem."""

    def __hash__(self) -> int:
        return hash((len(self), self[:1], self[-1:]))

    def __repr__(self) -> str:
        return f"Names({self.brief()})"

    def take(self, indices: Iterable[int]) -> "Names":
        return Names(self[k] for k in indices)

    def brief(self) -> str:
        more = len(self) - _LISTED
        return ", ".join(self[:_LISTED]) + (f" and {more} more" if more > 0 else "")


class Labels(NamedTuple):
    variables: Names
    rows: Names


def read_labels(path: Path, header: Header, notes: list[str]) -> Labels:
    def read(suffix: str, count: int, extra: int, generic: str) -> Names:
        file = path.with_suffix(suffix)
        if file.is_file():
            names = file.read_text("utf-8", errors="replace").splitlines()
            if len(names) in (count, count + extra):
                return Names(names[:count])
            notes.append(f"{file.name} is ignored: it has {len(names)} names, not {count + extra}.")
        # What AMPL itself calls them.
        return Names(f"{generic}[{k + 1}]" for k in range(count))

    return Labels(
        read(".col", header.variables, 0, "_svar"),
        read(".row", header.rows, header.objectives, "_scon"),
    )
