"""Training a small network whose last layer is a QP: the wait for the first step, and a later one.

The network proposes a velocity and a rate for each of six round obstacles. The layer gives the
nearest velocity in the unit box that approaches no obstacle faster than its rate allows.
"""

import importlib
import importlib.util
import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp

from .measure import Timing, isolated, time_calls, unless_hung
from .report import duration, publish

STATES, DIMENSIONS, OBSTACLES, WIDTH = 256, 3, 6, 64


def _layer(solver: str):
    """From stacks of wishes, normals and limits to the nearest u with normals @ u ≤ limits."""
    eye = np.eye(DIMENSIONS, dtype=np.float32)

    def ours(wish, normals, limits):
        upper = jnp.pad(limits, (0, DIMENSIONS), constant_values=1)
        lower = np.repeat(np.float32([-np.inf, -1]), [OBSTACLES, DIMENSIONS])
        problem = jaxhcp.QP(eye, -wish, jnp.vstack([normals, eye]), lower, upper)
        return jaxhcp.solve(problem, throw=False).x

    if solver == "jaxhcp":
        return jax.vmap(ours)
    peer = importlib.import_module(f".peers.{solver}_batch", __package__)
    solve = peer.solver(DIMENSIONS, 0, OBSTACLES + 2 * DIMENSIONS)

    def theirs(wishes, normals, limits):
        box = jnp.broadcast_to(np.r_[eye, -eye], (STATES, 2 * DIMENSIONS, DIMENSIONS))
        b = jnp.pad(limits, ((0, 0), (0, 2 * DIMENSIONS)), constant_values=1)
        data = jnp.tile(eye, (STATES, 1, 1)), -wishes, jnp.hstack([normals, box]), b
        return solve(*(v.astype(float) for v in data)).astype(np.float32)

    return theirs


def time_training(solver: str) -> Timing:
    jax.config.update("jax_enable_x64", solver == "moreau")
    rng, layer = np.random.default_rng(0), _layer(solver)
    places, obstacles = (
        np.float32(rng.uniform(-1, 1, (k, DIMENSIONS))) for k in (STATES, OBSTACLES)
    )
    sizes = itertools.pairwise([DIMENSIONS, WIDTH, WIDTH, DIMENSIONS + OBSTACLES])
    weights = [np.float32(rng.normal(size=shape) / shape[0] ** 0.5) for shape in sizes]
    towards = obstacles - places[:, None]

    def loss(weights):
        hidden = jax.nn.relu(jax.nn.relu(places @ weights[0]) @ weights[1])
        wishes, rates = jnp.split(hidden @ weights[2], [DIMENSIONS], axis=1)
        # A place deep inside an obstacle has no safe velocity.
        limits = (4 + jnp.tanh(rates)) * (np.sum(towards**2, axis=2) - 0.4)
        return jnp.mean((layer(wishes, towards, limits) + places / 2) ** 2)

    @jax.jit
    def step(weights):
        return jax.tree.map(lambda v, slope: v - 0.01 * slope, weights, jax.grad(loss)(weights))

    return time_calls(step, jax.device_put(weights), budget=1)._replace(result=None)


def table(write: bool) -> None:
    ours, rows = isolated(time_training, "jaxhcp"), []
    for name in ["jaxhcp", *filter(importlib.util.find_spec, ("moreau", "qpax"))]:
        timing = ours if name == "jaxhcp" else unless_hung(time_training, name)
        if timing is not None:
            cells = duration(timing.compile_seconds), duration(timing.seconds)
            rows.append([name, *cells, f"{timing.seconds / ours.seconds:.1f}×"])
    header = ["Layer", "First step", "Later steps", "Against ours"]
    publish("performance.md", "safety-filter", header, rows, write)
