"""Projected Barzilai-Borwein steps for a dense LCP: one product each, and no factorisation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Count, Scalar, Vector, dot, largest, positive_or
from .._core.form import Form, Iterate
from .driver import Method, Report, Stage

_LONGEST = 100


class _State(NamedTuple):
    x: Vector
    w: Vector
    inverse_diagonal: Vector
    length: Scalar


class ProjectedGradient(Method):
    """Scaled by the diagonal. It is fast only if M is nearly symmetric and well conditioned."""

    name: ClassVar[str] = "ProjectedGradient"
    patience: ClassVar[int] = 10
    progress: ClassVar[float] = 0.5
    can_run_away: ClassVar[bool] = False

    def init(self, stage: Stage, start: Iterate) -> _State:
        one = jnp.ones_like(start.x)
        M = stage.form.function_jacobian(start.x, start.w).matrix(one, one).to_array()
        diagonal = lax.slice_in_dim(M.ravel(), 0, None, one.size + 1)
        return _State(start.x, start.value, positive_or(1 / diagonal, 0), 0.7 * one[0])

    def iterate(self, form: Form, state: _State) -> Iterate:
        return Iterate(state.x, state.w, state.w)

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        form, (x, w, inverse_diagonal, length) = stage.form, state
        to_x = form.box.clip(x - length * inverse_diagonal * w)
        to_w = form.evaluate(to_x, w).value
        # The shorter of the two classic lengths, over the entries that moved: the longer can cycle.
        change = jnp.where(to_x != x, to_w - w, 0)
        length = positive_or(dot(to_x - x, change) / dot(change * inverse_diagonal, change), 0.7)
        length = jnp.minimum(length, _LONGEST)
        report = Report(largest(form.box.natural(to_x, to_w)), 0, alpha=state.length)
        return _State(to_x, to_w, inverse_diagonal, length), report
