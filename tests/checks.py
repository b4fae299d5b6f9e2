"""Checks that use NumPy alone, so that they share nothing with the solver."""

import numpy as np

from benchmarks.problem_sets import natural_residual


def assert_solves_lcp(solution, M, q, lower=0.0, upper=np.inf):
    """Success, with a residual that is recomputed here and small against the data."""
    assert solution.success, solution
    x = np.asarray(solution.x, float)
    assert np.all((lower <= x) & (x <= upper))
    eps = np.finfo(solution.x.dtype).eps
    rounding = 4 * eps * np.max(np.abs(M) @ np.abs(x) + np.abs(q), initial=0)
    assert natural_residual(x, M @ x + q, lower, upper) <= solution.tol + rounding
    np.testing.assert_allclose(solution.w, M @ x + q, atol=rounding, rtol=0)


def qp_residual(solution, P, q, A, lower, upper):
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    return max(np.abs(P @ x + q + A.T @ y).max(), natural_residual(A @ x, -y, lower, upper))


def planted_lcp(seed, n, kind="strict"):
    """A monotone LCP built round a known solution: M, q and that solution."""
    rng = np.random.default_rng(seed)
    rank = n // 3 if kind == "rank-deficient" else n
    R, K = rng.standard_normal((n, rank)), rng.standard_normal((n, n))
    M = R @ R.T / n + (0 if kind == "rank-deficient" else 0.1 * np.eye(n) + 0.2 * (K - K.T))
    positive = np.arange(n) % 2 == 0
    x, w = (np.where(mask, rng.uniform(0.5, 2, n), 0) for mask in (positive, ~positive))
    if kind == "degenerate":
        x[: n // 2] = w[: n // 2] = 0
    if kind == "badly scaled":
        rows, columns = 10 ** rng.uniform(-3, 3, (2, n))
        M, x, w = rows[:, None] * M * columns, x / columns, w * rows
    return M, w - M @ x, x


def random_qp(seed, rank=6):
    """Six unknowns; a repeated equality, a free row, and rows with one and two bounds."""
    rng = np.random.default_rng(seed)
    R, A, x = rng.standard_normal((6, rank)), rng.standard_normal((14, 6)), rng.standard_normal(6)
    A[1], A[8:] = A[0], np.eye(6)
    below = np.r_[0, 0, np.inf, np.inf, 0.1, 0.1, 1, 1, np.full(6, 2)]
    above = np.r_[0, 0, np.inf, 0.1, np.inf, 1, 0.1, 1, np.full(6, 2)]
    return R @ R.T, 3 * rng.standard_normal(6), A, A @ x - below, A @ x + above
