"""What the pictures share: Matplotlib on demand, a legend, and checks of their input."""

import importlib.util
import weakref
from typing import TYPE_CHECKING, Any

import numpy as np

from .._backend.arrays import is_traced
from .._backend.settings import instance_setting
from .._solution import Solution

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

GREY = "0.45"
_AS_TYPED: "weakref.WeakSet[Artist]" = weakref.WeakSet()


def require_matplotlib() -> None:
    if importlib.util.find_spec("matplotlib") is None:
        raise ImportError("Pictures need Matplotlib. Install the plot extra: jaxhcp[plot].")


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def label_as_typed(line: "Artist", label: str) -> None:
    """Matplotlib would read dollars as mathematics, and hide a label that starts with `_`."""
    if label:
        line.set_label(label)
        _AS_TYPED.add(line)


def add_legend(ax: "Axes", **options: Any) -> None:
    """One entry for each label, however many calls drew on these axes."""
    typed = [line for line in ax.lines if line in _AS_TYPED]
    entries = {str(each.get_label()): each for each in [*typed, *ax.get_legend_handles_labels()[0]]}
    if entries:
        legend = ax.legend(entries.values(), ["-"] * len(entries), fontsize="small", **options)
        for text, (label, artist) in zip(legend.get_texts(), entries.items(), strict=True):
            text.set_text(label)
            if artist in typed:
                text.set(parse_math=False, usetex=False)


def require_one_solution(solution: Any) -> None:
    instance_setting("solution", solution, Solution, "the Solution that solve returns")
    if is_traced(solution.steps):
        raise TypeError("A traced solution has no values to draw. Plot it outside jit and vmap.")
    if np.ndim(solution.steps):
        raise ValueError(
            "This solution is a batch. Draw member i of it, jax.tree.map(lambda a: a[i], solution)."
        )
