"""A table's rows as text: each cell is our figure, then the paper's in brackets."""

from typing import Any

import rich.box
import rich.table

from .tables import Row

_MISSING = "–"
_LABELS = {"n": "n", "start": "start", "phi": "φ", "k": "k"}
# For each kind of table, its figures with their headings and formats.
_COLUMNS = {
    "fixed_starts": {
        "steps": ("steps", "d"),
        "linear_steps": ("inner", "d"),
        "projections": ("projected", "d"),
        "seconds": ("seconds", "time"),
    },
    "step_by_step": {
        "alpha_break": ("α break", ".4f"),
        "alpha": ("α", ".4f"),
        "theta": ("θ", ".3f"),
        "error_ratio": ("error ratio", ".4f"),
    },
    "random_starts": {
        "starts": ("starts", "d"),
        "success_rate": ("solved", ".1%"),
        "steps": ("mean steps", ".1f"),
        "seconds": ("mean seconds", "time"),
    },
}


def _figure(figures: dict[str, Any] | None, name: str, style: str) -> str:
    value = None if figures is None else figures[name]
    if value is None:
        return _MISSING
    if style == "time":
        style = ".0f" if value >= 10 else ".1f" if value >= 1 else ".2g"
    return format(value, style)


def _outcome(row: Row) -> str:
    if row["skipped"]:
        return ""
    return f"{row['ours']['residual']:.1e}" if row["ours"]["success"] else row["ours"]["status"]


def cells(table: dict[str, Any]) -> list[list[str]]:
    """The headings, and then each row."""
    kind, varied, columns = table["kind"], table["varied"], _COLUMNS[table["kind"]]
    labels = [varied] if kind == "step_by_step" else [varied, "method"]
    lines = [[_LABELS.get(label, label) for label in labels] + [h for h, _ in columns.values()]]
    for row in table["rows"]:
        ours = [_figure(row["ours"], name, style) for name, (_, style) in columns.items()]
        paper = [_figure(row["paper"], name, style) for name, (_, style) in columns.items()]
        if row["skipped"]:
            ours[0] = "skipped"
        pairs = [f"{first} ({second})" for first, second in zip(ours, paper, strict=True)]
        lines.append([str(row[label]) for label in labels] + pairs)
    if kind == "fixed_starts":
        for line, last in zip(lines, ["‖G‖", *map(_outcome, table["rows"])], strict=True):
            line.append(last)
    return lines


def heading(table: dict[str, Any]) -> str:
    return f"Table {table['number']}: {table['title']}"


def rich_table(table: dict[str, Any]) -> rich.table.Table:
    headings, *rows = cells(table)
    shown = rich.table.Table(
        title=heading(table),
        title_justify="left",
        title_style="bold",
        box=rich.box.SIMPLE_HEAD,
        padding=(0, 0, 0, 1),
        pad_edge=False,
        show_edge=False,
    )
    for text in headings:
        shown.add_column(text, justify="right", overflow="fold")
    for row in rows:
        shown.add_row(*row)
    return shown
