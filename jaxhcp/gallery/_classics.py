"""The classic test problems of the complementarity literature."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.arrays import Vector
from .._backend.settings import integer_setting
from .._problems.function_kinds import NCP
from .._problems.matrix_kinds import LCP
from ._example import Example
from ._stencils import five_point


def _kojima_shindo(x: Vector, args: None) -> Vector:
    a, b, c, d = x
    return jnp.stack(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )


def kojima_shindo() -> Example:
    """Kojima and Shindo's NCP. Both (1, 0, 3, 0) and the degenerate (√6/2, 0, 0, ½) solve it."""
    return Example(NCP(_kojima_shindo), jnp.ones(4), jnp.array([1.0, 0.0, 3.0, 0.0]))


_DEMAND_ELASTICITY = 1.2


def _marginal_loss(output: Vector, firms: dict[str, Vector]) -> Vector:
    total = jnp.sum(output)
    price = (5000 / total) ** (1 / _DEMAND_ELASTICITY)
    marginal_cost = firms["cost"] + (10 * output) ** (1 / firms["elasticity"])
    return marginal_cost - price + output * price / (_DEMAND_ELASTICITY * total)


def nash_cournot() -> Example:
    """The outputs of ten competing firms, as an NCP whose F is NaN below 0 and vertical at 0."""
    firms = {
        "cost": jnp.array([5, 3, 8, 5, 1, 3, 7, 4, 6, 3], float),
        "elasticity": jnp.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75]),
    }
    solution = [
        *(7.441546697, 4.097810447, 2.590643747, 0.9353857681, 17.94895234),
        *(4.097810447, 1.304725758, 5.590082544, 3.222179454, 1.677094317),
    ]
    return Example(NCP(_marginal_loss, firms), jnp.ones(10), jnp.array(solution))


def _billups(x: Vector, args: None) -> Vector:
    return (x - 1) ** 2 - 1.01


def billups() -> Example:
    """Billups's NCP, F = (x − 1)² − 1.01, from 0: next to a local minimum of the residual."""
    return Example(NCP(_billups), jnp.zeros(1), jnp.array([1 + math.sqrt(1.01)]))


def _triangle(n: int) -> np.ndarray:
    n = integer_setting("n", n)
    return 2 * np.tri(n) - np.eye(n)


def _pivoting_trap(M: np.ndarray) -> Example:
    n = len(M)
    return Example(LCP(jnp.asarray(M), -jnp.ones(n)), jnp.zeros(n), jnp.asarray(np.eye(1, n)[0]))


def murty(n: int = 16) -> Example:
    """Murty's worst case for pivoting: the LCP with M = T and q = −1, which e₁ solves.

    T is lower triangular, with 1 on its diagonal and 2 below.
    """
    return _pivoting_trap(_triangle(n))


def fathi(n: int = 16) -> Example:
    """Fathi's positive definite worst case: as `murty`, with M = TTᵀ."""
    T = _triangle(n)
    return _pivoting_trap(T @ T.T)


def _contact_pressure(gap: Float[Array, "m m"], obstacle: Float[Array, "m m"]) -> Array:
    return five_point(gap + obstacle) * (len(gap) + 1) ** 2


def obstacle(m: int = 32) -> Example:
    """A membrane u over the obstacle ψ = 0.3 − 4((ξ − ½)² + (η − ½)²), on m × m nodes.

    It is fixed at 0 on the edge of the unit square. The NCP's unknown is the gap u − ψ, of shape
    (m, m), F is the five-point −Δu, and `problem.args` is ψ. The start is u = max(ψ, 0).
    """
    m = integer_setting("m", m)
    squares = (np.arange(1, m + 1) / (m + 1) - 0.5) ** 2
    psi = 0.3 - 4 * np.add.outer(squares, squares)
    return Example(NCP(_contact_pressure, jnp.asarray(psi)), jnp.asarray(np.maximum(-psi, 0)), None)
