"""Problems given by a function: HCP, MCP and NCP."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.arrays import Vector, sharded_as, traced_once
from .._core.box import Box
from .._core.form import Form
from .._core.layout import Layout, Posed
from .._solution import Point
from . import data
from .base import Problem


def require_start(problem: Problem, start: Point | None) -> Point:
    if start is None or not jax.tree.leaves(start.x):
        raise ValueError(
            f"{type(problem).__name__} needs a start, which gives the unknowns their shape: "
            "for example solve(problem, jnp.ones(n))."
        )
    return start


def solve_dtype(function: Callable[[PyTree], PyTree], start: PyTree, args: PyTree) -> Any:
    """The start's dtype, else that of `args`, unless the function can only deliver less."""
    dtype = data.own_dtype(start) or data.own_dtype(args) or data.default_dtype()
    with data.explaining_mistakes(lacks_args=args is None):
        result = jax.eval_shape(function, data.cast(start, dtype))
    returned = [leaf.dtype for leaf in jax.tree.leaves(result)]
    inexact = [data.supported(kind) for kind in returned if jnp.issubdtype(kind, jnp.inexact)]
    return min([dtype, *inexact], key=lambda kind: kind.itemsize)


def as_values(name: str, result: PyTree, dtype: Any) -> PyTree:
    return data.cast(data.as_arrays(f"What {name} returns", result), dtype)


def _like_x(x: PyTree, w: PyTree) -> Vector:
    layout = Layout.of(x).interleaved()
    if Layout.of(w).shapes == ((),):
        return jnp.full_like(layout.flatten(x), jax.tree.leaves(w)[0])
    return layout.conform(w, "start has for w", "one for each entry of x")


def pose_box_problem(
    F: Callable, args: PyTree, lower: PyTree, upper: PyTree, start: Point
) -> Posed:
    """lower ≤ x ≤ upper ⊥ F(x, args)"""
    dtype = solve_dtype(lambda x: F(x, args), start.x, args)
    x = data.cast(start.x, dtype)
    layout = Layout.of(x).interleaved()

    def function(x: Vector) -> Vector:
        values = as_values("F", F(layout.unflatten(x), args), dtype)
        return layout.conform(values, "F returned", "one for each entry of x")

    flat = layout.flatten(x)
    box = data.flat_box(lower, upper, layout, dtype)
    return Posed(
        Form(traced_once(function, flat), box, is_explicit=True),
        flat,
        None if start.w is None else _like_x(x, data.cast(start.w, dtype)),
        layout,
        layout,
        lambda x, w: Point(layout.unflatten(x), None, layout.unflatten(w)),
    )


class MCP(Problem):
    """lower ≤ x ≤ upper ⊥ F(x, args). In the solution, w = F(x, args)."""

    F: Callable
    lower: PyTree
    upper: PyTree
    args: PyTree

    def __init__(self, F: Callable, lower: PyTree, upper: PyTree, args: PyTree = None) -> None:
        self.F, self.args = data.as_function("F", F, "(x, args)"), data.as_args(args)
        self.lower = data.as_bound("lower", lower, -math.inf)
        self.upper = data.as_bound("upper", upper, math.inf)

    def _pose(self, start: Point | None) -> Posed:
        sized = [b for b in (self.lower, self.upper) if eqx.is_array(b) and b.ndim]
        if start is None and sized:
            start = Point(jnp.ones_like(sized[0]))
        start = require_start(self, start)
        return pose_box_problem(self.F, self.args, self.lower, self.upper, start)


class NCP(Problem):
    """0 ≤ x ⊥ F(x, args) ≥ 0. In the solution, w = F(x, args)."""

    F: Callable
    args: PyTree

    def __init__(self, F: Callable, args: PyTree = None) -> None:
        self.F, self.args = data.as_function("F", F, "(x, args)"), data.as_args(args)

    def _pose(self, start: Point | None) -> Posed:
        bounds = data.Constant(0), data.Constant(math.inf)
        return pose_box_problem(self.F, self.args, *bounds, require_start(self, start))


class HCP(Problem):
    """H(x, y, w, args) = 0 and 0 ≤ x ⊥ w ≥ 0, with y free, or None if the start has none."""

    H: Callable
    args: PyTree

    def __init__(self, H: Callable, args: PyTree = None) -> None:
        self.H, self.args = data.as_function("H", H, "(x, y, w, args)"), data.as_args(args)

    def _pose(self, start: Point | None) -> Posed:
        start = require_start(self, start)
        dtype = solve_dtype(
            lambda z: self.H(z[0], z[1], z[0], self.args), (start.x, start.y), self.args
        )
        x, y = data.cast((start.x, start.y), dtype)
        pairs = Layout.of(x).interleaved()
        unknowns = Layout.of(x if y is None else (x, y)).interleaved()

        has_y = y is not None

        def answer(x: Vector, w: Vector) -> Point:
            x, w = unknowns.unflatten(x), unknowns.unflatten(w)
            return Point(x[0], x[1], w[0]) if has_y else Point(x, None, w)

        def values(x: Vector, w: Vector) -> PyTree:
            point = answer(x, w)
            return as_values("H", self.H(point.x, point.y, point.w, self.args), dtype)

        def joined(for_x: PyTree, for_y: float) -> Vector:
            parts = for_x, jax.tree.map(lambda v: jnp.full_like(v, for_y), y)
            return unknowns.flatten(jax.tree.map(sharded_as, (x, y), parts))

        flat = unknowns.flatten((x, y))
        rows = Layout.of(jax.eval_shape(values, flat, flat)).ordered_as(unknowns)
        if rows.size != unknowns.size:
            raise ValueError(
                f"H returned {rows.size} values, of {rows}; expected {unknowns.size}: one for each "
                f"of the {pairs.size} entries of x and the {unknowns.size - pairs.size} of y. "
                "Free variables get their shape from the start, Point(x, y)."
            )
        function = traced_once(lambda x, w: rows.flatten(values(x, w)), flat, flat)
        form = Form(function, Box(0.0, math.inf), is_explicit=False)
        if unknowns.size > pairs.size:
            lower = joined(jax.tree.map(jnp.zeros_like, x), -math.inf)
            form = form._replace(box=Box(lower, math.inf), free_rows=lower < 0)
        w = None
        if start.w is not None:
            w = joined(pairs.unflatten(_like_x(x, data.cast(start.w, dtype))), 0)
        return Posed(form, flat, w, unknowns, rows, answer)
