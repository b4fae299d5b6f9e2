"""Derivatives of solutions, against closed forms and finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from jaxhcp import HCP, HLCP, LCP, MCP, NCP, NIDP, NLP, QP, Point, Semismooth, linear, solve

# One method compiles faster than Auto's several, and the derivative does not depend on which.
NEWTON = Semismooth()
STORAGES = {"dense": linear.Dense(), "sparse": linear.SparseLU(), "matrix-free": linear.GMRES()}
each_storage = pytest.mark.parametrize("storage", STORAGES.values(), ids=STORAGES)

M = np.array([[3.0, 1.0, 0.5], [-0.5, 2.0, 0.3], [0.2, -0.4, 4.0]])
Q = np.array([-2.0, 1.5, -3.0])


def close(actual, expected, tol=1e-6):
    np.testing.assert_allclose(actual, expected, rtol=tol, atol=tol, equal_nan=False)


def flat(solution):
    return jnp.concatenate(
        [v.ravel() for v in jax.tree.leaves((solution.x, solution.y, solution.w))]
    )


def differences(function, at, step=1e-5):
    shifts = step * np.eye(len(at))
    return np.stack([(function(at + s) - function(at - s)) / (2 * step) for s in shifts], axis=-1)


def both_modes(function):
    """A compiled function for the value and its Jacobians in forward and in reverse mode."""

    def evaluate(at):
        value, push = jax.linearize(function, at)
        pull = jax.linear_transpose(push, at)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(at.size, dtype=at.dtype))
        return value, forward, jax.vmap(pull)(jnp.eye(value.size, dtype=at.dtype))[0]

    return jax.jit(evaluate)


def check_against_differences(function, at):
    evaluate = both_modes(function)
    _, forward, reverse = evaluate(at)
    expected = differences(lambda at: evaluate(at)[0], at)
    assert np.abs(expected).max(axis=0).min() > 1e-3
    close(forward, expected)
    close(reverse, expected)


class Cubic(eqx.Module):
    weight: jax.Array

    def __call__(self, x, q):
        return M @ x + self.weight * x**3 + q


def box_lcp(p):
    lower, upper = jnp.array([-np.inf, 0.1 * p[2], 0]), jnp.array([np.inf, 5, 0.5 * p[3]])
    return LCP(M * p[0] + np.eye(3), Q * p[1], lower, upper), None


def module_mcp(p):
    return MCP(Cubic(p[0]), 0.1 * p[2], jnp.array([np.inf, 9, 0.4 * p[3]]), Q * p[1]), jnp.ones(3)


def closure_hcp(p):
    def H(x, y, w, args):
        return M @ x + p[0] * Q + y - w - p[1] * w**3, y + p[2] * y**3 - args * x.sum()

    return HCP(H, 0.2 * p[3]), Point(jnp.ones(3), jnp.zeros(()))


def hlcp(p):
    return HLCP(p[0] * M, p[1] * np.eye(3) + 0.1 * p[2], p[3] * Q), None


def qp(p):
    A = jnp.array([[1, p[1], 1], [1, -1, 0], [0, 0, 1]])
    return QP(
        p[0] * M, p[2] * Q, A, jnp.array([p[3], -np.inf, -9]), jnp.array([p[3], 0.1, 9])
    ), None


def nlp(p):
    return NLP(
        lambda x, p: jnp.sum((x - p[0] * Q) ** 2),
        lambda x, p: x[0] + p[1] * x[2] + 1,
        lambda x, p: p[2] - x @ x,
        upper=jnp.array([np.inf, 0.2 * p[3], np.inf]),
        args=p,
    ), jnp.full(3, -0.3)


@pytest.mark.parametrize("build", [box_lcp, module_mcp, closure_hcp, hlcp, qp, nlp])
def test_every_kind_in_both_modes(build):
    check_against_differences(lambda p: flat(solve(*build(p), NEWTON, tol=1e-12)), np.ones(4))


def test_smoothing_with_one_bound_two_and_none():
    def function(p):
        return flat(solve(*module_mcp(p), NEWTON, tol=1e-12, smoothing=0.1 * p[4]))

    check_against_differences(function, np.ones(5))


def test_smoothing_gives_a_slope_across_contact():
    def x(q, kappa):
        return solve(LCP(np.eye(1), q[None]), solver=NEWTON, smoothing=kappa, tol=1e-12).x[0]

    slope = jax.jit(jax.grad(x))
    for q in (-1.0, 0.0, 0.3):
        close(slope(q, 0.01), (q / np.sqrt(q**2 + 0.04) - 1) / 2)
    assert slope(0.3, 0.0) == 0


def test_values_of_a_sparse_matrix_under_vmap():
    pattern = BCOO.fromdense(M)
    solver = Semismooth(linear=linear.SparseLU())

    def total(values):
        matrix = BCOO((values, pattern.indices), shape=M.shape)
        return solve(LCP(matrix, Q), solver=solver).x.sum()

    gradients = jax.jit(jax.vmap(jax.grad(total)))(jnp.stack([pattern.data, 2 * pattern.data]))
    free, expected = np.ix_([0, 2], [0, 2]), np.zeros((3, 3))
    inverse = np.linalg.inv(M[free])
    expected[free] = np.outer(inverse.sum(axis=0), inverse @ Q[[0, 2]])
    close(gradients, [expected.ravel(), expected.ravel() / 4])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    def loss(p):
        solution = solve(*module_mcp(p), NEWTON, tol=1e-12, smoothing=0.0)
        return jnp.sum(solution.x**2 + jnp.sin(solution.w))

    def twice(p):
        gradient = jax.grad(loss)(p)
        return gradient, gradient

    evaluate = jax.jit(outer(twice, has_aux=True))
    close(evaluate(np.ones(4))[0], differences(lambda p: evaluate(p)[1], np.ones(4)))


def test_second_derivative_of_a_free_unknown_on_its_bound():
    # F is a hair below zero at the start, so x counts as free: x + x² = t gives x″ = −2.
    def x(t):
        return solve(NCP(lambda x, t: x + x**2 - t, t), jnp.zeros(1), NEWTON, tol=1e-9).x[0]

    close(jax.jit(jax.jacfwd(jax.jacfwd(x)))(1e-20), -2)


def test_the_start_and_the_solver_get_zero():
    def total(start, weight, q):
        solver = NIDP(linear=linear.CGS(preconditioner=lambda v, point, a, b: weight * v))
        return solve(LCP(M, q), start, solver).x.sum()

    for_start, for_weight, for_q = jax.grad(total, (0, 1, 2))(jnp.ones(3), 0.3, Q)
    assert not for_start.any() and for_weight == 0
    close(for_q[np.array([0, 2])], -np.linalg.inv(M[np.ix_([0, 2], [0, 2])]).sum(axis=0))


def test_the_active_set_needs_no_threshold_and_a_tie_holds_the_bound():
    def x(scale, q):
        return solve(LCP(scale * jnp.eye(4), q), solver=NEWTON, tol=1e-30 * scale).x

    jacobian = jax.jit(jax.jacfwd(x, 1))
    for scale in (2.0**-30, 1.0, 2.0**30):
        q = scale * np.array([-1, -(2.0**-40), 2.0**-40, 0])
        close(scale * jacobian(scale, q), np.diag([-1, -1, 0, 0]))


def test_infinite_slopes_at_active_bounds():
    lower = np.array([0.0, 1.0, 0.0])

    def total(p):
        problem = MCP(lambda x, p: jnp.sqrt(p * (x - lower)) + np.array([1, 1, -2]), lower, None, p)
        return solve(problem, np.array([0.0, 1.0, 4.0]), NEWTON).x.sum()

    close(jax.grad(total)(jnp.ones(3)), [0, 0, -4])


@each_storage
def test_a_repeated_constraint_shares_its_derivative(storage):
    # The nearest point to t with x₀ + x₁ = c, stated twice. Moving one copy is inconsistent.
    A = scipy.sparse.coo_array(np.ones((2, 2)))

    def function(p):
        problem = QP(scipy.sparse.eye_array(2), -p[:2], A, p[2:], p[2:])
        start = Point(np.full(2, 0.5), np.full(2, 0.25))
        return flat(solve(problem, start, Semismooth(linear=storage)))

    _, forward, reverse = both_modes(function)(np.ones(4))
    for_x = [[0.5, -0.5, 0.25, 0.25], [-0.5, 0.5, 0.25, 0.25]]
    expected = [*for_x, *[[0.25, 0.25, -0.125, -0.125]] * 2]
    close(forward, expected)
    close(reverse, expected)


@each_storage
def test_solutions_that_are_not_unique_get_the_pseudoinverse(storage):
    # Of rank 3 only to rounding, and with equal largest entries, which equilibration leaves alone.
    rows = np.random.default_rng(0).normal(size=(6, 3))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    gram = rows @ rows.T

    def function(q):
        return solve(LCP(gram, q), np.ones(6), Semismooth(linear=storage)).x

    _, forward, reverse = both_modes(function)(-gram.sum(axis=1))
    close(forward, -np.linalg.pinv(gram, 1e-10))
    close(reverse, -np.linalg.pinv(gram, 1e-10))


@pytest.mark.parametrize("storage", [linear.Dense(), linear.GMRES()], ids=["dense", "matrix-free"])
def test_failed_members_contribute_exactly_zero(storage):
    def F(x, args):
        shared, own = args
        return jnp.sqrt(own[0] * shared) * x * own[1] - 1

    def loss(shared, owns):
        def member(own):
            solver = Semismooth(linear=storage)
            return solve(NCP(F, (shared, own)), jnp.ones(1), solver, throw=False)

        solutions = jax.vmap(member)(owns)
        return solutions.x.sum(), solutions.success

    def with_curvature(shared, owns):
        gradients, success = jax.grad(loss, (0, 1), has_aux=True)(shared, owns)
        return gradients[0], (gradients, success)

    owns = jnp.array([[1, 1], [np.nan, 1], [-1, 1], [1, -1], [1, np.inf]])
    curvature, ((shared, own), success) = jax.jit(jax.grad(with_curvature, has_aux=True))(1.0, owns)
    assert success.tolist() == [True, False, False, False, False]
    close([shared, curvature, *own[0]], [-0.5, 0.75, -0.5, -1])
    assert not own[1:].any()


def test_a_failed_derivative_raises_or_is_nan():
    matrix = 2 * np.eye(30) - np.eye(30, k=1) - np.eye(30, k=-1)
    solver = Semismooth(linear=linear.GMRES(max_steps=1))

    def total(q, throw):
        solution = solve(LCP(matrix, q), np.ones(30), solver, throw=throw)
        return solution.x.sum(), solution.success

    gradient, success = jax.grad(total, has_aux=True)(-matrix.sum(axis=1), False)
    assert success and np.isnan(gradient).all()
    with pytest.raises(Exception, match="linear solve for its derivative failed"):
        jax.block_until_ready(jax.grad(total, has_aux=True)(-matrix.sum(axis=1), True))


def test_a_wrong_sparsity_pattern_does_not_give_a_wrong_derivative():
    solver = Semismooth(linear=linear.SparseLU(pattern=np.eye(3)))

    def total(q):
        return solve(NCP(lambda x, q: M @ x + q, q), np.ones(3), solver, throw=False).x.sum()

    close(jax.grad(total)(-M.sum(axis=1)), -np.linalg.inv(M).sum(axis=0))


def chain(x, q):
    padded = jnp.pad(x, 1)
    return 3 * x - padded[:-2] - 0.5 * padded[2:] + q


@pytest.mark.parametrize("n", [6, 500], ids=["dense", "matrix-free"])
def test_the_default_solver_in_float32(n):
    q = np.sin(np.arange(1, n + 1), dtype=np.float32)

    def total(q):
        x = solve(NCP(chain, q), jnp.ones_like(q)).x
        return x.sum(), x

    with jax.numpy_dtype_promotion("strict"):
        gradient, x = jax.grad(total, has_aux=True)(q)
    assert gradient.dtype == x.dtype == np.float32
    matrix = 3 * np.eye(n) - np.eye(n, k=-1) - 0.5 * np.eye(n, k=1)
    free, expected = np.asarray(x) > matrix @ x + q, np.zeros(n)
    expected[free] = -np.linalg.inv(matrix[np.ix_(free, free)]).sum(axis=0)
    close(gradient, expected, 1e-3)


def test_reverse_mode_keeps_neither_steps_nor_factors():
    def kept(q):
        return jax.vjp(lambda q: solve(NCP(chain, q), jnp.ones(100), NEWTON).x, q)[1]

    assert sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(kept, jnp.ones(100)))) < 1000
