"""The CPU kernels: when they are chosen, and that they agree with the JAX path."""

import contextlib
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from checks import planted_lcp, random_qp
from jax.sharding import PartitionSpec

from benchmarks.problem_sets import natural_residual
from jaxhcp import LCP, NCP, QP, Status, solve, solve_batch
from jaxhcp._native import kernels

pytestmark = pytest.mark.usefixtures("with_kernels")

N = 6
LCP_KINDS = ["strict", "degenerate", "rank-deficient", "badly scaled"]


@contextlib.contextmanager
def on_the_jax_path():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXHCP_NATIVE", "0")
        jax.clear_caches()
        yield
    jax.clear_caches()


def stacked(members, dtype=np.float64):
    return [np.array(column, dtype) for column in zip(*members, strict=True)]


def lcps():
    """Monotone ones, with every kind of bound; games; and ones with no solution or bad data."""
    rng, zero, far = np.random.default_rng(0), np.zeros(N), np.full(N, np.inf)
    for seed in range(6):
        M, q, x = planted_lcp(seed, N)
        below, above = rng.choice([0.5, 1, np.inf], (2, N))
        yield M, 3 * q, x - below, x + above
        yield from ((*planted_lcp(seed, N, kind)[:2], zero, far) for kind in LCP_KINDS)
        A, B = rng.uniform(0.1, 1.1, (2, N // 2, N // 2))
        yield np.block([[0 * A, A], [B.T, 0 * A]]), zero - 1, zero, far
    yield -np.eye(N), zero - 1, zero, far
    yield M, np.r_[np.nan, q[1:]], zero, far
    yield M, q, zero + 1, zero


def qps():
    """Definite, semidefinite and linear ones; then nonconvex, infeasible and unbounded ones."""
    for seed in range(6):
        yield from (random_qp(seed, rank) for rank in (6, 2, 0))
        P, q, A, lower, upper = random_qp(seed)
        yield P - 3 * np.eye(N), q, A, lower, upper
        yield P, q, A, *(np.r_[upper[0], upper[0] + 1, v[2:]] for v in (lower, upper))
        P, A = P.copy(), A.copy()
        P[0] = P[:, 0] = A[:, 0] = 0
        yield P, q, A, -np.abs(lower), np.abs(upper)


def with_gradients(kind, data):
    def loss(*data):
        solutions = jax.vmap(lambda *data: solve(kind(*data), throw=False))(*data)
        return jnp.sum(jnp.sin(solutions.x)), solutions

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(*data)


def assert_close(first, second, accuracy):
    """Member by member, against the size of each."""
    for u, v in zip(np.asarray(first), np.asarray(second), strict=True):
        np.testing.assert_allclose(u, v, atol=accuracy * max(1, np.abs(v).max()))


def test_both_paths_agree_on_lcps():
    M, q, lower, upper = data = stacked(lcps())
    gradients, native = with_gradients(LCP, data)
    with on_the_jax_path():
        expected, portable = with_gradients(LCP, data)
    np.testing.assert_array_equal(native.status, portable.status)
    assert list(native.status[-3:]) == [
        Status.INFEASIBLE,
        Status.INVALID_DATA,
        Status.CROSSED_BOUNDS,
    ]
    for k, x in enumerate(np.asarray(native.x[:-3])):
        error = natural_residual(x, M[k] @ x + q[k], lower[k], upper[k])
        assert error <= 1e-8 * np.abs(q[k]).max()
    kinds = np.r_[np.arange(len(q) - 3) % 6, -1, -1, -1]
    is_unique, is_smooth = np.isin(kinds, [0, 1, 2, 4]), np.isin(kinds, [-1, 0, 1, 4])
    assert_close(native.x[is_unique], portable.x[is_unique], 1e-6)
    for found, wanted in zip(gradients, expected, strict=True):
        assert_close(found[is_smooth], wanted[is_smooth], 1e-5)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_both_paths_agree_on_qps(dtype, accuracy):
    P, q, A, lower, upper = data = stacked(qps(), dtype)
    gradients, native = with_gradients(QP, data)
    with on_the_jax_path():
        expected, portable = with_gradients(QP, data)
    np.testing.assert_array_equal(native.status, portable.status)
    assert (
        native.status.tolist() == ([Status.SUCCESS] * 4 + [Status.INFEASIBLE, Status.UNBOUNDED]) * 6
    )
    for k in np.flatnonzero(native.success):
        x, y = (np.asarray(v[k], float) for v in (native.x, native.y))
        assert np.abs(P[k] @ x + q[k] + A[k].T @ y).max() < accuracy / 10
        assert natural_residual(A[k] @ x, -y, lower[k], upper[k]) < accuracy / 10
    # A nonconvex QP has several minima. Every member's repeated equality is a singular derivative.
    kinds = np.arange(len(q)) % 6
    assert_close(native.x[kinds < 3], portable.x[kinds < 3], accuracy)
    for found, wanted in zip(gradients, expected, strict=True):
        assert_close(found[kinds != 3], wanted[kinds != 3], accuracy)


def transport(rng, k):
    """One equality is redundant, and in float32 it conflicts with the others by rounding."""
    marginals, eye = rng.dirichlet(np.full(k, 0.7), 2).ravel(), np.eye(k)
    A = np.r_[np.kron(eye, np.ones(k)), np.kron(np.ones(k), eye), np.eye(k * k)]
    bounds = (np.r_[marginals, np.full(k * k, bound)] for bound in (0, np.inf))
    return np.zeros((k * k, k * k)), rng.random(k * k), A, *bounds


@pytest.mark.parametrize(("k", "count"), [(6, 100), (13, 4)], ids=["active set", "interior"])
def test_redundant_equalities_in_float32(k, count):
    rng = np.random.default_rng(0)
    _, costs, A, lower, _ = data = stacked([transport(rng, k) for _ in range(count)])
    batch = solve_batch(QP(*map(np.float32, data)))
    assert batch.success.all() and np.abs(batch.y).max() < 100
    for c, rows, marginals, x in zip(costs, A[:, : 2 * k], lower[:, : 2 * k], batch.x, strict=True):
        assert abs(c @ x - scipy.optimize.linprog(c, A_eq=rows, b_eq=marginals).fun) < 1e-5


@pytest.mark.parametrize("curvature", [0, 1])
def test_degenerate_float32_qps_from_the_solution_of_another(curvature):
    def planted(rng, n=20, m=40):
        A, x = rng.normal(size=(m, n)), rng.normal(size=n)
        A[20:30], A[30:35] = A[:10], A[:5] + A[5:10]
        below, above = rng.choice([0, 1, np.inf], (2, m))
        y = rng.random(m) * ((above == 0) * 1.0 - (below == 0))
        return curvature * np.eye(n), -curvature * x - y @ A, A, A @ x - below, A @ x + above, x

    rng = np.random.default_rng(0)
    P, q, *constraints, x = stacked([planted(rng) for _ in range(200)], np.float32)
    cold = solve_batch(QP(P, q, *constraints))
    warm = solve_batch(QP(P, q, *constraints), jax.tree.map(lambda v: v[::-1], cold))
    for batch in (cold, warm):
        assert batch.success.all()
        excess = curvature * np.sum(batch.x**2 - x**2, 1) / 2 + np.sum(q * (batch.x - x), 1)
        assert np.abs(excess).max() < 1e-2


def test_singular_float32_lcps_from_the_solution_of_another():
    rng = np.random.default_rng(0)
    R, x = rng.integers(-2, 3, (40, 30, 6)), rng.random((40, 30)) * (np.arange(30) < 20)
    M, lower = R @ R.mT, np.where(np.arange(30) < 10, -np.inf, 0)
    problem = LCP(*map(np.float32, (M, (x == 0) - np.einsum("bij,bj->bi", M, x), lower)))
    warm = solve_batch(problem, np.float32(x[::-1]))
    assert warm.success.all()
    np.testing.assert_allclose(warm.w, x == 0, atol=1e-2)


def _cubic(x, args):
    return args[0] @ x + args[1] + x**3


def test_both_paths_agree_on_ncps():
    def run():
        def loss(q):
            x = solve_batch(NCP(_cubic, (M, q)), np.ones(q.shape), throw=True).x
            return jnp.sum(x**2), x

        return jax.grad(loss, has_aux=True)(q)

    M, q = stacked(planted_lcp(seed, N)[:2] for seed in range(70))
    native = run()
    with on_the_jax_path():
        np.testing.assert_allclose(native, run(), atol=1e-7)


def _boxed(q):
    eye = np.eye(N)
    return solve(QP(eye + 0.1, q, eye, -1, 1), throw=False)


def calls_in(function, *arguments):
    return set(re.findall(r"@jaxhcp_(\w+)", jax.jit(function).lower(*arguments).as_text()))


def test_a_batch_and_its_gradient_are_two_calls_and_no_loop():
    function = jax.grad(lambda qs: jax.vmap(_boxed)(qs).x.sum())
    text = jax.jit(function).lower(np.ones((9, N))).as_text()
    assert re.findall(r"custom_call @(\w+)", text) == ["jaxhcp_affine", "jaxhcp_least_squares"]
    assert "while" not in text


def test_what_keeps_the_jax_path():
    M, q, _ = planted_lcp(0, N)
    assert calls_in(lambda q: solve(LCP(M, q), history=True).x, q) == {"lu", "lu_solve"}
    assert "jaxhcp" not in jax.export.export(jax.jit(lambda q: _boxed(q).x))(
        q
    ).mlir_module().replace("/jaxhcp", "")
    with on_the_jax_path():
        assert calls_in(lambda q: solve(LCP(M, q)).x, q) == set()


def test_a_member_does_not_depend_on_its_neighbours_or_on_threads():
    """A lone member runs on one thread, and a batch of this size on all."""
    for kind, members in ((LCP, lcps), (QP, qps)):
        data = [np.concatenate([v] * 20) for v in stacked(members())]
        order = np.random.default_rng(0).permutation(len(data[0]))
        batch, shuffled = (solve_batch(kind(*(v[k] for v in data))) for k in (slice(None), order))
        alone = jax.lax.map(lambda data, kind=kind: solve(kind(*data), throw=False), data)
        for part in ("x", "steps", "linear_steps", "status"):
            np.testing.assert_array_equal(getattr(batch, part)[order], getattr(shuffled, part))
            np.testing.assert_array_equal(getattr(batch, part), getattr(alone, part))


def test_shared_data_is_not_copied():
    M, q, _ = planted_lcp(0, 128)
    run = jax.jit(jax.vmap(jax.vmap(lambda M, q: solve(LCP(M, q)).x, (None, 0)), (0, None)))
    Ms, qs = np.stack([M, 2 * M]), np.linspace(1, 2, 256)[:, None] * q
    compiled = run.lower(Ms, qs).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 256 * M.nbytes / 4
    x = np.asarray(compiled(Ms, qs))
    assert np.abs(np.minimum(x, x @ Ms.mT + qs)).max() < 1e-9


def test_warm_starts_in_a_scan():
    def step(before, q):
        solution = solve(QP(np.eye(N), q, np.eye(N), -1, 1), before)
        return solution, (solution.x, solution.steps)

    qs = np.linspace(1, 1.1, 5)[:, None] * np.linspace(-3, 3, N)
    _, (x, steps) = jax.lax.scan(step, solve(QP(np.eye(N), qs[0], np.eye(N), -1, 1)), qs)
    np.testing.assert_allclose(x, np.clip(-qs, -1, 1), atol=1e-12)
    assert steps.tolist() == [0, 1, 1, 1, 1]


def test_without_jit_and_under_shard_map():
    qs = np.linspace(-2, 2, 4 * N).reshape(4, N)
    expected = jax.vmap(_boxed)(qs).x
    with jax.disable_jit():
        np.testing.assert_array_equal(_boxed(qs[0]).x, expected[0])
    mesh, split = jax.sharding.Mesh(jax.devices()[:1], ("batch",)), PartitionSpec("batch")
    spread = jax.shard_map(
        lambda qs: jax.vmap(_boxed)(qs).x, mesh=mesh, in_specs=split, out_specs=split
    )
    assert calls_in(spread, qs) == {"affine"}
    np.testing.assert_array_equal(jax.jit(spread)(qs), expected)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_wrong_proposal_is_no_success(monkeypatch, tol):
    def off_by_a_little(*arguments):
        found = honest(*arguments)
        return found._replace(inputs=found.inputs * 1.001, status=0 * found.status)

    honest, (M, q, _) = kernels.solve_affine, planted_lcp(0, N)
    monkeypatch.setattr(kernels, "solve_affine", off_by_a_little)
    jax.clear_caches()
    for problem in (LCP(M, q), QP(*random_qp(0)), LCP(-np.eye(N), -np.ones(N))):
        solution = jax.jit(lambda problem: solve(problem, tol=tol, throw=False))(problem)
        assert solution.status == Status.STALLED and not solution.success
    # A plain call goes on with JAX's methods.
    np.testing.assert_allclose(solve(LCP(M, q), tol=tol).x, planted_lcp(0, N)[2], atol=1e-5)
    jax.clear_caches()


def test_a_wrong_linear_solve_is_no_gradient(monkeypatch):
    def off_by_a_little(*arguments):
        u, size = honest(*arguments)
        return 1.001 * u, size

    honest = kernels.least_squares
    monkeypatch.setattr(kernels, "least_squares", off_by_a_little)
    jax.clear_caches()
    assert np.isnan(jax.grad(lambda q: _boxed(q).x.sum())(np.zeros(N))).all()
    jax.clear_caches()


_WITHOUT = """
import pathlib, warnings, jax, jaxhcp, numpy as np
from jaxhcp._native import library

def refuse(*_):
    raise RuntimeError("handler is too new")

{}
with warnings.catch_warnings(record=True) as said:
    warnings.simplefilter("always")
    for n in (2, 3):
        run = jax.jit(lambda q: jaxhcp.solve_batch(jaxhcp.LCP(np.eye(n), q)).x)
        assert "@jaxhcp" not in run.lower(np.ones((4, n))).as_text()
print(*(warning.message for warning in said), sep="\\n")
"""


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        ("library.Path = lambda _: pathlib.Path('absent')", "were not built"),
        ("jax.ffi.register_ffi_target = refuse", "refused them (handler is too new)"),
    ],
    ids=["missing", "refused"],
)
def test_without_the_library_a_batch_says_so_once(spoil, reason):
    command = [sys.executable, "-c", _WITHOUT.format(spoil)]
    root, environment = Path(__file__).parents[1], os.environ | {"JAXHCP_NATIVE": "1"}
    (line,) = subprocess.check_output(command, cwd=root, env=environment, text=True).splitlines()
    assert reason in line and "compiler" in line
