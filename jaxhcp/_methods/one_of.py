"""Several methods as one, chosen at run time, so that one driver loop serves them all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._backend.arrays import Count, when
from .._core.form import Iterate
from .driver import Method, Report, Stage, fully_typed


class _State(NamedTuple):
    iterate: Iterate
    states: tuple[Any, ...]


class OneOf(Method):
    methods: tuple[Method, ...]
    chosen: Count

    def traits(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        codes, patiences, progresses = zip(*(m.traits() for m in self.methods), strict=True)
        code, patience = jnp.array([codes, patiences], jnp.int32)[:, self.chosen]
        return code, patience, max(progresses)

    def init(self, stage: Stage, start: Iterate) -> _State:
        return _State(start, tuple(method.init(stage, start) for method in self.methods))

    def step(self, stage: Stage, state: _State, k: Count) -> tuple[_State, Report]:
        iterate, states = state.iterate, []
        report = fully_typed(Report(stage.accuracy, 0))
        for number, (method, own) in enumerate(zip(self.methods, state.states, strict=True)):
            active = stage.active & (self.chosen == number)
            advance = _advance(method, stage._replace(active=active), k)
            own, iterate, report = when(active, advance, (own, iterate, report))
            states.append(own)
        return _State(iterate, tuple(states)), report


def _advance(method: Method, stage: Stage, k: Count) -> Any:
    def advance(carry: tuple[Any, Iterate, Report]) -> tuple[Any, Iterate, Report]:
        state, report = method.step(stage, carry[0], k)
        return state, method.iterate(stage.form, state), fully_typed(report)

    return advance
