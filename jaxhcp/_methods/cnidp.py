"""CNIDP: NIDP with a limited-memory Broyden approximation of H′ and a nonmonotone search.

A reconstruction from a short description of Arias (2018).
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.arrays import Count, Scalar, Vector, count, norm, positive_or, select
from .._core.form import Form, Iterate, Jacobian
from .base import Arrival
from .nidp import NIDP, State

_MEMORY = 10


class _Broyden(NamedTuple):
    """B = H′(anchor) + Σ corrections[i] (steps_x[i], steps_w[i])ᵀ, over the first `size` terms."""

    anchor: tuple[Vector, Vector]
    corrections: Float[Array, "memory n"]
    steps_x: Float[Array, "memory n"]
    steps_w: Float[Array, "memory n"]
    size: Count
    previous: Iterate

    def jacobian(self, form: Form) -> Jacobian:
        x, w = self.anchor
        exact = form.linearised(form.box.hair_inside(x), w).jacobian()
        in_use = jnp.arange(_MEMORY) < self.size

        def product(dx: Vector, dw: Vector) -> Vector:
            weights = jnp.where(in_use, self.steps_x @ dx.ravel() + self.steps_w @ dw.ravel(), 0)
            return exact.product(dx, dw) + (weights @ self.corrections).reshape(dx.shape)

        return Jacobian.from_product(product)

    def restarted(self, iterate: Iterate) -> "_Broyden":
        return self._replace(anchor=(iterate.x, iterate.w), size=count(0))


class CNIDP(NIDP):
    """Inexact quasi-Newton with projected directions. Its settings are NIDP's.

    The approximation starts again from the true Jacobian after ten updates, a failed search or a
    rise in ‖G‖.
    """

    name: ClassVar[str] = "CNIDP"
    __init__ = NIDP.__init__  # else type checkers make one from the fields

    def _blank_memory(self, like: Vector) -> _Broyden:
        blank = jnp.broadcast_to(jnp.zeros_like(like).ravel(), (_MEMORY, like.size))
        return _Broyden((like, like), blank, blank, blank, count(0), Iterate(like, like, like))

    def _allowance(self, merit: Scalar, k: Count) -> Scalar:
        # Summable, since the product of the factors 1 + 1/(k + 1)² is finite.
        return merit / (k.astype(merit.dtype) + 1) ** 2

    def _remember(
        self, form: Form, state: State, arrival: Arrival, merit: Scalar
    ) -> tuple[_Broyden, Jacobian]:
        memory, previous, iterate = state.memory, state.memory.previous, arrival.iterate
        sx, sw = iterate.x - previous.x, iterate.w - previous.w
        length = positive_or(norm(sx, sw), 1)
        change = form.mismatch(iterate) - form.mismatch(previous)
        correction = (change - memory.jacobian(form).product(sx, sw)) / length
        updated = memory._replace(
            corrections=memory.corrections.at[memory.size].set(correction.ravel()),
            steps_x=memory.steps_x.at[memory.size].set(sx.ravel() / length),
            steps_w=memory.steps_w.at[memory.size].set(sw.ravel() / length),
            size=memory.size + 1,
        )
        is_stale = (memory.size >= _MEMORY) | (state.tries > 0) | (merit >= state.merit)
        memory = select(is_stale | ~arrival.accepted, memory.restarted(iterate), updated)
        return memory._replace(previous=iterate), memory.jacobian(form)
