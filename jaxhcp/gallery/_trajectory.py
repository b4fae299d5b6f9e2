"""A game between two point masses in the plane: one heads for a goal, and one overtakes it."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._backend.arrays import Scalar, Vector
from .._backend.settings import integer_setting
from .._problems.models import Game
from ._example import Example, parameter

Series: TypeAlias = Float[Array, "horizon 2"]
Plans: TypeAlias = tuple[Series, Series]
Scene: TypeAlias = dict[str, Array]

_DURATION = 4.0
_EFFORT_WEIGHT = 0.5


def _paths(plans: Plans, scene: Scene) -> Float[Array, "2 horizon 2"]:
    """Where each player is after each step, from rest and at its planned accelerations."""
    accelerations = jnp.stack(plans)
    dt = _DURATION / accelerations.shape[1]
    mean_velocities = dt * (jnp.cumsum(accelerations, axis=1) - accelerations / 2)
    return scene["origins"][:, None] + dt * jnp.cumsum(mean_velocities, axis=1)


def _tracking_cost(miss: Series, plan: Series) -> Scalar:
    return jnp.sum(miss**2) + _EFFORT_WEIGHT * jnp.sum(plan**2)


def _leader_cost(plans: Plans, scene: Scene) -> Scalar:
    leader, _ = _paths(plans, scene)
    return _tracking_cost(leader - scene["goal"], plans[0])


def _follower_cost(plans: Plans, scene: Scene) -> Scalar:
    leader, follower = _paths(plans, scene)
    return _tracking_cost(follower - leader - scene["lead"], plans[1])


def _clearance(plans: Plans, scene: Scene) -> Vector:
    leader, follower = _paths(plans, scene)
    return jnp.sum((follower - leader) ** 2, axis=1) - scene["separation"] ** 2


def trajectory_game(
    horizon: int = 10, *, separation: ArrayLike = 1.0, max_acceleration: ArrayLike = 2.0
) -> Example:
    """A `Game` in which one point mass overtakes another, while they stay `separation` apart.

    The leader starts at (0, 0) and aims for (4, 0). The follower starts at (−2, ½) and aims to be
    (2, 0) ahead of the leader. Each chooses accelerations of shape (horizon, 2) over 4 seconds,
    from rest, and pays at each step its squared miss plus half its squared acceleration.
    """
    plan = jnp.zeros((integer_setting("horizon", horizon), 2))
    limit = parameter("max_acceleration", max_acceleration, 0)
    scene = {
        "origins": jnp.array([[0.0, 0.0], [-2.0, 0.5]]),
        "lead": jnp.array([2.0, 0.0]),
        "goal": jnp.array([4.0, 0.0]),
        "separation": parameter("separation", separation, 0, closed=True),
    }
    costs = _leader_cost, _follower_cost
    game = Game(costs, inequality=_clearance, lower=-limit, upper=limit, args=scene)
    return Example(game, (plan, plan), None)
