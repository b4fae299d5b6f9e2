"""Seeded random problems: planted solutions, no solutions, warm starts."""

import jax
import numpy as np
import pytest
import scipy.sparse
from checks import assert_solves_lcp, planted_lcp, qp_residual, random_qp

from jaxhcp import HLCP, LCP, NCP, QP, Status, gallery, solve

SEEDS = range(20)
KINDS = ["strict", "degenerate", "rank-deficient", "badly scaled"]
N = 12


@pytest.mark.parametrize("n", [N, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_planted_lcps(kind, n):
    for seed in SEEDS:
        M, q, x = planted_lcp(seed, n, kind)
        solution = solve(LCP(M, q))
        assert_solves_lcp(solution, M, q)
        assert solution.tol <= 1e-7 * np.abs(q).max()
        if kind in ("strict", "degenerate"):
            np.testing.assert_allclose(solution.x, x, atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_planted_lcps_in_float32(kind):
    for seed in SEEDS:
        M, q = (v.astype(np.float32) for v in planted_lcp(seed, N, kind)[:2])
        with jax.numpy_dtype_promotion("strict"):
            solution = solve(LCP(M, q))
        assert solution.x.dtype == solution.residual.dtype == np.float32
        assert solution.tol <= 1e-4 * np.abs(q).max()
        assert_solves_lcp(solution, M, q)


def test_planted_lcps_with_every_kind_of_bound():
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        M, x = planted_lcp(seed, N)[0], rng.standard_normal(N)
        below, above = (rng.choice([0, 1, np.inf], N) for _ in range(2))
        w = (below == 0) * rng.uniform(0, 1, N) - (above == 0) * rng.uniform(0, 1, N)
        data = M, w - M @ x, x - below, x + above
        solution = solve(LCP(*data))
        assert_solves_lcp(solution, *data)
        np.testing.assert_allclose(solution.x, x, atol=1e-6)


def test_planted_hlcps():
    for seed in SEEDS:
        M, q, x = planted_lcp(seed, N)
        B = np.random.default_rng(seed).standard_normal((N, N))
        solution = solve(HLCP(B @ M, B, B @ q))
        assert np.abs(B @ (M @ solution.x + q - solution.w)).max() <= solution.tol + 1e-13
        assert min(solution.x.min(), solution.w.min()) >= 0
        np.testing.assert_allclose(solution.x, x, atol=1e-5)


@pytest.mark.parametrize("rank", [6, 2, 0])
def test_random_qps(rank):
    for seed in SEEDS:
        data = random_qp(seed, rank)
        solution = solve(QP(*data))
        assert qp_residual(solution, *data) <= solution.tol + 1e-13 <= 1e-6


def test_a_monotone_lcp_whose_solution_is_far_larger_than_its_data():
    n = 1000
    convection = scipy.sparse.diags([-1.5, 2, -0.5], [-1, 0, 1], (n, n))
    q = -np.sin(np.linspace(0, 7, n))
    solution = solve(LCP(convection, q))
    assert_solves_lcp(solution, convection.toarray(), q)
    assert solution.steps < 60


def test_bimatrix_games():
    zero, q = np.zeros((20, 20)), -np.ones(40)
    for seed in SEEDS:
        A, B = np.random.default_rng(seed).uniform(0.1, 1.1, (2, 20, 20))
        M = np.block([[zero, A], [B.T, zero]])
        assert_solves_lcp(solve(LCP(M, q)), M, q)


def test_lcps_without_a_solution_never_succeed():
    certified = 0
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        M, q, _ = planted_lcp(seed, N)
        # The weights v give vᵀ(Mx + q) = −1 for every x, so some w is always negative.
        v = rng.uniform(0, 1, N)
        across = np.eye(N) - np.outer(v, v) / (v @ v)
        solution = solve(LCP(across @ M @ across, across @ q - v / (v @ v)), throw=False)
        assert not solution.success
        assert np.isfinite(solution.x).all()
        assert solution.x.min() >= 0
        certified += solution.status == Status.INFEASIBLE
    assert certified >= 0.9 * len(SEEDS)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("tol", [None, 1e-4])
def test_rounding_grants_no_success_far_from_the_data(dtype, tol):
    # Each M is singular but for rounding, so a Newton step lands where q is lost beside Mx.
    v = np.array([(i / 7, -j / 9) for i in range(1, 25) for j in range(1, 25)])
    Ms = dtype(v[:, :, None] * v[:, None, :])
    solutions = jax.lax.map(lambda M: solve(LCP(M, -np.ones(2, dtype)), tol=tol, throw=False), Ms)
    assert not solutions.success.any()


def test_solvable_problems_are_not_called_infeasible():
    # Every start that the solver tries is far from the only solution.
    M = np.diag(np.r_[1e-7, np.ones(N - 1)])
    M[1, 0], M[0, 1] = 1, -1
    assert solve(LCP(M, np.r_[-1, np.ones(N - 1)])).x[0] == pytest.approx(1e7)


def test_infeasible_and_unbounded_qps():
    for seed in range(10):
        P, q, A, lower, upper = random_qp(seed)
        lower[1] = upper[1] = upper[0] + 1
        solution = solve(QP(P, q, A, lower, upper), throw=False)
        assert (solution.status, solution.steps < 100) == (Status.INFEASIBLE, True)

        P, q, A, lower, upper = random_qp(seed)
        P[0] = P[:, 0] = A[:, 0] = 0
        solution = solve(QP(P, q, A, -np.abs(lower), np.abs(upper)), throw=False)
        assert (solution.status, solution.steps < 100) == (Status.UNBOUNDED, True)


def _steps_after_a_change(build, data, start=None):
    """Total steps, cold and warm, over problems whose data has moved by 1%."""
    cold = warm = 0
    for seed in range(10):
        before, rng = data(seed), np.random.default_rng(seed)
        after = jax.tree.map(
            lambda v, rng=rng: v * (1 + 0.01 * rng.uniform(-1, 1, v.shape)), before
        )
        cold += solve(build(after), start).steps
        warm += solve(build(after), solve(build(before), start)).steps
    return cold, warm


def test_warm_starts_take_at_most_half_the_steps():
    nash = gallery.nash_cournot()
    _, _, *constraints = random_qp(0)
    for cold, warm in [
        _steps_after_a_change(lambda data: LCP(*data), lambda seed: planted_lcp(seed, N)[:2]),
        _steps_after_a_change(lambda data: QP(*data, *constraints), lambda s: random_qp(s)[:2]),
        _steps_after_a_change(
            lambda tax: NCP(_taxed, (nash.problem, tax)), lambda _: np.full(10, 3.0), nash.start
        ),
    ]:
        assert warm <= cold / 2


def _taxed(x, args):
    market, tax = args
    return market.F(x, market.args) + tax
