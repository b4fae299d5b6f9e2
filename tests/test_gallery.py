"""Each gallery problem is what it says, by formulas, closed forms and other methods."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxhcp import gallery, solve

RNG = np.random.default_rng(0)
GRAVITY = 9.81


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual, expected, atol=atol)


def tridiagonal(n, centre):
    return scipy.sparse.diags([-1.0, centre, -1.0], [-1, 0, 1], (n, n)).toarray()


def F(example, x):
    return np.asarray(example.problem.F(x, example.problem.args))


@pytest.mark.parametrize("name", gallery.__all__)
def test_a_second_call_has_the_same_structure_and_follows_the_default_dtype(name):
    first, second = (getattr(gallery, name)() for _ in range(2))
    assert isinstance(first, gallery.Example)
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert {leaf.dtype for leaf in jax.tree.leaves(first)} == {np.dtype("float64")}
    with jax.enable_x64(False):
        single = jax.eval_shape(getattr(gallery, name))
    assert {leaf.dtype for leaf in jax.tree.leaves(single)} == {np.dtype("float32")}


@pytest.mark.parametrize("n", [1, 7])
def test_problems_1_and_2_are_their_formulas(n):
    x = RNG.random(n)
    chain = tridiagonal(n, 2.0) @ x + x**3 / 3
    close(F(gallery.problem1(n), x), chain + 1)
    close(F(gallery.problem1b(n), x), chain + (-1) ** np.arange(1, n + 1))
    close(F(gallery.problem2(n), x), x * x.sum() - n)


@pytest.mark.parametrize("phi", range(4))
@pytest.mark.parametrize("m", [3, 4])
def test_problem_3_is_its_matrices(m, phi):
    problem, _, solution = gallery.problem3(m * m, phi)
    blocks = np.kron(np.eye(m), tridiagonal(m, 4.0))
    A, B = blocks + np.kron(tridiagonal(m, 0.0), np.eye(m)), blocks + 4 * np.eye(m * m)

    def without_q(x, w):
        return A @ x - B @ w + [0, x**2, w**2, x * w][phi]

    planted, (x, w) = np.arange(m * m) % 2, RNG.random((2, m * m))
    close(solution, planted)
    close(problem.H(x, None, w, problem.args), without_q(x, w) - without_q(planted, 1 - planted))


@pytest.mark.parametrize(
    "name", ["problem1", "problem2", "kojima_shindo", "nash_cournot", "billups"]
)
def test_the_known_solution_of_an_ncp(name):
    example = getattr(gallery, name)()
    close(np.minimum(example.solution, F(example, example.solution)), 0)


def test_kojima_shindo_has_a_second_solution():
    close(F(gallery.kojima_shindo(), np.array([6**0.5 / 2, 0, 0, 0.5])), [0, 2 + 6**0.5 / 2, 0, 0])


def test_murty_and_fathi():
    T = np.array([[1, 0, 0], [2, 1, 0], [2, 2, 1]])
    for (problem, _, x), M in ((gallery.murty(3), T), (gallery.fathi(3), T @ T.T)):
        close(problem.M, M)
        close(np.minimum(x, M @ x + problem.q), 0)


def test_the_obstacle_is_its_matrix():
    example, nodes = gallery.obstacle(5), np.arange(1, 6) / 6
    psi = 0.3 - 4 * ((nodes[:, None] - 0.5) ** 2 + (nodes - 0.5) ** 2)
    line = scipy.sparse.coo_array(tridiagonal(5, 2.0))
    laplacian = 36 * scipy.sparse.kronsum(line, line)
    gap = RNG.random((5, 5))
    close(F(example, gap).ravel(), laplacian @ (gap + psi).ravel())
    close(example.start + psi, np.maximum(psi, 0))


@pytest.mark.parametrize(
    ("demand", "toll", "flow", "time"),
    [
        (6, 0, [2, 2, 2], 92),
        (6, 20, [3, 3, 0], 83),
        (2, 0, [0, 0, 2], 52),
        (20, 0, [10, 10, 0], 160),
    ],
)
def test_braess_paradox(demand, toll, flow, time):
    problem, start, known = gallery.braess(demand, toll)
    for x in (solve(problem, start).x, known):
        close(x["flow"], flow)
        close(x["time"], time, atol=1e-5)


APART = [[0, 1, 0], [50, 1, 0]]


def test_skidding_and_spinning_discs_end_up_rolling():
    position, velocity = gallery.simulate_discs(APART, [[3, 0, 0], [0, 0, 3]], friction=0.3)
    close(velocity[9, 0], [3 - 0.3 * GRAVITY * 0.1, 0, -2 * 0.3 * GRAVITY * 0.1])
    close(velocity[-1], [[2, 0, -2], [-1, 0, 1]])
    close(position[:, :, 1], 1)


@pytest.mark.parametrize("friction", [0.0, 0.1, 0.5])
def test_a_disc_on_a_slope_rolls_if_friction_allows(friction):
    _, velocity = gallery.simulate_discs(APART, friction=friction, slope=0.5)
    grip = GRAVITY * min(friction * np.cos(0.5), np.sin(0.5) / 3)
    close(velocity[-1, 0], [GRAVITY * np.sin(0.5) - grip, 0, -2 * grip])


def test_colliding_discs_share_their_momentum():
    position, velocity = gallery.simulate_discs(
        [[0, 1, 0], [3, 1, 0]], [[4, 0, 0], [0, 0, 0]], friction=0
    )
    close(velocity[-1], [[2, 0, 0], [2, 0, 0]])
    close(position[-1, 1, 0] - position[-1, 0, 0], 2)


def test_friction_between_discs_in_flight_stops_their_surfaces_slipping():
    _, velocity = gallery.simulate_discs(
        [[0, 50, 0], [2, 50, 0]], [[2, 0, 3], [0, 0, 0]], friction=1
    )
    # The slip of 3 meets a compliance of 2·(1/mass + 1/inertia) = 6, so the impulse is ½.
    close(velocity[0] + np.array([0, GRAVITY * 0.01, 0]), [[1, -0.5, 2], [1, 0.5, -1]])


def test_the_default_discs_lose_energy_and_never_overlap():
    position, velocity = map(np.asarray, gallery.simulate_discs(steps=300))
    energy = np.sum(velocity**2 @ [0.5, 0.5, 0.25] + GRAVITY * position[..., 1], axis=1)
    assert np.diff(energy).max() < 1e-6 and energy[-1] < energy[0] - 10
    offsets = position[:, [0, 0, 1], :2] - position[:, [1, 2, 2], :2]
    close([np.linalg.norm(offsets, axis=2).min(), position[..., 1].min()], [2, 1])


def binomial_put(spot, strike, rate, volatility, maturity, steps=2000):
    """Cox, Ross and Rubinstein's tree."""
    up, growth = np.exp(volatility * np.sqrt(maturity / steps)), np.exp(rate * maturity / steps)
    chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(held, strike - spot * up ** np.arange(-k, k + 1, 2))
    return value[0]


