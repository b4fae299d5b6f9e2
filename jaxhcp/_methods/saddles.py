"""Refusing a first-order point that is not a minimum, and stepping away from it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    by_precision,
    count,
    dot,
    epsilon,
    largest,
    positive_or,
    select,
    when,
)
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from .._stopping.tolerance import Verdict
from .base import Arrival, Candidate, Line, Method, Search, Stage
from .curvature import way_down
from .lagrangian import Lagrangian

_EXITS_IN_GAME = 4


class Doubts(NamedTuple):
    """What a solve remembers of the points that it refused. Costs are in the user's units."""

    applies: Flag  # false for a convex QP, and under smoothing
    exits: Count  # taken so far
    level: Scalar  # just below the last saddle, until a feasible point is found below that
    ceiling: Scalar  # just above any feasible point where a descent gave up

    @staticmethod
    def none(applies: ArrayLike, like: Vector) -> "Doubts":
        infinite = jnp.full((), jnp.inf, like.dtype)
        return Doubts(jnp.asarray(applies), count(0), infinite, infinite)


class Review(NamedTuple):
    """A trip's outcome."""

    doubts: Doubts
    verdict: Verdict  # to record
    status: Count


def review(
    stage: Stage, method: Method, arrival: Arrival, found: Review, best: Verdict, has_steps: Flag
) -> tuple[Review, Line]:
    """Overrule what the stopping rule `found` at a saddle, and give the line that leaves it."""
    form, verdict = stage.form, found.verdict
    passes = (verdict.residual <= verdict.tol) & found.doubts.applies
    x, w = form.from_user(verdict.x, verdict.w)
    zero = jnp.zeros_like(x)
    move = when(passes, lambda _: way_down(stage._replace(active=passes), x, w), zero)
    is_saddle = largest(move) > 0
    if arrival.cost is None:
        has_answer = (best.residual <= best.tol) & ~passes
        found, length = _in_game(found, is_saddle, has_answer, has_steps)
    else:
        descends = jnp.asarray(method.descends())
        found, length = _with_objective(
            form, arrival, found, passes, is_saddle, descends, has_steps
        )
    failure = int(Status.SEARCH_FAILED)
    search = Search(length, 1e-8, failure=failure, starts_afresh=True, settles=True)
    return found, Line(x, w, move, zero, search.typed(x.dtype))


def _unproven(verdict: Verdict, where: Flag) -> Verdict:
    return verdict._replace(residual=jnp.where(where, jnp.inf, verdict.residual))


def _in_game(
    found: Review, is_saddle: Flag, has_answer: Flag, has_steps: Flag
) -> tuple[Review, Scalar]:
    """A game need have no better point, so one that passes is kept while the search goes on."""
    doubts, verdict, status = found
    leaves = is_saddle & (doubts.exits < _EXITS_IN_GAME) & has_steps
    status = jnp.where(has_answer & (status != RUNNING), int(Status.SUCCESS), status)
    # No power of two, so that each search tries other points.
    length = jnp.where(leaves, 2 * 2.8 ** doubts.exits.astype(verdict.x.dtype), 0)
    doubts, status = (
        doubts._replace(exits=doubts.exits + count(leaves)),
        jnp.where(leaves, RUNNING, status),
    )
    return Review(doubts, _unproven(verdict, has_answer), count(status)), length


