"""Semismooth Newton on the Fischer-Burmeister function: projected, nonmonotone and regularised."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    computed_once,
    count,
    finite_or,
    norm,
    when,
)
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._iterative import Iterative
from ..linear._system import PairSystem, least_proximal
from .driver import Report, Stage
from .scaled import ScaledMethod
from .search import backtrack

_MEMORY = 5
_DECREASE = 1e-4
_SHORTEST_STEP = 1e-3
_LOOSEST_FORCING = 0.2


class _State(NamedTuple):
    # An explicit form's defined members equal its value, so they are not carried twice.
    inputs: tuple[Vector, ...]
    value: Vector
    merits: Float[Array, " memory"]  # the latest first
    damping: Scalar
    failures: Count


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
    __init__ = ScaledMethod.__init__  # else type checkers make one from the fields

    def init(self, stage: Stage, start: Iterate) -> _State:
        merit = merit_of(stage.form, stage.form.settle(start))
        inputs = stage.form.inputs(start.x, start.w)
        return _State(
            inputs, start.value, jnp.full(_MEMORY, merit), jnp.zeros_like(merit), count(0)
        )

    def iterate(self, form: Form, state: _State) -> Iterate:
        return _settled(form, state.inputs, state.value)

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        form, merit = stage.form, state.merits[0]
        x, w, value = current = self.iterate(form, state)
        # The regularisation shrinks with the merit, which keeps the convergence quadratic.
        nearness = jnp.minimum(merit, 1)
        proximal = state.damping * nearness + least_proximal(x)
        theta = _forcing(state.merits, k, stage.accuracy)

        r, a, b = form.box.fischer_burmeister(x, w)
        system = PairSystem(form, (x, w), a, b, proximal, balanced=True, needs_dw=False)
        solve = system.factor(stage.linear, stage.active)
        dx, dw, linear_steps = solve(form.settled_mismatch(current), r, theta * merit)
        dx, dw = system.shifted(finite_or(dx, 0), finite_or(dw, 0))

        def moved(alpha: Scalar) -> tuple[Vector, Vector]:
            # The last trial stays put, but leaves the bounds, where the function may be too steep.
            gives_up = alpha < _SHORTEST_STEP
            alpha = jnp.where(gives_up, 0, alpha)
            to_x, to_w = form.project(x + alpha * dx, w + alpha * dw)
            if not form.is_affine:
                to_x = form.box.inset(to_x, jnp.where(gives_up, 1e-2 * nearness, 0))
            return to_x, to_w

        def attempt(alpha: Scalar) -> tuple[Vector, Scalar, Flag]:
            trial = form.evaluate(*moved(alpha))
            trial = form.settle(trial._replace(value=computed_once(trial.value)))
            # The direction is Newton's for the proximal problem, so that is the one to test.
            read, defined = form.swap(trial.x, trial.w)
            pulled = form.swap(read, defined + proximal * (read - form.swap(x, w)[0]))
            trial_merit = norm(form.settled_mismatch(trial), form.box.fischer_burmeister(*pulled).r)
            enough = trial_merit <= jnp.max(state.merits) - _DECREASE * alpha * merit
            differs = jnp.abs(trial_merit - merit) > 1e-6 * merit
            return trial.value, trial_merit, (enough & differs) | (alpha < _SHORTEST_STEP)

        value, merit, alpha, accepted = backtrack(
            attempt, value, merit, 1.0, lambda alpha: alpha / 2, _SHORTEST_STEP / 2, stage.active
        )
        inputs = tuple(map(computed_once, form.inputs(*moved(alpha))))
        merit = when(
            state.damping > 0, lambda _: merit_of(form, _settled(form, inputs, value)), merit
        )
        failed = alpha < _SHORTEST_STEP
        failures = state.failures + count(failed)
        # Each failure of a Krylov solver costs its whole step limit.
        gives_up = ~accepted | (failures >= (3 if isinstance(stage.linear, Iterative) else 30))
        status = jnp.where(gives_up, int(Status.SEARCH_FAILED), RUNNING)
        merits = jnp.concatenate([merit[None], state.merits[:-1]])
        report = Report(merit, linear_steps, status, jnp.where(failed, 0, alpha), theta=theta)
        return _State(inputs, value, merits, _adapted(state.damping, alpha), failures), report


def _settled(form: Form, inputs: tuple[Vector, ...], value: Vector) -> Iterate:
    return form.settle(Iterate(inputs[0], inputs[-1], value))


def _forcing(merits: Array, k: Count, accuracy: Scalar) -> Scalar:
    """Eisenstat and Walker's second choice, but no more accurate than the tolerance asks."""
    theta = jnp.where(k > 1, 0.9 * (merits[0] / merits[1]) ** 2, jnp.minimum(merits[0], 1))
    return jnp.fmin(jnp.maximum(theta, 0.3 * accuracy / merits[0]), _LOOSEST_FORCING)


def _adapted(damping: Scalar, alpha: Scalar) -> Scalar:
    """More damping after a short step, and less after a full one."""
    raised = jnp.where(
        alpha < _SHORTEST_STEP, jnp.maximum(10 * damping, 0.1), jnp.maximum(4 * damping, 1e-3)
    )
    return jnp.where(alpha < 0.1, raised, jnp.where(alpha == 1, damping / 4, damping))
