"""Conjugate gradient squared (Sonneveld 1989), the paper's linear solver."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.arrays import Count, Scalar, Vector, computed_once, count, dot, norm
from .._backend.loops import while_in_blocks
from ._iterative import Iterative, Linear


class _State(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    q: Vector
    rho: Scalar
    error: Scalar
    best: Vector
    best_error: Scalar
    k: Count


class CGS(Iterative):
    """Conjugate gradient squared, for at most `max_steps` iterations of two products each.

    Its residual is erratic, so a solve that misses its tolerance returns its best iterate.
    """

    __init__ = Iterative.__init__  # else type checkers make one from the fields

    def _iterate(
        self, product: Linear, precondition: Linear, rhs: Vector, atol: Scalar
    ) -> tuple[Vector, Count]:
        def goes_on(state: _State) -> Scalar:
            # A breakdown makes the error NaN or infinite, and a blow-up leaves no digit to recover.
            hopeful = state.error * jnp.finfo(rhs.dtype).eps < state.best_error
            return (state.error > atol) & hopeful & (state.k < self._step_limit(rhs))

        def step(state: _State) -> _State:
            rho = dot(rhs, state.r)
            beta = rho / state.rho
            s = state.r + beta * state.q
            p = s + beta * (state.q + beta * state.p)
            v = computed_once(product(precondition(p)))
            alpha = rho / dot(rhs, v)
            q = s - alpha * v
            change = precondition(s + q)
            u, r = state.u + alpha * change, state.r - alpha * product(change)
            error = norm(r)
            best = jnp.where(error < state.best_error, u, state.best)
            return _State(
                u, r, p, q, rho, error, best, jnp.fmin(error, state.best_error), state.k + 1
            )

        zero, error = jnp.zeros_like(rhs), norm(rhs)
        first = _State(zero, rhs, zero, zero, jnp.ones_like(error), error, zero, error, count(0))
        last = while_in_blocks(goes_on, step, first)
        return last.best, last.k
