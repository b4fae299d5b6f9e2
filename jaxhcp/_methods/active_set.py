"""Primal-dual active-set steps: exact on an affine problem once the set is right, but unguarded."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from .._backend.arrays import Flag, Mask, Scalar, Vector, norm
from .._core.box import is_absent
from .._core.form import Form
from .._status import Status
from ..linear._system import PairSystem, least_proximal
from .base import Arrival, Candidate, Line, Method, Search, Stage


class _State(NamedTuple):
    merit: Scalar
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

    def init(self, form: Form, like: Vector) -> _State:
        return _State(jnp.zeros((), like.dtype), like)

    def searches(self, form: Form) -> bool:
        return False

    def propose(self, stage: Stage, state: _State, arrival: Arrival) -> tuple[_State, Line]:
        form, current = stage.form, stage.form.settle(arrival.iterate)
        x, w, _ = current
        bound = jnp.where(arrival.is_first, _held_at(form, *arrival.iterate[:2]), state.bound)
        held: Mask = jnp.isfinite(bound)
        a = held.astype(x.dtype)
        r = jnp.where(held, x - bound, w)
        proximal = None
        if self.regularised:
            one = jnp.ones_like(x)
            proximal = least_proximal(x) * form.function_jacobian().matrix(one, one).row_sizes()
        system = PairSystem(form, (x, w), a, 1 - a, proximal, balanced=True)
        solve = system.factor(stage.linear, stage.active)
        atol = 0.1 * stage.guidance.accuracy
        dx, dw, linear_steps = solve(form.settled_mismatch(current), r, atol)
        x, w = jnp.where(held, bound, x + dx), jnp.where(held, w + dw, 0)
        # The set is decided before projecting, which would hide the signs that are wrong.
        state = _State(norm(form.box.natural(x, w)), _held_at(form, x, w))
        search = Search(failure=int(Status.BREAKDOWN), linear_steps=linear_steps)
        return state, Line(x, w, None, None, search)

    def assess(self, stage: Stage, state: _State, candidate: Candidate) -> tuple[Scalar, Flag]:
        return state.merit, jnp.array(True)
