"""Sparse factorisations, on the host and in the program, and the callback to the host."""

import functools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax import lax

import jaxhcp
from jaxhcp._backend.host import on_host
from jaxhcp._sparsity import banded, host_lu, superlu


def scaled(a, x):
    """The two sides differ, to show which one ran."""
    return on_host(lambda a, x: {"y": a * x}, {"y": x}, a, x, otherwise=lambda a, x: {"y": -a * x})


def test_host_is_called_for_each_member_of_nested_batches():
    a, x = np.arange(2.0), np.arange(12.0).reshape(4, 3)
    nested = jax.vmap(jax.vmap(scaled, (0, None)), (None, 1))
    for call in (nested, jax.jit(nested)):
        np.testing.assert_array_equal(call(a, x)["y"], a[:, None] * x.T[:, None])


def test_host_is_called_inside_control_flow_and_a_linear_solve():
    def solve(_, b):
        return lax.while_loop(lambda x: (x == b).all(), lambda x: scaled(2.0, x)["y"], b)

    def total(b):
        return lax.custom_linear_solve(lambda x: x / 2, b, solve, symmetric=True).sum()

    np.testing.assert_array_equal(jax.jit(jax.grad(jax.checkpoint(total)))(jnp.ones(2)), [2, 2])


def test_an_export_takes_the_other_way():
    a, x = np.arange(2.0), np.ones((2, 3))
    exported = jax.export.export(jax.jit(jax.vmap(scaled)), platforms=["cpu", "cuda", "tpu"])(a, x)
    np.testing.assert_array_equal(exported.call(a, x)["y"], -a[:, None] * x)


def test_the_other_way_is_not_traced_for_a_cpu():
    call = jax.jit(lambda x: on_host(np.negative, x, x, otherwise=pytest.fail))
    assert call(1.0) == -1


def laplacian(m):
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
    return scipy.sparse.kronsum(line, line).toarray()


