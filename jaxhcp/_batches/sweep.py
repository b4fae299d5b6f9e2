"""One problem from many starts: how often it is solved, and to which solutions."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from .._backend.arrays import is_traced
from .._backend.settings import integer_setting, real_setting
from .._core.layout import Layout
from .._display.html import Rows
from .._display.text import brief
from .._methods.base import Solver
from .._problems import data
from .._problems.base import Problem
from .._problems.function_kinds import HCP
from .._problems.matrix_kinds import HLCP
from .._solution import Point, Solution, batch_html, has_values
from .._solve import as_point
from .._status import Status
from .batch import solve_batch

_MOST_BASINS = 5


@dataclasses.dataclass(frozen=True)
class Basin:
    """A solution, and the positions among a sweep's starts of those that reached it."""

    solution: Solution
    members: Int[np.ndarray, " count"]

    @property
    def x(self) -> PyTree:
        return self.solution.x

    @property
    def count(self) -> int:
        return len(self.members)

    def __repr__(self) -> str:
        with np.printoptions(precision=6, threshold=8, suppress=True):
            return f"Basin(x={jax.tree.map(np.asarray, self.x)}, count={self.count})"


class Sweep(eqx.Module):
    """The `solutions` from each of the `starts`, both stacked along their first axis."""

    solutions: Solution
    starts: Point
    # Elsewhere x settles w, and y holds multipliers, of which one x can have many.
    _is_horizontal: bool = eqx.field(static=True, default=False)

    @property
    def success_rate(self) -> Any:
        """The share of the starts that led to a solution, as a float unless it is traced."""
        success = self.solutions.success
        if is_traced(success):
            return jnp.mean(success)
        return float(np.mean(np.asarray(success))) if success.size else 0.0

    def distinct(self, tol: float | None = None) -> list[Basin]:
        """The different solutions, the most often reached first.

        Each has the most accurate `solution` of its group, its `x`, the `count` of starts that
        reached it, and their positions as `members`. Two solutions are the same if their x, and
        for an HCP or HLCP their y and w too, differ by at most `tol` in every entry. The default
        is 1e-4 of their size in float64, and 1e-2 in float32, and is less for an entry that is
        small in the starts too.
        """
        if is_traced(self.solutions.success):
            raise TypeError("The number of solutions varies, so call distinct() outside jit.")
        tol = None if tol is None else real_setting("tol", tol, closed=True)
        solutions = jax.tree.map(np.asarray, self.solutions)
        left = np.flatnonzero(solutions.success)
        if not left.size:
            return []
        left = left[np.argsort(solutions.residual[left], kind="stable")]
        parts = (solutions.x, solutions.y, solutions.w) if self._is_horizontal else solutions.x
        points = _rows(parts, len(solutions.success))
        relative = 1e-4 if points.dtype == np.float64 else 1e-2
        # A solution at the origin has no size of its own to be measured against.
        ranges = self._start_sizes(points.shape[1])
        floor = np.minimum(100 * solutions.tol[:, None], relative * ranges)
        basins = []
        while left.size:
            best = left[0]
            own = np.abs(points[best])
            # An entry in small units is not measured against one in large units.
            sizes = np.minimum(own.max(initial=0), np.maximum(own, ranges))
            allowed = relative * sizes + floor[left] if tol is None else tol
            is_same = (np.abs(points[left] - points[best]) <= allowed).all(axis=1)
            solution = jax.tree.map(lambda leaf, best=best: leaf[best], solutions)
            basins.append(Basin(solution, np.sort(left[is_same])))
            left = left[~is_same]
        return sorted(basins, key=lambda basin: -basin.count)

    def _start_sizes(self, entries: int) -> Float[np.ndarray, " entries"]:
        """How large the starts make each entry of x, and any entry for the rest."""
        starts, count = jax.tree.map(np.abs, self.starts), len(self.solutions.success)
        sizes = np.full(entries, max(np.nanmax(v, initial=0) for v in jax.tree.leaves(starts)))
        if Layout.of(starts.x) == Layout.of(self.solutions.x):
            own = np.nanmax(_rows(starts.x, count), axis=0, initial=0)
            sizes[: own.size] = np.where(own > 0, own, sizes[: own.size])
        return sizes

    def __repr__(self) -> str:
        solutions = self.solutions
        if is_traced(solutions.success) or not eqx.is_array(solutions.success):
            return eqx.tree_pformat(self)
        success, steps = np.asarray(solutions.success), np.asarray(solutions.steps)
        lines = [
            f"Sweep: {success.sum()} of {success.size} starts solved ({self.success_rate:.1%})"
        ]
        if success.size:
            restarted = np.count_nonzero(np.asarray(solutions.restarts))
            lines.append(
                f"  steps: least {steps.min()}, median {np.median(steps):g}, most {steps.max()}"
            )
            lines.append(f"  {restarted} needed a restart")
        codes, counts = np.unique(np.asarray(solutions.status)[~success], return_counts=True)
        lines += [f"  {n} ended with {Status(c)}" for c, n in zip(codes, counts, strict=True)]
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        if not has_values(self.solutions) or self.solutions.success.ndim != 1:
            return None
        return batch_html("Sweep", self.solutions, basin_rows(self))


