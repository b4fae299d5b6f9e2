"""The stopping tests, and the default tolerance that follows a problem's scale."""

from typing import NamedTuple

import jax.numpy as jnp

from ._arrays import (
    Flag,
    Scalar,
    Vector,
    all_finite,
    by_precision,
    epsilon,
    finite_or,
    largest,
    norm,
    positive_or,
    probe,
    sharded_as,
    when,
)
from ._form import Form, Iterate

# Rounding error in a row, in units of ε times the size of the row's largest term.
_ROUNDING = 8
# A coordinate of order 1 at which no ordinary formula happens to vanish.
_GENERIC = 0.8862


class Verdict(NamedTuple):
    """The point as it would be returned, in the user's units, and how it measures up."""

    x: Vector
    w: Vector
    residual: Scalar
    tol: Scalar


class Gauge(NamedTuple):
    """A problem's sizes, taken at points that do not depend on the start."""

    scale: Scalar  # how far from solved the problem is at the origin
    data_scale: Scalar  # the largest term at the origin, whether violated or not
    offsets: Vector  # each row's size at the origin
    lengths: tuple[Scalar, ...]  # how far x, and w if the function reads it, move to change it so


def _read_parts(form: Form, x: Vector, w: Vector) -> tuple[Vector, ...]:
    """x and w with zeros where the function does not read them."""
    if not form.is_explicit:
        return (x, w) if form.free_rows is None else (x, jnp.where(form.free_rows, 0, w))
    if form.swapped is None:
        return (x,)
    return jnp.where(form.swapped, 0, x), jnp.where(form.swapped, w, 0)


def measure_gauge(form: Form, like: Vector) -> Gauge:
    zero, one = (sharded_as(like, jnp.full_like(like, value)) for value in (0, 1))
    origin = form.box.clip(zero)
    at_origin = form.settle(form.evaluate(origin, zero))
    offsets, violation = jnp.abs(at_origin.value), form.violation(at_origin)
    generic = form.box.inset(_GENERIC * one, _GENERIC), _GENERIC * one
    jacobian = form.function_jacobian(*generic)
    directions = [(one, zero), (zero, one)][: len(_read_parts(form, one, one))]
    slopes = [jacobian.matrix(*direction).row_sizes(probes=1) for direction in directions]
    steepest = [finite_or(largest(slope), 0) for slope in slopes]

    scale, data_scale = largest(violation), largest(offsets)
    if form.swapped is not None:
        # To meet the constraints x must move, which costs the gradient this much.
        reach = largest(jnp.where(form.swapped, violation / positive_or(slopes[0], jnp.inf), 0))
        scale = jnp.maximum(scale, reach * largest(jnp.where(form.swapped, 0, slopes[0])))
    scale = positive_or(scale, data_scale)
    if not form.is_affine:
        # The origin may be near a pole, or outside the function's domain.
        elsewhere = jnp.abs(form.evaluate(*generic).value)
        other_scale = positive_or(jnp.fmax(largest(elsewhere), steepest[0]), jnp.inf)
        usable = all_finite(offsets) & (scale <= 10 * other_scale)
        offsets = jnp.where(usable, offsets, finite_or(elsewhere, 0))
        scale, data_scale = (jnp.where(usable, v, other_scale) for v in (scale, data_scale))
    scale = positive_or(scale, positive_or(steepest[0], 1))
    data_scale = jnp.fmax(data_scale, steepest[0] * largest(_read_parts(form, origin, zero)[0]))
    lengths = tuple(scale / positive_or(slope, jnp.inf) for slope in steepest)
    return Gauge(scale, jnp.maximum(scale, finite_or(data_scale, 0)), offsets, lengths)


def _relative_tol(like: Vector) -> float:
    return by_precision(like, double=5e-9, single=1e-5)


def _ceiling(gauge: Gauge) -> Scalar:
    """The most that rounding error may loosen the default tolerance to."""
    return by_precision(gauge.scale, double=1e-7, single=1e-4) * gauge.data_scale