def saddle(rng, n=60, m=40):
    """An interior-point system with free, nearly active and trivial columns, and its weights."""
    A = scipy.sparse.random_array((m, n), density=0.1, rng=rng).toarray() + np.eye(m, n)
    J = np.block([[np.diag(rng.uniform(size=n) * (np.arange(n) > 5)), -A.T], [A, np.zeros((m, m))]])
    b = np.r_[np.ones(n + m // 2), 10 ** rng.uniform(-12, 0, m // 2 - 3), 0, 0, 0]
    return J * b + np.diag(1 - b), np.where(np.arange(n + m) < n, b, -b)


def coordinates(matrix):
    """Each entry in two halves, and padding."""
    rows, columns = np.nonzero(matrix)
    parts = rows.astype(np.int32), columns.astype(np.int32), matrix[rows, columns] / 2
    return [np.r_[part, part, np.zeros(3, part.dtype)] for part in parts]


def matrices():
    rng = np.random.default_rng(0)
    matrix, weights = saddle(rng)
    yield pytest.param(laplacian(9) + np.eye(81, k=2), None, id="stencil")
    yield pytest.param(rng.permutation(laplacian(9)), None, id="rows unpaired")
    yield pytest.param(np.roll(np.eye(30), 1, 0), None, id="cyclic shift")
    yield pytest.param(np.eye(40, k=1) - np.eye(40, k=-1), None, id="zero diagonal")
    yield pytest.param(np.array([[3.0]]), None, id="one unknown")
    yield pytest.param(matrix, None, id="saddle")
    yield pytest.param(matrix, weights, id="saddle with weights")
    yield pytest.param(matrix, rng.normal(size=100), id="wrong weights")


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("matrix", "weights"), list(matrices()))
def test_host_solves(matrix, weights, transposed):
    rhs = np.random.default_rng(1).normal(size=len(matrix))
    u = host_lu.solve(*coordinates(matrix), rhs, 0.0, transposed=transposed, weights=weights)
    np.testing.assert_allclose((matrix.T if transposed else matrix) @ u, rhs, atol=1e-10)


@pytest.fixture
def factorisations(monkeypatch):
    """The thread of each call of SuperLU."""
    threads, splu = [], superlu.splu

    def counted(*arguments, **options):
        threads.append(threading.current_thread())
        return splu(*arguments, **options)

    monkeypatch.setattr(superlu, "splu", counted)
    monkeypatch.setattr(host_lu, "_idle", [])
    return threads


@pytest.mark.parametrize("transposed", [False, True])
def test_symmetric_systems_need_no_lu(factorisations, transposed):
    matrix, weights = saddle(np.random.default_rng(2))
    host_lu.solve(*coordinates(matrix), np.ones(100), 1e-9, transposed=transposed, weights=weights)
    assert not factorisations


def test_a_linear_programs_late_steps_need_no_lu(factorisations):
    rng, (m, n) = np.random.default_rng(0), (30, 60)
    A = (rng.uniform(size=(m, n)) < 0.1) + np.eye(m, n)
    for seed in range(5):
        curvature = 10.0 ** np.random.default_rng(seed).choice([-16, 0], n)
        matrix = np.block([[np.diag(curvature), A.T], [A, -1e-16 * np.eye(m)]])
        rhs = matrix @ rng.normal(size=m + n)
        u = host_lu.solve(*coordinates(matrix), rhs, 1e-6, transposed=False, weights=np.ones(m + n))
        assert np.linalg.norm(matrix @ u - rhs) <= 1e-6
    assert not factorisations


def test_a_singular_system_that_is_nearly_consistent_keeps_its_solution():
    u = host_lu.solve(*coordinates(np.ones((2, 2))), np.array([1, 1 + 1e-9]), 0.0, transposed=False)
    np.testing.assert_allclose(u.sum(), 1, rtol=1e-6)


def test_equal_values_reuse_their_factors(factorisations):
    rows, columns, values = coordinates(laplacian(5))
    for factor, transposed, count in [(1, False, 1), (1, True, 1), (2, False, 2)]:
        host_lu.solve(rows, columns, factor * values, np.ones(25), 0.0, transposed=transposed)
        assert len(factorisations) == count


def test_threads_end_with_their_patterns(factorisations):
    for m in range(2, 12):
        host_lu.solve(*coordinates(laplacian(m)), np.ones(m * m), 0.0, transposed=False)
    assert [thread.is_alive() for thread in factorisations] == [False] * 6 + [True] * 4


@pytest.mark.parametrize("weights", [None, np.ones(2)])
@pytest.mark.parametrize("matrix", [[[1, 1], [1, 1]], [[1, 0], [0, 0]], [[1, 0], [0, np.inf]]])
@pytest.mark.parametrize("dtype", [np.float32, float])
def test_no_solution_gives_nan(matrix, weights, dtype):
    solve = functools.partial(host_lu.solve, *coordinates(np.array(matrix, dtype)), weights=weights)
    assert np.isnan(solve(np.array([1, 2], dtype), 1e-8, transposed=False)).all()
    assert not solve(np.array([1, 2], dtype), np.inf, transposed=False).any()


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 1.0), (float, 1e-200), (float, 1e200)])
def test_host_keeps_the_type_and_any_scale(dtype, size):
    rows, columns, values = coordinates(laplacian(4))
    u = host_lu.solve(
        rows, columns, values.astype(dtype), np.full(16, size, dtype), 0, transposed=False
    )
    assert u.dtype == dtype
    np.testing.assert_allclose(laplacian(4) @ u, size, rtol=1e-6)


def test_threads_do_not_disturb_each_other():
    rows, columns, values = coordinates(laplacian(12))

    def solve(k):
        return k * host_lu.solve(rows, columns, k * values, np.ones(144), 0.0, transposed=False)

    with ThreadPoolExecutor(6) as pool:
        solutions = np.array(list(pool.map(solve, 1 + np.arange(120) % 7)))
    np.testing.assert_allclose(solutions @ laplacian(12), 1)


ON_TWO_DEVICES = """
import functools, resource, jax, numpy as np, scipy.sparse
jax.config.update("jax_num_cpu_devices", 2)
import jaxhcp
from jaxhcp._backend.host import on_host
from jaxhcp._sparsity import host_lu

line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(60, 60))
A = scipy.sparse.kronsum(line, line).tocoo()
solve = functools.partial(host_lu.solve, transposed=False)

def member(b):
    trip = lambda k, _: on_host(solve, b, A.row, A.col, A.data * (10 - k), b, 0.0)
    return jax.lax.fori_loop(0, 10, trip, b)

with jax.enable_x64(True):
    mesh, split = jax.sharding.Mesh(jax.devices(), ("batch",)), jax.P("batch")
    both = jax.jit(jax.shard_map(jax.vmap(member), mesh=mesh, in_specs=split, out_specs=split))
    peaks = []
    for _ in range(5):
        assert abs(np.asarray(both(np.ones((2, 3600)))) @ A - 1).max() < 1e-9
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
assert peaks[-1] < 1.1 * peaks[1], peaks
"""


def test_two_devices_neither_deadlock_nor_leak():
    command = [sys.executable, "-c", ON_TWO_DEVICES]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")


