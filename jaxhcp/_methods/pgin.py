"""PGIN: NIDP's Newton steps, with a projected gradient where NIDP projects the direction.

A reconstruction from short descriptions of Andreani, Júdice, Martínez and Patrício (2011) and of
Arias and Martínez (2018).
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from .._backend.arrays import Count, Flag, Scalar, Vector, dot, epsilon, norm, positive_or, select
from .._core.form import Form, Iterate
from .._status import Status
from .base import Arrival
from .nidp import NIDP, Path, State

_SPECTRAL_RANGE = (1e-10, 1e10)


class _Gradient(NamedTuple):
    """∇f for f = ‖G‖²/2, the spectral step length η, and where they were taken."""

    x: Vector
    w: Vector
    eta: Scalar
    at: tuple[Vector, Vector]


def _gradient(form: Form, iterate: Iterate) -> tuple[Vector, Vector]:
    x, w, _ = iterate
    in_x, in_w = jax.vjp(form.jacobian().product, x, w)[1](form.mismatch(iterate))
    r, a, b = form.box.product(x, w)
    return in_x + a * r, in_w + b * r


class PGIN(NIDP):
    """Inexact Newton, falling back on a spectral projected gradient. Its settings are NIDP's."""

    name: ClassVar[str] = "PGIN"
    __init__ = NIDP.__init__  # else type checkers make one from the fields

    def _blank_memory(self, like: Vector) -> _Gradient:
        return _Gradient(like, like, jnp.zeros((), like.dtype), (like, like))

    def _may_follow_newton(self, tries: Count) -> Any:
        return tries < self._tries - 1

    def _projected_path(
        self,
        form: Form,
        iterate: Iterate,
        merit: Scalar,
        memory: _Gradient,
        dx: Vector,
        dw: Vector,
        tau: Scalar,
    ) -> Path:
        (x, w, _), gradient = iterate, memory
        to_x, to_w = form.project(x - gradient.eta * gradient.x, w - gradient.eta * gradient.w)
        px, pw = to_x - x, to_w - w
        # Armijo's test on f, divided by ‖G‖ to state it for ‖G‖.
        descent = -(dot(gradient.x, px) + dot(gradient.w, pw)) / merit
        return Path(px, pw, tau, jnp.zeros_like(tau), self.decrease * descent)

    def _failure(self, path: Path, is_solved: Flag) -> Count:
        # The last try followed the gradient, whatever became of the Newton system.
        vanishes = norm(path.px, path.pw) <= epsilon(path.px) ** 0.5
        return jnp.where(vanishes, int(Status.STATIONARY), int(Status.SEARCH_FAILED))

    def _remember(
        self, form: Form, state: State, arrival: Arrival, merit: Scalar
    ) -> tuple[_Gradient, None]:
        (x, w, _), before = arrival.iterate, state.memory
        gx, gw = _gradient(form, arrival.iterate)
        sx, sw = x - before.at[0], w - before.at[1]
        curvature = dot(sx, gx - before.x) + dot(sw, gw - before.w)
        spectral = jnp.where(arrival.is_first, 0, norm(sx, sw) ** 2 / curvature)
        eta = jnp.clip(positive_or(spectral, 1 / norm(gx, gw)), *_SPECTRAL_RANGE)
        has_moved = arrival.accepted | arrival.is_first
        return select(has_moved, _Gradient(gx, gw, eta, (x, w)), before), None
