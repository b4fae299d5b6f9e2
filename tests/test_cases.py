"""Small inputs with known answers, each standing for a kind of fault."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_solves_lcp, planted_lcp

from benchmarks import classics
from jaxhcp import LCP, MCP, NCP, QP, Auto, Status, gallery, linear, solve

BOXED = [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]], [2, 2, -2, -6], 0, 10


@pytest.mark.parametrize("family", classics.FAMILIES)
def test_listed_cases_from_every_start(family):
    for case in classics.FAMILIES[family]():
        solution = solve(case.problem, case.start, throw=False)
        assert bool(solution.success) == case.solvable, (case.name, solution)
        assert case.is_solved(solution) == case.solvable, (case.name, solution)


def test_many_threads_at_once():
    with ThreadPoolExecutor(8) as pool:
        solutions = list(pool.map(lambda _: solve(LCP(*BOXED)), range(32)))
    for solution in solutions:
        np.testing.assert_allclose(solution.x, [2.8, 0, 0.8, 1.2], atol=1e-7)


def test_no_solution_ends_soon_and_finite():
    solution = solve(LCP([[-1]], [-1]), throw=False)
    assert solution.status == Status.INFEASIBLE
    assert solution.steps < 60
    assert np.isfinite([solution.x[0], solution.w[0], solution.residual]).all()


def test_infinite_bound_gives_multipliers_and_finite_gradients():
    A = [[-1, 2], [-2, -1], [-1, 0], [0, -1], [1, 0], [0, 1]]

    def total(upper):
        solution = solve(QP([[8, 2], [2, 10]], [1.5, -2], A, None, upper))
        return solution.x.sum(), solution.y

    gradient, y = jax.grad(total, has_aux=True)(jnp.array([6, -2, 0, 0, 20, np.inf]))
    np.testing.assert_allclose(y, [0, 4.275, 0, 0, 0, 0], atol=1e-6)
    np.testing.assert_allclose(gradient, [0, -0.55, 0, 0, 0, 0], atol=1e-6)


def _scaled_identity(x, args):
    return args[0] * x + args[1]


@pytest.mark.parametrize("krylov", [linear.GMRES(), linear.CGS()], ids=["GMRES", "CGS"])
def test_krylov_that_ends_at_once(krylov):
    for slope, offset, answer in [(1.0, 0.0, 0.0), (2.0, -1.0, 0.5)]:
        problem = NCP(_scaled_identity, (slope, offset))
        np.testing.assert_allclose(
            solve(problem, np.ones(5), Auto(linear=krylov)).x, answer, atol=1e-8
        )


def test_krylov_that_stagnates_claims_no_success():
    q = -np.eye(30)[0]
    problem = LCP(lambda v: jnp.roll(v, 1), q, -np.inf)
    solution = solve(problem, solver=Auto(linear=linear.GMRES(restart=10)), throw=False)
    residual = np.abs(np.roll(solution.x, 1) + q).max()
    assert np.isclose(solution.residual, residual)
    assert bool(solution.success) == (residual <= 1e-8)


def test_stacked_copies_take_about_as_many_steps():
    problem, start, _ = gallery.nash_cournot()
    stacked = NCP(lambda x, args: jax.vmap(problem.F, (0, None))(x, args), problem.args)
    start = getattr(start, "x", start)
    assert solve(stacked, jnp.tile(start, (10, 1))).steps <= solve(problem, start).steps + 2


def test_medium_problem_that_defeats_krylov_methods_is_factorised():
    n = 500
    M, q, x = planted_lcp(0, n, "badly scaled")
    solution = solve(MCP(lambda x, _: M @ x + q, 0, np.inf), np.zeros(n))
    assert_solves_lcp(solution, M, q)
