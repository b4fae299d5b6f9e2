"""What the pictures share: Matplotlib on demand, a legend, and checks of their input."""

import importlib.util
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend.settings import instance_setting
from .._solution import Solution, is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY = "0.45"


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("Pictures need Matplotlib. Install the plot extra: jaxhcp[plot].")


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def add_legend(ax: "Axes", **options: Any) -> None:
    """One entry for each label, however many calls drew on these axes."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        ax.legend(entries.values(), entries.keys(), fontsize="small", **options)


def require_one_solution(solution: Any) -> None:
    instance_setting("solution", solution, Solution, "the Solution that solve returns")
    if is_traced(solution.steps):
        raise TypeError("A traced solution has no values to draw. Plot it outside jit and vmap.")
    if np.ndim(solution.steps):
        raise ValueError(
            "This solution is a batch. Draw member i of it, jax.tree.map(lambda a: a[i], solution)."
        )
