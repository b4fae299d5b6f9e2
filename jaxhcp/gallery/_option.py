"""An American put under Black and Scholes, by implicit finite differences in the log price."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend.arrays import Scalar, Vector, is_traced
from .._backend.settings import integer_setting
from .._problems.matrix_kinds import LCP
from ._example import Example, parameter
from ._stencils import neighbour
from ._stepping import march

# The grid reaches this many standard deviations of the log price either side of the strike.
_REACH = 5


class _Grid(NamedTuple):
    log_moneyness: Vector
    payoff: Vector
    weights: tuple[Scalar, Scalar, Scalar]  # of the node below, the node itself and the node above

    def pose(self, later_value: Vector) -> LCP:
        matrix = jax.tree_util.Partial(_tridiagonal, self.weights)
        return LCP(matrix, -later_value, lower=self.payoff)


def _tridiagonal(weights: tuple[Scalar, Scalar, Scalar], value: Vector) -> Vector:
    below, centre, above = weights
    return below * neighbour(value, 0, -1) + centre * value + above * neighbour(value, 0, 1)


def _grid(
    strike: ArrayLike,
    rate: ArrayLike,
    volatility: ArrayLike,
    maturity: ArrayLike,
    nodes: int,
    steps: int,
) -> _Grid:
    K, r = parameter("strike", strike, 0), parameter("rate", rate)
    sigma, T = parameter("volatility", volatility, 0), parameter("maturity", maturity, 0)
    nodes, dt = integer_setting("nodes", nodes, least=3), T / integer_setting("steps", steps)
    drift = r - sigma**2 / 2
    h = (_REACH * sigma * jnp.sqrt(T) + jnp.abs(drift) * T) / (nodes // 2)
    log_moneyness = h * (jnp.arange(nodes, dtype=float) - nodes // 2)
    diffusion, advection = dt * sigma**2 / (2 * h**2), dt * drift / (2 * h)
    weights = advection - diffusion, 1 + dt * r + 2 * diffusion, -advection - diffusion
    # The value is zero beyond both ends. At the low end the payoff, as its bound, corrects that.
    return _Grid(log_moneyness, K * jnp.maximum(-jnp.expm1(log_moneyness), 0), weights)


def american_put(
    *,
    strike: ArrayLike = 100.0,
    rate: ArrayLike = 0.05,
    volatility: ArrayLike = 0.2,
    maturity: ArrayLike = 1.0,
    nodes: int = 201,
    steps: int = 200,
) -> Example:
    """The first of `steps` time steps back from an American put's expiry, as a matrix-free LCP.

    x is the option's value at `nodes` prices, even in their logarithm and centred on the strike.
    Its lower bound is the payoff, and the holder exercises where that is reached.
    """
    grid = _grid(strike, rate, volatility, maturity, nodes, steps)
    return Example(grid.pose(grid.payoff), grid.payoff, None)


def price_american_put(
    spot: ArrayLike = 100.0,
    *,
    strike: ArrayLike = 100.0,
    rate: ArrayLike = 0.05,
    volatility: ArrayLike = 0.2,
    maturity: ArrayLike = 1.0,
    nodes: int = 201,
    steps: int = 200,
) -> Array:
    """Today's value at one `spot` price or an array of them, after every step of `american_put`."""
    grid = _grid(strike, rate, volatility, maturity, nodes, steps)
    spot = jnp.asarray(spot, float)
    if not is_traced(spot) and not np.all(np.asarray(spot) >= 0):
        raise ValueError(f"spot must be a price of at least 0, but got {np.min(spot)}.")
    held = jnp.interp(jnp.log(spot / strike), grid.log_moneyness, _value_today(grid, int(steps)))
    return jnp.maximum(held, strike - spot)


@functools.partial(jax.jit, static_argnames="steps")
def _value_today(grid: _Grid, steps: int) -> Vector:
    return march(grid.pose, lambda later, value: value, grid.payoff, steps)[-1]
