"""What the paper's theorems promise, recomputed in NumPy from the iterates alone."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest

from jaxhcp import CNIDP, HCP, NCP, NE, NIDP, PGIN, Point, Status, solve
from jaxhcp.linear import CGS

N = 6
DECREASE, BETA, TAU = 1e-4, 0.5, 0.9995
# With the paper's thresholds, a direction is projected only when −p leaves Ω almost at once.
C_BIG, C_SMALL = 30, 0.1
EAGER = {"c_big": C_BIG, "c_small": C_SMALL}


def H(x, y, w, args):
    A, B, q = args
    return A @ x - B @ w + x**3 / 3 + q


def G(z, args):
    x, w = np.split(z, 2)
    return np.concatenate([H(x, None, w, args), x * w])


def G_prime(z, args):
    (x, w), (A, B, _) = np.split(z, 2), args
    return np.block([[A + np.diag(x**2), -B], [np.diag(w), np.diag(x)]])


def merit(z, args):
    return np.linalg.norm(G(z, args))


def planted(seed, monotone=True):
    """A problem, a start, and a strictly complementary solution."""
    rng = np.random.default_rng(seed)
    R = rng.standard_normal((N, N))
    A = R @ R.T / N + (R - R.T) / 2 + np.eye(N) if monotone else 2 * R
    B = np.diag(rng.uniform(0.5, 2, N))
    is_positive = rng.random(N) < 0.5
    x, w = rng.uniform(1, 2, (2, N)) * [is_positive, ~is_positive]
    args = A, B, -H(x, None, w, (A, B, 0))
    return args, 10 ** rng.uniform(-1, 1, 2 * N), np.concatenate([x, w])


def run(args, z, solver, tol=1e-6):
    x, w = np.split(z, 2)
    options = {"criterion": "product", "history": True, "throw": False, "max_steps": 60}
    return solve(HCP(H, args), Point(x, w=w), solver, tol=tol, **options)


def iterates(args, z, solver, tol=1e-6):
    """z₀, z₁, …, by stopping at each residual in turn, and the history as NumPy arrays."""
    solution = run(args, z, solver, tol)
    history = {name: np.asarray(column) for name, column in vars(solution.history).items()}
    taken = np.count_nonzero(history["alpha"] > 0)
    stops = [run(args, z, solver, residual) for residual in history["residual"][:taken]]
    assert [int(stop.steps) for stop in stops] == list(range(1, taken + 1))
    return [z, *(np.concatenate([stop.x, stop.w]) for stop in stops)], history


def steps_of(solver, seeds):
    """Each step on monotone and other problems: its data, both ends and its history."""
    for seed in seeds:
        args, start, _ = planted(seed, monotone=seed % 2)
        points, history = iterates(args, start, solver)
        for k, (z, following) in enumerate(itertools.pairwise(points)):
            yield args, z, following, {name: column[k] for name, column in history.items()}


@pytest.fixture(scope="module")
def nidp_steps():
    return list(steps_of(NIDP(**EAGER), range(60)))


def test_iterates_stay_in_omega_and_every_step_decreases_enough(nidp_steps):
    for args, z, following, step in nidp_steps:
        assert following.min() >= 0
        assert merit(following, args) <= (1 - DECREASE * step["alpha"]) * merit(z, args)
        assert step["merit"] == pytest.approx(merit(following, args), rel=1e-6, abs=1e-13)


def test_newton_directions_meet_conditions_7_and_8(nidp_steps):
    loosest = 0
    for args, z, following, step in nidp_steps:
        if step["projected"]:
            continue
        d, theta = (following - z) / step["alpha"], step["theta"]
        error = G(z, args) + G_prime(z, args) @ d
        assert np.linalg.norm(error) <= theta * merit(z, args) + 1e-9
        assert np.all(np.abs(error[N:]) <= theta * z[:N] * z[N:] + 1e-20)
        assert np.linalg.norm(d) <= C_BIG
        assert C_SMALL < step["alpha_max"] == pytest.approx(TAU * step["alpha_break"])
        loosest = max(loosest, np.linalg.norm(error) / (theta * merit(z, args)))
    assert loosest > 0.5, "the linear solves should be as inexact as θ allows"


def test_both_projected_branches_are_taken(nidp_steps):
    branches = {(bool(step["projected"]), bool(step["reflected"])) for *_, step in nidp_steps}
    assert branches == {(False, False), (True, False), (True, True)}


def papers_exact_step(z, args):
    """Steps 2 to 6 on the full system of order 2n, and which of them gave the point."""
    d = np.linalg.solve(G_prime(z, args), -G(z, args))
    alpha = TAU * min([1, *(-z[d < 0] / d[d < 0])])
    directions = {"newton": d}
    if np.linalg.norm(d) > C_BIG or alpha <= C_SMALL:
        p = np.maximum(z + d, 0) - z
        alpha, directions = TAU, {"projected": p, "reflected": -p}
    while alpha >= DECREASE:
        for branch, p in directions.items():
            trial = z + alpha * p
            if trial.min() >= 0 and merit(trial, args) <= (1 - DECREASE * alpha) * merit(z, args):
                return trial, branch
        alpha *= BETA
    return z, "failed"


def test_exact_steps_are_the_papers_pseudocode():
    branches = set()
    for args, z, following, step in steps_of(NE(**EAGER), range(60)):
        # Nearer the boundary, the reference's own rounding decides the sign of a direction.
        if z.min() > 1e-8:
            expected, branch = papers_exact_step(z, args)
            np.testing.assert_allclose(following, expected, rtol=1e-6, atol=1e-8)
            assert step["projected"] == (branch != "newton")
            assert step["reflected"] == (branch == "reflected")
            branches.add(branch)
    assert branches == {"newton", "projected", "reflected"}


def errors(solver, seed):
    args, _, solution = planted(seed)
    points, _ = iterates(args, solution + 0.3, solver, tol=1e-11)
    distances = np.linalg.norm(np.array(points) - solution, axis=1)
    assert distances[-1] < 1e-10
    return distances[distances > 1e-13]


SUPERLINEAR = NIDP(theta=lambda k: 1 / (k + 1) ** 2, tau=lambda k: 1 - 1 / (k + 1) ** 2)
QUADRATIC = NIDP(
    theta=lambda k, norm: jnp.minimum(norm, 0.5), tau=lambda k, norm: jnp.maximum(1 - norm, 0.5)
)


@pytest.mark.parametrize("seed", range(5))
def test_a_constant_tau_converges_only_linearly(seed):
    distances = errors(NIDP(tau=0.8), seed)
    assert 0.1 < distances[-1] / distances[-2] < 0.5


@pytest.mark.parametrize("seed", range(5))
def test_convergence_is_superlinear_when_theta_and_tau_have_limits_0_and_1(seed):
    distances = errors(SUPERLINEAR, seed)
    ratios = distances[1:] / distances[:-1]
    assert np.all(ratios <= 5 / np.arange(2, len(ratios) + 2) ** 2)
    assert ratios[-1] < 0.05


@pytest.mark.parametrize("seed", range(5))
def test_convergence_is_quadratic_when_they_follow_the_residual(seed):
    distances = errors(QUADRATIC, seed)
    assert np.all(distances[1:] <= 20 * distances[:-1] ** 2)
    assert distances[-1] / distances[-2] < 2e-3


@pytest.mark.parametrize("solver", [NIDP(), NE(), PGIN(), CNIDP()], ids=lambda solver: solver.name)
def test_each_method_solves_monotone_problems_and_claims_no_other(solver):
    for seed, monotone in itertools.product(range(20), (True, False)):
        args, start, expected = planted(seed, monotone)
        solution = run(args, expected + 1 if monotone else start, solver)
        z = np.concatenate([solution.x, solution.w])
        assert z.min() >= 0
        assert solution.success == (merit(z, args) <= 1e-6)
        if monotone:
            np.testing.assert_allclose(z, expected, atol=1e-5)


def test_pgin_falls_back_on_the_projected_gradient():
    projected = [step for step in steps_of(PGIN(), range(0, 20, 2)) if step[-1]["projected"]]
    assert projected
    for args, z, following, step in projected:
        gradient, p = G_prime(z, args).T @ G(z, args), (following - z) / step["alpha"]
        unclipped = z + p > 1e-9
        eta = -(p @ (gradient * unclipped)) / np.sum(gradient[unclipped] ** 2)
        assert eta > 0
        np.testing.assert_allclose(z + p, np.maximum(z - eta * gradient, 0), atol=1e-8)


def test_cnidp_raises_the_residual_only_by_a_summable_allowance():
    rises = 0
    for seed in range(20):
        args, start, _ = planted(seed, monotone=False)
        solution = run(args, start, CNIDP())
        merits = np.array([merit(start, args), *np.asarray(solution.history.merit)])
        ratios = (merits[1:] / merits[:-1])[: int(solution.steps)]
        assert np.all(ratios <= 1 + 1 / np.arange(2, len(ratios) + 2) ** 2)
        rises += np.count_nonzero(ratios > 1)
    assert rises


@pytest.mark.parametrize(
    ("solver", "status"), [(NIDP(), Status.SEARCH_FAILED), (PGIN(), Status.STATIONARY)]
)
def test_a_minimum_of_the_residual_that_is_no_solution_is_named(solver, status):
    start = Point(np.zeros(1), w=np.zeros(1))
    solution = solve(NCP(lambda x, _: -1 - x**2), start, solver, criterion="product", throw=False)
    assert solution.status == status


@pytest.mark.parametrize("atol", [1e-1, 1e-10])
def test_cgs_meets_its_tolerance_on_an_unsymmetric_system(atol):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((40, 40)) + 12 * np.eye(40), rng.standard_normal(40)
    u, steps = CGS()._iterate(jnp.asarray(A).__matmul__, lambda v: v, jnp.asarray(b), atol)
    assert 1e-4 * atol < np.linalg.norm(A @ u - b) <= atol
    assert steps < 40
