"""Proofs that a model has no solution, from linear programs made of its rows.

A solver that sees only a function cannot tell a model with no solution from one that it failed on.
The file shows what is linear, and that is often enough.
"""

import time

import numpy as np
import scipy.optimize
import scipy.sparse

from .graph import Affine
from .operators import OPERATORS
from .program import Program
from .segments import Bounds, Contents

_SECONDS = 10.0
_ROUNDS = 30
_SOLVED, _INFEASIBLE, _UNBOUNDED = 0, 2, 3
# HiGHS reads smaller coefficients as 0, and larger limits as infinite.
_SMALLEST, _LARGEST = 1e-8, 1e15
_RANGES = {
    **dict.fromkeys(("square", "sqrt", "abs", "exp", "cosh", "excess"), (0.0, np.inf)),
    **dict.fromkeys(("sin", "cos", "tanh"), (-1.0, 1.0)),
}


def is_infeasible(contents: Contents) -> bool:
    """Whether no point meets the rows, even if each nonlinear term may take any value in its range.

    Squares are also held above their tangents, which are added where a point passes under them.
    """
    nodes, (lower, upper) = contents.nodes, contents.bounds
    ranges = np.array([_RANGES.get(name, (-np.inf, np.inf)) for name in OPERATORS])[nodes.operators]
    bounds = Bounds(np.r_[lower, ranges[:, 0]], np.r_[upper, ranges[:, 1]])
    squares = np.flatnonzero(nodes.operators == list(OPERATORS).index("square"))
    roots = nodes.operands.take(nodes.first_operands[squares])
    values = scipy.sparse.eye_array(bounds.lower.size, format="csr")[lower.size + squares]
    rows, limits, deadline = contents.rows, contents.ranges, time.monotonic() + _SECONDS
    for _ in range(_ROUNDS):
        result = _minimise(values.sum(axis=0), rows, limits, bounds, deadline)[0]
        if result.status != _SOLVED:
            return result.status == _INFEASIBLE
        at = roots.matrix @ result.x + roots.offset
        under = np.flatnonzero(values @ result.x < 0.999 * at**2 - _SMALLEST)
        if not under.size:
            break
        tangents = roots.take(under).scaled(2 * at[under]).minus(at[under] ** 2)
        matrix = scipy.sparse.vstack([rows.matrix, tangents.matrix - values[under]], format="csr")
        rows = Affine(matrix, np.r_[rows.offset, tangents.offset])
        limits = Bounds(
            np.r_[limits.lower, np.full(under.size, -np.inf)],
            np.r_[limits.upper, np.zeros(under.size)],
        )
    return False


def is_unbounded(contents: Contents, x: np.ndarray) -> bool:
    """Whether the objective improves without limit while the nonlinear terms stay as at `x`."""
    if not contents.objectives.matrix.nnz:
        return False
    columns = np.arange(x.size)
    is_held = np.isin(columns, contents.nodes.operands.matrix.indices)
    moving, held = columns[~is_held], np.where(is_held, np.clip(x, *contents.bounds), 0)
    cost = contents.objectives.take(np.arange(1)).scaled(contents.senses[:1])
    constant, offset = (
        Program(contents.nodes, part, columns).on_host(held) for part in (cost, contents.rows)
    )
    if not moving.size or not np.isfinite(constant).all():
        return False
    result, is_whole = _minimise(
        cost.matrix[:, moving].toarray()[0],
        Affine(contents.rows.matrix[:, moving], offset),
        contents.ranges,
        Bounds(*(bound[moving] for bound in contents.bounds)),
        time.monotonic() + _SECONDS,
    )
    return is_whole and result.status == _UNBOUNDED


def _minimise(
    cost: np.ndarray, rows: Affine, limits: Bounds, bounds: Bounds, deadline: float
) -> tuple[scipy.optimize.OptimizeResult, bool]:
    """Rows that HiGHS would misread are left out. The flag says that there were none."""
    with np.errstate(all="ignore"):
        largest = abs(rows.matrix).max(axis=1).toarray().ravel()
        scale = 1 / np.where(largest > 0, largest, 1)
        matrix, offset = rows.scaled(scale)
        lower, upper = (scale * limit - offset for limit in limits)
    is_sound = np.isfinite(offset) & (lower < _LARGEST) & (upper > -_LARGEST)
    entries = matrix.tocoo()
    is_sound[entries.row[~(np.abs(entries.data) >= _SMALLEST)]] = False
    if not np.isfinite(cost).all():
        cost = np.zeros_like(cost)
    result = scipy.optimize.milp(
        cost,
        constraints=(matrix[np.flatnonzero(is_sound)], lower[is_sound], upper[is_sound]),
        bounds=scipy.optimize.Bounds(*bounds),
        options={"time_limit": max(deadline - time.monotonic(), 0)},
    )
    return result, bool(is_sound.all())
