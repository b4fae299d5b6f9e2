"""Projected Barzilai-Borwein steps for a dense LCP: one product each, and no factorisation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Flag, Scalar, Vector, dot, largest, positive_or
from .._core.form import Form
from .._status import Status
from .base import Arrival, Candidate, Line, Method, Search, Stage

_LONGEST = 100


class _State(NamedTuple):
    x: Vector
    w: Vector
    inverse_diagonal: Vector


class ProjectedGradient(Method):
    """Scaled by the diagonal. It is fast only if M is nearly symmetric and well conditioned."""

    name: ClassVar[str] = "ProjectedGradient"
    patience: ClassVar[int] = 10
    progress: ClassVar[float] = 0.5
    can_run_away: ClassVar[bool] = False
    always_settles: ClassVar[bool] = True

    def init(self, form: Form, like: Vector) -> _State:
        one = jnp.ones_like(like)
        M = form.function_jacobian().matrix(one, one).to_array()
        diagonal = lax.slice_in_dim(M.ravel(), 0, None, one.size + 1)
        return _State(like, like, positive_or(1 / diagonal, 0))

    def searches(self, form: Form) -> bool:
        return False

    def propose(self, stage: Stage, state: _State, arrival: Arrival) -> tuple[_State, Line]:
        (x, w, _), inverse_diagonal = arrival.iterate, state.inverse_diagonal
        # The shorter of the two classic lengths, over the entries that moved: the longer can cycle.
        change = jnp.where((x != state.x) & ~arrival.is_first, w - state.w, 0)
        length = positive_or(dot(x - state.x, change) / dot(change * inverse_diagonal, change), 0.7)
        length = jnp.minimum(length, _LONGEST)
        search = Search(first=length, failure=int(Status.BREAKDOWN))
        line = Line(x - length * inverse_diagonal * w, w, None, None, search)
        return _State(x, w, inverse_diagonal), line

    def assess(self, stage: Stage, state: _State, candidate: Candidate) -> tuple[Scalar, Flag]:
        return largest(stage.form.box.natural(*candidate.iterate[:2])), jnp.array(True)
