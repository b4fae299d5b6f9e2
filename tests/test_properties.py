"""Seeded random problems: planted solutions, no solutions, changes of scale, warm starts."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from checks import assert_solves_lcp, planted_lcp, qp_residual

from jaxhcp import HCP, HLCP, LCP, MCP, NCP, NLP, QP, Status, gallery, solve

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


def _random_qp(seed, rank=6):
    """Six unknowns; a repeated equality, a free row, and rows with one and two bounds."""
    rng = np.random.default_rng(seed)
    R, A, x = rng.standard_normal((6, rank)), rng.standard_normal((14, 6)), rng.standard_normal(6)
    A[1], A[8:] = A[0], np.eye(6)
    below = np.r_[0, 0, np.inf, np.inf, 0.1, 0.1, 1, 1, np.full(6, 2)]
    above = np.r_[0, 0, np.inf, 0.1, np.inf, 1, 0.1, 1, np.full(6, 2)]
    return R @ R.T, 3 * rng.standard_normal(6), A, A @ x - below, A @ x + above


@pytest.mark.parametrize("rank", [6, 2, 0])
def test_random_qps(rank):
    for seed in SEEDS:
        data = _random_qp(seed, rank)
        solution = solve(QP(*data))
        assert qp_residual(solution, *data) <= solution.tol + 1e-13 <= 1e-6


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
        P, q, A, lower, upper = _random_qp(seed)
        lower[1] = upper[1] = upper[0] + 1
        solution = solve(QP(P, q, A, lower, upper), throw=False)
        assert (solution.status, solution.steps < 100) == (Status.INFEASIBLE, True)

        P, q, A, lower, upper = _random_qp(seed)
        P[0] = P[:, 0] = A[:, 0] = 0
        solution = solve(QP(P, q, A, -np.abs(lower), np.abs(upper)), throw=False)
        assert (solution.status, solution.steps < 100) == (Status.UNBOUNDED, True)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_scaling_the_data_scales_the_answer(factor, dtype):
    atol = 1e-6 if dtype == np.float64 else 2e-3
    for seed in range(10):
        M, q, x = planted_lcp(seed, N)
        both = solve(LCP(dtype(factor * M), dtype(factor * q)))
        np.testing.assert_allclose(both.x, x, atol=atol)
        only_q = solve(LCP(dtype(M), dtype(factor * q)))
        np.testing.assert_allclose(only_q.x / factor, x, atol=atol)


def _affine(x, args):
    return args[0] @ x + args[1]


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_scaling_a_function_or_a_qp(factor):
    for seed in range(5):
        M, q, x = planted_lcp(seed, N)
        np.testing.assert_allclose(
            solve(NCP(_affine, (factor * M, factor * q)), np.ones(N)).x, x, atol=1e-6
        )
        np.testing.assert_allclose(
            solve(NCP(_affine, (M, factor * q)), np.ones(N)).x / factor, x, atol=1e-6
        )
        P, q, A, lower, upper = _random_qp(seed)
        x = solve(QP(P, q, A, lower, upper)).x
        np.testing.assert_allclose(
            solve(QP(factor * P, factor * q, A, lower, upper)).x, x, atol=1e-5
        )
        larger = solve(QP(P, factor * q, A, factor * lower, factor * upper))
        np.testing.assert_allclose(larger.x / factor, x, atol=1e-5)


def _distance(x, args):
    return args[0] * jnp.sum((x - args[1]) ** 2)


def _inside_ball(x, args):
    return 1 - x @ x


@pytest.mark.parametrize("weight", [1e-9, 1.0, 1e9])
def test_the_weight_of_an_objective_does_not_move_its_minimum(weight):
    problem = NLP(_distance, inequality=_inside_ball, args=(weight, np.array([3.0, 4.0])))
    np.testing.assert_allclose(solve(problem, np.zeros(2)).x, [0.6, 0.8], atol=1e-5)


def test_a_large_row_or_slack_entry_hides_no_small_one():
    M = np.diag(np.r_[1e9, np.ones(N - 1)])
    np.testing.assert_allclose(solve(NCP(_affine, (M, -M.diagonal())), np.zeros(N)).x, 1, rtol=1e-6)
    q = np.r_[1e15, -np.ones(N - 1)]
    np.testing.assert_allclose(solve(LCP(np.eye(N), q)).x, q < 0, atol=1e-7)


def test_a_bad_start_does_not_loosen_the_tolerance():
    problem = gallery.kojima_shindo().problem
    assert solve(problem, np.full(4, 1e6)).tol == solve(problem, np.ones(4)).tol < 1e-7


def test_a_function_that_is_huge_at_the_origin_is_still_solved_accurately():
    centre = jnp.arange(5.0) - 1
    solution = solve(
        NCP(lambda x, _: (x - centre) * jnp.exp(jnp.sum((x - centre) ** 2))), np.ones(5)
    )
    np.testing.assert_allclose(solution.x, np.maximum(centre, 0), atol=1e-5)


def _isoelastic(price, args):
    level, elasticity = args
    return price - level * (price / level) ** -elasticity


def _exponential(x, args):
    level, steepness = args
    return 1 - jnp.exp(4 * steepness * (1 - x / level))


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 2e-7), (np.float32, 3e-4)])
@pytest.mark.parametrize("F", [_isoelastic, _exponential])
def test_a_function_that_is_far_larger_near_the_origin_gets_no_false_success(F, dtype, accuracy):
    for level, power, start in itertools.product([1e-4, 30, 1000], [1.5, 4, 8], [0.7, 2]):
        levels = np.array([level, 2 * level], dtype)
        solution = solve(MCP(F, 1e-4 * levels, np.inf, (levels, dtype(power))), start * levels)
        np.testing.assert_allclose(solution.x, levels, rtol=accuracy)


def _isoelastic_pair(x, y, w, args):
    return _isoelastic(x, args) - w


def _disutility(consumption, args):
    _, aversion = args
    return jnp.sum(jnp.array([1, 2**aversion]) * consumption ** (1 - aversion)) / (aversion - 1)


def _budget(consumption, args):
    return 3 * args[0] - consumption.sum()


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 2e-6), (np.float32, 2e-3)])
def test_a_pole_inflates_neither_w_nor_the_multipliers(dtype, accuracy):
    for level, power in itertools.product([1, 30, 1000], [2, 5]):
        args, start = (dtype(level), dtype(power)), level * np.array([1.4, 1.5], dtype)
        np.testing.assert_allclose(solve(HCP(_isoelastic_pair, args), start).x, level, accuracy)
        saving = solve(NLP(_disutility, inequality=_budget, lower=0, args=args), start)
        np.testing.assert_allclose(saving.x, [level, 2 * level], accuracy)


def _power(x, args):
    centre, exponent = args
    return (x - centre) * jnp.abs(x - centre) ** (exponent - 1)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_multiple_roots_are_reached(dtype):
    for centre, exponent in itertools.product([0, 3], [2, 3, 5]):
        problem = MCP(_power, -np.inf, np.inf, (dtype(centre), dtype(exponent)))
        solution = solve(problem, np.array([5, -2], dtype))
        np.testing.assert_allclose(solution.x, centre, atol=3 * 1e-5 ** (1 / exponent))


def _cruise_control(position, speed, horizon=20, dt=0.1):
    """Steer a point mass to rest at zero, with its acceleration and its speed within ±1."""
    speeds = dt * np.tri(horizon)
    positions = dt * (np.tri(horizon) - np.eye(horizon) / 2) @ speeds
    drift = position + speed * dt * np.arange(1, horizon + 1)
    P = 100 * positions.T @ positions + speeds.T @ speeds + 0.01 * np.eye(horizon)
    q = 100 * positions.T @ drift + speed * speeds.sum(axis=0)
    free = np.repeat([0, speed], horizon)
    data = P, q, np.vstack([np.eye(horizon), speeds]), -1 - free, 1 - free
    return QP(*map(np.float32, data))


def test_a_qp_whose_origin_is_infeasible_by_a_hair_keeps_a_tolerance_in_reach():
    for hair in (0, 5e-12, 1e-7):
        np.testing.assert_allclose(solve(_cruise_control(2.7, -1 - hair)).x, 0, atol=1e-3)


def test_huge_multipliers_tighten_a_qps_tolerance():
    """The convex curve nearest to concave data is the least-squares line."""
    n = 10_000
    t = np.linspace(0, 1, n)
    data = 1 + 0.1 * np.sin(np.pi * t)
    curvature = scipy.sparse.diags([1.0, -2, 1], [0, 1, 2], (n - 2, n))
    solution = solve(QP(scipy.sparse.eye(n), -data, curvature, 0))
    np.testing.assert_allclose(solution.x, np.polyval(np.polyfit(t, data, 1), t), atol=2e-5)


def test_an_infeasible_qp_is_not_blamed_on_rounding():
    for position, speed in itertools.product([-3, 0, 2], [1.2, -1.5, 2]):
        status = solve(_cruise_control(position, speed), throw=False).status
        assert status not in (Status.SUCCESS, Status.PRECISION_LIMIT)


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
    _, _, *constraints = _random_qp(0)
    for cold, warm in [
        _steps_after_a_change(lambda data: LCP(*data), lambda seed: planted_lcp(seed, N)[:2]),
        _steps_after_a_change(lambda data: QP(*data, *constraints), lambda s: _random_qp(s)[:2]),
        _steps_after_a_change(
            lambda tax: NCP(_taxed, (nash.problem, tax)), lambda _: np.full(10, 3.0), nash.start
        ),
    ]:
        assert warm <= cold / 2


def _taxed(x, args):
    market, tax = args
    return market.F(x, market.args) + tax
