"""BiCGStab (van der Vorst 1992), which keeps few vectors and converges smoothly."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    computed_once,
    count,
    dot,
    finite_or,
    select,
)
from .._backend.loops import while_in_blocks
from ._iterative import Iterative, Linear


class _State(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    v: Vector
    rho: Scalar
    beta: Scalar
    omega: Scalar
    error_squared: Scalar
    lowest: Scalar
    k: Count
    deadline: Count


class BiCGStab(Iterative):
    """BiCGStab, for at most `max_steps` iterations of two products each."""

    __init__ = Iterative.__init__  # else type checkers make one from the fields

    def _iterate(
        self, product: Linear, precondition: Linear, rhs: Vector, atol: Scalar
    ) -> tuple[Vector, Count]:
        # Information crosses a grid of n nodes in about √n steps, and the error may rest till then.
        patience = 50 + 2 * math.isqrt(rhs.size)

        def goes_on(state: _State) -> Scalar:
            unbroken = (state.rho != 0) & (state.error_squared < 1e10 * size)
            in_time = state.k < jnp.minimum(state.deadline, self._step_limit(rhs))
            return (state.error_squared > atol**2) & unbroken & in_time

        def half_step(p: Vector, rho: Scalar, carry: tuple, is_first: Flag) -> tuple[tuple, Scalar]:
            """Along p as BiCG would, and then along r to the least residual."""
            u, r, v = carry
            direction = precondition(jnp.where(is_first, p, r))
            image = computed_once(product(direction))
            along = dot(jnp.where(is_first, rhs, image), image)
            # A coefficient that breaks down becomes zero, which keeps u and ends the loop.
            length = finite_or(jnp.where(is_first, rho, dot(image, r)) / along, 0)
            moved = u + length * direction, r - length * image
            return (*moved, jnp.where(is_first, image, v)), length

        def step(state: _State) -> _State:
            # With the direction first, every vector is updated in place.
            p = state.r + state.beta * (state.p - state.omega * state.v)
            # One call site for both products. A preconditioner is then compiled once, too.
            (u, r, v), (alpha, omega) = lax.scan(
                functools.partial(half_step, p, state.rho),
                (state.u, state.r, state.v),
                np.array([True, False]),
                unroll=self.preconditioner is None,
            )
            rho = jnp.where((alpha == 0) | (omega == 0), 0, dot(rhs, r))
            beta = finite_or(rho / state.rho * alpha / omega, 0)
            error_squared = dot(r, r)
            lowest, deadline = select(
                error_squared < state.lowest / 2,
                (error_squared, 2 * state.k + patience),
                (state.lowest, state.deadline),
            )
            return _State(
                u, r, p, v, rho, beta, omega, error_squared, lowest, state.k + 1, deadline
            )

        zero, size = jnp.zeros_like(rhs), dot(rhs, rhs)
        nought = jnp.zeros_like(size)
        first = _State(
            zero, rhs, zero, zero, size, nought, nought, size, size, count(0), count(patience)
        )
        last = while_in_blocks(goes_on, step, first)
        return self._outcome(last.u, last.error_squared <= atol**2), last.k

    def _outcome(self, u: Vector, has_converged: Flag) -> Vector:
        return u
