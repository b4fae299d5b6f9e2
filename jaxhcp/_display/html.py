"""Solutions and sweeps as small tables, for Jupyter. None makes it fall back on the plain text."""

import html
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np

from .._solution import Solution, _brief, is_traced
from .._status import Status

if TYPE_CHECKING:
    from .._batches.sweep import Sweep

# Both can be read on a light and on a dark theme.
_GREEN, _RED = "#2e9447", "#e0483e"
_MOST_BASINS = 5

_Rows = list[tuple[str, str]]


def solution_html(solution: Solution) -> str | None:
    if not _has_values(solution):
        return None
    if solution.success.ndim:
        return _batch_table("Batch", solution, [])
    relation = "≤" if solution.success else ">"
    rows = [
        ("residual", f"{solution.residual:.2e} {relation} tol {solution.tol:.2e}"),
        ("steps", f"{solution.steps} ({solution.method})"),
        ("linear steps", f"{solution.linear_steps}"),
        ("projections, restarts", f"{solution.projections}, {solution.restarts}"),
    ]
    unknowns = {"x": solution.x, "y": solution.y, "w": solution.w}
    rows += [(name, _brief(value)) for name, value in unknowns.items() if value is not None]
    if not solution.success:
        rows.append(("advice", solution.status.advice))
    return _table(f"Solution: {solution.status}", bool(solution.success), rows)


def sweep_html(sweep: "Sweep") -> str | None:
    if not _has_values(sweep.solutions) or sweep.solutions.success.ndim != 1:
        return None
    return _batch_table("Sweep", sweep.solutions, basin_rows(sweep))


def basin_rows(sweep: "Sweep") -> _Rows:
    """The most common solutions, in words."""
    basins = sweep.distinct()
    rows = [
        (f"solution {number}", f"x = {_brief(basin.x)}, reached by {basin.count}")
        for number, basin in enumerate(basins[:_MOST_BASINS], 1)
    ]
    if rare := basins[_MOST_BASINS:]:
        rows.append((f"{len(rare)} more", f"reached by {sum(basin.count for basin in rare)}"))
    return rows


def _has_values(solution: Solution) -> bool:
    """A gradient, a traced solution or a tree of shapes has none."""
    parts: tuple[Any, ...] = (solution.success, solution.residual)
    is_concrete = all(eqx.is_array(part) and not is_traced(part) for part in parts)
    return is_concrete and solution.success.dtype == bool


def _batch_table(title: str, solutions: Solution, found: _Rows) -> str:
    success, steps = np.asarray(solutions.success), np.asarray(solutions.steps)
    rows = []
    if success.size:
        rows = [
            ("steps", f"median {np.median(steps):g}, most {steps.max()}"),
            ("restarted", f"{np.count_nonzero(np.asarray(solutions.restarts))}"),
            ("largest residual", f"{np.max(np.asarray(solutions.residual)):.2e}"),
        ]
    codes, counts = np.unique(np.asarray(solutions.status)[~success], return_counts=True)
    failures = [(f"{n} {Status(c)}", Status(c).advice) for c, n in zip(codes, counts, strict=True)]
    caption = f"{title}: {success.sum()} of {success.size} solved"
    return _table(caption, bool(success.all()), rows + found + failures)


def _table(title: str, is_good: bool, rows: _Rows) -> str:
    left = 'style="text-align:left"'
    body = "".join(
        f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
        for name, text in rows
    )
    style = f"text-align:left;color:{_GREEN if is_good else _RED}"
    head = f'<tr><th colspan="2" style="{style}">{html.escape(title)}</th></tr>'
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
