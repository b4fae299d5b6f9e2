"""BiCGStab (van der Vorst 1992): the default without a matrix, for its few passes over memory."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._arrays import Count, Scalar, Vector, count, dot, finite_or
from ._iterative import Iterative, Linear


class _State(NamedTuple):
    u: Vector
    r: Vector
    carried: Vector  # β(p − ωv), which the next search direction adds to r
    rho: Scalar
    error_squared: Scalar
    k: Count


class BiCGStab(Iterative):
    def _iterate(
        self, product: Linear, precondition: Linear, rhs: Vector, atol: Scalar
    ) -> tuple[Vector, Count]:
        def goes_on(state: _State) -> Scalar:
            unbroken = (state.rho != 0) & (state.error_squared < 1e10 * size)
            return (state.error_squared > atol**2) & unbroken & (state.k < self._step_limit(rhs))

        def step(state: _State) -> _State:
            p = state.r + state.carried
            p_hat = precondition(p)
            v = product(p_hat)
            # A coefficient that breaks down becomes zero, which keeps u and ends the loop.
            alpha = finite_or(state.rho / dot(rhs, v), 0)
            s = state.r - alpha * v
            s_hat = precondition(s)
            t = product(s_hat)
            omega = finite_or(dot(t, s) / dot(t, t), 0)
            r = s - omega * t
            rho = jnp.where((alpha == 0) | (omega == 0), 0, dot(rhs, r))
            beta = finite_or(rho / state.rho * alpha / omega, 0)
            u = state.u + alpha * p_hat + omega * s_hat
            return _State(u, r, beta * (p - omega * v), rho, dot(r, r), state.k + 1)

        zero, size = jnp.zeros_like(rhs), dot(rhs, rhs)
        last = lax.while_loop(goes_on, step, _State(zero, rhs, zero, size, size, count(0)))
        return last.u, last.k
