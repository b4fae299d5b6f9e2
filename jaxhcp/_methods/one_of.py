"""Several methods as one, chosen at run time, so that one driver loop serves them all."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._backend.arrays import Count, Flag, Scalar, Vector, select, when
from .._core.form import Form
from .base import Arrival, Candidate, Line, Method, Search, Stage


class OneOf(Method):
    methods: tuple[Method, ...]
    chosen: Count

    def traits(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        codes, patiences, progresses = zip(*(m.traits() for m in self.methods), strict=True)
        code, patience = jnp.array([codes, patiences], jnp.int32)[:, self.chosen]
        return code, patience, max(progresses)

    def init(self, form: Form, like: Vector) -> tuple:
        return tuple(method.init(form, like) for method in self.methods)

    def searches(self, form: Form) -> bool:
        return any(method.searches(form) for method in self.methods)

    def descends(self) -> ArrayLike:
        return jnp.array([method.descends() for method in self.methods])[self.chosen]

    def propose(self, stage: Stage, state: tuple, arrival: Arrival) -> tuple[tuple, Line]:
        x, w, _ = arrival.iterate
        zero = jnp.zeros_like(x) if self.searches(stage.form) else None
        line, states = Line(x, w, zero, zero, Search().typed(x.dtype)), []

        def advance(method: Method, stage: Stage, carry: tuple[Any, Line]) -> tuple[Any, Line]:
            own, (x, w, dx, dw, search) = method.propose(stage, carry[0], arrival)
            if dx is None:
                # The search then tries the one point once.
                dx, dw, search = zero, zero, search._replace(smallest=search.first)
            return own, Line(x, w, dx, dw, search.typed(x.dtype))

        for number, (method, own) in enumerate(zip(self.methods, state, strict=True)):
            active = stage.active & (self.chosen == number)
            own_turn = functools.partial(advance, method, stage._replace(active=active))
            own, line = when(active, own_turn, (own, line))
            states.append(own)
        return tuple(states), line

    def assess(self, stage: Stage, state: tuple, candidate: Candidate) -> tuple[Scalar, Flag]:
        pairs = zip(self.methods, state, strict=True)
        outcome, *others = (method.assess(stage, own, candidate) for method, own in pairs)
        for number, other in enumerate(others, 1):
            outcome = select(self.chosen == number, other, outcome)
        return outcome
