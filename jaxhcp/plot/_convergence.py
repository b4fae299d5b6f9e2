"""The residual at each step, for one solve or for several side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._backend.settings import choice_setting
from .._solution import Solution
from ._canvas import GREY, add_legend, axes_or_new, label_as_typed, require_one_solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Curve(NamedTuple):
    work: np.ndarray
    residual: np.ndarray
    projected: np.ndarray
    tol: float


def convergence(
    solutions: Solution | Mapping[str, Solution],
    *,
    against: str = "steps",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the residual after each step, with the tolerance, and rings on projected steps.

    Args:
        solutions: A solution from `solve(..., history=True)`, or a dictionary from labels to such
            solutions, to compare them.
        against: `"steps"`, or `"linear_steps"` for their running total.
        ax: The axes to draw on.
    """
    choice_setting("against", against, ("steps", "linear_steps"))
    named = solutions if isinstance(solutions, Mapping) else {"": solutions}
    if not named:
        raise ValueError("solutions is empty. Pass at least one, as {label: solution}.")
    curves = [_curve(solution, against) for solution in named.values()]
    ax = axes_or_new(ax)

    # A logarithmic axis has no zero, so an exact answer goes below everything else.
    levels = np.concatenate([np.append(curve.residual, curve.tol) for curve in curves])
    floor = np.min(levels[levels > 0], initial=1.0) / 100
    for (label, solution), curve in zip(named.items(), curves, strict=True):
        if not solution.success:
            label = f"{label} ({solution.status})".strip()
        (line,) = ax.plot(curve.work, np.maximum(curve.residual, floor), ".-")
        label_as_typed(line, str(label))
    for curve in curves:
        for marked, marker, label in (
            (curve.projected, "o", "projected step"),
            (curve.residual == 0, "v", "exactly 0"),
        ):
            if marked.any():
                heights = np.maximum(curve.residual[marked], floor)
                ax.plot(curve.work[marked], heights, marker, c="k", mfc="none", ms=8, label=label)
    for tol in {curve.tol for curve in curves if 0 < curve.tol < np.inf}:
        ax.axhline(tol, color=GREY, linestyle="--", linewidth=1, label="tolerance")
    if not any(curve.work.size for curve in curves):
        ax.text(0.5, 0.8, "no step was taken", ha="center", transform=ax.transAxes)
        ax.set_ylim(floor, floor * 1e4)

    ax.set(yscale="log", xlabel=against.replace("_", " "), ylabel="residual")
    ax.update_datalim([(0, 1)], updatey=False)
    ax.autoscale_view()
    ax.locator_params(axis="x", integer=True)
    ax.grid(alpha=0.25)
    add_legend(ax)
    return ax


def _curve(solution: Solution, against: str) -> _Curve:
    require_one_solution(solution)
    history = solution.history
    if history is None:
        raise ValueError("This solution has no history to draw. Solve with history=True.")
    residual, projected, linear_steps = (
        np.asarray(column)[: int(solution.steps)]
        for column in (history.residual, history.projected, history.linear_steps)
    )
    work = np.cumsum(np.ones_like(linear_steps) if against == "steps" else linear_steps)
    return _Curve(work, residual.astype(float), projected, float(solution.tol))
