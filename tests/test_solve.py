"""The interface of `solve`: inputs, transformations, options and what a solution reports."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from checks import assert_solves_lcp, planted_lcp, qp_residual
from jax.experimental import sparse

import jaxhcp
from jaxhcp import HCP, HLCP, LCP, MCP, NCP, NIDP, QP, Point, Semismooth, Status, linear, solve

M, Q, X = planted_lcp(0, 6)


def _affine(x, q):
    return M @ x + q


def _with_free_variable(x, y, w, q):
    return M @ x + q * y - w, y**3 + y - 2


def _mixed_bounds():
    lower = np.array([0, -np.inf, -np.inf, 0.3, -0.2, 0])
    return lower, np.array([0.5, np.inf, -0.5, 0.3, 3, np.inf])


SOLVERS = ["Auto", "NIDP", "NE", "PGIN", "CNIDP", "Semismooth", "InteriorPoint"]


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_with_free_variables(name):
    solution = solve(HCP(_with_free_variable, Q), Point(np.ones(6), 1.5), getattr(jaxhcp, name)())
    x, y, w = solution.x, solution.y, solution.w
    residual = max(np.abs(M @ x + Q * y - w).max(), abs(y**3 + y - 2), np.minimum(x, w).max())
    assert solution.residual == pytest.approx(float(residual), abs=1e-14)
    assert residual <= solution.tol + 1e-14 < 1e-7
    np.testing.assert_allclose(x, X, atol=1e-6)


@pytest.mark.parametrize("name", ["NE", "Semismooth", "InteriorPoint"])
def test_single_methods_with_every_kind_of_bound(name):
    solution = solve(LCP(M, Q, *_mixed_bounds()), np.full(6, 0.1), getattr(jaxhcp, name)())
    assert_solves_lcp(solution, M, Q, *_mixed_bounds())


def test_pytrees_of_any_shape_with_prefix_bounds():
    target = {"grid": np.array([[1.0, -2, 3], [0, 5, -1]]), "rest": (np.float64(-4), np.ones(2))}
    problem = MCP(
        lambda x, target: jax.tree.map(jnp.subtract, x, target),
        lower={"grid": [0, -1, 0], "rest": None},
        upper=2,
        args=target,
    )
    solution = solve(problem, jax.tree.map(np.zeros_like, target))
    np.testing.assert_allclose(solution.x["grid"], [[1, -1, 2], [0, 2, 0]], atol=1e-8)
    assert solution.x["rest"][0] == pytest.approx(-4)
    assert solution.w["grid"].shape == (2, 3)
    assert "'grid': [[" in repr(solution)


@pytest.mark.parametrize(
    "store",
    [scipy.sparse.csr_matrix, sparse.BCSR.fromdense, lambda A: sparse.BCOO.fromdense(A, nse=40)],
    ids=["scipy", "BCSR", "padded BCOO"],
)
def test_sparse_matrices(store):
    assert_solves_lcp(solve(LCP(store(M), Q), solver=Semismooth()), M, Q)


def test_matrices_of_mixed_storage():
    solution = solve(HLCP(scipy.sparse.coo_array(M), lambda v: v, Q), solver=Semismooth())
    np.testing.assert_allclose(solution.x, X, atol=1e-7)
    P, A = M + M.T, np.ones((1, 6))
    solution = solve(QP(lambda v: P @ v, Q, lambda v: v.sum(keepdims=True), 1, 1))
    assert qp_residual(solution, P, Q, A, 1, 1) < 1e-7


def test_a_qp_uses_the_symmetric_part():
    np.testing.assert_allclose(solve(QP(M, Q)).x, np.linalg.solve(M + M.T, -2 * Q), atol=1e-7)


def test_empty_problem():
    solution = solve(LCP(np.zeros((0, 0)), np.zeros(0)))
    assert (solution.status, solution.x.shape, solution.steps) == (Status.SUCCESS, (0,), 0)


def test_jit_and_vmap_with_traced_bounds():
    qs, uppers = np.stack([Q, 2 * Q, -Q]), np.array([0.5, np.inf, 0])
    solutions = jax.jit(jax.vmap(lambda q, u: solve(LCP(M, q, 0, u), throw=False)))(qs, uppers)
    assert (solutions.status == Status.SUCCESS).all()
    for k in range(3):
        assert_solves_lcp(jax.tree.map(lambda v, k=k: v[k], solutions), M, qs[k], 0, uppers[k])


def test_new_values_do_not_compile_again():
    traces = []

    def F(x, shift):
        traces.append(None)
        return x - shift

    solve(NCP(F, 1.0), jnp.ones(3), NIDP(), tol=1e-6, max_steps=50)
    traces.clear()
    solution = solve(NCP(F, 2.5), jnp.full(3, 2.0), NIDP(), tol=1e-9, max_steps=70)
    assert not traces
    np.testing.assert_allclose(solution.x, 2.5)


def test_a_problem_is_an_argument_of_jit():
    solution = jax.jit(lambda problem: solve(problem, np.ones(6), NIDP()))(NCP(_affine, Q))
    assert_solves_lcp(solution, M, Q)


def test_no_iterative_path_forms_a_jacobian():
    problem, start, _ = jaxhcp.gallery.problem2(3001)
    for solver in (NIDP(), jaxhcp.Auto(), NIDP(linear=linear.GMRES())):
        program = jax.make_jaxpr(lambda s=solver: solve(problem, start, s, throw=False))()
        assert "3001,3001" not in str(program)
        assert "callback" not in str(program)


def test_history_and_step_limit():
    problem, start = NCP(_affine, Q), np.ones(6)
    solution = solve(problem, start, NIDP(), history=True, max_steps=40)
    history, steps = solution.history, int(solution.steps)
    assert history.residual[steps - 1] == solution.residual
    assert np.isnan(history.merit[steps:]).all()
    assert history.linear_steps.sum() == solution.linear_steps
    assert history.projected.sum() == solution.projections
    for limit in (0, 2):
        stopped = solve(problem, start, NIDP(), max_steps=limit, throw=False)
        assert (stopped.status, stopped.steps) == (Status.MAX_STEPS, limit)
    assert stopped.residual == history.residual[:2].min()


def test_product_criterion_is_the_papers():
    solution = solve(NCP(_affine, Q), np.ones(6), NIDP(), criterion="product", tol=1e-6)
    G = np.r_[M @ solution.x + Q - solution.w, solution.x * solution.w]
    assert solution.residual == pytest.approx(np.linalg.norm(G), rel=1e-6)


@pytest.mark.parametrize("name", ["Auto", "NE", "Semismooth"])
def test_smoothing_puts_the_solution_on_the_central_path(name):
    lower, upper = _mixed_bounds()
    problem, solver = LCP(M, Q, lower, upper), getattr(jaxhcp, name)()
    x = np.asarray(solve(problem, np.full(6, 0.1), solver, smoothing=0.01).x)
    moves = lower < upper
    barrier = 0.01 / (x - lower)[moves] - 0.01 / (upper - x)[moves]
    np.testing.assert_allclose((M @ x + Q)[moves], barrier, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", ["NIDP", "Semismooth", "InteriorPoint"])
def test_an_undefined_trial_point_shortens_the_step(name):
    problem = MCP(lambda x, _: jnp.log(x), -np.inf, np.inf)
    solution = solve(problem, 20.0, getattr(jaxhcp, name)(), history=True)
    assert solution.history.alpha[0] < 0.9
    assert solution.x == pytest.approx(1)


def test_infinite_slope_at_an_active_bound():
    problem = NCP(lambda x, _: jnp.sqrt(x) + jnp.array([1.0, -2.0]))
    for start in ([0, 0], [9, 9], [-3, -3]):
        np.testing.assert_allclose(solve(problem, start).x, [0, 4], atol=1e-6)


def test_failure_raises_with_the_solution_or_returns_it():
    problem = NCP(lambda x, _: -1 - x * x)
    with pytest.raises(jaxhcp.SolveError, match="no solution") as caught:
        solve(problem, 1.0)
    solution = caught.value.solution
    assert (solution.status, solution.restarts > 0) == (Status.STALLED, True)
    assert solution.residual == pytest.approx(1 + solution.x**2)
    assert solution.status.advice in repr(solution)
    assert not solution and solve(NCP(lambda x, _: x - 1), 2.0, NIDP())
    with pytest.raises(TypeError, match="success array"):
        bool(jax.tree.map(lambda leaf: leaf[None], solution))
    with pytest.raises(Exception, match="MAX_STEPS"):
        jax.block_until_ready(jax.jit(lambda x: solve(problem, x, NIDP(), max_steps=0))(1.0))


def test_a_tolerance_below_float32_says_how_to_get_float64():
    solution = solve(LCP(np.float32(M), np.float32(Q)), tol=1e-12, throw=False)
    assert solution.status == Status.PRECISION_LIMIT
    assert "jax_enable_x64" in solution.status.advice
    np.testing.assert_allclose(solution.x, X, atol=1e-4)


@pytest.mark.parametrize("example", ["problem1b", "problem2", "problem3", "obstacle"])
def test_matrix_free_float32_is_not_promoted(example):
    with jax.enable_x64(False), jax.numpy_dtype_promotion("strict"):
        problem, start, _ = getattr(jaxhcp.gallery, example)(50 if example == "obstacle" else 2500)
        solution = solve(problem, start)
    assert solution.x.dtype == solution.w.dtype == np.float32
    assert (solution.restarts, solution.steps < 25) == (0, True)


def test_products_inside_the_solve_use_full_precision():
    program = jax.jit(lambda q: solve(NCP(_affine, q), q, NIDP(), throw=False)).lower(Q).as_text()
    products = [line for line in program.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_progress_shows_each_step(capsys):
    solution = solve(NCP(_affine, Q), np.ones(6), NIDP(), progress=True)
    jax.effects_barrier()
    assert f"step {solution.steps}: residual" in capsys.readouterr().err


def test_a_scipy_matrix_in_args():
    problem = NCP(lambda x, M: M @ x - 1, 2 * scipy.sparse.eye_array(3, format="csr"))
    np.testing.assert_allclose(solve(problem, np.ones(3), Semismooth()).x, 0.5)
