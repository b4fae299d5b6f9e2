"""Which arrays of a batch are stacked, along which axis, and how many members there are."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._problems.base import Problem
from .._problems.matrix_kinds import HLCP, LCP, QP
from .._solution import Point, Solution

Axis: TypeAlias = int | None

_MATRIX_KINDS = (LCP, HLCP, QP)
_MATRICES = ("M", "A", "B", "P")


def batch_axes(
    problem: Problem, start: Any, point: Point | None, in_axes: Any
) -> tuple[tuple[Axis, ...], int]:
    """The axis of each leaf of (problem, point), None if it is shared, and the batch's size.

    `point` is the `start` that `in_axes` describes, as `solve` reads it.
    """
    for_problem, for_start = _pair(in_axes)
    start_axes = _start_axes(problem, start, point, for_start)
    if isinstance(for_problem, int):
        problem_axes = _problem_axes(problem, for_problem, point, start_axes)
    else:
        problem_axes = _spread("problem", for_problem, problem)
    named = [*_named("problem", problem), *_named("start", point)]
    axes = tuple(
        _checked(name, leaf, axis)
        for (name, leaf), axis in zip(named, problem_axes + start_axes, strict=True)
    )
    size = _common_size(named, axes)
    if isinstance(for_problem, int):
        _refuse_ambiguous_bounds(named, axes, size)
    return axes, size


def _pair(in_axes: Any) -> tuple[Any, Any]:
    if in_axes is None or isinstance(in_axes, int):
        return in_axes, in_axes
    if not isinstance(in_axes, tuple | list) or len(in_axes) != 2:
        raise ValueError(
            "in_axes must be a pair, for the problem and the start, such as (0, None); but got "
            f"{in_axes!r}."
        )
    return in_axes[0], in_axes[1]


def _named(name: str, tree: PyTree) -> list[tuple[str, Any]]:
    paths = jax.tree.leaves_with_path(tree)
    return [(name + jax.tree_util.keystr(path), leaf) for path, leaf in paths]


def _spread(name: str, prefix: PyTree, tree: PyTree) -> list[Axis]:
    """An axis for each leaf of `tree`, from a prefix of it as `jax.vmap` takes."""
    axes: list[Axis] = []

    def extend(axis: Axis, part: PyTree) -> None:
        axes.extend([axis] * len(jax.tree.leaves(part)))

    try:
        jax.tree.map(extend, prefix, tree, is_leaf=lambda node: node is None)
    except ValueError as error:
        raise ValueError(f"in_axes for the {name} must be a prefix of it: {error}") from None
    return axes


def _start_axes(problem: Problem, start: Any, point: Point | None, prefix: Any) -> list[Axis]:
    leaves = jax.tree.leaves(point)
    if isinstance(prefix, Point | Solution):
        return _spread("start", Point(prefix.x, prefix.y, prefix.w), point)
    if not isinstance(prefix, int):
        return _spread("start", prefix if prefix is None else Point(prefix), point)
    if isinstance(start, Solution) and np.ndim(start.success) == 0:
        return [None] * len(leaves)
    is_vector = isinstance(problem, _MATRIX_KINDS)
    return [None if is_vector and leaf.ndim == 1 else prefix for leaf in leaves]


def _problem_axes(
    problem: Problem, axis: int, point: Point | None, start_axes: list[Axis]
) -> list[Axis]:
    """`axis`, but for the arrays that already have the shape that one problem needs."""
    bounded = _bounded_shapes(problem, axis, point, start_axes)

    def is_single(path: tuple, leaf: Any) -> bool:
        field = path[0].name
        if field in ("lower", "upper"):
            return np.ndim(leaf) == 1 if bounded is None else np.shape(leaf) in bounded
        if not isinstance(problem, _MATRIX_KINDS) or callable(getattr(problem, field)):
            return False
        is_dense_matrix = field in _MATRICES and len(path) == 1
        return np.ndim(leaf) <= 1 + is_dense_matrix

    return [None if is_single(*entry) else axis for entry in jax.tree.leaves_with_path(problem)]


def _bounded_shapes(
    problem: Problem, axis: int, point: Point | None, start_axes: list[Axis]
) -> list[tuple[int, ...]] | None:
    """The shapes of what one problem's bounds apply to; None for a vector of unknown length."""

    def in_member(shape: tuple[int, ...], axis: Axis) -> tuple[int, ...]:
        return tuple(n for k, n in enumerate(shape) if axis not in (k, k - len(shape)))

    if isinstance(problem, QP):
        shape = getattr(problem.A, "shape", None)
        return shape and [in_member(shape, axis if len(shape) > 2 else None)[:1]]
    if isinstance(problem, LCP):
        return [in_member(problem.q.shape, axis if problem.q.ndim > 1 else None)]
    unknowns = [] if point is None else jax.tree.leaves(point.x)
    return [in_member(x.shape, k) for x, k in zip(unknowns, start_axes, strict=False)]


def _checked(name: str, leaf: Any, axis: Any) -> Axis:
    if axis is not None and type(axis) is not int:
        raise TypeError(f"in_axes must hold integers or None, but has {axis!r} for {name}.")
    if axis is None or not eqx.is_array(leaf) or leaf.ndim == 0:
        return None
    if not -leaf.ndim <= axis < leaf.ndim:
        raise ValueError(f"in_axes names axis {axis} of {name}, which has shape {leaf.shape}.")
    return axis % leaf.ndim


def _common_size(named: list[tuple[str, Any]], axes: tuple[Axis, ...]) -> int:
    sizes: dict[int, str] = {}
    for (name, leaf), axis in zip(named, axes, strict=True):
        if axis is not None:
            sizes.setdefault(leaf.shape[axis], f"{name}, of shape {leaf.shape},")
    if not sizes:
        raise ValueError(
            "Nothing is stacked, so there is no batch. Give the problem's arrays or the start a "
            "leading axis, or call solve for one problem."
        )
    if len(sizes) > 1:
        found = ", but ".join(f"{name} has {size}" for size, name in sizes.items())
        raise ValueError(
            f"The batch sizes differ: {found}. Stack each array along the same number of members, "
            "or share it through in_axes: (0, None) shares the start, and (None, 0) the problem."
        )
    return next(iter(sizes))


def _refuse_ambiguous_bounds(
    named: list[tuple[str, Any]], axes: tuple[Axis, ...], size: int
) -> None:
    for (name, leaf), axis in zip(named, axes, strict=True):
        is_bound = name.startswith(("problem.lower", "problem.upper"))
        if is_bound and axis is None and size > 1 and np.shape(leaf) == (size,):
            raise ValueError(
                f"{name} has {size} entries, which could be one for each member of the batch or "
                f"one for each entry that it bounds. Give it the shape ({size}, 1) for the first, "
                f"or broadcast it to ({size}, {size}) for the second."
            )
