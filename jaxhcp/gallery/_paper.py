"""The test problems of Arias, Pérez and Martínez (2021), as stencils."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.arrays import Vector
from .._backend.settings import integer_setting
from .._problems.function_kinds import HCP, NCP
from .._solution import Point
from ._example import Example
from ._stencils import five_point, neighbour_sum

# The paper gives neither shift: A gets μ = 0, and B this ν.
_NU = 4


def _constant_start(n: int, value: float) -> Point:
    entries = jnp.full(n, value, float)
    return Point(entries, w=entries)


def _cubic_chain(x: Vector) -> Vector:
    return 2 * x - neighbour_sum(x, 0) + x**3 / 3


def _problem1(x: Vector, args: None) -> Vector:
    return _cubic_chain(x) + 1


def problem1(n: int = 1000) -> Example:
    """The NCP with Fᵢ = −xᵢ₊₁ + 2xᵢ − xᵢ₋₁ + xᵢ³/3 + 1, from x = w = 1. Its solution is x = 0."""
    n = integer_setting("n", n)
    return Example(NCP(_problem1), _constant_start(n, 1), jnp.zeros(n))


def _alternating(n: int, dtype: jnp.dtype | type) -> Vector:
    """0, 1, 0, 1, …"""
    return (jnp.arange(n, dtype=jnp.int32) & 1).astype(dtype)


def _problem1b(x: Vector, args: None) -> Vector:
    return _cubic_chain(x) + (2 * _alternating(x.size, x.dtype) - 1)


def problem1b(n: int = 1000) -> Example:
    """Problem 1 with (−1)ⁱ, i = 1, …, n, in place of its last +1, so that half of x is positive."""
    return Example(NCP(_problem1b), _constant_start(integer_setting("n", n), 1), None)


def _problem2(x: Vector, args: None) -> Vector:
    return x * jnp.sum(x) - x.size


def problem2(n: int = 1000) -> Example:
    """The NCP with Fᵢ = xᵢ Σxⱼ − n, from x = w = 25. Its Jacobian is dense, and x = 1 solves it."""
    n = integer_setting("n", n)
    return Example(NCP(_problem2), _constant_start(n, 25), jnp.ones(n))


def _problem3(x: Vector, y: None, w: Vector, args: tuple[Vector, Float[Array, " 3"]]) -> Vector:
    q, weights = args
    m = math.isqrt(x.size)
    grid_x, grid_w = x.reshape(m, m), w.reshape(m, m)
    linear = five_point(grid_x) - ((4 + _NU) * grid_w - neighbour_sum(grid_w, 1))
    # Weights choose φ, so that all four share one compiled program.
    phi = weights[0] * (x * x) + weights[1] * (w * w) + weights[2] * (x * w)
    return linear.reshape(x.shape) + q.reshape(x.shape) + phi


@jax.jit
def _planted_offset(x: Vector, weights: Float[Array, " 3"]) -> Vector:
    return -_problem3(x, None, 1 - x, (jnp.zeros_like(x), weights))


def problem3(n: int = 625, phi: int = 0) -> Example:
    """The HCP with H = Ax − Bw + q + φ(x, w) on a grid of n = m² nodes, from x = w = 1.

    With S = tridiag(−1, 4, −1), A = blocktridiag(−I, S, −I) and B = I ⊗ S + 4I. `phi` = 0, 1, 2, 3
    selects φ = 0, x², w², x∘w. The vector q is such that x = (0, 1, 0, 1, …), w = 1 − x solves it.
    """
    n, phi = integer_setting("n", n), integer_setting("phi", phi, least=0)
    m = math.isqrt(n)
    if m * m != n:
        raise ValueError(f"n must be a square, such as {m * m} or {(m + 1) ** 2}, but got {n}.")
    if phi > 3:
        raise ValueError(f"phi must be 0, 1, 2 or 3, but got {phi}.")
    solution = _alternating(n, float)
    weights = jnp.array([phi == 1, phi == 2, phi == 3], float)
    problem = HCP(_problem3, (_planted_offset(solution, weights), weights))
    return Example(problem, _constant_start(n, 1), solution)
