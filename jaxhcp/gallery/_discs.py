"""Rigid discs with Coulomb friction, by the time stepping of Stewart and Trinkle (1996)."""

import functools
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend.arrays import Scalar, Vector
from .._backend.settings import integer_setting
from .._problems.matrix_kinds import LCP
from ._example import Example, parameter
from ._stepping import march

# A row for each disc: along the ground, above it, and the anticlockwise angle.
Coordinates: TypeAlias = Float[Array, "discs 3"]
State: TypeAlias = tuple[Coordinates, Coordinates]

_GRAVITY = 9.81
_INVERSE_INERTIA = (1.0, 1.0, 2.0)
# One disc skids towards a second, while a third falls on them.
_POSITION = ((-2.5, 1, 0), (0, 1, 0), (0.5, 3.5, 0))
_VELOCITY = ((4, 0, 0), (0, 0, 0), (0, 0, 0))


class _World(NamedTuple):
    friction: Scalar
    slope: Scalar
    dt: Scalar

    def free_velocity(self, velocity: Coordinates) -> Coordinates:
        downwards = jnp.array([jnp.sin(self.slope), -jnp.cos(self.slope), 0])
        return velocity + self.dt * _GRAVITY * downwards

    def pose(self, state: State) -> LCP:
        """Each contact's normal impulse, friction in either direction, and sliding speed."""
        position, velocity = state
        gaps, directions = _contacts(position)
        eye, zero = jnp.eye(gaps.size, dtype=gaps.dtype), jnp.zeros_like(gaps)
        response = jnp.einsum("ibk,k,jbk->ij", directions, _inverse_inertia(gaps), directions)
        sliding = jnp.vstack([0 * eye, eye, eye])
        cone = jnp.hstack([self.friction * eye, -eye, -eye])
        speeds = jnp.tensordot(directions, self.free_velocity(velocity))
        q = jnp.concatenate([speeds, zero]).at[: gaps.size].add(gaps / self.dt)
        return LCP(jnp.block([[response, sliding], [cone, 0 * eye]]), q)

    def update(self, state: State, x: Vector) -> State:
        position, velocity = state
        _, directions = _contacts(position)
        impulse = jnp.tensordot(x[: len(directions)], directions, 1)
        velocity = self.free_velocity(velocity) + _inverse_inertia(x) * impulse
        return position + self.dt * velocity, velocity


def _inverse_inertia(like: Array) -> Vector:
    return jnp.array(_INVERSE_INERTIA, like.dtype)


def _contacts(position: Coordinates) -> tuple[Vector, Float[Array, "impulses discs 3"]]:
    """The gap of each disc to the ground and to each other disc, and how each impulse acts."""
    centres, eye = position[:, :2], np.eye(len(position), dtype=position.dtype)
    first, second = np.triu_indices(len(position), 1)
    offsets = centres[second] - centres[first]
    distances = jnp.linalg.norm(offsets, axis=1)
    up = jnp.zeros_like(centres).at[:, 1].set(1)
    nx, ny = jnp.vstack([up, offsets / distances[:, None]]).T[..., None]
    sides = np.vstack([eye, eye[second] - eye[first]])
    normal = jnp.stack([sides * nx, sides * ny, 0 * sides], axis=-1)
    tangent = jnp.stack([-sides * ny, sides * nx, -abs(sides)], axis=-1)
    gaps = jnp.concatenate([centres[:, 1] - 1, distances - 2])
    return gaps, jnp.concatenate([normal, tangent, -tangent])


def _scene(
    position: ArrayLike | None,
    velocity: ArrayLike | None,
    friction: ArrayLike,
    slope: ArrayLike,
    dt: ArrayLike,
) -> tuple[_World, State]:
    where = jnp.asarray(_POSITION if position is None else position, float)
    at_first = _VELOCITY if position is None else jnp.zeros_like(where)
    moving = jnp.asarray(at_first if velocity is None else velocity, float)
    if where.shape[1:] != (3,) or moving.shape != where.shape or not where.size:
        raise ValueError(
            "position and velocity must both have shape (discs, 3), a row of (along, above, angle) "
            f"for each disc, but have shapes {where.shape} and {moving.shape}."
        )
    world = _World(
        parameter("friction", friction, 0, closed=True),
        parameter("slope", slope),
        parameter("dt", dt, 0),
    )
    return world, (where, moving)


def discs(
    position: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    *,
    friction: ArrayLike = 0.3,
    slope: ArrayLike = 0.0,
    dt: ArrayLike = 0.01,
) -> Example:
    """One time step of discs that slide, roll and collide on the ground, as an LCP.

    The discs are uniform, of unit radius and mass, and do not bounce. `position` and `velocity`
    have a row for each: along the ground, above it, and the anticlockwise angle. The ground falls
    to the right by `slope` radians. x holds, in four blocks, each contact's normal impulse, its
    friction impulses in the two directions, and its sliding speed.
    """
    world, state = _scene(position, velocity, friction, slope, dt)
    problem = _pose(world, state)
    return Example(problem, jnp.zeros_like(problem.q), None)


_pose = jax.jit(_World.pose)


def simulate_discs(
    position: ArrayLike | None = None,
    velocity: ArrayLike | None = None,
    *,
    friction: ArrayLike = 0.3,
    slope: ArrayLike = 0.0,
    dt: ArrayLike = 0.01,
    steps: int = 100,
) -> tuple[Float[Array, "steps discs 3"], Float[Array, "steps discs 3"]]:
    """The positions and velocities after each of `steps` time steps of `discs`."""
    world, state = _scene(position, velocity, friction, slope, dt)
    return _simulate(world, state, integer_setting("steps", steps))


@functools.partial(jax.jit, static_argnames="steps")
def _simulate(world: _World, state: State, steps: int) -> State:
    return march(world.pose, world.update, state, steps)
