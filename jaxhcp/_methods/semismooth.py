"""Semismooth Newton on the Fischer-Burmeister function: projected, nonmonotone and regularised."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Count, Flag, Scalar, by_precision, finite_or, norm
from .._driver import Report, Stage
from .._form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._system import PairSystem
from .scaled import ScaledMethod
from .search import backtrack

_MEMORY = 5
_DECREASE = 1e-4
_SHORTEST_STEP = 1e-3
_LOOSEST_FORCING = 0.1


class _State(NamedTuple):
    iterate: Iterate
    merits: Float[Array, " memory"]  # the latest first
    damping: Scalar


def merit_of(form: Form, settled: Iterate) -> Scalar:
    pairs = form.box.fischer_burmeister(settled.x, settled.w)
    return norm(form.settled_mismatch(settled), pairs.r)


class Semismooth(ScaledMethod):
    """Newton's method on the Fischer-Burmeister equations of the scaled problem.

    Where the Jacobian is singular or a search fails, it takes proximal steps, which follow the
    problem's own dynamics out of a local minimum of the merit function.
    """

    name: ClassVar[str] = "Semismooth"
    patience: ClassVar[int] = 25

    def init(self, stage: Stage, start: Iterate) -> _State:
        iterate = stage.form.settle(start)
        merit = merit_of(stage.form, iterate)
        return _State(iterate, jnp.full(_MEMORY, merit), jnp.zeros_like(merit))

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        form, merit = stage.form, state.merits[0]
        x, w, _ = current = form.settle(state.iterate)
        # Both shrink with the merit, which keeps the convergence quadratic.
        nearness = jnp.minimum(merit, 1)
        proximal = state.damping * nearness + by_precision(x, double=1e-13, single=1e-7)
        theta = jnp.minimum(
            _LOOSEST_FORCING, jnp.maximum(merit / x.size**0.5, 0.1 * stage.accuracy / merit)
        )

        r, a, b = form.box.fischer_burmeister(x, w)
        system = PairSystem(form, (x, w), a, b, proximal)
        solve = system.factor(stage.linear, stage.active)
        dx, dw, linear_steps = solve(form.settled_mismatch(current), r, theta * merit)
        dx, dw = system.shifted(finite_or(dx, 0), finite_or(dw, 0))
        reference = jnp.max(state.merits)

        def attempt(alpha: Scalar) -> tuple[Iterate, Scalar, Flag]:
            # The last trial stays put, but leaves the bounds, where the function may be too steep.
            gives_up = alpha < _SHORTEST_STEP
            to_x, to_w = form.project(
                *(v + jnp.where(gives_up, 0, alpha) * d for v, d in ((x, dx), (w, dw)))
            )
            if not form.is_affine:
                to_x = form.box.inset(to_x, jnp.where(gives_up, 1e-2 * nearness, 0))
            trial = form.settle(form.evaluate(to_x, to_w))
            # The direction is Newton's for the proximal problem, so that is the one to test.
            read, defined = form.swap(trial.x, trial.w)
            pulled = form.swap(read, defined + proximal * (read - form.swap(x, w)[0]))
            pairs = form.box.fischer_burmeister(*pulled)
            trial_merit = norm(form.settled_mismatch(trial), pairs.r)
            enough = trial_merit <= reference - _DECREASE * alpha * merit
            return (
                trial,
                trial_merit,
                gives_up | (enough & (jnp.abs(trial_merit - merit) > 1e-6 * merit)),
            )

        trial = backtrack(
            attempt, current, merit, 1.0, lambda alpha: alpha / 2, _SHORTEST_STEP / 2, stage.active
        )
        failed = trial.alpha < _SHORTEST_STEP
        damping = jnp.where(
            trial.alpha < 0.1,
            jnp.maximum(jnp.where(failed, 10, 4) * state.damping, jnp.where(failed, 1e-1, 1e-3)),
            jnp.where(trial.alpha == 1, state.damping / 4, state.damping),
        )
        merit = merit_of(form, trial.iterate)
        merits = jnp.concatenate([merit[None], state.merits[:-1]])
        status = jnp.where(trial.accepted, RUNNING, int(Status.SEARCH_FAILED))
        alpha = jnp.where(failed, 0, trial.alpha)
        report = Report(merit, linear_steps, status, alpha, theta=theta)
        return _State(trial.iterate, merits, damping), report
