"""A primal-dual interior-point method with Mehrotra's predictor and corrector."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    by_precision,
    epsilon,
    norm,
    positive_or,
    select,
)
from .._box import is_absent
from .._driver import Report, Stage
from .._form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._system import PairSystem
from .scaled import ScaledMethod
from .search import backtrack

Sides = Float[Array, "sides n"]

_TO_BOUNDARY = 0.995
_FORCING = 1e-2


class _Bounds(NamedTuple):
    """The lower bounds in row 0 and, if there can be any, the upper bounds in row 1."""

    values: Sides
    signs: Float[Array, "sides 1"]
    finite: Bool[Array, "sides n"]
    fixed: Bool[Array, " n"]

    @staticmethod
    def of(form: Form, like: Vector) -> "_Bounds":
        lower, upper, _ = form.box
        sides = [lower] if is_absent(upper) else [lower, upper]
        values = jnp.stack([jnp.zeros_like(like) + side for side in sides])
        fixed = values[0] == upper
        signs = jnp.array([[1], [-1]][: len(sides)], like.dtype)
        return _Bounds(values, signs, (jnp.abs(values) < math.inf) & ~fixed, fixed)

    def gaps(self, x: Vector) -> Sides:
        return jnp.where(self.finite, self.signs * (x - self.values), 1)

    def net(self, sides: Sides) -> Vector:
        return jnp.sum(self.signs * sides, axis=0)

    def mean(self, sides: Sides) -> Scalar:
        return jnp.sum(sides) / jnp.maximum(jnp.sum(self.finite.astype(sides.dtype)), 1)


class _State(NamedTuple):
    iterate: Iterate
    gaps: Sides  # kept apart from x, in which a small gap to a large bound would round away
    pushes: Sides  # zero where there is no bound; w is their net


class _Step(NamedTuple):
    dx: Vector
    dw: Vector
    gaps: Sides
    pushes: Sides
    alpha_break: Scalar
    linear_steps: Count


class InteriorPoint(ScaledMethod):
    """A predictor-corrector method on the scaled problem, best for monotone problems and QPs.

    Its step count hardly depends on the problem's size, or on the start.
    """

    name: ClassVar[str] = "InteriorPoint"
    patience: ClassVar[int] = 20

    def init(self, stage: Stage, start: Iterate) -> _State:
        form, bounds = stage.form, _Bounds.of(stage.form, start.x)
        size = 1.0
        x = form.box.inset(start.x, size if form.is_affine else 0.1)
        gaps = bounds.gaps(x)
        pushes = jnp.where(bounds.finite, size * jnp.minimum(1, size / gaps), 0)
        w = jnp.where(bounds.fixed, start.w, bounds.net(pushes))
        return _State(form.evaluate(x, w), gaps, pushes)

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        form, (iterate, gaps, pushes) = stage.form, state
        x, w, h = iterate.x, iterate.w, form.mismatch(iterate)
        bounds = _Bounds.of(form, x)
        kappa = 0 if form.box.smoothing is None else form.box.smoothing
        floor = jnp.where(bounds.finite, kappa, 0)

        def merit_of(iterate: Iterate, gaps: Sides, pushes: Sides) -> Scalar:
            return norm(form.mismatch(iterate), (gaps * pushes - floor).ravel())

        merit, excess = merit_of(*state), bounds.mean(gaps * pushes - floor)
        a = jnp.where(bounds.fixed, 1, jnp.sum(pushes / gaps, axis=0))
        b = jnp.where(bounds.fixed, 0, jnp.ones_like(x))
        proximal = by_precision(x, double=1e-13, single=1e-7)
        solve = PairSystem(form, (x, w), a, b, proximal).factor(stage.linear, stage.active)
        atol = _FORCING * jnp.maximum(norm(h), jnp.minimum(merit, jnp.abs(excess)))

        def newton(goal: Sides) -> _Step:
            """The step that brings each gap times its push to `goal`, to first order."""
            wanted = jnp.where(bounds.finite, goal / gaps - pushes, 0)
            dx, dw, linear_steps = solve(h, -bounds.net(wanted), atol)
            d_gaps = jnp.where(bounds.finite, bounds.signs * dx, 0)
            d_pushes = wanted - pushes / gaps * d_gaps
            shrinkage = jnp.maximum(-d_gaps / gaps, -d_pushes / jnp.where(pushes > 0, pushes, 1))
            alpha_break = 1 / jnp.max(shrinkage, initial=epsilon(x))
            return _Step(dx, dw, d_gaps, d_pushes, alpha_break, linear_steps)

        predictor = newton(floor)
        reach = jnp.minimum(predictor.alpha_break, 1)
        predicted = (gaps + reach * predictor.gaps) * (pushes + reach * predictor.pushes)
        centring = (
            jnp.clip(bounds.mean(predicted - floor) / positive_or(excess, jnp.inf), 0, 1) ** 3
        )
        # After a short predictor step, its second-order term is no guide to the full one.
        curvature = jnp.where(reach < 0.1, reach, 1) * predictor.gaps * predictor.pushes
        d = newton(floor + centring * jnp.maximum(excess, 0) - curvature)
        alpha_max = jnp.minimum(_TO_BOUNDARY * d.alpha_break, 1)

        def moved(alpha: Scalar) -> tuple[Sides, Sides]:
            return gaps + alpha * d.gaps, pushes + alpha * d.pushes

        def attempt(alpha: Scalar) -> tuple[Iterate, Scalar, Flag]:
            new_gaps, new_pushes = moved(alpha)
            new_w = jnp.where(bounds.fixed, w + alpha * d.dw, bounds.net(new_pushes))
            trial = form.evaluate(form.box.clip(x + alpha * d.dx), new_w)
            trial_merit = merit_of(trial, new_gaps, new_pushes)
            # Only the function's curvature can spoil a step, and it shows in H.
            return trial, trial_merit, norm(form.mismatch(trial)) <= merit

        trial = backtrack(
            attempt, iterate, merit, alpha_max, lambda alpha: alpha / 2, 1e-8, stage.active
        )
        failure = jnp.where(
            jnp.isfinite(alpha_max), Status.SEARCH_FAILED.value, Status.BREAKDOWN.value
        )
        state = select(trial.accepted, _State(trial.iterate, *moved(trial.alpha)), state)
        return state, Report(
            merit=jnp.where(trial.accepted, trial.merit, merit),
            linear_steps=predictor.linear_steps + d.linear_steps,
            status=jnp.where(trial.accepted, RUNNING, failure),
            alpha=jnp.where(trial.accepted, trial.alpha, 0),
            alpha_break=jnp.fmin(d.alpha_break, 1),
            alpha_max=jnp.fmin(alpha_max, 1),
            theta=_FORCING,
        )
