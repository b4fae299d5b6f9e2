"""Inputs that once gave a wrong answer with the status SUCCESS, or failed at the right one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from benchmarks import derivatives
from jaxhcp import LCP, MCP, NCP, NLP, QP, Semismooth, solve, solve_batch

each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def close(actual, expected, atol=1e-6):
    np.testing.assert_allclose(actual, expected, atol=atol)


def test_the_derivative_of_a_bound_that_an_lp_rests_on():
    def as_qp(p):
        return QP(np.zeros((1, 1)), [1], np.ones((2, 1)), jnp.array([0, p]), [1, np.inf]), None

    def as_nlp(p):
        return NLP(lambda x, p: x[0], None, lambda x, p: x - p, 0, 1, p), np.ones(1)

    for pose in (as_qp, as_nlp):
        close(jax.grad(lambda p, pose=pose: solve(*pose(p)).x[0])(0.5), 1)


@pytest.mark.parametrize("tol", [None, 1e-7])
def test_the_derivative_of_a_vertex(tol):
    def vertex(limits):
        A, upper = [[1, 2], [3, 1], [-1, 0], [0, -1]], jnp.pad(limits, (0, 2))
        return solve(QP(np.zeros((2, 2)), [-1, -1], A, None, upper), tol=tol).x

    close(jax.jacrev(vertex)(np.array([4.0, 7.0])), [[-0.2, 0.4], [0.6, -0.2]])


@pytest.mark.parametrize(
    ("kind", "dtype"), [("QP", np.float32), ("NLP", np.float64), ("HCP", np.float32)]
)
def test_derivatives_agree_with_numpy(kind, dtype):
    """benchmarks/robustness.py runs every kind in both dtypes."""
    assert [o for o in derivatives.outcomes(kind, dtype, 30) if o.verdict != "right"] == []


@pytest.mark.parametrize(("dtype", "huge"), [(np.float64, 1e15), (np.float32, 1e8)])
def test_a_bound_that_plays_no_part(dtype, huge):
    eye, bound = np.eye(2, dtype=dtype), np.array([0.5, huge], dtype)

    def twice(q):
        solution = solve(QP(eye, q, eye, -bound, bound), np.array([3, 7], dtype))
        return solution.x, solution

    slopes, solution = jax.jacfwd(twice, has_aux=True)(np.zeros(2, dtype))
    close([solution.x, solution.y], 0)
    close(slopes, -eye, 1e-5)


@each_dtype
def test_a_masked_logit_leaves_the_others_alone(dtype):
    A, upper = np.vstack([np.ones(4), np.eye(4)]), np.r_[1, np.full(4, np.inf)]
    for mask in (-1e9, -1e30):
        data = np.eye(4), -np.array([0.7, 1.4, 0.1, mask]), A, np.eye(5)[0], upper
        solution = solve(QP(*map(dtype, data)), throw=False)
        assert solution.success or mask == -1e30
        if solution.success:
            close(solution.x, [0.15, 0.85, 0, 0], 1e-4)


def _load_at_one_end(x, _, xp=jnp):
    small = xp.pad(x[1:], 1, constant_values=1)
    return xp.concatenate([x[:1] - 1e12, 2 * small[1:-1] - small[2:] - small[:-2] + x[1:] ** 3 - 2])


@each_dtype
def test_an_uncoupled_block_of_size_1e12(dtype):
    x = np.asarray(solve(NCP(_load_at_one_end), np.ones(601, dtype)).x, float)
    assert np.abs(_load_at_one_end(x, None, np)[1:]).max() < (1e-7 if dtype == np.float64 else 2e-4)
    np.testing.assert_allclose(x[0], 1e12, rtol=1e-4)


def _pole(x, _):
    return 1 / (x - 1) - 2


def test_a_pole_is_no_root_and_an_undefined_bound_can_hold_a_solution():
    close(solve(MCP(_pole, -np.inf, np.inf), 1 + 1e-11).x, 1.5)
    close(solve(NCP(lambda x, _: x * jnp.log(x) + 1), 3.0).x, 0)


def test_a_root_that_is_right_to_the_last_bit():
    problem = MCP(lambda x, _: jnp.sign(x - 5) * jnp.abs(x - 5) ** 0.5, -np.inf, np.inf)
    close(solve(problem, 1.0).x, 5)


def _deviations(x, shock):
    """A steady state in logarithms, whose terms are of size 1 however small x is."""
    return jnp.exp(x) / 3 + 2 / 3 - jnp.exp(0.1 * jnp.append(shock, x[:-1]))


@each_dtype
def test_rounding_inside_the_function_is_allowed_for(dtype):
    problem = MCP(_deviations, -np.inf, np.inf, dtype(0.1))
    x = np.asarray(solve(problem, np.full(60, 0.1, dtype)).x, float)
    close(
        np.exp(x) / 3 + 2 / 3,
        np.exp(0.1 * np.append(0.1, x[:-1])),
        100 * np.finfo(dtype).eps + 1e-9,
    )


def _total(scale):
    return solve(NCP(lambda x, scale: -1 - scale * x, scale), np.ones(1), Semismooth()).x.sum()


def _batch_total(scale):
    problem = LCP(-scale * np.ones((2, 1, 1)), -np.ones((2, 1)))
    return solve_batch(problem, solver=Semismooth(), throw=True).x.sum()


@pytest.mark.parametrize(
    "call",
    [
        lambda: jax.grad(_total)(1.0),
        lambda: jax.jit(jax.grad(_total))(1.0),
        lambda: jax.jit(lambda v: jax.jvp(_total, (v,), (v,))[1])(1.0),
        lambda: jax.jit(jax.vmap(jax.grad(_total)))(np.ones(2)),
        lambda: jax.jit(jax.grad(lambda v: jax.lax.map(_total, v).sum()))(np.ones(2)),
        lambda: jax.jit(jax.hessian(_total))(1.0),
        lambda: jax.jit(jax.grad(_batch_total))(1.0),
    ],
    ids=["grad", "jit grad", "jit jvp", "jit vmap grad", "jit grad scan", "jit hessian", "batch"],
)
def test_a_failure_raises_under_every_transformation(call):
    with pytest.raises(Exception, match="STALLED|SEARCH_FAILED"):
        jax.block_until_ready(call())


M, Q = np.array([[2.0, 1], [1, 2]]), np.array([-5.0, -6])


def test_strict_settings():
    with jax.numpy_rank_promotion("raise"):
        close(jax.vmap(lambda q: solve(LCP(M, q)).x)(Q[None]), [[4 / 3, 7 / 3]])
    with jax.debug_nans(True):
        close(solve(LCP(M, Q), history=True).x, [4 / 3, 7 / 3])


def test_a_sparse_problem_in_float64_for_one_block_of_code():
    matrix = scipy.sparse.kron(scipy.sparse.eye(250), M)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            x = solve(LCP(matrix, np.tile(Q, 250))).x
    finally:
        jax.config.update("jax_enable_x64", True)
    close(x, np.tile([4 / 3, 7 / 3], 250), 1e-7)
