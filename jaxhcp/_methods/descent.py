"""A barrier method whose steps go downhill, with Wächter and Biegler's filter."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    all_finite,
    by_precision,
    count,
    epsilon,
    largest,
    select,
)
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._system import PairSystem, least_proximal
from .barrier import Barrier, Height, Inside
from .base import Arrival, Candidate, Line, Method, Search, Stage
from .interior_point import Sides

_FILTER_SIZE = 8
_MOST_FACTORISATIONS = 12
_MOST_FAILURES = 4
_DECREASE = 1e-4
# The most by which one step may multiply an unknown, a multiplier and the infeasibility.
_STRIDE, _MULTIPLIER_STRIDE, _INFEASIBILITY_STRIDE = 100.0, 1e4, 10.0
_SOFT = 1e-2


class _Weights(NamedTuple):
    """What regularises a Newton system."""

    damping: Scalar  # added to the Hessian
    softening: Scalar  # added in the constraints' rows, in proportion to the infeasibility


class _State(NamedTuple):
    at: Inside
    d_gaps: Sides
    d_pushes: Sides
    weights: _Weights
    here: Height
    slope: Scalar  # of the cost along the line
    first_alpha: Scalar
    filter: Float[Array, "2 entries"]  # costs and infeasibilities that no point may both reach
    failures: Count  # searches in a row that found nothing
    is_placed: Flag  # false until the function has been evaluated inside the bounds

    def moved(self, alpha: Scalar) -> Inside:
        gaps, pushes, mu = self.at
        return Inside(gaps + alpha * self.d_gaps, pushes + alpha * self.d_pushes, mu)

    def is_for_cost(self, alpha: Scalar) -> Flag:
        """Whether the step promises far more for the cost than there is infeasibility to mend."""
        infeasibility, promise = self.here.infeasibility, alpha * jnp.abs(self.slope) ** 2.3
        return (self.slope < 0) & (infeasibility <= 1e-4) & (promise >= infeasibility**1.1)


class _Newton(NamedTuple):
    dx: Vector
    dw: Vector
    d_slacks: Sides
    d_multipliers: Sides
    slope: Scalar
    weights: _Weights  # its own if it is good, and otherwise those to try next
    linear_steps: Count
    tries: Count
    is_good: Flag


class Descent(Method):
    """Newton steps on the barrier problem, damped until their curvature is positive.

    That test needs no inertia, so it works with every linear solver. A step must lower the cost or
    the infeasibility.
    """

    name: ClassVar[str] = "Descent"
    patience: ClassVar[int] = 20

    def descends(self) -> bool:
        return True

    def init(self, form: Form, like: Vector) -> _State:
        sides, zero = jnp.zeros_like(Barrier(form, like).bounds.values), jnp.zeros((), like.dtype)
        at, here = Inside(sides + 1, sides, zero), Height(zero, zero, zero)
        empty, no = jnp.full((2, _FILTER_SIZE), jnp.inf, like.dtype), jnp.array(False)
        return _State(at, sides, sides, _Weights(zero, zero), here, zero, zero, empty, count(0), no)

    def assess(self, stage: Stage, state: _State, candidate: Candidate) -> tuple[Scalar, Flag]:
        (_, alpha, trial, cost), here, eps = candidate, state.here, epsilon(candidate.alpha)
        barrier = Barrier(stage.form, trial.x)
        new = barrier.height(trial, cost, state.moved(alpha))
        least_cost = new.cost - 10 * eps * jnp.abs(here.cost)
        is_lower = least_cost <= here.cost + _DECREASE * alpha * state.slope
        is_better = (
            (new.infeasibility < (1 - _DECREASE) * here.infeasibility)
            | (new.cost < here.cost - _DECREASE * here.infeasibility)
            | (is_lower & (new.infeasibility <= 100 * eps))
        )
        is_new = jnp.all((least_cost < state.filter[0]) | (new.infeasibility < state.filter[1]))
        is_new &= new.infeasibility <= _INFEASIBILITY_STRIDE * jnp.maximum(here.infeasibility, 1)
        passes = is_new & jnp.where(state.is_for_cost(alpha), is_lower, is_better)
        # Near a solution the cost can rise, by rounding or as the step leaves a curved constraint.
        excuse = 2 * jnp.sum(jnp.abs(barrier.priced(trial, stage.form.mismatch(trial))))
        excuse += eps**0.5 * (jnp.abs(here.cost) + here.error)
        converges = (new.error < here.error / 2) & (new.cost <= here.cost + excuse)
        accepted = (passes | converges) & jnp.isfinite(new.cost)
        return new.error, state.is_placed & (accepted | (alpha == 0))

    def propose(self, stage: Stage, state: _State, arrival: Arrival) -> tuple[_State, Line]:
        form, (old_x, old_w, value), alpha = stage.form, arrival.iterate, arrival.alpha
        barrier, is_fresh = Barrier(form, value), ~state.is_placed
        placed = barrier.placed(arrival.iterate, arrival.depth)
        x, w, at = select(arrival.is_first, placed, (old_x, old_w, state.moved(alpha)))
        # The function's value at the first point takes a trip of its own.
        only_moves = jnp.any(form.inputs(x, w)[0] != form.inputs(old_x, old_w)[0]) & is_fresh
        iterate = Iterate(x, w, value)
        at = select(is_fresh, at, barrier.lowered(iterate, at))
        here = barrier.height(iterate, arrival.cost, at)
        has_failed, is_new_problem = ~is_fresh & (alpha == 0), is_fresh | (at.mu != state.at.mu)

        entries = jnp.concatenate([jnp.stack(state.here[:2])[:, None], state.filter[:, :-1]], 1)
        entries = jnp.where(state.is_for_cost(alpha), state.filter, entries)
        entries = jnp.where(is_new_problem | has_failed, jnp.inf, entries)
        weights = select(is_fresh, state.weights, _adapted(state, alpha, here))
        theta = 1e-3 if stage.linear._is_direct else jnp.clip(here.error, 1e-4, 1e-2)
        stage = stage._replace(active=stage.active & ~only_moves)
        d = _newton(stage, barrier, iterate, at, here, weights, theta)

        slacks, multipliers = barrier.slacks_first(at.gaps, at.pushes)
        keep = jnp.clip(1 - at.mu, 0.99, 1 - epsilon(x) ** 0.5)

        def reach(values: Sides, steps: Sides) -> Scalar:
            shrinkage = jnp.where(barrier.bounds.finite, -steps / values, 0)
            return keep / jnp.maximum(jnp.max(shrinkage), keep)

        alpha_break = reach(slacks, d.d_slacks)
        first = jnp.minimum(alpha_break, _STRIDE / _stride(barrier.in_unknowns(d.dx), x))
        # The multipliers go as far as they can, however soon a slack stops the rest.
        d_multipliers = d.d_multipliers * (reach(multipliers, d.d_multipliers) / first)
        sides = barrier.slacks_first(d.d_slacks, d_multipliers)
        is_finite = all_finite(d.dx + d.dw) | only_moves
        stays = only_moves | ~is_finite
        steps = *barrier.pair(d.dx, d.dw, *sides), *sides
        dx, dw, d_gaps, d_pushes = (jnp.where(stays, 0, step) for step in steps)

        failures, gain = jnp.where(has_failed, state.failures + 1, 0), state.here.cost - here.cost
        is_gaining = (gain > epsilon(x) ** 0.5 * jnp.abs(here.cost)) & (alpha > 1e-3)
        failure = jnp.where(is_finite, int(Status.SEARCH_FAILED), int(Status.BREAKDOWN))
        status = jnp.where(is_finite & (failures < _MOST_FAILURES), RUNNING, failure)
        runs_away = is_gaining & _is_far_and_feasible(barrier, x, here)
        search = Search(
            first=jnp.where(stays, 0, first),
            smallest=jnp.where(stays, 1, 1e-6 * first),
            failure=jnp.where(only_moves, RUNNING, failure),
            status=jnp.where(runs_away, int(Status.UNBOUNDED), status),
            starts_afresh=is_new_problem | is_gaining,
            linear_steps=d.linear_steps,
            alpha_break=alpha_break,
            alpha_max=first,
            theta=theta,
        )
        state = _State(
            at, d_gaps, d_pushes, d.weights, here, d.slope, first, entries, failures, ~only_moves
        )
        return state, Line(x, w, dx, dw, search)


def _adapted(state: _State, alpha: Scalar, here: Height) -> _Weights:
    """Larger weights after a short step, and smaller ones after a full one."""
    (damping, softening), share = state.weights, alpha / state.first_alpha
    raised = jnp.where(
        alpha == 0,
        jnp.maximum(100 * damping, 1e-2),
        jnp.maximum(4 * damping, 1e-4 * jnp.minimum(here.error, 1)),
    )
    return _Weights(
        jnp.where(share < 0.1, raised, jnp.where(share == 1, damping / 10, damping)),
        jnp.where(alpha < 0.01, jnp.clip(10 * softening, _SOFT**2, 1), softening / 10),
    )


def _stride(step: Vector, start: Vector) -> Scalar:
    return largest(step / (1 + jnp.abs(start)))


def _newton(
    stage: Stage,
    barrier: Barrier,
    iterate: Iterate,
    at: Inside,
    here: Height,
    weights: _Weights,
    theta: Scalar | float,
) -> _Newton:
    """The Newton step, with its weights raised until it curves upwards and is of a sane length."""
    form, bounds, worth, (x, w, _), (gaps, pushes, mu) = (
        stage.form,
        barrier.bounds,
        barrier.worth,
        iterate,
        at,
    )
    a = jnp.where(bounds.fixed, 1, jnp.sum(pushes / gaps, axis=0))
    b = jnp.where(bounds.fixed, 0, jnp.ones_like(x))
    wanted = jnp.where(bounds.finite, barrier.goals(mu) / gaps - pushes, 0)
    slacks, nearness = barrier.slacks_first(gaps, pushes)[0], jnp.minimum(here.error, 1)

    def attempt(last: _Newton) -> _Newton:
        damping, softening = last.weights
        in_constraints = softening * jnp.minimum(here.infeasibility, 1)
        proximal = jnp.where(barrier.is_constraint, in_constraints, damping) + least_proximal(x)
        solve = PairSystem(form, (x, w), a, b, proximal).factor(stage.linear, stage.active)
        dx, dw, steps = solve(form.mismatch(iterate), -bounds.net(wanted), theta * here.error)
        d_gaps = jnp.where(bounds.finite, bounds.signs * dx, 0)
        d_slacks, d_multipliers = barrier.slacks_first(d_gaps, wanted - pushes / gaps * d_gaps)

        move, ratios = barrier.in_unknowns(dx), jnp.where(bounds.finite, d_slacks / slacks, 0)
        change, length = barrier.change(move), jnp.sum(worth * move * move)
        curvature = jnp.sum(worth * (move * change + jnp.sum(gaps * pushes * ratios**2, axis=0)))
        in_barrier = jnp.sum(barrier.goals(mu) * ratios, axis=0)
        slope = jnp.sum(
            worth * (move * iterate.value - in_barrier) + barrier.priced(iterate, change)
        )

        is_finite = all_finite(dx + dw)
        is_curved = curvature + damping * length >= 1e-8 * nearness * length
        # Where the constraints call for a long step, no damping shortens it.
        is_sane = is_finite & is_curved & ((_stride(move, x) <= _STRIDE) | (last.tries > 1))
        d_y, y = barrier.in_constraints(form.inputs(dx, dw)[0]), form.inputs(x, w)[0]
        is_stiff = (_stride(d_y, y) > _MULTIPLIER_STRIDE) & (softening < _SOFT)
        # A little more than mends this step's curvature, or else Levenberg's share of the error.
        least = 1e-2 * nearness / (1 + largest(barrier.in_unknowns(x)))
        raised = jnp.fmax(-1.25 * curvature / length, jnp.maximum(4 * damping, least))
        # A Krylov solver that has failed would only spend its step limit again.
        is_over = ~stage.active | (~is_finite & (not stage.linear._is_direct))
        following = _Weights(
            jnp.where(is_sane | is_stiff | is_over, damping, raised),
            jnp.where(is_stiff & ~is_over, _SOFT, softening),
        )
        counts = last.linear_steps + steps, last.tries + 1
        is_good = (is_sane & ~is_stiff) | is_over
        return _Newton(dx, dw, d_slacks, d_multipliers, slope, following, *counts, is_good)

    steps = (jnp.zeros_like(like) for like in (x, x, gaps, gaps, mu))
    none = _Newton(*steps, weights, count(0), count(0), jnp.array(False))  # type: ignore[call-arg,arg-type]
    return lax.while_loop(lambda d: ~d.is_good & (d.tries < _MOST_FACTORISATIONS), attempt, none)


def _is_far_and_feasible(barrier: Barrier, x: Vector, here: Height) -> Flag:
    """Whether x is beyond any plausible size, both in the user's units and beside the start."""
    x, far = barrier.in_unknowns(x), by_precision(x, double=1e20, single=1e10)
    is_far = (largest(barrier.form.to_user(x, x)[0]) > far) & (largest(x) > far**0.5)
    return is_far & (here.infeasibility <= 100 * epsilon(x) * largest(x))
