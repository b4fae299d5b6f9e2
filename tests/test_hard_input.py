"""Seeded input that the kernels must survive. .ci/sanitize runs this under ASan and UBSan."""

import jax
import numpy as np
import pytest

from benchmarks.problem_sets import natural_residual
from jaxhcp import LCP, QP, Status, solve_batch
from jaxhcp._native import kernels

pytestmark = pytest.mark.usefixtures("with_kernels")
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])

MEMBERS = 400


def awkward(rng, *shape):
    """Small integers, which tie and are often singular, at any scale, with a few wild entries."""
    axes = (MEMBERS,) + (1,) * len(shape)
    values = rng.integers(-2, 3, (MEMBERS, *shape)) * (
        rng.random((MEMBERS, *shape)) < rng.random(axes)
    )
    values = values + (rng.random(axes) < 0.3) * rng.normal(size=values.shape)
    values = values * 10.0 ** ((rng.random(axes) < 0.2) * rng.integers(-30, 30, values.shape))
    wild = rng.choice([np.nan, np.inf, -np.inf, 1e308, 1e-310, 3e38], values.shape)
    return np.where((rng.random(axes) < 0.1) & (rng.random(values.shape) < 0.2), wild, values)


def bounds(rng, n):
    middle, (below, above) = awkward(rng, n), rng.choice([0, 1, np.inf, np.inf], (2, MEMBERS, n))
    with np.errstate(invalid="ignore"):
        return middle - below, middle + above


def cast(dtype, *arrays):
    with np.errstate(over="ignore"):
        return [v.astype(dtype) for v in arrays]


@np.errstate(over="ignore")
def assert_honest(batch, errors):
    """Finite points, and no success with a large error. `errors` also gives the terms' size."""
    assert np.isfinite(batch.x).all() and (batch.steps <= 1500).all()
    assert 0.1 < np.mean(batch.success) < 1
    share = 1e-7 if batch.x.dtype == np.float64 else 1e-3
    for k in np.flatnonzero(batch.success):
        error, size = errors(k)
        assert error <= share * size + 1e-30, k


@each_dtype
@pytest.mark.parametrize("n", [1, 3, 9])
def test_lcps(n, dtype):
    rng = np.random.default_rng(n)
    M, q, lower, upper, start = cast(
        dtype, awkward(rng, n, n), awkward(rng, n), *bounds(rng, n), awkward(rng, n)
    )
    start[::2] = 0
    batch = jax.device_get(solve_batch(LCP(M, q, lower, upper), start))

    def errors(k):
        x = batch.x[k].astype(float)
        size = (np.abs(M[k]) @ np.abs(x) + np.abs(q[k]) + np.abs(x)).max()
        return natural_residual(x, M[k] @ x + q[k], lower[k], upper[k]), size

    assert_honest(batch, errors)
    assert (batch.status[~np.isfinite(M).all((1, 2))] >= Status.INVALID_DATA).all()


@each_dtype
@pytest.mark.parametrize(("n", "m"), [(1, 0), (5, 0), (1, 2), (3, 7), (9, 6)])
def test_qps(n, m, dtype):
    rng = np.random.default_rng([n, m])
    P = awkward(rng, n, n)
    with np.errstate(all="ignore"):
        P[::2] = P[::2] @ P[::2].mT
        P = P / 2 + P.mT / 2
    P, q, A, lower, upper = cast(dtype, P, awkward(rng, n), awkward(rng, m, n), *bounds(rng, m))
    batch = jax.device_get(solve_batch(QP(P, q, A, lower, upper)))

    def errors(k):
        x, y = batch.x[k].astype(float), batch.y[k].astype(float)
        terms = np.r_[
            np.abs(P[k]) @ np.abs(x) + np.abs(q[k]) + np.abs(y) @ np.abs(A[k]),
            np.abs(A[k]) @ np.abs(x),
        ]
        unmet = natural_residual(A[k] @ x, -y, lower[k], upper[k])
        return max(np.abs(P[k] @ x + q[k] + y @ A[k]).max(), unmet), terms.max()

    assert_honest(batch, errors)


def test_problems_that_make_pivoting_cycle_or_crawl():
    # Beale's LP cycles under the simplex method.
    A = np.r_[[[0.25, -60, -0.04, 9], [0.5, -90, -0.02, 3], [0, 0, 1, 0]], -np.eye(4)]
    beale = QP(np.zeros((4, 4)), np.array([[-0.75, 150, -0.02, 6]]), A, None, np.eye(7)[2])
    np.testing.assert_allclose(solve_batch(beale).x, [[0.04, 0, 1, 0]], atol=1e-9)
    # Murty's LCPs take Lemke's method, or principal pivoting, 2ⁿ pivots.
    n = 33
    triangle = np.eye(n) + 2 * np.triu(np.ones((n, n)), 1)
    Ms = np.stack([triangle, triangle.T, triangle.T @ triangle])
    batch = solve_batch(LCP(Ms, -np.ones((3, n))))
    np.testing.assert_allclose(batch.x, np.eye(n)[[-1, 0, 0]], atol=1e-9)


def test_a_kernel_refuses_a_dtype_that_it_would_misread():
    for dtypes in [(np.float16, np.float16), (np.float64, np.float32)]:
        with pytest.raises(Exception, match="all float32 or all float64"):
            jax.block_until_ready(
                kernels.least_squares(np.eye(2, dtype=dtypes[0]), np.ones(2, dtypes[1]), False, 0.0)
            )


def test_zero_sizes():
    assert solve_batch(LCP(np.zeros((0, 3, 3)), np.zeros((0, 3)))).x.shape == (0, 3)
    assert solve_batch(LCP(np.zeros((2, 0, 0)), np.zeros((2, 0)))).success.all()
    assert jax.vmap(kernels.lu)(np.zeros((0, 3, 3)))[1].shape == (0, 3)
    with pytest.raises(Exception, match="needs an unknown"):
        jax.block_until_ready(kernels.least_squares(np.zeros((0, 0)), np.zeros(0), False, 0.0))


@each_dtype
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("n", [1, 4, 13])
def test_linear_systems(n, transposed, dtype):
    def solve(matrix, rhs):
        by_lu = kernels.lu_solve(*kernels.lu(matrix), rhs, transposed)
        return by_lu, kernels.least_squares(matrix, rhs, transposed, 1e-13)[0]

    rng = np.random.default_rng(n)
    matrices, rhs = cast(dtype, awkward(rng, n, n), rng.normal(size=(MEMBERS, n)))
    by_lu, by_least_squares = map(np.asarray, jax.vmap(solve)(matrices, rhs))
    is_tame = np.isin(matrices, range(-2, 3)).all((1, 2))
    tame = (matrices.mT if transposed else matrices)[is_tame].astype(float)
    expected = (np.linalg.pinv(tame, 1e-12) @ rhs[is_tame][..., None])[..., 0]
    is_regular = np.linalg.matrix_rank(tame) == n
    assert is_regular.any() and not is_regular.all()
    close = {"rtol": 1e4 * np.finfo(dtype).eps, "atol": 1e5 * np.finfo(dtype).eps}
    np.testing.assert_allclose(by_least_squares[is_tame], expected, **close)
    np.testing.assert_allclose(by_lu[is_tame][is_regular], expected[is_regular], **close)
