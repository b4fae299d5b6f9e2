"""What a file, or a model, gives."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.matrices import SparseMatrix
from .._problems.base import Problem
from .._problems.matrix_kinds import QP
from .._solution import Solution

Objective = Callable[[Solution], float | None]


class Reading(NamedTuple):
    problem: Problem
    start: Any = None
    objective: Objective = lambda solution: None  # in the file's own terms, if it has one
    notes: Sequence[str] = ()  # what was skipped, or could have been read in another way
    account: str = ""  # which keys were read as what
    names: Sequence[str] = ()  # of the entries of x
    doubt: Callable[[Solution], str | None] = lambda solution: None  # about a success


def qp_objective(problem: QP, constant: float = 0.0) -> Objective:
    def objective(solution: Solution) -> float:
        P, x = problem.P, np.asarray(solution.x, float)
        if isinstance(P, SparseMatrix):
            curvature = np.sum(x[P.rows] * np.asarray(P.values) * x[P.columns])
        else:
            curvature = x @ (np.asarray(P(x)) if callable(P) else np.asarray(P) @ x)
        return float(curvature / 2 + np.asarray(problem.q) @ x + constant)

    return objective