def basin_rows(sweep: Sweep) -> Rows:
    """The most common solutions, in words."""
    basins = sweep.distinct()
    rows = [
        (f"solution {number}", f"x = {brief(basin.x)}, reached by {basin.count}")
        for number, basin in enumerate(basins[:_MOST_BASINS], 1)
    ]
    if rare := basins[_MOST_BASINS:]:
        rows.append((f"{len(rare)} more", f"reached by {sum(basin.count for basin in rare)}"))
    return rows


def _rows(tree: PyTree, count: int) -> Float[np.ndarray, "count entries"]:
    return np.hstack([leaf.reshape(count, -1) for leaf in jax.tree.leaves(tree)])


def sweep(
    problem: Problem,
    starts: Point | Solution | PyTree,
    solver: Solver | None = None,
    **options: Any,
) -> Sweep:
    """Solve one problem from each of the stacked `starts`, with the options of `solve_batch`."""
    points = as_point(starts, problem)
    if points is None or not any(leaf.ndim for leaf in jax.tree.leaves(points)):
        raise ValueError(
            "sweep needs starts stacked along their first axis, such as random_starts gives."
        )
    solutions = solve_batch(problem, starts, solver, in_axes=(None, 0), **options)
    return Sweep(solutions, points, isinstance(problem, HCP | HLCP))


def random_starts(
    key: PRNGKeyArray, like: Point | Solution | PyTree, count: int, low: PyTree, high: PyTree
) -> Point | PyTree:
    """`count` starts, stacked, with every entry drawn uniformly between `low` and `high`.

    Args:
        key: A key from `jax.random.key`.
        like: A start, which gives its structure, shapes and dtype. A `Point` gets a random y and w
            too where it has them.
        count: The number of starts.
        low: A number, or arrays that broadcast to those of `like`.
        high: Likewise.
    """
    count = integer_setting("count", count, least=0)
    if isinstance(like, Solution):
        like = Point(like.x, like.y, like.w)
    leaves, structure = jax.tree.flatten(like := data.as_arrays("like", like))
    if not leaves:
        raise ValueError("like must be a start, which gives the shape: for example jnp.ones(n).")
    dtype = data.own_dtype(leaves) or data.default_dtype()

    def draw(key: PRNGKeyArray, leaf: Array, low: Array, high: Array) -> Array:
        if not (is_traced(low) or is_traced(high) or np.all(np.asarray(low <= high))):
            raise ValueError(f"low must not exceed high, but got {low} and {high}.")
        return jax.random.uniform(key, (count, *leaf.shape), dtype, low, high)

    ends = _range_end("low", low, like, dtype), _range_end("high", high, like, dtype)
    drawn = map(draw, jax.random.split(key, len(leaves)), leaves, *ends)
    return jax.tree.unflatten(structure, list(drawn))


def _range_end(name: str, end: PyTree, like: PyTree, dtype: Any) -> list[Array]:
    """One end of the range, for each leaf of `like`."""
    end = data.as_arrays(name, end)
    if not all(is_traced(part) or np.isfinite(part).all() for part in jax.tree.leaves(end)):
        raise ValueError(f"{name} must be finite, but got {end}.")
    try:
        parts = jax.tree.leaves(jax.tree.broadcast(data.cast(end, dtype), like))
        for part, leaf in zip(parts, jax.tree.leaves(like), strict=True):
            np.broadcast_to(np.empty(part.shape, bool), leaf.shape)
    except ValueError as error:
        raise ValueError(f"{name} must be a number, or be shaped as like is: {error}") from None
    return parts
