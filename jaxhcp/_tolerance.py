"""The stopping tests, and the default tolerance that follows a problem's scale."""

from typing import NamedTuple

import jax.numpy as jnp

from ._arrays import (
    Flag,
    Scalar,
    Vector,
    by_precision,
    epsilon,
    finite_or,
    largest,
    norm,
    positive_or,
    probe,
)
from ._form import Form, Iterate

# Rounding error in a row, in units of ε times the size of the row's terms.
_ROUNDING = 4
# Slopes of a nonlinear function at one point say less about its rows at another.
_NONLINEAR_SLACK = 100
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
    slopes: tuple[Vector, ...]  # each row's slope in x, and in w if the function reads it


def _read_parts(form: Form, x: Vector, w: Vector) -> tuple[Vector, ...]:
    """x and w with zeros where the function does not read them."""
    if not form.is_explicit:
        return (x, w) if form.free_rows is None else (x, jnp.where(form.free_rows, 0, w))
    if form.swapped is None:
        return (x,)
    return jnp.where(form.swapped, 0, x), jnp.where(form.swapped, w, 0)


def measure_gauge(form: Form, like: Vector) -> Gauge:
    zero, one = jnp.zeros_like(like), jnp.ones_like(like)
    origin = form.box.clip(zero)
    at_origin = form.settle(form.evaluate(origin, zero))
    generic = form.box.inset(_GENERIC * one, _GENERIC), _GENERIC * one
    jacobian = form.function_jacobian(*generic)
    directions = [(one, zero), (zero, one)][: len(_read_parts(form, one, one))]
    slopes = tuple(finite_or(jacobian.matrix(*d).row_sizes(), 0) for d in directions)
    steepest = largest(slopes[0])

    # A row counts only as far as it is violated, so a huge, slack entry of q loosens nothing.
    x, w = at_origin.x, at_origin.w
    if form.swapped is None:
        violation = w - jnp.where(jnp.where(w > 0, x <= form.box.lower, x >= form.box.upper), w, 0)
    else:
        violation = jnp.where(form.swapped, x - form.box.clip(x), w)
    offsets = jnp.abs(at_origin.value)
    scale = largest(violation if form.is_explicit else at_origin.value)
    if form.swapped is not None:
        # To meet the constraints x must move, which costs the gradient this much.
        reach = largest(jnp.where(form.swapped, violation / positive_or(slopes[0], jnp.inf), 0))
        scale = jnp.maximum(scale, reach * largest(jnp.where(form.swapped, 0, slopes[0])))
    scale = positive_or(scale, largest(offsets))
    if not form.is_affine:
        # The origin may be near a pole, or outside the function's domain.
        elsewhere = finite_or(jnp.abs(form.evaluate(*generic).value), 0)
        other_scale = positive_or(jnp.maximum(largest(elsewhere), steepest), jnp.inf)
        usable = scale <= 10 * other_scale
        offsets = jnp.where(usable, offsets, elsewhere)
        scale = jnp.where(usable, scale, other_scale)
    scale = positive_or(scale, positive_or(steepest, 1))
    data_scale = jnp.maximum(largest(offsets), steepest * largest(_read_parts(form, origin, w)[0]))
    return Gauge(scale, jnp.maximum(scale, finite_or(data_scale, 0)), finite_or(offsets, 0), slopes)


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
        errors = jnp.abs(form.box.natural(x, w))
        errors = errors if mismatch is None else jnp.maximum(errors, jnp.abs(mismatch))
        # An infinite w would pass for a slack one.
        residual = largest(jnp.where(jnp.isfinite(value) & jnp.isfinite(x), errors, jnp.inf))
        tol = self._default_tol(x, w, mismatch) if self.tol is None else self.tol
        return Verdict(x, w, residual, tol)

    def _product_tol(self) -> Scalar:
        if self.tol is not None:
            return self.tol
        assert self.gauge is not None
        scale = self.gauge.scale
        return by_precision(scale, double=1e-6, single=1e-4) * jnp.minimum(scale, 1)

    def _default_tol(self, x: Vector, w: Vector, mismatch: Vector | None) -> Scalar:
        """A fixed share of the problem's scale, tightened while a smaller row or unknown is off.

        One number must serve x and w, whose units can differ by many orders. So each gets its own
        allowance, and the tolerance drops to the smallest allowance that is exceeded.
        """
        form, gauge = self.form, self.gauge
        assert gauge is not None
        relative = by_precision(x, double=5e-9, single=1e-5)
        ceiling = by_precision(x, double=1e-7, single=1e-4) * gauge.data_scale
        sizes = [
            jnp.maximum(largest(part), gauge.scale / positive_or(largest(slope), jnp.inf))
            for part, slope in zip(_read_parts(form, x, w), gauge.slopes, strict=True)
        ]
        terms = gauge.offsets
        for size, slope in zip(sizes, gauge.slopes, strict=True):
            terms = terms + size * slope
        own_scale = positive_or(terms if form.is_affine else _NONLINEAR_SLACK * terms, jnp.inf)
        rounding = jnp.fmin(_ROUNDING * epsilon(x) * terms, ceiling)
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
        level = 4 * _ROUNDING * epsilon(x) * finite_or(size, 0)
        # Iterates that run away from an unsolvable problem drown in rounding too.
        gauge = measure_gauge(self.form, x) if self.gauge is None else self.gauge
        near = by_precision(x, double=1e-5, single=1e-1) * gauge.data_scale
        return verdict.residual <= jnp.minimum(level, near)