class Target(NamedTuple):
    """When to stop: at an absolute `tol`, or else at the default that `gauge` sets."""

    form: Form  # in the user's units
    criterion: str
    tol: Scalar | None
    gauge: Gauge | None

    def judge(self, iterate: Iterate) -> Verdict:
        form = self.form
        if self.criterion == "product":
            x, w = form.project(iterate.x, iterate.w)
            residual = norm(form.mismatch(Iterate(x, w, iterate.value)), form.box.product(x, w).r)
            return Verdict(x, w, finite_or(residual, jnp.inf), self._product_tol())
        x, w, value = settled = form.settle(iterate)
        mismatch = form.settled_mismatch(settled)
        residual = largest(form.box.natural(x, w))
        residual = residual if mismatch is None else jnp.maximum(residual, largest(mismatch))
        # An infinite w would pass for a slack one.
        residual = jnp.where(all_finite(value + x + w), residual, jnp.inf)
        if self.tol is not None:
            return Verdict(x, w, residual, self.tol)
        gauge = self.gauge
        assert gauge is not None
        tol, loosest = _relative_tol(x) * gauge.scale, _ceiling(gauge)
        if form.is_affine and len(gauge.lengths) == 1:
            terms = gauge.data_scale + gauge.scale * largest(x) / gauge.lengths[0]
            loosest = jnp.fmin(loosest, jnp.maximum(tol, 4 * _ROUNDING * epsilon(x) * terms))
        # The test of each row costs a product or two, so it waits until it can be passed.
        tol = when(residual <= loosest, lambda _: self._default_tol(settled), tol)
        return Verdict(x, w, residual, tol)

    def _product_tol(self) -> Scalar:
        if self.tol is not None:
            return self.tol
        assert self.gauge is not None
        scale = self.gauge.scale
        return by_precision(scale, double=1e-6, single=1e-4) * jnp.minimum(scale, 1)

    def _default_tol(self, settled: Iterate) -> Scalar:
        """A fixed share of the problem's scale, tightened while a smaller row or unknown is off.

        One number must serve x and w, whose units can differ by many orders. So each gets its own
        allowance, and the tolerance drops to the smallest allowance that is exceeded.
        """
        form, gauge, (x, w, _) = self.form, self.gauge, settled
        assert gauge is not None
        relative, mismatch = _relative_tol(x), form.settled_mismatch(settled)
        sizes = [
            jnp.maximum(largest(part), length)
            for part, length in zip(_read_parts(form, x, w), gauge.lengths, strict=True)
        ]
        # An unknown near zero still has a share of the others' size to be measured against.
        spans = jnp.abs(x) + 0.01 * sizes[0], jnp.abs(w) + 0.01 * sizes[-1]
        terms = form.function_jacobian(x, w).matrix(*spans).row_sizes()
        if form.is_affine:
            own_scale = positive_or(10 * terms + gauge.offsets, jnp.inf)
        else:
            # Slopes vanish at a multiple root, which Newton's method nears only linearly.
            own_scale = jnp.fmax(
                100 * terms, by_precision(x, double=1e-6, single=1e-2) * gauge.scale
            )
        rounding = jnp.fmin(_ROUNDING * epsilon(x) * (terms + gauge.offsets), _ceiling(gauge))
        row_slack = jnp.maximum(relative * jnp.minimum(gauge.scale, own_scale), rounding)
        x_slack, w_slack = (relative * jnp.fmin(gauge.scale, sizes[k]) for k in (0, -1))
        if form.is_explicit:
            x_slack, w_slack = form.swap(form.swap(x_slack, w_slack)[0], row_slack)
        elif form.free_rows is not None:
            w_slack = jnp.where(form.free_rows, row_slack, w_slack)
        violated = form.box.violated(x, w, x_slack, w_slack)
        exceeded = jnp.where(violated, jnp.minimum(x_slack, w_slack), jnp.inf)
        if mismatch is not None:
            exceeded = jnp.where(jnp.abs(mismatch) > row_slack, row_slack, exceeded)
        loosest = jnp.maximum(relative * gauge.scale, jnp.max(rounding, initial=0))
        return jnp.min(exceeded, initial=jnp.inf).clip(max=loosest)

    def is_rounding_error(self, verdict: Verdict) -> Flag:
        """Whether the residual is no larger than rounding in the function's own terms."""
        x, w = verdict.x, verdict.w
        jitter = probe(x, 0)
        terms = self.form.function_jacobian(x, w).product(jitter * x, jitter * w)
        size = norm(terms) if self.criterion == "product" else largest(terms)
        level = 2 * _ROUNDING * epsilon(x) * finite_or(size, 0)
        # Iterates that run away from an unsolvable problem drown in rounding too.
        gauge = measure_gauge(self.form, x) if self.gauge is None else self.gauge
        near = by_precision(x, double=1e-5, single=1e-1) * gauge.data_scale
        return verdict.residual <= jnp.minimum(level, near)
