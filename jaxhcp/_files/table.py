"""A matrix or a vector as CSV, or as numbers between spaces."""

import csv
import re

import numpy as np

from .arrays import parsing
from .errors import InputError

_SEPARATORS = ";\t,|"
# Digits, with whatever a locale puts among them. Such a cell is never taken for a label.
_NUMBER_LIKE = re.compile(r"[-+(]?[.,]?\d[\d.,' ]*([de][-+]?\d+)?\)?|[-+]?(inf|infinity|nan)", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

_Row = tuple[int, list[str]]  # the number of a line, and its cells


def read_table(text: str) -> tuple[np.ndarray, list[str]]:
    """The numbers, and what was skipped or assumed."""
    remarks: list[str] = []
    rows, separator = _split(text)
    rows = _without_labels(rows, remarks)
    first_line, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {number} has {len(cells)} cells, but line {first_line} has {width}. Give "
                "every row all of its numbers, with decimal points."
            )
    mark = "," if _has_decimal_commas(rows, separator) else "."
    if mark == ",":
        remarks.append("commas were read as decimal points.")
    table = np.empty((len(rows), width))
    for index, (number, cells) in enumerate(rows):
        table[index] = [_number(cell, mark, number) for cell in cells]
    return table, remarks


def _split(text: str) -> tuple[list[_Row], str | None]:
    """The rows that hold something, and the separator, which is None for spaces."""
    numbered = enumerate(text.split("\n"), 1)
    lines = [(n, line) for n, line in numbered if line.strip()[:1] not in ("", "#", "%")]
    # The last line has no title in it, and a quoted label may hold anything.
    last = re.sub(r'"[^"]*"', "0", lines[-1][1]).rstrip() if lines else ""
    separator = next((each for each in _SEPARATORS if each in last), None)
    rows = []
    for number, line in lines:
        with parsing(f"line {number}"):
            line = line if separator else line.strip()
            (cells,) = csv.reader([line], delimiter=separator or " ", skipinitialspace=True)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append((number, cells))
    return rows, separator


def _without_labels(rows: list[_Row], remarks: list[str]) -> list[_Row]:
    def has_numbers(cells: list[str]) -> bool:
        return any(map(_NUMBER_LIKE.fullmatch, cells))

    first = next((i for i, (_, cells) in enumerate(rows) if has_numbers(cells)), None)
    if first is None:
        raise InputError("it holds no numbers. Save one row of the array on each line.")
    # Data frames leave the corner empty, and may label rows and columns with numbers.
    corners = [i for i in (first - 1, first) if 0 <= i < len(rows) - 1 and not rows[i][1][0]]
    has_corner = bool(corners) and all(cells[0] for _, cells in rows[corners[0] + 1 :])
    first = corners[0] + 1 if has_corner else first
    if first:
        remarks.append(f"what is above line {rows[first][0]} was skipped as a heading.")
    rows = rows[first:]
    if has_corner or not has_numbers([cells[0] for _, cells in rows]):
        remarks.append("the first column was skipped as labels.")
        return [(number, cells[1:]) for number, cells in rows]
    return rows


def _has_decimal_commas(rows: list[_Row], separator: str | None) -> bool:
    with_comma = [(number, cell) for number, cells in rows for cell in cells if "," in cell]
    # Semicolons part the cells just where the comma is the decimal mark.
    if with_comma and separator != ";" and all(_THOUSANDS.fullmatch(c) for _, c in with_comma):
        number, cell = with_comma[0]
        raise InputError(
            f"on line {number}, the comma in {cell!r} may mark thousands or decimals. Save the "
            "numbers with decimal points, and no other marks."
        )
    return bool(with_comma)


def _number(cell: str, mark: str, line: int) -> float:
    try:
        if "_" not in cell and (mark == "." or "." not in cell):
            return float(cell.replace(mark, ".").replace("D", "e").replace("d", "e"))
    except ValueError:
        pass
    raise InputError(
        f"line {line} must hold only numbers, not {cell[:40]!r}. Fill every cell, and use decimal "
        "points and no other marks."
    )
