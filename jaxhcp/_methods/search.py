"""Backtracking along a line: the one place where a run evaluates the model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Flag, Scalar, Vector, computed_once, select, written_out
from .._core.form import Form, Iterate
from .base import Candidate, Line, Method, Stage


class Trial(NamedTuple):
    iterate: Any  # while the search runs, only the function's value
    merit: Scalar
    alpha: Scalar
    accepted: Flag
    cost: Scalar | None


def point_on(form: Form, line: Line, alpha: Scalar) -> tuple[Vector, Vector]:
    x, w = line.x, line.w
    if line.dx is not None and line.dw is not None:
        x, w = select(alpha == 0, (x, w), (x + alpha * line.dx, w + alpha * line.dw))
    x, w = form.project(x, w)
    if not form.is_affine:
        x = form.box.inset(x, jnp.where(alpha == 0, line.search.retreat, 0))
    return x, w


def backtrack(stage: Stage, method: Method, state: Any, line: Line) -> Trial:
    """Try ever shorter steps until one is accepted, or else end at α = 0.

    A trial where the function is not finite is refused. The result is in the user's units.
    """
    form, search = stage.form, line.search

    # Keeping a model apart costs a pass over memory, which a cheap Krylov step would feel.
    is_apart, plain = stage.linear._is_direct and not form.is_affine, form._replace(units=None)

    def iterate(x: Vector, w: Vector, value: Vector) -> Iterate:
        point = Iterate(x, w, value)
        settled = form.settle(point)
        return settled if method.always_settles else select(search.settles, settled, point)

    def attempt(alpha: Scalar) -> Trial:
        x, w = point_on(form, line, alpha)
        found = (plain.sample if is_apart else plain.evaluate)(*form.to_user(x, w))
        value = found.value if is_apart else computed_once(found.value)
        scaled = form.iterate_from_user(found._replace(value=value)).value
        candidate = Candidate(line, alpha, iterate(x, w, scaled), form.cost(x, w))
        merit, accepted = method.assess(stage, state, candidate)
        return Trial(value, merit, alpha, accepted & jnp.isfinite(merit), candidate.cost)

    def try_next(carry: tuple[Trial, Scalar, Flag]) -> tuple[Trial, Scalar, Flag]:
        alpha = jnp.where(jnp.abs(carry[1]) >= search.smallest, carry[1], 0)
        trial = attempt(alpha)
        return trial, method.following(state, alpha), stage.active & ~trial.accepted & (alpha != 0)

    first = jnp.asarray(search.first)
    if line.dx is None:
        trial = attempt(first)
    else:
        cost = None if form.objective is None else first
        blank = Trial(jnp.zeros_like(line.x), first, first, jnp.array(False), cost)
        trial = lax.while_loop(lambda carry: carry[2], try_next, (blank, first, jnp.array(True)))[0]
    x, w = map(
        written_out if is_apart else computed_once, form.to_user(*point_on(form, line, trial.alpha))
    )
    return trial._replace(iterate=iterate(x, w, trial.iterate))