def _with_objective(
    form: Form,
    arrival: Arrival,
    found: Review,
    passes: Flag,
    is_saddle: Flag,
    descends: Flag,
    has_steps: Flag,
) -> tuple[Review, Scalar]:
    """A saddle stands only if a descent from it came back without finding a lower feasible point.

    That happens at a minimum whose multipliers are not unique.
    """
    (doubts, verdict, status), iterate, cost = found, arrival.iterate, arrival.cost
    lagrangian, (x, w, _) = Lagrangian(form, iterate.x), form.settle(iterate)
    unmet = lagrangian.in_constraints(form.defined(x, w) - form.defined(*form.project(x, w)))
    blur = lagrangian.unit * jnp.sum(jnp.abs(lagrangian.priced(iterate, unmet)))
    share = by_precision(cost, double=1e-6, single=1e-3)
    margin = blur + share * (jnp.abs(cost) + share * lagrangian.unit)
    is_feasible = largest(unmet) <= 100 * epsilon(x) * largest(lagrangian.in_unknowns(x))

    level = jnp.where(is_feasible & (cost + margin < doubts.level), jnp.inf, doubts.level)
    is_saddle &= ~(descends & (cost >= level))
    is_too_high = passes & (cost > doubts.ceiling)
    leaves, is_refused = is_saddle & descends & ~is_too_high, is_saddle | is_too_high
    gives_up = descends & is_feasible & (status != RUNNING) & ~passes
    doubts = doubts._replace(
        level=jnp.where(leaves, cost - 2 * blur - 100 * epsilon(cost) * jnp.abs(cost), level),
        ceiling=jnp.fmin(doubts.ceiling, jnp.where(gives_up, cost + margin, jnp.inf)),
    )
    refusal = jnp.where(leaves, RUNNING, int(Status.STATIONARY))
    status = jnp.where(is_refused, jnp.where(has_steps, refusal, int(Status.MAX_STEPS)), status)
    return Review(doubts, _unproven(verdict, is_refused), count(status)), jnp.where(leaves, 0.25, 0)


class _State(NamedTuple):
    inner: Any
    is_leaving: Flag
    cost: Any  # at the start of the line, if there is an objective
    value: Vector


class Leaving(Method):
    """A method that takes the exit from a saddle when it is shown one, and then starts afresh."""

    inner: Method

    def traits(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        return self.inner.traits()

    def descends(self) -> ArrayLike:
        return self.inner.descends()

    def init(self, form: Form, like: Vector) -> _State:
        cost = None if form.objective is None else jnp.zeros((), like.dtype)
        return _State(self.inner.init(form, like), jnp.array(False), cost, jnp.zeros_like(like))

    def propose(self, stage: Stage, state: _State, arrival: Arrival) -> tuple[_State, Line]:
        form, away = stage.form, arrival.exit
        assert away is not None
        x, leaves = away.x, away.search.first > 0
        arrival = arrival._replace(is_first=arrival.is_first | state.is_leaving)
        if arrival.cost is not None:
            depth = positive_or(_depth(form, state, arrival.iterate, arrival.cost), jnp.inf)
            arrival = arrival._replace(depth=jnp.where(state.is_leaving, depth, jnp.inf))
        inner, line = self.inner.propose(
            stage._replace(active=stage.active & ~leaves), state.inner, arrival
        )
        own = inner, line._replace(search=line.search.typed(x.dtype))
        inner, line = select(leaves, (self.inner.init(form, x), away), own)
        return _State(inner, leaves, arrival.cost, form.defined(x, away.w)), line

    def assess(self, stage: Stage, state: _State, candidate: Candidate) -> tuple[Scalar, Flag]:
        merit, accepted = self.inner.assess(stage, state.inner, candidate)
        line, alpha, trial, cost = candidate
        assert line.dx is not None
        if cost is None:
            # Newton's method is drawn back to the saddle from anywhere far short of the valley.
            is_down = dot(Lagrangian(stage.form, trial.x).worth * line.dx, trial.value) < 0
        else:
            is_down = _depth(stage.form, state, trial, cost) > 0
        return merit, jnp.where(state.is_leaving, is_down | (alpha == 0), accepted)


def _depth(form: Form, state: _State, point: Iterate, cost: Scalar) -> Scalar:
    """How far the Lagrangian has fallen since the line's start."""
    lagrangian = Lagrangian(form, point.x)
    price = jnp.sum(lagrangian.priced(point, point.value - state.value))
    return (state.cost - cost) / lagrangian.unit + price
