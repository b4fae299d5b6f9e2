"""Linear solvers and preconditioners, through the solves that use them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from checks import assert_solves_lcp, qp_residual

from jaxhcp import LCP, NCP, NIDP, QP, InteriorPoint, Semismooth, gallery, linear, solve


def _chain(n):
    return scipy.sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(n, n))


N = 60
M, Q = _chain(N).toarray(), np.sin(np.arange(N) / 4)

LINEAR = {
    "CGS": linear.CGS(),
    "BiCGStab": linear.BiCGStab(),
    "GMRES": linear.GMRES(restart=5),
    **{f"scipy {name}": linear.JaxScipy(name) for name in ("bicgstab", "gmres", "cg")},
    "Dense": linear.Dense(),
    "SparseLU": linear.SparseLU(),
}


@pytest.mark.parametrize("name", LINEAR)
def test_every_linear_solver(name):
    solution = solve(LCP(M, Q), np.ones(N), NIDP(linear=LINEAR[name]))
    assert_solves_lcp(solution, M, Q)
    assert solution.linear_steps > 0


def test_gmres_stops_at_the_forcing_term():
    def first_solve(theta):
        solver = NIDP(linear=linear.GMRES(), theta=theta)
        return solve(LCP(M, Q), np.ones(N), solver, max_steps=1, throw=False).linear_steps

    assert first_solve(0.1) <= 3 < 8 <= first_solve(1e-8)


def test_an_exact_preconditioner_in_the_users_units_needs_one_step():
    scaled = 1e4 * np.linspace(1, 50, N)[:, None] * M

    def inverse(v, point, a, b):
        return jnp.linalg.solve(scaled * b + jnp.diag(a), v)

    solution = solve(LCP(scaled, Q), solver=Semismooth(linear=linear.GMRES(preconditioner=inverse)))
    assert_solves_lcp(solution, scaled, Q)
    assert solution.linear_steps <= solution.steps


def test_a_useless_preconditioner_gives_no_false_success():
    solver = NIDP(linear=linear.JaxScipy("gmres", preconditioner=lambda v, *_: 0 * v))
    solution = solve(LCP(M, Q), np.ones(N), solver, throw=False)
    assert not solution.success
    assert np.isfinite(solution.x).all()


@pytest.mark.parametrize("store", [scipy.sparse.csr_array, lambda A: lambda v: A @ v])
def test_jacobi_undoes_an_uneven_diagonal(store):
    uneven = M + np.diag(np.logspace(0, 4, N))
    solver = NIDP(linear=linear.GMRES(preconditioner=linear.Jacobi()), theta=1e-6)
    solution = solve(LCP(store(uneven), Q, -np.inf), solver=solver, max_steps=1, throw=False)
    assert solution.residual < 1e-3
    assert solution.linear_steps < 15


def test_multigrid_keeps_the_steps_from_growing_with_the_grid():
    solver = InteriorPoint(linear=linear.BiCGStab(preconditioner=linear.Multigrid()))
    coarse, fine = (solve(*gallery.obstacle(m)[:2], solver, tol=1e-6) for m in (15, 90))
    problem = gallery.obstacle(90).problem
    assert np.abs(np.minimum(fine.x, problem.F(fine.x, problem.args))).max() <= 1e-6
    assert fine.steps <= coarse.steps + 7
    assert fine.linear_steps <= 6 * fine.steps


@pytest.mark.parametrize("shape", [(400,), (9, 6, 7)])
def test_multigrid_on_lines_and_boxes_with_a_flat_unknown(shape):
    parts = [_chain(n) - 0.1 * scipy.sparse.eye_array(n) for n in shape]
    laplacian = parts[0]
    for part in parts[1:]:
        laplacian = scipy.sparse.kronsum(part, laplacian)
    q = np.cos(np.linspace(0, 9, laplacian.shape[0]))
    solver = Semismooth(linear=linear.GMRES(preconditioner=linear.Multigrid(shape)))
    solution = solve(LCP(laplacian, q, -np.inf), solver=solver)
    assert_solves_lcp(solution, laplacian.toarray(), q, -np.inf)
    assert solution.linear_steps < 30


def test_auto_factorises_a_large_sparse_qp():
    n = 600
    data = _chain(n), np.sin(np.arange(n) / 9), scipy.sparse.eye_array(n), -np.ones(n), np.ones(n)
    solution = solve(QP(*data))
    assert qp_residual(solution, *data) <= solution.tol + 1e-14 < 1e-7
    assert "callback" in str(jax.make_jaxpr(lambda: solve(QP(*data), throw=False))())


def _cubic(x, q):
    return 2.1 * x - jnp.pad(x[1:], (0, 1)) - jnp.pad(x[:-1], (1, 0)) + x**3 + q


@pytest.mark.parametrize("pattern", [_chain(N), None], ids=["given", "detected"])
def test_sparse_lu_on_a_function_takes_the_steps_of_dense(pattern):
    def run(chosen):
        return solve(
            NCP(_cubic, Q), np.ones(N), Semismooth(linear=chosen), max_steps=3, throw=False
        )

    np.testing.assert_allclose(
        run(linear.SparseLU(pattern=pattern)).x, run(linear.Dense()).x, atol=1e-12
    )


def test_auto_turns_to_gmres_on_a_large_bilinear_game():
    rng = np.random.default_rng(0)
    stakes, saddle = rng.uniform(1, 3, 1100), rng.uniform(1, 2, (2, 1100))

    def F(z, _):
        return stakes * jnp.stack([z[1] - saddle[1], saddle[0] - z[0]])

    np.testing.assert_allclose(solve(NCP(F), np.zeros((2, 1100))).x, saddle, atol=1e-6)
