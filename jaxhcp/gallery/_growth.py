"""Growth with a floor on investment, in Guerrieri and Iacoviello's calibration."""

import math

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._backend.arrays import Vector
from .._backend.settings import integer_setting
from .._problems.function_kinds import MCP
from ._example import Example, parameter

_ALPHA, _BETA, _DELTA, _PERSISTENCE = 0.33, 0.96, 0.1, 0.9
_CAPITAL = (_ALPHA / (1 / _BETA - 1 + _DELTA)) ** (1 / (1 - _ALPHA))
_CONSUMPTION = _CAPITAL**_ALPHA - _DELTA * _CAPITAL
_STEADY_STATE = {
    "consumption": _CONSUMPTION,
    "investment": _DELTA * _CAPITAL,
    "capital": _CAPITAL,
    "price": _CONSUMPTION**-2,
    "value": _CONSUMPTION**-2,
}


def _conditions(x: dict[str, Vector], productivity: Vector) -> dict[str, Vector]:
    installed = jnp.insert(x["capital"][:-1], 0, _CAPITAL)
    output = productivity * installed**_ALPHA
    payoff = x["price"] * _ALPHA * output / installed + (1 - _DELTA) * x["value"]
    return {
        "consumption": x["price"] - x["consumption"] ** -2,
        "investment": x["price"] - x["value"],
        "capital": x["value"] - jnp.append(_BETA * payoff[1:], _STEADY_STATE["value"]),
        "price": output - x["consumption"] - x["investment"],
        "value": (1 - _DELTA) * installed + x["investment"] - x["capital"],
    }


def growth(periods: int = 50, *, shock: ArrayLike = -0.04, floor: ArrayLike = 0.975) -> Example:
    """An economy's path after a `shock` to log productivity, which fades by a tenth each period.

    Investment cannot fall below `floor` times its steady state. While that binds, the `value` of
    installed capital is below the `price` of goods. The start is the steady state.
    """
    periods = integer_setting("periods", periods)
    productivity = jnp.exp(parameter("shock", shock) * _PERSISTENCE ** jnp.arange(periods))
    least = parameter("floor", floor) * _STEADY_STATE["investment"]
    lower = {name: least if name == "investment" else 0 for name in _STEADY_STATE}
    start = {name: jnp.full(periods, level, float) for name, level in _STEADY_STATE.items()}
    return Example(MCP(_conditions, lower, math.inf, productivity), start, None)
