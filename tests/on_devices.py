"""Checks that need several devices, which JAX sets up only at its start. test_sharding.py runs it.

python tests/on_devices.py CHECK                  on four virtual devices
python tests/on_devices.py CHECK PORT PROCESS     on two processes of two
"""

import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jaxhcp import HCP, LCP, MCP, NCP, Point, Semismooth, SolveError, solve, solve_batch

SIDE = 48
Q = np.sin(np.arange(SIDE**2.0))


def sharded(array, axis_type):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(axis_type,))
    sharding = NamedSharding(mesh, PartitionSpec("rows"))
    return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


def on_host(array):
    return np.asarray(array if array.is_fully_addressable else process_allgather(array, tiled=True))


def stencil(x, xp=jnp):
    padded = xp.pad(x, [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    return 3 * x - padded[:-2] - padded[2:]


def run_sharded(function, argument):
    """The function's result, from a program in which no device holds a whole vector."""
    compiled = jax.jit(function).lower(argument).compile()
    text = compiled.as_text()
    assert "all-gather" not in text
    # The fallback's GMRES stacks 21 vectors.
    shapes = set(re.findall(r"(?:f64|[su]32|pred)\[(?:21,)?([\d,]+)\]", text))
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) < Q.size, shapes
    return compiled(argument)


def grid_and_gradient():
    def total(q):
        x = solve(NCP(lambda x, q: stencil(x) + q, q), jnp.ones_like(q), throw=False).x
        return x.sum(), x

    q = Q.reshape(SIDE, SIDE)
    gradient, x = run_sharded(jax.grad(total, has_aux=True), sharded(q, AxisType.Explicit))
    assert x.sharding.spec[0] == gradient.sharding.spec[0] == "rows"
    x, gradient = on_host(x), on_host(gradient)
    w = stencil(x, np) + q
    assert np.abs(np.minimum(x, w)).max() < 1e-7
    assert np.abs(np.where(x > w, stencil(gradient, np) + 1, gradient)).max() < 1e-5


def free_variables():
    def H(x, y, w, q, xp=jnp):
        field, mean = y
        return stencil(x, xp) + q + field + mean - w, 2 * field - x, mean - x.mean()

    def run(q):
        start = Point(jnp.abs(q), (q, 0.0))
        return solve(HCP(H, q), start, Semismooth(), throw=False)

    solution = jax.tree.map(on_host, run_sharded(run, sharded(Q, AxisType.Auto)))
    x, y, w = solution.x, solution.y, solution.w
    assert max(np.abs(part).max() for part in (*H(x, y, w, Q, np), np.minimum(x, w))) < 1e-7


def pytree_with_bounds():
    def F(x, q, xp=jnp):
        return {"a": stencil(x["a"], xp) + x["b"] + q, "b": 2 * x["b"] - x["a"] - q}

    def run(q):
        problem = MCP(F, 0, {"a": 0.1 * jnp.abs(q), "b": 0.3}, q)
        return solve(problem, {"a": q, "b": q}, Semismooth(), throw=False).x

    x = jax.tree.map(on_host, run_sharded(run, sharded(Q, AxisType.Auto)))
    for name, upper in (("a", 0.1 * np.abs(Q)), ("b", 0.3)):
        assert np.abs(x[name] - np.clip(x[name] - F(x, Q, np)[name], 0, upper)).max() < 1e-7


def diagonal_batch(scale, qs, **options):
    return solve_batch(LCP(scale * np.eye(3), qs), solver=Semismooth(), **options)


def uneven_batch():
    qs = Q[:21].reshape(7, 3).copy()
    qs[5] = np.nan
    solved = np.arange(7) != 5
    expected = np.maximum(-qs[solved], 0) / 2

    def total(scale):
        solutions = diagonal_batch(scale, qs)
        return solutions.x.sum(), solutions

    slope, solutions = jax.jit(jax.grad(total, has_aux=True))(2.0)
    assert len(solutions.x.sharding.device_set) == 4
    np.testing.assert_array_equal(solutions.success, solved)
    np.testing.assert_allclose(np.asarray(solutions.x)[solved], expected, atol=1e-7)
    np.testing.assert_allclose(slope, -expected.sum() / 2, rtol=1e-6)


def batch_on_the_inputs_mesh():
    qs = Q[:24].reshape(8, 3)
    x = diagonal_batch(2.0, sharded(qs, AxisType.Explicit)).x
    assert x.sharding.shard_shape(x.shape) == (2, 3)
    np.testing.assert_allclose(x, np.maximum(-qs, 0) / 2, atol=1e-7)


def batch_raises_afterwards():
    qs = jax.device_put(np.array([[1.0, 1, 1], [1, 1, 1], [1, -1, 1]]), jax.devices()[3])
    with pytest.raises(SolveError) as caught:
        diagonal_batch(-1.0, qs, devices=2, throw=True)
    success = caught.value.solution.success
    assert success.tolist() == [True, True, False]
    assert success.sharding.device_set == set(jax.devices()[:2])


def two_processes():
    assert jax.process_count() == 2
    qs = Q[:21].reshape(7, 3)
    x = diagonal_batch(2.0, qs).x
    assert len(x.sharding.device_set) == 4
    np.testing.assert_allclose(x, np.maximum(-qs, 0) / 2, atol=1e-7)

    def run(q):
        return solve(LCP(stencil, q), solver=Semismooth(), throw=False).x

    x = on_host(run_sharded(run, sharded(Q, AxisType.Explicit)))
    assert np.abs(np.minimum(x, stencil(x, np) + Q)).max() < 1e-7


if __name__ == "__main__":
    check, *cluster = sys.argv[1:]
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_num_cpu_devices", 2 if cluster else 4)
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            initialization_timeout=120,
        )
    globals()[check]()
