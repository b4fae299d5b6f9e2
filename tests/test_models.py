"""NLP and Game, against closed forms."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhcp
from jaxhcp import NLP, Game, Point, solve


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual, expected, atol=atol)


def test_hock_schittkowski_71_with_the_signs_of_its_multipliers():
    problem = NLP(
        lambda x, _: x[0] * x[3] * x[:3].sum() + x[2],
        equality=lambda x, _: x @ x - 40,
        inequality=lambda x, _: jnp.prod(x) - 25,
        lower=1,
        upper=5,
    )
    solution = solve(problem, [1, 5, 5, 1])
    a, b, c, d = x = np.asarray(solution.x)
    close(x, [1, 4.74299963, 3.82114998, 1.37940829])
    equality, inequality = solution.y
    gradient = np.array([d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)])
    close(gradient - equality * 2 * x - inequality * x.prod() / x, solution.w)
    close(solution.w[1:], 0)
    assert solution.w[0] > 1 and solution.y.inequality > 0.5


def distance(x, args):
    return jnp.sum((x["point"] - args["target"]) ** 2) / 2 + (x["level"] - 5) ** 2 / 2


def inside(x, args):
    return {"ball": args["radius"] ** 2 - jnp.sum(x["point"] ** 2), "slack": x["point"] + 100}


def projection(target, radius=1.0, cap=2.0):
    """The nearest point of a ball, beside a level that its upper bound holds back."""
    args = {"target": target, "radius": radius}
    return NLP(distance, inequality=inside, upper={"point": None, "level": cap}, args=args)


START = {"point": np.zeros(2), "level": np.zeros(())}
TARGET = np.array([3.0, 4.0])


def test_pytrees_of_unknowns_bounds_and_multipliers():
    solution = solve(projection(TARGET), START)
    close(solution.x["point"], [0.6, 0.8])
    close([solution.x["level"], solution.w["level"]], [2, -3])
    assert solution.y.equality is None
    close(solution.y.inequality["ball"], 2)
    close(solution.y.inequality["slack"], [0, 0])


def test_a_warm_start_carries_the_multipliers():
    cold = solve(projection(TARGET), START)
    assert solve(projection(TARGET), cold).steps == 0
    warm = solve(projection(TARGET + 0.03), cold)
    close(warm.x["point"], (TARGET + 0.03) / np.linalg.norm(TARGET + 0.03))
    assert warm.steps <= cold.steps / 2


def test_derivatives_of_the_point_and_the_multipliers():
    def outputs(target, radius, cap):
        solution = solve(projection(target, radius, cap), START)
        return solution.x["point"], solution.y.inequality["ball"], solution.x["level"]

    point, multiplier, level = jax.jit(jax.jacrev(outputs, (0, 1, 2)))(TARGET, 1.0, 2.0)
    unit = TARGET / 5
    close(point[0], (np.eye(2) - np.outer(unit, unit)) / 5)
    close(point[1], unit)
    # The multiplier is (‖target‖ / radius − 1) / 2.
    close(multiplier[0], unit / 2)
    close([multiplier[1], level[2]], [-2.5, 1])


def test_a_convex_model_poses_a_monotone_function():
    posed = projection(TARGET)._pose(Point(START))
    rng = np.random.default_rng(0)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(posed.form.function)))(rng.uniform(0, 3, (9, 6)))
    assert np.linalg.eigvalsh(jacobians + jacobians.mT).min() > -1e-12


def test_no_constraints_in_float32():
    problem = NLP(lambda x, centre: (x - centre) ** 2, args=np.float32(3))
    solution = solve(problem, np.zeros(1, np.float32), jaxhcp.Semismooth())
    assert solution.x.dtype == np.float32 and solution.y == (None, None)
    close(solution.x, 3, atol=1e-3)


def first_firm(x, args):
    return x[0] * (args["costs"][0] - (10 - x[0] - x[1]))


def second_firm(x, args):
    return x[1] * (args["costs"][1] - (10 - x[0] - x[1]))


def quota(x, args):
    return args["quota"] - x[0] - x[1]


def duopoly(costs, total, capacity):
    args = {"costs": costs, "quota": total}
    return Game([first_firm, second_firm], None, quota, 0, [capacity, None], args)


# Costs, quota and the first firm's capacity; then the outputs and the quota's price.
MARKETS = [
    ((1.0, 2.0), 20.0, 20.0, (10 / 3, 7 / 3), 0),
    ((1.0, 2.0), 20.0, 2.0, (2, 3), 0),
    ((1.0, 9.0), 20.0, 20.0, (4.5, 0), 0),
    ((1.0, 2.0), 3.0, 20.0, (2, 1), 4),
]


@pytest.mark.parametrize(("costs", "total", "capacity", "outputs", "price"), MARKETS)
def test_cournot_duopoly(costs, total, capacity, outputs, price):
    solution = solve(duopoly(np.array(costs), total, capacity), [1, 1])
    assert isinstance(solution.x, tuple)
    close(solution.x, outputs)
    close(solution.y.inequality, price)


def test_a_batch_of_games():
    costs, total, capacity, outputs, price = map(np.array, zip(*MARKETS, strict=True))
    solutions = jaxhcp.solve_batch(duopoly(costs, total, capacity), (1.0, 1.0), in_axes=(0, None))
    close(np.transpose(solutions.x), outputs)
    close(solutions.y.inequality, price)


def test_players_of_different_shapes_with_a_shared_equality():
    game = Game(
        [lambda x, _: jnp.sum(x[0] ** 2) / 2, lambda x, _: (x[1]["v"] - x[0][0]) ** 2 / 2],
        equality=lambda x, total: x[0].sum() + x[1]["v"] - total,
        args=8.0,
    )
    solution = solve(game, (np.zeros(2), {"v": 0.0}), jaxhcp.NE())
    close([*solution.x[0], solution.x[1]["v"], solution.y.equality], [2, 2, 4, 2])


def test_each_function_is_traced_a_few_times_however_many_players_there_are():
    def traces(players):
        calls = collections.Counter()

        def counted(name, i=0):
            def function(x, _):
                calls[name] += 1
                return jnp.cosh(x[i] + sum(x))

            return function

        costs = [counted(i, i) for i in range(players)]
        kind, aims = (Game, costs) if players > 1 else (NLP, costs[0])
        problem = kind(aims, counted("equality"), counted("inequality"))
        jax.eval_shape(lambda: solve(problem, (1.0,) * players))
        return max(calls.values())

    assert traces(2) == traces(7) <= 8
    assert traces(1) <= 8


def square(x, args):
    return jnp.sum(x**2)


def own_square(x, args):
    return jnp.sum(x[0] ** 2)


ONES = np.ones(3)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: NLP(3.0), TypeError, "objective must be a function"),
        (lambda: NLP(square, inequality=[square]), TypeError, "inequality must be a function"),
        (lambda: solve(NLP(square)), ValueError, "NLP needs a start"),
        (lambda: solve(NLP(lambda x, _: x), ONES), ValueError, r"one number.*shape \(3,\)"),
        (lambda: solve(NLP(lambda x, _: None), ONES), ValueError, "one number.*None"),
        (lambda: solve(NLP(lambda x, _: 1j * x[0]), ONES), TypeError, "complex"),
        (lambda: solve(NLP(square, lambda x, _: None), ONES), ValueError, "equality returned None"),
        (lambda: solve(NLP(square, None, lambda x, _: x >= 1), ONES), TypeError, "booleans"),
        (lambda: solve(NLP(square, lower=[0, 0]), ONES), ValueError, "lower has 2 values"),
        (lambda: solve(NLP(square, square), Point(ONES, ONES)), ValueError, "pair of multipliers"),
        (
            lambda: solve(NLP(square, square), Point(ONES, (ONES, None))),
            ValueError,
            "y.equality 3 values",
        ),
        (lambda: Game(square), TypeError, "for each player"),
        (lambda: Game([]), TypeError, "for each player"),
        (lambda: Game([square, 1]), TypeError, r"costs\[1\] must be a function"),
        (lambda: Game([square] * 2, lower=[0] * 3), ValueError, "lower must.*2 in all"),
        (lambda: solve(Game([own_square] * 2), ONES), ValueError, "start must.*3 entries"),
        (
            lambda: solve(Game([own_square, lambda x, _: x[1]]), (ONES, ONES)),
            ValueError,
            r"costs\[1\] must return one number",
        ),
    ],
)
def test_bad_input_is_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
