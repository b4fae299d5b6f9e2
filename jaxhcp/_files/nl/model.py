"""A problem read from an .nl file, and the way back from its solution to the file's terms."""

import abc
from typing import Any

import equinox as eqx
import numpy as np

from ..._solution import Solution
from .names import Labels, Names
from .program import Program
from .segments import Contents


class Rows(eqx.Module):
    """A problem's function. It has no leaves, so every member of a batch shares it."""

    program: Program = eqx.field(static=True)
    names: Names = eqx.field(static=True)
    unknown_names: Names = eqx.field(static=True)

    def __call__(self, x: Any, args: Any = None) -> Any:
        return self.program(x)


class NlModel(abc.ABC):
    problem: Any
    start: Any
    names: Names  # of the entries of x
    row_names: Names  # of the entries of F, or of the equalities and then the inequalities

    def __init__(self, contents: Contents, labels: Labels, notes: list[str]) -> None:
        self.contents, self.labels = contents, labels
        self.notes = notes  # what the user should know about how the file was read

    @abc.abstractmethod
    def primal(self, solution: Solution) -> np.ndarray:
        """The values of the file's variables, in its order."""

    def dual(self, solution: Solution) -> np.ndarray | None:
        """For each of the file's rows, the slope of the optimal objective in its right side."""
        return None

    def objective(self, solution: Solution) -> float | None:
        """The objective as the file has it, whether it is minimised or maximised."""
        return None

    def doubt(self, solution: Solution) -> str | None:
        """Why a solution of the problem may not be what the model's author meant."""
        return None


def binding_rows(contents: Contents) -> np.ndarray:
    """Which rows constrain anything. Fixing variables often leaves some that just say 0 = 0."""
    (matrix, offset), (lower, upper) = contents.rows, contents.ranges
    is_true = (np.diff(matrix.indptr) == 0) & (lower <= offset) & (offset <= upper)
    return ~is_true & ((lower > -np.inf) | (upper < np.inf))
