"""The default tolerance: the same accuracy at any scale, and no success at a wrong point."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from checks import planted_lcp, random_qp

from jaxhcp import HCP, LCP, MCP, NCP, NLP, QP, Point, Status, gallery, solve

N = 12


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
        P, q, A, lower, upper = random_qp(seed)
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


def _spring_on_a_stop(force, displacement, gap, args):
    stiffness, load, clearance = args
    return stiffness * displacement - load + force, gap - (clearance - displacement)


def _spring_in_one_vector(z, args):
    balance, overlap = _spring_on_a_stop(z[1], z[0], 0, args)
    return jnp.stack([balance, -overlap])


@pytest.mark.parametrize(
    ("dtype", "cases", "accuracy"),
    [
        (np.float64, [(1e9, 1e6, 1e-4), (1e6, 1e4, 1e-3)], 1e-4),
        (np.float32, [(1e6, 1e4, 1e-3), (1e4, 1e3, 0.095)], 2e-2),
    ],
)
def test_newtons_do_not_hide_an_error_in_metres(dtype, cases, accuracy):
    for stiffness, load, clearance in cases:
        args, force = np.array([stiffness, load, clearance], dtype), load - stiffness * clearance
        pair = solve(HCP(_spring_on_a_stop, args), Point(dtype(1), dtype(0)))
        box = MCP(_spring_in_one_vector, np.array([-np.inf, 0]), np.inf, args)
        np.testing.assert_allclose([pair.x, solve(box).x[1]], force, rtol=accuracy)


def _unrelated_rows(x, args):
    return jnp.stack([x[0] - args[0], x[1] ** 2 - args[1] ** 2])


@pytest.mark.parametrize(("dtype", "roots"), [(np.float64, (1e6, 1e-3)), (np.float32, (1e3, 1e-2))])
def test_a_large_unknown_does_not_spoil_a_small_one(dtype, roots):
    solution = solve(NCP(_unrelated_rows, np.array(roots, dtype)), np.ones(2, dtype))
    np.testing.assert_allclose(solution.x, roots, rtol=1e-3)


def test_a_tolerance_larger_than_x_does_not_count_x_as_zero():
    solution = solve(NCP(lambda x, _: x**3 - 1e12), np.ones(1, np.float32))
    np.testing.assert_allclose(solution.x, 1e4, rtol=1e-3)


def _heat_exchangers(x, args):
    return jnp.stack(
        [
            1 - 0.0025 * (x[3] + x[5]),
            1 - 0.0025 * (x[4] + x[6] - x[3]),
            1 - 0.01 * (x[7] - x[4]),
            x[0] * x[5] - 833.33252 * x[3] - 100 * x[0] + 83333.333,
            x[1] * x[6] - 1250 * x[4] - x[1] * x[3] + 1250 * x[3],
            x[2] * x[7] - 1250000 - x[2] * x[4] + 2500 * x[4],
        ]
    )


def test_constraints_in_different_units_give_no_false_optimum():
    """Problem 106 of Hock and Schittkowski, which float32 may also fail on."""
    lower, upper = [100, 1000, 1000, *[10] * 5], [10000] * 3 + [1000] * 5
    problem = NLP(lambda x, _: x[:3].sum(), None, _heat_exchangers, lower, upper)
    start = np.array([5000, 5000, 5000, 200, 350, 150, 225, 425], np.float32)
    solution = solve(problem, start, throw=False)
    assert not solution.success or abs(solution.x[:3].sum() - 7049.25) < 10


def test_a_large_budget_does_not_hide_a_wrong_choice():
    shares, prices = np.float32([0.2, 0.3, 0.5]), np.float32([1, 20, 300])

    def cost(x, _):
        return -shares @ jnp.log(x)

    def unspent(x, income):
        return income - prices @ x

    for income in np.float32([1e4, 1e6, 1e8]):
        solution = solve(NLP(cost, None, unspent, 1e-6, args=income), np.ones(3, np.float32))
        np.testing.assert_allclose(solution.x, shares * income / prices, rtol=2e-2)


def test_an_unused_penalty_does_not_hide_a_dear_dispatch():
    rows = np.vstack([np.ones(4), np.eye(4)])
    for costs, cheapest in [([30, 20, 40], [200, 300, 0, 0]), ([50, 45, 25], [0, 200, 300, 0])]:
        data = np.zeros((4, 4)), [*costs, 1e7], rows, [500, 0, 0, 0, 0], [500, *[300] * 3, np.inf]
        np.testing.assert_allclose(solve(QP(*map(np.float32, data))).x, cheapest, atol=1)


def _lengthening(x, args):
    return jnp.hypot(args[0] + x, 1) - args[1]


def test_a_small_row_need_not_beat_the_rounding_inside_its_function():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rest, x = rng.uniform(1, 5, 6), np.r_[3, 10 ** rng.uniform(-5, 0, 5)]
        args = np.float32([rest, np.hypot(rest + x, 1)])
        solution = solve(NCP(_lengthening, args), np.ones(6, np.float32))
        np.testing.assert_allclose(solution.x, x, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_huge_bound_that_stands_for_none(dtype):
    for seed in range(5):
        P, q, A, lower, upper = random_qp(seed, rank=0)
        expected = solve(QP(P, q, A, lower, upper)).x
        data = P, q, A, np.maximum(lower, -1e15), np.minimum(upper, 1e15)
        np.testing.assert_allclose(solve(QP(*map(dtype, data))).x, expected, atol=2e-3)
