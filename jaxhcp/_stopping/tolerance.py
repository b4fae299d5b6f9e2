"""The stopping tests, and the default tolerance that follows a problem's scale."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.arrays import (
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
    when,
)
from .._core.form import Form, Iterate
from .gauge import Gauge, measure_gauge
from .hidden_errors import hides_an_error
from .neighbourhood import measure_neighbourhood

# Rounding error in a row, in units of ε times the size of the row's largest term.
_ROUNDING = 8


class Verdict(NamedTuple):
    """The point as it would be returned, in the user's units, and how it measures up."""

    x: Vector
    w: Vector
    residual: Scalar
    tol: Scalar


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
        errors = jnp.abs(form.box.natural(x, w))
        errors = errors if mismatch is None else jnp.maximum(errors, jnp.abs(mismatch))
        # An infinite w would pass for a slack one.
        residual = largest(jnp.where(jnp.isfinite(value + x + w), errors, jnp.inf))
        if self.tol is not None:
            return Verdict(x, w, residual, self.tol)
        gauge = self.gauge
        assert gauge is not None
        tol, loosest = _relative_tol(x) * gauge.scale, _ceiling(gauge)
        if form.is_affine and len(gauge.lengths) == 1:
            terms = gauge.data_scale + gauge.scale * largest(x) / gauge.lengths[0]
            loosest = jnp.fmin(loosest, jnp.maximum(tol, 4 * _ROUNDING * epsilon(x) * terms))
        # The test of each row costs a product or two, so it waits until it can be passed.
        tol = when(residual <= loosest, lambda _: self._default_tol(settled, residual), tol)
        return Verdict(x, w, residual, tol)

    def distrust(self, verdict: Verdict) -> Verdict:
        """Withdraw a pass that rounding may have granted, by raising the residual to its error.

        On a problem with no solution, a singular system can throw x so far that the data
        rounds away beside it, and the computed residual may then be zero by chance.
        """
        form, (x, w, residual, tol) = self.form, verdict

        def with_rounding(residual: Scalar) -> Scalar:
            errors = epsilon(x) * form.function_jacobian(x, w).matrix(x, w).row_sizes()
            # A row that is slack by more than its error decides nothing.
            error = largest(jnp.where(jnp.abs(form.defined(0 * x, w)) > 4 * errors, 0, errors))
            data = largest(form.evaluate(form.box.clip(0 * x), 0 * w).value)
            if form.swapped is not None:
                data = jnp.maximum(data, largest(jnp.where(form.swapped, x, 0)))
            drowned = (error > 100 * tol) & (error > 1e-3 * positive_or(data, jnp.inf))
            return jnp.where(drowned, error, residual)

        return verdict._replace(residual=when(residual <= tol, with_rounding, residual))

    def _product_tol(self) -> Scalar:
        if self.tol is not None:
            return self.tol
        assert self.gauge is not None
        scale = self.gauge.scale
        return by_precision(scale, double=1e-6, single=1e-4) * jnp.minimum(scale, 1)

    def _default_tol(self, settled: Iterate, residual: Scalar) -> Scalar:
        """A fixed share of the problem's scale, tightened while a smaller row or unknown is off.

        One number must serve x and w, whose units can differ by many orders. So each gets its own
        allowance, and the tolerance drops to the smallest allowance that is exceeded.
        """
        assert self.gauge is not None
        form, (x, w, _) = self.form, settled
        relative, mismatch = _relative_tol(x), form.settled_mismatch(settled)
        gauge, x_size, w_size, terms, row_limit = measure_neighbourhood(form, self.gauge, settled)
        if form.is_affine:
            own_scale = positive_or(10 * terms + gauge.offsets, jnp.inf)
        else:
            # Slopes vanish at a multiple root, which Newton's method nears only linearly.
            floor = by_precision(x, double=1e-6, single=1e-2) * gauge.least_scale
            own_scale = jnp.minimum(jnp.fmax(100 * terms, floor), row_limit)
        rounding = jnp.fmin(_ROUNDING * epsilon(x) * (terms + gauge.offsets), _ceiling(gauge))
        row_slack = jnp.maximum(relative * jnp.minimum(gauge.scale, own_scale), rounding)
        x_slack, w_slack = (relative * jnp.fmin(gauge.scale, size) for size in (x_size, w_size))
        if form.is_explicit:
            x_slack, w_slack = form.swap(form.swap(x_slack, w_slack)[0], row_slack)
        elif form.free_rows is not None:
            w_slack = jnp.where(form.free_rows, row_slack, w_slack)
        violated = form.box.violated(x, w, x_slack, w_slack)
        exceeded = jnp.where(violated, jnp.minimum(x_slack, w_slack), jnp.inf)
        if mismatch is not None:
            exceeded = jnp.where(jnp.abs(mismatch) > row_slack, row_slack, exceeded)
        loosest = jnp.maximum(relative * gauge.scale, jnp.max(rounding, initial=0))
        tol = jnp.min(exceeded, initial=jnp.inf).clip(max=loosest)
        is_hidden = hides_an_error(form, gauge, settled, rounding)
        return jnp.where(is_hidden, jnp.minimum(tol, residual / 2), tol)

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
        is_near = verdict.residual <= jnp.minimum(level, near)
        constraints = self.form.constraints
        if constraints is None:
            return is_near
        # So do an infeasible problem's multipliers, but no constraint reads them.
        error, extent = (
            largest(jnp.where(constraints, v, 0))
            for v in (self.form.violation(Iterate(x, w, w)), jnp.abs(terms) + gauge.offsets)
        )
        return is_near & (error <= by_precision(x, double=1e-5, single=1e-2) * extent)