def shuffled_band(rng, n, below, above):
    """Its diagonal is zero, so it needs pivoting."""
    matrix = np.triu(np.tril(rng.uniform(0.5, 1, (n, n)), above), -below) * (1 - np.eye(n))
    order = rng.permutation(n)
    return (matrix + 4 * np.eye(n, k=1) - 4 * np.eye(n, k=-1))[order][:, order]


def bands():
    rng = np.random.default_rng(0)
    # Without its border this matrix is singular, so the border must give a pivot.
    bordered = np.diag(np.r_[np.full(100, 3.0), 0, np.full(99, 3)]) + np.eye(200, k=1) * 0.5
    bordered[100] = 0
    bordered[[7, 30]], bordered[:, [7, 30]] = rng.normal(size=(2, 200)), rng.normal(size=(200, 2))
    yield pytest.param(np.array([[2.0]]), 0, id="one unknown")
    yield pytest.param(shuffled_band(rng, 150, 2, 4), 6, id="shuffled")
    yield pytest.param(scipy.linalg.block_diag(laplacian(10), 1, laplacian(3)), 20, id="in parts")
    yield pytest.param(bordered, 10, id="bordered")


@jax.jit
def both_ways(band, values, rhs):
    factors = banded.factor(band, values)
    return [banded.solve(band, factors, rhs, transposed) for transposed in (False, True)]


@pytest.mark.parametrize(("matrix", "width"), list(bands()))
def test_band_solves(matrix, width):
    rows, columns, values = coordinates(matrix)
    band, rhs = banded.band_of(rows, columns, len(matrix)), np.cos(np.arange(len(matrix)))
    assert band.below + band.above <= 2 * width
    u, v = both_ways(band, values, rhs)
    np.testing.assert_allclose([matrix @ u, v @ matrix], [rhs, rhs], atol=1e-10)


def test_a_wide_matrix_has_no_band():
    rows, columns = np.random.default_rng(0).integers(5000, size=(2, 20_000))
    assert banded.band_of(rows, columns, 5000) is None


@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_batches_of_bands_in_float32(platform, monkeypatch):
    monkeypatch.setattr(lax, "platform_dependent", lambda *args, **ways: ways[platform](*args))
    matrix = shuffled_band(np.random.default_rng(0), 40, 2, 1)
    rows, columns, values = coordinates(matrix.astype(np.float32))
    band, factors = banded.band_of(rows, columns, 40), np.float32([[1, 2], [3, 0]])

    def solve(factor):
        return banded.solve(band, banded.factor(band, factor * values), jnp.full(40, factor), False)

    *regular, singular = np.asarray(jax.jit(jax.vmap(jax.vmap(solve)))(factors)).reshape(4, 40)
    assert singular.dtype == np.float32
    np.testing.assert_allclose(regular @ matrix.T, 1, atol=1e-4)
    assert not np.isfinite(singular).all()


def test_a_band_exports_for_accelerators_and_shards():
    rows, columns, values = coordinates(laplacian(4).astype(np.float32))
    band, mesh = banded.band_of(rows, columns, 16), jax.sharding.Mesh(jax.devices()[:1], ("batch",))
    batch = jax.vmap(lambda values: both_ways(band, values, np.ones(16, np.float32)))
    sharded = jax.shard_map(batch, mesh=mesh, in_specs=jax.P("batch"), out_specs=jax.P("batch"))
    exported = jax.export.export(jax.jit(sharded), platforms=["cuda", "tpu"])(
        np.stack([values] * 2)
    )
    assert "callback" not in exported.mlir_module()
    assert "lapack" not in exported.mlir_module()


@pytest.mark.parametrize("pivots", [False, True])
def test_superlu_never_sees_a_structurally_singular_matrix(monkeypatch, pivots):
    """On some of those it crashes the process."""
    seen, factorise = [], superlu.splu
    monkeypatch.setattr(
        superlu, "splu", lambda m, **options: seen.append(m) or factorise(m, **options)
    )
    crowded = [[1.0, 1, 1], [1, 0, 0], [1, 0, 0]]  # two rows share one column
    for array in (crowded, np.transpose(crowded), np.diag([1.0, 0, 1])):
        assert superlu.Factoriser().factor(scipy.sparse.csc_array(array), pivots) is None
    assert superlu.Factoriser().factor(scipy.sparse.csc_array(np.eye(3)[::-1]), True) == 0
    assert len(seen) == 1


def test_a_sparse_qp_needs_no_qdldl(monkeypatch):
    monkeypatch.setattr(host_lu, "qdldl", None)
    q, eye = np.linspace(-2, 2, 333), scipy.sparse.eye_array(333)
    x = jaxhcp.solve(jaxhcp.QP(eye, q, eye, -1, 1)).x
    np.testing.assert_allclose(x, np.clip(-q, -1, 1), atol=1e-6)