@pytest.mark.parametrize("terms", [(100, 0.05, 0.2, 1), (40, 0.06, 0.4, 2), (100, 0, 0.3, 0.25)])
def test_the_american_put_agrees_with_a_binomial_tree(terms):
    options = dict(zip(("strike", "rate", "volatility", "maturity"), terms, strict=True))
    spots = options["strike"] * np.array([0.01, 0.7, 0.9, 1, 1.2, 50])
    expected = [binomial_put(spot, *terms) for spot in spots]
    close(gallery.price_american_put(spots, **options), expected, atol=3e-4 * options["strike"])


def test_the_puts_first_step_exercises_only_in_the_money():
    problem, payoff, _ = gallery.american_put()
    value = np.asarray(solve(problem).x)
    close(np.minimum(value - payoff, problem.M(value) - payoff), 0)
    assert value[100] > payoff[100] == 0
    close(value[:90], payoff[:90])


def paths(plans):
    dt, position, velocity, visited = 0.4, np.array([[0, 0], [-2, 0.5]]), 0, []
    for acceleration in np.swapaxes(plans, 0, 1):
        position = position + dt * velocity + dt**2 / 2 * acceleration
        velocity = velocity + dt * acceleration
        visited.append(position)
    return np.swapaxes(visited, 0, 1)


