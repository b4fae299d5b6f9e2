"""Semismooth Newton on the Fischer-Burmeister function: projected, nonmonotone and regularised."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.arrays import Count, Flag, Scalar, Vector, all_finite, count, epsilon, norm
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._system import PairSystem, least_proximal
from .base import Arrival, Candidate, Line, Method, ScaledSolver, Search, Stage

_MEMORY = 5
_DECREASE = 1e-4
_SHORTEST_STEP = 1e-3
_LOOSEST_FORCING = 0.2


class _State(NamedTuple):
    merits: Float[Array, " memory"]  # the latest first
    damping: Scalar
    failures: Count


def _above_noise(stage: Stage, errors: Vector | None) -> Vector | None:
    """Rounding error in a large row would otherwise hide a small one from the merit."""
    noise = stage.guidance.noise
    if noise is None or errors is None:
        return errors
    return jnp.where(jnp.abs(errors) <= noise, 0, errors)


def _equations(stage: Stage, settled: Iterate) -> tuple[Vector | None, Vector, Vector, Vector]:
    """H, and the pair function with its slopes."""
    form = stage.form
    r, a, b = form.box.fischer_burmeister(settled.x, settled.w)
    r = _above_noise(stage, r) if form.is_explicit else r  # type: ignore[assignment]
    return _above_noise(stage, form.settled_mismatch(settled)), r, a, b


def merit_of(stage: Stage, settled: Iterate) -> Scalar:
    return norm(*_equations(stage, settled)[:2])


class Semismooth(Method, ScaledSolver):
    """Newton's method on the Fischer-Burmeister equations of the scaled problem.

    Where the Jacobian is singular or a search fails, it takes proximal steps, which follow the
    problem's own dynamics out of a local minimum of the merit function.
    """

    name: ClassVar[str] = "Semismooth"
    patience: ClassVar[int] = 25
    always_settles: ClassVar[bool] = True
    __init__ = ScaledSolver.__init__  # else type checkers make one from the fields

    def init(self, form: Form, like: Vector) -> _State:
        zero = jnp.zeros((), like.dtype)
        return _State(jnp.zeros(_MEMORY, like.dtype), zero, count(0))

    def propose(self, stage: Stage, state: _State, arrival: Arrival) -> tuple[_State, Line]:
        form, is_first = stage.form, arrival.is_first
        x, w, _ = current = form.settle(arrival.iterate)
        h, r, a, b = _equations(stage, current)
        merit = norm(h, r)
        merits = jnp.where(is_first, merit, jnp.concatenate([merit[None], state.merits[:-1]]))
        damping = jnp.where(is_first, 0, _adapted(state.damping, arrival.alpha))
        failures = state.failures + count(~is_first & (arrival.alpha == 0))
        # The regularisation shrinks with the merit, which keeps the convergence quadratic.
        nearness = jnp.minimum(merit, 1)
        proximal = damping * nearness + _least_proximal(stage, x)
        theta = _forcing(merits, is_first, stage.guidance.accuracy)

        system = PairSystem(form, (x, w), a, b, proximal, balanced=True, needs_dw=False)
        dx, dw, linear_steps = system.factor(stage.linear, stage.active)(h, r, theta * merit)
        dx, dw = system.shifted(dx, dw)
        # Each failure of a Krylov solver costs its whole step limit.
        gives_up = failures >= (30 if stage.linear._is_direct else 3)
        is_finite = all_finite(form.swap(dx, dw)[0] if form.is_explicit else dx + dw)
        status = jnp.where(gives_up, int(Status.SEARCH_FAILED), RUNNING)
        if not stage.linear._is_direct:
            status = jnp.where(is_finite, status, int(Status.BREAKDOWN))
        search = Search(
            first=jnp.where(is_finite, 1.0, 0.0),
            smallest=_SHORTEST_STEP,
            # The function may be too steep on its bounds for any step to be good.
            retreat=1e-2 * nearness,
            failure=int(Status.SEARCH_FAILED),
            status=status,
            settles=True,
            linear_steps=linear_steps,
            theta=theta,
        )
        return _State(merits, damping, failures), Line(x, w, dx, dw, search)

    def assess(self, stage: Stage, state: _State, candidate: Candidate) -> tuple[Scalar, Flag]:
        form, (line, alpha, trial, _), before = stage.form, candidate, state.merits[0]
        # The direction is Newton's for the proximal problem, so that is the one to test.
        read, defined = form.swap(trial.x, trial.w)
        pull = state.damping * jnp.minimum(before, 1) * (read - form.swap(line.x, line.w)[0])
        pulled = Iterate(*form.swap(read, defined + pull), trial.value)
        tested = merit_of(stage, pulled)
        enough = tested <= jnp.max(state.merits) - _DECREASE * alpha * before
        differs = jnp.abs(tested - before) > 1e-6 * before
        # That merit can be small far from a solution, so then progress shows a step late.
        merit = jnp.where((state.damping > 0) & jnp.isfinite(tested), before, tested)
        return merit, (enough & differs) | (alpha == 0)


def _least_proximal(stage: Stage, like: Vector) -> Vector | float:
    """Relative to each row's slopes, which vanish at a multiple root."""
    if not stage.linear._is_direct:
        return 0.0
    if stage.form.is_affine:
        return least_proximal(like)
    one = jnp.ones_like(like)
    sizes = stage.form.function_jacobian().matrix(one, one).row_sizes()
    return least_proximal(like) * jnp.where((sizes > 0) & (sizes < 1), sizes, 1)


def _forcing(merits: Array, is_first: Flag, accuracy: Scalar) -> Scalar:
    """Eisenstat and Walker's second choice, but no more accurate than the tolerance asks."""
    theta = jnp.where(is_first, jnp.minimum(merits[0], 1), 0.9 * (merits[0] / merits[1]) ** 2)
    theta = jnp.maximum(theta, jnp.maximum(0.3 * accuracy / merits[0], 100 * epsilon(merits)))
    return jnp.fmin(theta, _LOOSEST_FORCING)


def _adapted(damping: Scalar, alpha: Scalar) -> Scalar:
    """More damping after a short step, and less after a full one."""
    raised = jnp.where(alpha == 0, jnp.maximum(10 * damping, 0.1), jnp.maximum(4 * damping, 1e-3))
    return jnp.where(alpha < 0.1, raised, jnp.where(alpha == 1, damping / 4, damping))
