"""World trade with tariffs and quotas, where goods differ by origin as in Armington's model."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend.settings import integer_setting
from .._problems.function_kinds import MCP
from ._example import Example, parameter

_LABOUR_SHARE = 0.6


def _conditions(x: dict[str, Array], data: dict[str, Array]) -> dict[str, Array]:
    """The axes of a flow are its origin, its destination and its sector."""
    base, elasticity, price = data["flows"], data["elasticity"], x["price"]
    capacity, spending = base.sum(1), base.sum(0)
    size = capacity.sum(1)
    # Capital stays in its sector, so output rises with the price only as labour is hired.
    output = capacity * (price / x["wage"][:, None]) ** (_LABOUR_SHARE / (1 - _LABOUR_SHARE))
    sales = (price * output).sum(1)
    earnings = _LABOUR_SHARE * size * x["wage"] + (1 - _LABOUR_SHARE) * sales
    is_protected = jnp.zeros_like(base).at[1:, 0].set(1)
    duty = is_protected * (data["tariff"] + x["premium"]) * price[:, None]
    landed = price[:, None] + duty
    weight = base * landed ** (1 - elasticity)
    flows = spending * x["income"][:, None] * weight / weight.sum(0) / landed
    return {
        "price": output - flows.sum(1),
        "wage": _LABOUR_SHARE * (size - sales / x["wage"]),
        "income": size * x["income"] - earnings - (duty * flows).sum((0, 2)),
        "premium": (data["quota"] * base - flows)[1:, 0].sum(0),
    }


def trade(
    regions: int = 4, sectors: int = 5, *, tariff: ArrayLike = 0.1, quota: ArrayLike = 0.85
) -> Example:
    """Region 0 puts a `tariff` on imports, and caps each sector's at `quota` times its old level.

    Each `price`, `wage` and `income` is an index that was 1 before, and region 0's wage stays 1.
    Where a quota binds, its licences sell at a `premium`, which acts as a further tariff.
    """
    regions = integer_setting("regions", regions, least=2)
    sectors = integer_setting("sectors", sectors)
    drawn = np.random.default_rng(0).lognormal(0, 0.5, (regions, regions, sectors))
    drawn[np.diag_indices(regions)] *= 2 * regions
    data = {
        "flows": jnp.asarray(drawn + drawn.swapaxes(0, 1)),  # symmetric, so trade is balanced
        "elasticity": jnp.linspace(2, 8, sectors),
        "tariff": parameter("tariff", tariff, -1),
        "quota": parameter("quota", quota, 0),
    }
    start = {
        "price": jnp.ones((regions, sectors)),
        "wage": jnp.ones(regions),
        "income": jnp.ones(regions),
        "premium": jnp.zeros(sectors),
    }
    is_numeraire = jnp.arange(regions) == 0
    lower = dict.fromkeys(start, 0) | {"wage": is_numeraire.astype(float)}
    upper = dict.fromkeys(start, np.inf) | {"wage": jnp.where(is_numeraire, 1.0, jnp.inf)}
    return Example(MCP(_conditions, lower, upper, data), start, None)
