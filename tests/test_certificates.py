"""Infeasible QPs are proved so within a few steps, and solvable ones never are."""

import numpy as np
import pytest

from jaxhcp import QP, Status, solve


def squeezed(rng, dtype, rows_involved, gap, tilt=0.0):
    """A QP whose last row contradicts a positive combination of others by `gap`.

    With a `tilt` its rows are independent, and so it is feasible, though only far away.
    """
    R, q, A = rng.normal(size=(14, 14)), rng.normal(size=14), rng.normal(size=(12, 14))
    upper = A @ rng.normal(size=14)
    lower = np.where(np.arange(12) < 2, upper, -np.inf)
    upper[2:] += rng.uniform(0.1, 1, 10)
    weights = np.zeros(12)
    weights[11 - rows_involved : 11] = rng.uniform(0.3, 1, rows_involved)
    A[-1], upper[-1] = -weights @ A + tilt * rng.normal(size=14), -weights @ upper - gap
    return QP(*(v.astype(dtype) for v in (R @ R.T / 14 + 0.1 * np.eye(14), q, A, lower, upper)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows_involved", [1, 6])
def test_a_slightly_infeasible_qp_ends_in_its_opening(dtype, rows_involved):
    """The gap is 1e-3 for each row. Much less would be within float32's tolerance."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        solution = solve(squeezed(rng, dtype, rows_involved, 1e-3 * rows_involved), throw=False)
        assert solution.status == Status.INFEASIBLE and solution.steps < 25


@pytest.mark.parametrize(("gap", "tilt"), [(-1e-4, 0), (1e-3, 1e-2), (1e-3, 1e-4), (1, 1e-4)])
def test_a_barely_feasible_qp_is_not_called_infeasible(gap, tilt):
    rng = np.random.default_rng(0)
    for rows_involved in [1, 3, 6] * 7:
        solution = solve(squeezed(rng, np.float32, rows_involved, gap, tilt), throw=False)
        assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
