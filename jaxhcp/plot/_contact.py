"""A solution on a line or a grid, and where it touches its bounds."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from .._backend.settings import instance_setting
from .._problems.base import Problem
from .._solution import Point, Solution
from .._solve import as_point
from ._canvas import GREY, add_legend, axes_or_new, require_one_solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CONTACT = "#d1342f"
_MOST_MARKERS = 60


def contact(
    problem: Problem,
    solution: Solution,
    *,
    shape: tuple[int, ...] | None = None,
    extent: Sequence[float] | None = None,
    offset: ArrayLike = 0.0,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw x, as a curve or a map, and its contact set: the entries that are at a bound.

    Args:
        problem: The problem, which gives the bounds.
        solution: Its solution. An x with two axes is a grid, and any other is drawn flattened.
        shape: The grid's (rows, columns), if x is stored flat. Rows run upwards.
        extent: The coordinates of the end nodes: (left, right), or (left, right, bottom, top).
        offset: Added to x and its bounds. Pass the obstacle when x is the gap above it.
        ax: The axes to draw on.
    """
    instance_setting("problem", problem, Problem, "the problem that was solved")
    require_one_solution(solution)
    x, lower, upper = map(_joined, (solution.x, *_bounds(problem, as_point(solution, problem))))
    if shape is None:
        shape = x.shape if x.ndim == 2 else (x.size,)
    if np.shape(shape) not in ((1,), (2,)) or np.prod(shape) != x.size:
        raise ValueError(f"shape must be (rows, columns) with {x.size} entries; got {shape}.")
    if min(shape) <= 1:
        shape = (x.size,)
    if extent is not None and np.shape(extent) != (2 * len(shape),):
        raise ValueError(f"extent must hold {2 * len(shape)} numbers, two an axis; got {extent}.")
    if np.size(offset) not in (1, x.size):
        raise ValueError(f"offset must have 1 or {x.size} entries, but has {np.size(offset)}.")

    # The tolerance may be in the units of a much larger w.
    margin = min(float(solution.tol), 1e-4 * np.max(abs(x), initial=0))
    touches = (np.minimum(x - lower, upper - x) <= margin).reshape(shape)
    x, lower, upper = ((a.ravel() + np.ravel(offset)).reshape(shape) for a in (x, lower, upper))
    ax = axes_or_new(ax)
    if len(shape) == 1:
        _draw_line(ax, x, lower, upper, touches, extent)
    else:
        _draw_grid(ax, x, touches, extent)
    add_legend(ax, title=None if solution.success else f"not solved: {solution.status}")
    return ax


@eqx.filter_jit
def _bounds(problem: Problem, point: Point | None) -> list[PyTree]:
    """The lower and upper bounds, laid out like the solution's x."""
    posed = problem._pose(point)
    box, zeros = posed.form.box, jnp.zeros_like(posed.x)
    return [posed.answer(zeros + bound, zeros).x for bound in (box.lower, box.upper)]


def _joined(tree: PyTree) -> np.ndarray:
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(tree)]
    return leaves[0] if len(leaves) == 1 else np.concatenate([leaf.ravel() for leaf in leaves])


def _draw_line(
    ax: "Axes",
    x: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    touches: np.ndarray,
    extent: Sequence[float] | None,
) -> None:
    nodes = np.arange(x.size) if extent is None else np.linspace(extent[0], extent[1], x.size)
    is_short = x.size <= _MOST_MARKERS
    ax.plot(nodes, x, ".-" if is_short else "-", label="solution", zorder=3)
    # A distant bound would flatten the curve.
    reach = 10 * (np.max(abs(x), initial=0) or 1)
    for bound, dashes, label in ((lower, "--", "lower bound"), (upper, ":", "upper bound")):
        shown = np.where(abs(bound - x) <= reach, bound, np.nan)
        if np.isfinite(shown).any():
            ax.plot(nodes, shown, dashes, color=GREY, linewidth=1, label=label)
    if touches.any():
        size = 6 if is_short else 3
        ax.plot(nodes[touches], x[touches], "o", c=_CONTACT, ms=size, zorder=4, label="contact")
    if extent is None:
        ax.set_xlabel("index")
        ax.locator_params(axis="x", integer=True)


def _draw_grid(
    ax: "Axes", x: np.ndarray, touches: np.ndarray, extent: Sequence[float] | None
) -> None:
    height, width = x.shape
    left, right, bottom, top = (0, width - 1, 0, height - 1) if extent is None else extent
    across, up = np.linspace(left, right, width), np.linspace(bottom, top, height)
    mesh = ax.pcolormesh(across, up, x, shading="nearest", cmap="YlGnBu", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax)
    if touches.any():
        region = ax.contourf(across, up, 1.0 * touches, [0.5, 1.5], colors="none", hatches=["///"])
        region.set(edgecolor=_CONTACT, linewidth=1.5)
        ax.fill([], [], fill=False, hatch="///", edgecolor=_CONTACT, label="contact")
