"""`solve_batch`: which arrays are stacked, and that its answers are those of single solves."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from jaxhcp import LCP, MCP, NCP, QP, Semismooth, SolveError, Status, solve, solve_batch
from jaxhcp._backend.stacks import merged, with_batch_rule

NEWTON = Semismooth()


def stack(count, n, seed=0):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(count, n, n))
    return roots @ roots.mT / n + 0.5 * np.eye(n), rng.normal(size=(count, n))


def worst_residual(x, Ms, qs, upper=np.inf):
    x = np.asarray(x)
    return np.abs(x - np.clip(x - (Ms @ x[..., None])[..., 0] - qs, 0, upper)).max()


def test_agrees_with_vmap_across_uneven_chunks():
    Ms, qs = stack(67, 4)
    batch = solve_batch(LCP(Ms, qs), solver=NEWTON)
    mapped = jax.vmap(lambda problem: solve(problem, solver=NEWTON))(LCP(Ms, qs))
    assert batch.success.all() and worst_residual(batch.x, Ms, qs) < 1e-7
    np.testing.assert_allclose(batch.x, mapped.x, atol=1e-7)


def test_each_member_has_its_status_and_a_hopeless_one_stops_early():
    Ms, qs = stack(67, 4)
    Ms[3], qs[3], qs[66] = -np.eye(4), -1, np.nan
    batch = solve_batch(LCP(Ms, qs), solver=NEWTON)
    assert np.flatnonzero(~batch.success).tolist() == [3, 66]
    assert batch.status[66] == Status.INVALID_DATA
    assert batch.status[3] != Status.MAX_STEPS and batch.steps[3] < 100
    with pytest.raises(SolveError) as caught:
        solve_batch(LCP(Ms, qs), solver=NEWTON, throw=True)
    assert caught.value.solution.success.sum() == 65


def test_a_matrix_a_bound_and_a_start_are_shared_by_their_shape():
    (M, *_), qs = stack(3, 20)
    upper = np.linspace(0.1, 1, 20)
    batch = solve_batch(LCP(M, qs, upper=upper), np.ones(20), NEWTON)
    assert worst_residual(batch.x, M, qs, upper) < 1e-7


def test_stacked_sparse_values_and_a_bound_for_each_member():
    Ms, qs = stack(3, 4)
    upper = np.array([0.1, 0.2, 0.3])
    batch = solve_batch(LCP(BCOO.fromdense(Ms, n_batch=1), qs, upper=upper), solver=NEWTON)
    assert worst_residual(batch.x, Ms, qs, upper[:, None]) < 1e-7


def test_a_prefix_of_axes_warm_starts_and_no_second_trace():
    traces = []

    def F(x, args):
        traces.append(None)
        return args["M"] @ x + args["q"]

    def run(qs, start, start_axis, tol):
        problem = NCP(F, {"M": M, "q": qs.T})
        axes = eqx.tree_at(lambda p: p.args, problem, {"M": None, "q": 1})
        return solve_batch(problem, start, NEWTON, in_axes=(axes, start_axis), tol=tol)

    (M, *_), qs = stack(5, 3)
    cold = run(qs, np.ones(3), None, 1e-9)
    assert worst_residual(cold.x, M, qs) <= 1e-9
    assert not run(qs, cold, 0, 1e-9).steps.any()
    traces.clear()
    assert worst_residual(run(-qs, cold, 0, 1e-10).x, M, -qs) <= 1e-10
    assert not traces


def test_gradient_skips_failed_members_and_padding():
    def total(scale, qs):
        return solve_batch(LCP(scale * np.eye(2), qs), solver=NEWTON).x.sum()

    qs = -np.arange(1.0, 71).reshape(35, 2)
    qs[4] = np.nan
    for_scale, for_qs = jax.grad(total, (0, 1))(2.0, qs)
    np.testing.assert_allclose(for_scale, np.nansum(qs) / 4, rtol=1e-6)
    np.testing.assert_allclose(for_qs, np.where(np.isnan(qs), 0, -0.5))


@pytest.mark.parametrize(("n", "dtype"), [(4, np.float32), (48, np.float64), (49, np.float64)])
def test_the_default_finishes_the_members_that_its_opening_leaves(n, dtype):
    Ms, qs = (v.astype(dtype) for v in stack(40, n))
    skew = np.triu(np.ones((n, n)), 1) - np.tril(np.ones((n, n)), -1)
    Ms[::7], qs[::7] = 3 * skew + 0.05 * np.eye(n), np.where(np.arange(n) % 2, 1, -1)
    Ms[3], qs[3], qs[39] = -np.eye(n), -1, np.nan
    batch = solve_batch(LCP(Ms, qs))
    solved = np.asarray(batch.success)
    assert np.flatnonzero(~solved).tolist() == [3, 39] and batch.x.dtype == dtype
    assert batch.status[39] == Status.INVALID_DATA
    limit = 1e-7 if dtype == np.float64 else 1e-3
    assert worst_residual(batch.x[solved], Ms[solved], qs[solved]) < limit
    if n == 4:
        mapped = jax.vmap(lambda problem: solve(problem, throw=False))(LCP(Ms, qs))
        np.testing.assert_array_equal(batch.status, mapped.status)
        np.testing.assert_allclose(batch.x[solved], mapped.x[solved], atol=1e-3)


def test_gradient_of_a_batch_large_enough_for_threaded_factorisations():
    Ms, qs = stack(300, 32)

    def total(qs):
        x = solve_batch(LCP(Ms, qs)).x
        return x.sum(), x

    gradient, x = jax.grad(total, has_aux=True)(qs)
    for M, q, own_x, own_gradient in zip(Ms, qs, np.asarray(x), gradient, strict=True):
        free = own_x > M @ own_x + q
        expected = np.zeros(32)
        expected[free] = -np.linalg.solve(M[free][:, free].T, np.ones(free.sum()))
        np.testing.assert_allclose(own_gradient, expected, atol=1e-6)


def qp_stack(count, n, equalities, inequalities):
    P, q = stack(count, n)
    rng = np.random.default_rng(1)
    A = rng.normal(size=(count, equalities + inequalities, n))
    lower = (A @ rng.normal(size=(count, n, 1)))[..., 0]
    upper = lower.copy()
    lower[:, equalities:] = -np.inf
    upper[:, equalities:] += rng.uniform(0.1, 1, (count, inequalities))
    return P, q, A, lower, upper


def kkt_errors(batch, P, q, A, lower, upper):
    x, y = np.asarray(batch.x, float), np.asarray(batch.y, float)
    rows = np.einsum("bij,bj->bi", A, x)
    gradient = np.einsum("bij,bj->bi", P, x) + q + np.einsum("bij,bi->bj", A, y)
    return np.abs(np.hstack([gradient, rows - np.clip(rows + y, lower, upper)])).max(axis=1)


def test_a_large_batch_of_qps_with_awkward_members_under_nested_maps():
    P, q, A, lower, upper = data = [v.astype(np.float32) for v in qp_stack(130, 4, 2, 5)]
    A[1, 1], lower[1, 1], upper[1, 1] = A[1, 0], lower[1, 0], upper[1, 0]  # redundant
    A[2, -1], upper[2, -1] = -A[2, -2], -upper[2, -2] - 1e-2  # infeasible
    A[3, 1] = A[3, 0] + 1e-3 * A[3, 1]  # too nearly parallel for the condensed system
    lower[3], upper[3] = np.where(np.isfinite(lower[3]), 0, -np.inf), 0
    q[129] = np.nan
    nested = jax.tree.map(lambda v: v.reshape(2, 65, *v.shape[1:]), QP(*data))
    batch = jax.vmap(jax.vmap(lambda problem: solve(problem, throw=False)))(nested)
    batch = jax.tree.map(lambda v: v.reshape(130, *v.shape[2:]), batch)
    assert np.flatnonzero(~batch.success).tolist() == [2, 129]
    assert batch.status[129] == Status.INVALID_DATA and np.median(batch.steps) < 10
    assert kkt_errors(batch, *data)[np.asarray(batch.success)].max() < 1e-3


def test_a_large_batch_of_ncps_that_close_over_their_data():
    Ms, qs = stack(128, 3)

    def member(M, q):
        return solve(NCP(lambda x, _: M @ x + q + x**3), jnp.ones(3), NEWTON).x

    x = np.asarray(jax.vmap(member)(Ms, qs))
    assert worst_residual(x, Ms, qs + x**3) < 1e-7


def test_the_accelerators_branches_give_the_same_answers(monkeypatch):
    data = qp_stack(20, 3, 1, 2)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *v, default, **_: default(*v))
    batch = solve_batch(QP(*data))
    assert batch.success.all() and kkt_errors(batch, *data).max() < 1e-7


def test_an_export_for_an_accelerator_solves_all_members_at_once():
    function = jax.jit(lambda M, q: solve_batch(LCP(M, q)).x)
    text = jax.export.export(function, platforms=["cuda"])(*stack(37, 20)).mlir_module()
    assert "xla_cpu_small_call" not in text
    factorised = re.findall(r"custom_call @\w*getrf.*: \(tensor<(\w+)>", text)
    assert set(factorised) == {"37x20x20xf64"}


def test_nested_maps_make_one_stack():
    sizes, (matrices, vectors) = [], stack(3, 7)

    def product(arrays):
        return arrays[0] @ arrays[1] + arrays[2]

    def on_stack(own, shared):
        sizes.append(len(own[1]))
        return jax.vmap(lambda own: product(merged(own, shared)))(own)

    def rule(M, v):
        return with_batch_rule(product, on_stack)([M, v, jnp.ones(7)])

    found = jax.vmap(jax.vmap(rule, (None, 0)), (0, None))(matrices[:2], vectors[:3])
    np.testing.assert_allclose(found, np.einsum("aij,bj->abi", matrices[:2], vectors[:3]) + 1)
    assert sizes[-1] == 6


def test_an_empty_batch():
    batch = solve_batch(QP(np.eye(3), np.zeros((0, 3)), np.ones((2, 3)), np.zeros(2)), None, NEWTON)
    assert (batch.x.shape, batch.y.shape, batch.success.shape) == ((0, 3), (0, 2), (0,))


def shifted(x, q):
    return x + q


STACKED = LCP(*stack(4, 3))


@pytest.mark.parametrize(
    ("problem", "options", "error", "message"),
    [
        (LCP(stack(4, 3)[0], np.ones((5, 3))), {}, ValueError, "problem.M.* 4, but problem.q.* 5"),
        (NCP(shifted, np.ones((4, 3))), {"start": jnp.ones(3)}, ValueError, "shares the start"),
        (LCP(np.eye(3), np.ones(3)), {}, ValueError, "Nothing is stacked"),
        (LCP(*stack(3, 3), upper=np.ones(3)), {}, ValueError, "could be one for each member"),
        (MCP(shifted, 0, 1, np.ones((4, 3))), {}, ValueError, "needs a start"),
        (STACKED, {"in_axes": (0,)}, ValueError, "must be a pair"),
        (STACKED, {"in_axes": (5, 0)}, ValueError, "axis 5 of problem.M"),
        (STACKED, {"in_axes": ({"q": 0}, 0)}, ValueError, "must be a prefix"),
        (STACKED, {"in_axes": ("0", 0)}, TypeError, "integers or None"),
        (STACKED, {"devices": 10_000}, ValueError, "JAX has only"),
        (STACKED, {"devices": []}, ValueError, "list of different devices"),
        (STACKED, {"tolerance": 1e-3}, TypeError, "tolerance is not an option"),
    ],
)
def test_mistakes_are_named(problem, options, error, message):
    with pytest.raises(error, match=message):
        solve_batch(problem, **options)


def _aligned_like(array):
    """JAX reads such an array in place."""
    room = np.empty(array.size + 8)
    return room[-room.ctypes.data % 64 // 8 :][: array.size].reshape(array.shape)


def test_an_array_may_be_refilled_once_a_call_has_returned():
    (M, *_), qs = stack(2000, 30)
    reused, calls = _aligned_like(qs), []
    for sign in (1, -1, 1, -1):
        reused[:] = sign * qs
        calls.append((sign, solve_batch(LCP(M, reused))))
    for sign, batch in calls:
        assert worst_residual(batch.x, M, sign * qs) < 1e-7


def test_an_array_may_be_refilled_before_a_pullback():
    M = _aligned_like(np.eye(32))
    M[:] = 2 * np.eye(32)
    _, pull_back = jax.vjp(lambda q: solve_batch(LCP(M, q)).x, -np.ones((3, 32)))
    M *= 5
    np.testing.assert_allclose(pull_back(np.ones((3, 32)))[0], -0.5)


def test_a_large_batch_with_a_product_of_booleans():
    links, rng = np.eye(4, k=1, dtype=bool), np.random.default_rng(0)
    q, is_open = rng.normal(size=(128, 4)), rng.random((128, 4)) < 0.5
    problem = NCP(lambda x, args: x - args[0] * (1 + links @ args[1]), (q, is_open))
    x = solve_batch(problem, np.ones(4), NEWTON, in_axes=(0, None)).x
    np.testing.assert_allclose(x, np.maximum(q * (1 + is_open @ links.T), 0), atol=1e-7)
