"""The default solver ends at minima of an NLP, a QP and each player's cost."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import jaxhcp
from jaxhcp import NLP, QP, Game, Status, solve
from jaxhcp._native.choice import has_kernels
from jaxhcp.linear import GMRES


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual, expected, atol=atol)


TIMES = np.linspace(1, 2, 100)


def bell(x):
    return x[0] * jnp.exp(-(((TIMES - x[1]) / x[2]) ** 2) / 2)


def misfit(x, truth):
    return jnp.sum((bell(x) - bell(truth)) ** 2)


@pytest.mark.parametrize(
    ("height", "start", "dtype", "rtol"),
    [
        (1.2, (1.5, 1.6, 0.2), np.float64, 1e-6),
        (1.2e-8, (1.5e-8, 1.45, 0.12), np.float64, 1e-6),
        (1.2, (1.5, 1.6, 0.2), np.float32, 1e-3),
        (1.2e-8, (1.5e-8, 1.45, 0.12), np.float32, 1e-3),
    ],
)
def test_a_fit_goes_downhill(height, start, dtype, rtol):
    truth = np.array([height, 1.4, 0.11], dtype)
    solution = solve(NLP(misfit, args=truth), np.array(start, dtype))
    np.testing.assert_allclose(np.abs(solution.x), truth, rtol=rtol)
    assert solution.method == "Descent"


def volume(x, room):
    return -jnp.prod(x)


def ellipsoid(x, room):
    return room - x[0] ** 2 - 2 * x[1] ** 2 - 4 * x[2] ** 2


def test_hock_schittkowski_29_and_its_warm_starts():
    problem = NLP(volume, inequality=ellipsoid, args=np.array(48.0))
    cold = solve(problem, np.ones(3))
    close(np.prod(cold.x), 16 * 2**0.5)
    assert solve(problem, cold).steps == 0
    warm = solve(NLP(volume, inequality=ellipsoid, args=np.array(48.48)), cold)
    close(np.prod(warm.x), 16 * 2**0.5 * 1.01**1.5)
    assert warm.steps <= cold.steps / 2


def test_hock_schittkowski_24():
    root = 3**0.5
    problem = NLP(
        lambda x, _: ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / (27 * root),
        inequality=lambda x, _: (x[0] / root - x[1], 6 - x[0] - root * x[1]),
        lower=0,
    )
    close(solve(problem, np.array([1, 0.5])).x, [3, root])


def test_a_minimum_of_infinite_curvature():
    close(solve(NLP(lambda x, _: jnp.abs(x - 5) ** 1.5), 1.0).x, 5, atol=1e-9)


def landscape(x, weights):
    """Each term is stationary at the origin."""
    terms = [x @ x, jnp.sum(x**4), jnp.sum(jnp.cos(x)), x[0] * x[1], x[0] ** 2]
    return weights @ jnp.stack(terms)


INF = np.inf
# The terms' weights, the bounds, and the lowest value.
STATIONARY_STARTS = {
    "two wells": ([-1, 1, 0, 0, 0], -INF, INF, -0.5),
    "cosines": ([0, 0, 1, 0, 0], -INF, INF, -2),
    "a saddle along a diagonal": ([0, 1, 0, 4, 0], -INF, INF, -2),
    "a saddle along an axis": ([1, 1, 0, 0, -3], -INF, INF, -1),
    "weak lower bounds": ([-1, 0, 0, 0, 0], 0, 1, -2),
    "weak upper bounds": ([-1, 0, 0, 0, 0], -2, 0, -8),
    "a minimum": ([1, 0, 0, 1, 0], -INF, INF, 0),
    "a flat minimum": ([0, 1, 0, 0, 0], -INF, INF, 0),
    "a saddle that its bounds make a minimum": ([0, 0, 0, 1, 0], 0, 1, 0),
}


def from_the_origin(weights, lower, upper, **options):
    problem = NLP(landscape, lower=lower, upper=upper, args=weights)
    return solve(problem, np.zeros(2, weights.dtype), **options)


def columns(dtype):
    return [np.array(column, dtype) for column in zip(*STATIONARY_STARTS.values(), strict=True)]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_stationary_start_is_left_unless_it_is_a_minimum(dtype):
    for name, *data, lowest in zip(STATIONARY_STARTS, *columns(dtype), strict=True):
        solution = from_the_origin(*data)
        assert abs(landscape(solution.x, data[0]) - lowest) < 1e-5, name
        assert (solution.steps == 0) == (lowest == 0), name


def test_an_unknown_may_end_at_zero_where_no_row_has_a_constant():
    weights, lower, upper, _ = (column[3] for column in columns(np.float64))
    solution = solve(NLP(landscape, lower=lower, upper=upper, args=weights), np.array([2.0, 1]))
    close(solution.x, [1, 0])
    assert solution.steps < 12


def test_one_program_gives_the_same_minima():
    *data, _ = columns(np.float64)
    together = jax.jit(jax.vmap(from_the_origin))(*data)
    close(together.x, [from_the_origin(*own).x for own in zip(*data, strict=True)])


def test_a_saddle_with_nothing_below_it_to_stop_at_is_a_failure():
    weights, lower, upper = np.array([1.0, 0, 0, 0, -2]), np.float64(-INF), np.float64(INF)
    solution = from_the_origin(weights, lower, upper, throw=False)
    assert solution.status == Status.UNBOUNDED and not solution.success


def test_a_named_method_solves_the_first_order_conditions():
    problem = NLP(landscape, args=np.array([-1.0, 1, 0, 0, 0]))
    close(solve(problem, np.full(2, 0.1), jaxhcp.Semismooth()).x, 0)


@pytest.mark.parametrize("linear", [None, GMRES()])
def test_the_top_of_a_circle_is_left_with_or_without_a_matrix(linear):
    problem = NLP(lambda x, _: x[1], equality=lambda x, _: x @ x - 1)
    top = jaxhcp.Point(np.array([0.0, 1.0]), (0.5, None))
    close(solve(problem, top, jaxhcp.Auto(linear=linear)).x, [0, -1])


def test_a_grid_of_wells():
    depths = np.random.default_rng(0).uniform(0.5, 2, (25, 20))
    problem = NLP(lambda x, depths: jnp.sum(x**4 - 2 * depths * x**2), lower=-9, args=depths)
    close(np.abs(solve(problem, np.zeros_like(depths)).x), depths**0.5)


def test_a_smoothed_solution_is_not_taken_for_a_saddle():
    x = solve(NLP(lambda x, _: -(x**2), lower=-1, upper=1), 0.5, smoothing=0.1).x
    close(2 * x, 0.1 / (1 - x) - 0.1 / (1 + x))


def test_the_derivative_is_that_of_the_minimum():
    def width(depth):
        return jnp.abs(solve(NLP(lambda x, depth: x**4 - 2 * depth * x**2, args=depth), 0.0).x)

    close(jax.grad(width)(4.0), 1 / 4)


def random_nonconvex_qp(rng, n=6, rows=2):
    P = rng.normal(size=(n, n))
    A, limits = (
        np.r_[np.eye(n), rng.normal(size=(rows, n))],
        np.r_[np.ones(n), 0, np.ones(rows - 1)],
    )
    return P + P.T, rng.normal(size=n) * rng.integers(2), A, -limits, limits


def assert_is_minimum(x, y, P, q, A, lower, upper, atol):
    close(P @ x + q + A.T @ y, 0, atol)
    close(A @ x, np.clip(A @ x + y, lower, upper), atol)
    tangents = scipy.linalg.null_space(A[np.minimum(A @ x - lower, upper - A @ x) < atol])
    assert np.linalg.eigvalsh(tangents.T @ P @ tangents).min(initial=0) > -atol


def test_sparse_nonconvex_qps_end_at_minima():
    rng = np.random.default_rng(0)
    for _ in range(20):
        P, q, A, *limits = data = random_nonconvex_qp(rng)
        solution = solve(QP(scipy.sparse.csr_array(P), q, scipy.sparse.csr_array(A), *limits))
        assert_is_minimum(solution.x, solution.y, *data, atol=1e-6)


def test_a_float32_batch_of_convex_and_nonconvex_qps():
    rng = np.random.default_rng(1)
    stacks = [
        np.float32(v) for v in zip(*(random_nonconvex_qp(rng) for _ in range(12)), strict=True)
    ]
    stacks[0][::4] = np.eye(6)
    solutions = jax.vmap(lambda *data: solve(QP(*data)))(*stacks)
    for member in zip(solutions.x, solutions.y, *stacks, strict=True):
        assert_is_minimum(*(np.asarray(v, float) for v in member), atol=2e-3)
    assert set(solutions.method[::4]) <= {
        "start",
        "ActiveSet" if has_kernels() else "InteriorPoint",
    }


def first_player(x, quartic):
    return quartic * x[0] ** 4 - x[0] ** 2 + x[0] * x[1] / 10


def second_player(x, _):
    return (x[1] - 10 * x[0]) ** 2


def test_a_player_leaves_a_maximum_if_there_is_a_better_equilibrium():
    def played(quartic):
        return solve(Game([first_player, second_player], args=np.float64(quartic)), (0.0, 0.0))

    close(np.abs(played(1).x), [0.5, 5])
    close(played(0).x, [0, 0])


def test_only_a_players_own_curvature_counts():
    costs = [lambda x, _: x[0] ** 2 + 9 * x[0] * x[1], lambda x, _: x[1] ** 2 + 9 * x[0] * x[1]]
    assert solve(Game(costs), (0.0, 0.0)).steps == 0
