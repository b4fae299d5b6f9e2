"""Wardrop's traffic equilibrium on the network of Braess's paradox (1968)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._backend.arrays import Scalar, Vector
from .._problems.function_kinds import NCP
from ._example import Example, parameter

# The roads are start → A, A → end, start → B, B → end, and the shortcut A → B.
_EMPTY_ROAD_TIMES = (0, 50, 50, 0, 10)
_DELAYS_PER_CAR = (10, 1, 1, 10, 1)
_ROUTES = ((1, 1, 0, 0, 0), (0, 0, 1, 1, 0), (1, 0, 0, 1, 1))


def _route_times(flow: Vector, toll: Scalar) -> Vector:
    routes, empty, delays = (
        jnp.array(table, flow.dtype) for table in (_ROUTES, _EMPTY_ROAD_TIMES, _DELAYS_PER_CAR)
    )
    return routes @ (empty.at[-1].add(toll) + delays * (flow @ routes))


def _wardrop(x: dict[str, Array], args: dict[str, Scalar]) -> dict[str, Array]:
    return {
        "flow": _route_times(x["flow"], args["toll"]) - x["time"],
        "time": jnp.sum(x["flow"]) - args["demand"],
    }


def braess(demand: ArrayLike = 6.0, toll: ArrayLike = 0.0) -> Example:
    """Drivers who each take a quickest route, as an NCP in the routes' `flow` and a trip's `time`.

    The third route takes a shortcut between the other two, on which `toll` counts as extra time.
    A trip takes 92 by default, and only 83 once a toll of 13 or more empties the shortcut.
    """
    demand, toll = parameter("demand", demand, 0), parameter("toll", toll, 0, closed=True)
    on_shortcut = jnp.clip((40 - toll - 4.5 * demand) / 6.5, 0, demand)
    flow = jnp.stack([(demand - on_shortcut) / 2, (demand - on_shortcut) / 2, on_shortcut])
    return Example(
        NCP(_wardrop, {"demand": demand, "toll": toll}),
        {"flow": jnp.ones(3), "time": jnp.ones(())},
        {"flow": flow, "time": jnp.min(_route_times(flow, toll))},
    )
