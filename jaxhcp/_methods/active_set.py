"""Primal-dual active-set steps: exact on an affine problem once the set is right, but unguarded."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from .._backend.arrays import Count, Mask, Vector, norm
from .._core.box import is_absent
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from ..linear._system import PairSystem, least_proximal
from .driver import Method, Report, Stage


class _State(NamedTuple):
    iterate: Iterate
    bound: Vector  # where each x is to be held; infinite if it is to be left free


def _held_at(form: Form, x: Vector, w: Vector) -> Vector:
    lower, upper, _ = form.box
    held = jnp.where(x - lower < w, lower, jnp.inf)
    if not is_absent(upper):
        held = jnp.where((x - upper > w) | jnp.equal(lower, upper), upper, held)
    return held.astype(x.dtype)


class ActiveSet(Method):
    """If `regularised`, it copes with redundant constraints, for one more pass over the matrix."""

    regularised: bool = False

    name: ClassVar[str] = "ActiveSet"
    patience: ClassVar[int] = 4

    def init(self, stage: Stage, start: Iterate) -> _State:
        return _State(start, _held_at(stage.form, start.x, start.w))

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        form, current = stage.form, stage.form.settle(state.iterate)
        x, w, _ = current
        held: Mask = jnp.isfinite(state.bound)
        a = held.astype(x.dtype)
        r = jnp.where(held, x - state.bound, w)
        proximal = None
        if self.regularised:
            one = jnp.ones_like(x)
            proximal = least_proximal(x) * form.function_jacobian(x, w).matrix(one, one).row_sizes()
        system = PairSystem(form, (x, w), a, 1 - a, proximal, balanced=True)
        solve = system.factor(stage.linear, stage.active)
        dx, dw, linear_steps = solve(form.settled_mismatch(current), r, 0.1 * stage.accuracy)
        x, w = jnp.where(held, state.bound, x + dx), jnp.where(held, w + dw, 0)
        iterate = form.evaluate(*form.project(x, w))
        # The set is decided before projecting, which would hide the signs that are wrong.
        merit = norm(form.box.natural(x, w))
        status = jnp.where(jnp.isfinite(merit), RUNNING, int(Status.BREAKDOWN))
        return _State(iterate, _held_at(form, x, w)), Report(merit, linear_steps, status)
