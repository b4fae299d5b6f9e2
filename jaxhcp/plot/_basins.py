"""Which solution each start of a sweep leads to."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from .._backend.settings import instance_setting
from .._batches.sweep import Sweep
from ._canvas import GREY, add_legend, axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Matplotlib's cycle without its grey, which marks failure here.
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9")


def basins(sweep: Sweep, *, entries: tuple[int, int] = (0, 1), ax: "Axes | None" = None) -> "Axes":
    """Draw each start in the colour of the solution that it reached, and the solutions as stars.

    Args:
        sweep: What `jaxhcp.sweep` returns.
        entries: The two entries of the flattened x to use as axes. With a single unknown, the
            vertical axis shows the steps.
        ax: The axes to draw on.
    """
    instance_setting("sweep", sweep, Sweep, "the Sweep that sweep returns")
    found, success = sweep.distinct(), np.asarray(sweep.solutions.success)
    if not success.size:
        raise ValueError("This sweep has no starts to draw.")
    starts, ends = (_rows(point.x, success.size) for point in (sweep.starts, sweep.solutions))
    size = ends.shape[1]
    starts = np.broadcast_to(starts, ends.shape)  # a scalar start fills x
    if size == 1:
        steps = np.asarray(sweep.solutions.steps)
        starts, ends = np.c_[starts, steps], np.c_[ends, np.zeros_like(steps)]
        labels = "x at the start", "steps"
    elif np.shape(entries) == (2,) and all(entry in range(size) for entry in entries):
        starts, ends = starts[:, list(entries)], ends[:, list(entries)]
        labels = f"x[{entries[0]}] at the start", f"x[{entries[1]}] at the start"
    else:
        raise ValueError(f"entries must be two positions among x's {size}, but got {entries}.")

    ax = axes_or_new(ax)
    area = float(np.clip(30000 / success.size, 3, 25))

    def scatter(members: np.ndarray, name: str, colour: str, marker: str = "o") -> None:
        if members.size:
            label = f"{name} ({members.size})"
            width = 1 if marker == "x" else 0
            across, up = starts[members].T
            ax.scatter(across, up, s=area, c=colour, marker=marker, lw=width, label=label)

    for number, (basin, colour) in enumerate(zip(found, _COLOURS, strict=False), 1):
        scatter(basin.members, f"solution {number}", colour)
        across, up = ends[basin.members[0]]
        ax.scatter(across, up, s=240, c=colour, marker="*", edgecolors="k", zorder=3, clip_on=False)
    if rare := found[len(_COLOURS) :]:
        scatter(np.concatenate([basin.members for basin in rare]), f"{len(rare)} others", "k")
    scatter(np.flatnonzero(~success), "not solved", GREY, "x")
    ax.set(xlabel=labels[0], ylabel=labels[1])
    if size == 1:
        ax.locator_params(axis="y", integer=True)
    # Starts fill the axes, so the legend goes beside them.
    add_legend(
        ax, loc="upper left", bbox_to_anchor=(1, 1), markerscale=5 / area**0.5, frameon=False
    )
    return ax


def _rows(tree: PyTree, count: int) -> np.ndarray:
    """A row for each start. A scalar leaf is shared by all of them."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return np.hstack([a.reshape(count, -1) if a.ndim else np.full((count, 1), a) for a in leaves])