def test_the_unconstrained_trajectory_game_is_two_least_squares_problems():
    plans = solve(*gallery.trajectory_game(separation=0, max_acceleration=100)[:2]).x
    T = 0.4**2 * np.tril(np.subtract.outer(np.arange(10), np.arange(10)) + 0.5)
    gain = np.linalg.solve(T.T @ T + 0.5 * np.eye(10), T.T)
    leader = gain @ np.tile([4, 0], (10, 1))
    close(plans, [leader, gain @ (T @ leader + [2, 0] - [-2, 0.5])], atol=1e-5)


@pytest.mark.parametrize("player", [0, 1])
def test_no_player_of_the_trajectory_game_gains_by_a_nearby_plan(player):
    plans = np.array(solve(*gallery.trajectory_game()[:2]).x)

    def both_paths(own):
        changed = plans.copy()
        changed[player] = own.reshape(10, 2)
        return paths(changed)

    def cost(own):
        leader, follower = both_paths(own)
        miss = follower - leader - [2, 0] if player else leader - [4, 0]
        return np.sum(miss**2) + own @ own / 2

    def clearance(own):
        return np.linalg.norm(np.subtract(*both_paths(own)), axis=1) - 1

    own = plans[player].ravel()
    close([clearance(own).min(), np.abs(own).max()], [0, 2])
    reply = scipy.optimize.minimize(
        cost,
        own + 0.01,
        method="SLSQP",
        bounds=[(-2, 2)] * 20,
        constraints={"type": "ineq", "fun": clearance},
        tol=1e-10,
    )
    close(reply.x, own, atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gallery.problem1(0), "n must be at least 1"),
        (lambda: gallery.problem3(10), "square, such as 9 or 16"),
        (lambda: gallery.problem3(9, 4), "phi must be 0, 1, 2 or 3"),
        (lambda: gallery.discs([0, 1, 0]), r"shape \(discs, 3\)"),
        (lambda: gallery.discs(friction=-1), "friction must lie in"),
        (lambda: gallery.american_put(volatility=0), "volatility must lie in"),
        (lambda: gallery.price_american_put(-1), "spot must"),
        (lambda: gallery.braess(demand=float("nan")), "demand must lie in"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_growth_is_the_planners_best_path():
    periods, alpha, beta, delta = 30, 0.33, 0.96, 0.1
    steady = (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    final_value = (steady**alpha - delta * steady) ** -2

    def regret(investment, shock):
        capital, utility = steady, 0.0
        for t, spent in enumerate(investment):
            utility -= beta**t / (np.exp(shock * 0.9**t) * capital**alpha - spent)
            capital = (1 - delta) * capital + spent
        return -utility - beta ** (periods - 1) * final_value * capital

    def path(shock):
        return solve(*gallery.growth(periods, shock=shock)[:2]).x["investment"]

    least = 0.975 * delta * steady
    best = scipy.optimize.minimize(
        regret,
        np.full(periods, least),
        (-0.02,),
        "SLSQP",
        bounds=[(least, 1)] * periods,
        tol=1e-14,
    )
    found, slope = jax.jvp(path, (-0.02,), (1.0,))
    close(found, best.x, 1e-5)
    assert 0 < np.sum(found < least + 1e-9) < periods
    close(slope, (path(-0.02 + 1e-6) - path(-0.02 - 1e-6)) / 2e-6, 1e-4)


def test_trade_replicates_its_benchmark_and_obeys_walras_law():
    def outcome(tariff, quota=0.85):
        return solve(*gallery.trade(tariff=tariff, quota=quota)[:2])

    free = outcome(0.0, 1.5)
    assert free.steps == 0 and all(np.all(free.x[name] == 1) for name in ("price", "wage"))
    solution = outcome(0.1)
    # No condition asks the numeraire's market to clear. It does only if all the accounts add up.
    close(solution.w["wage"], 0, 1e-5)
    binds = np.asarray(solution.x["premium"]) > 0
    assert binds.any() and not binds.all()
    assert np.all(solution.x["wage"][1:] < 1), "the terms of trade turn against the exporters"
    slope = jax.grad(lambda tariff: outcome(tariff).x["income"][0])(0.1)
    up, down = (outcome(0.1 + change).x["income"][0] for change in (1e-4, -1e-4))
    close(slope, (up - down) / 2e-4, 1e-4)
