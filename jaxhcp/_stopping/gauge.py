"""A problem's sizes, taken at points that do not depend on the start."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.arrays import (
    Mask,
    Scalar,
    Vector,
    all_finite,
    by_precision,
    finite_or,
    largest,
    positive_or,
    sharded_as,
)
from .._core.form import Form

# A coordinate of order 1 at which no ordinary formula happens to vanish.
_GENERIC = 0.8862


class Gauge(NamedTuple):
    scale: Scalar  # how far from solved the problem is at the origin
    data_scale: Scalar  # the largest term at the origin, whether violated or not
    least_scale: Scalar  # the smaller of the objective's scale and the constraints', if both exist
    offsets: Vector  # each row's size at the origin
    lengths: tuple[Scalar, ...]  # for each group of unknowns, a move that matters


def groups(form: Form, x: Vector, w: Vector) -> tuple[Vector, ...]:
    """What the function reads, in groups of like units: x and w, or unknowns and multipliers."""
    if not form.is_explicit:
        return (x, w) if form.free_rows is None else (x, jnp.where(form.free_rows, 0, w))
    (read,) = form.inputs(x, w)
    if form.constraints is None:
        return (read,)
    return jnp.where(form.constraints, 0, read), jnp.where(form.constraints, read, 0)


def by_group(form: Form, values: list[Array]) -> tuple[Array, Array]:
    """A value for each group, dealt out to x and w."""
    if form.constraints is None:
        return values[0], values[-1]
    dealt = jnp.where(form.constraints, values[1], values[0])
    return dealt, dealt


def measure_gauge(form: Form, like: Vector) -> Gauge:
    zero = sharded_as(like, jnp.zeros_like(like))
    one = zero + 1
    origin = form.box.clip(zero)
    at_origin = form.settle(form.evaluate(origin, zero))
    offsets, violation = jnp.abs(at_origin.value), form.violation(at_origin)
    generic = form.box.inset(_GENERIC * one, _GENERIC), _GENERIC * one
    jacobian = form.function_jacobian(*generic)
    selections = [[one, zero], [zero, one]] if len(groups(form, one, one)) > 1 else [[one]]
    slopes = [jacobian.matrix(*by_group(form, s)).row_sizes(probes=1) for s in selections]
    steepest = [finite_or(largest(slope), 0) for slope in slopes]

    data_scale = largest(offsets)
    scale = positive_or(largest(violation), data_scale)
    trust: Scalar | float = 1.0
    if not form.is_affine:
        # The origin may be near a pole, or outside the function's domain.
        elsewhere = jnp.abs(form.evaluate(*generic).value)
        other_scale = positive_or(jnp.fmax(largest(elsewhere), steepest[0]), jnp.inf)
        usable = all_finite(offsets) & (scale <= 10 * other_scale)
        offsets = jnp.where(usable, offsets, finite_or(elsewhere, 0))
        violation = jnp.where(usable, violation, offsets)
        scale, data_scale = (jnp.where(usable, v, other_scale) for v in (scale, data_scale))
        # The generic point's size is no evidence of the solution's, which may be far smaller.
        doubt = by_precision(like, double=1e-6, single=1e-3)
        trust = jnp.where(usable, jnp.ones_like(scale), doubt)
    least_scale = scale = positive_or(scale, positive_or(steepest[0], 1))
    lengths = tuple(trust * scale / positive_or(slope, jnp.inf) for slope in steepest)

    if form.constraints is not None:
        length, gradient = _reach(form, form.constraints, offsets, violation, slopes[0])
        lengths = length, positive_or(gradient, 1) / positive_or(steepest[1], jnp.inf)
        constraint_scale = length * largest(jnp.where(form.constraints, slopes[0], 0))
        least_scale = jnp.minimum(*(positive_or(v, scale) for v in (gradient, constraint_scale)))
        scale = jnp.fmax(scale, gradient) if form.is_affine else scale
    data_scale = jnp.fmax(data_scale, steepest[0] * largest(groups(form, origin, zero)[0]))
    return Gauge(scale, jnp.maximum(scale, finite_or(data_scale, 0)), least_scale, offsets, lengths)


def _reach(
    form: Form, constraints: Mask, offsets: Vector, violation: Vector, slopes: Vector
) -> tuple[Scalar, Scalar]:
    """How far an optimisation problem's x moves from the origin, and its gradient's size there."""

    def most(values: Array, among: Mask) -> Scalar:
        return largest(jnp.where(among, finite_or(values, 0), 0))

    gradient, curvature = most(offsets, ~constraints), most(slopes, ~constraints)
    slack = offsets
    if form.swapped is not None:
        slack = form.box.extent()
    # Where the origin is feasible, x goes to the free minimum or until a constraint stops it.
    free, stopped = gradient / curvature, most(slack / slopes, constraints)
    free = positive_or(free, jnp.inf)
    travel = jnp.minimum(free, positive_or(stopped, jnp.inf))
    length = positive_or(most(violation / slopes, constraints), positive_or(travel, 1))
    # An origin that is infeasible by a hair sets no length: the gradient's rounding moves x more.
    least = by_precision(length, double=1e-6, single=0.1) * jnp.where(free < jnp.inf, travel, 0)
    length = jnp.maximum(length, least)
    return length, jnp.maximum(gradient, curvature * length)
