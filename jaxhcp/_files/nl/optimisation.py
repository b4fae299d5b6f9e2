"""A file with an objective, as an `NLP`."""

from typing import Any

import numpy as np

from ..._problems.models import NLP
from ..._solution import Point, Solution
from .graph import Affine
from .model import NlModel, Rows, binding_rows
from .names import Labels
from .program import Program
from .segments import Contents


class Objective(Rows):
    def __call__(self, x: Any, args: Any = None) -> Any:
        return self.program(x)[0]


class Optimisation(NlModel):
    def __init__(self, contents: Contents, labels: Labels, notes: list[str]) -> None:
        super().__init__(contents, labels, notes)
        if contents.header.objectives > 1:
            notes.append(f"Only the first of the {contents.header.objectives} objectives is used.")
        lower, upper = contents.ranges
        binds, is_equation = binding_rows(contents), lower == upper
        equations = np.flatnonzero(binds & is_equation)
        above = np.flatnonzero(binds & ~is_equation & (lower > -np.inf))
        below = np.flatnonzero(binds & ~is_equation & (upper < np.inf))
        # The file's row and a sign, for each equality and for each inequality.
        self._sources = (
            (equations, np.ones(equations.size)),
            (np.r_[above, below], np.r_[np.ones(above.size), -np.ones(below.size)]),
        )
        self._sense, self.names = contents.senses[0], labels.variables
        self.row_names = labels.rows.take(np.r_[equations, above, below])
        cost = contents.objectives.take(np.arange(1)).scaled(contents.senses[:1])
        self._cost = self._program(cost)
        self.problem = NLP(
            Objective(self._cost, self.names, self.names),
            self._constraints(*self._sources[0]),
            self._constraints(*self._sources[1]),
            *contents.bounds,
        )
        self.start = contents.start
        if contents.dual_start is not None:
            y, z = (self._sense * sign * contents.dual_start[rows] for rows, sign in self._sources)
            self.start = Point(contents.start, (y, np.maximum(z, 0)))

    def _program(self, outputs: Affine) -> Program:
        return Program(self.contents.nodes, outputs, np.arange(self.contents.header.variables))

    def _constraints(self, rows: np.ndarray, signs: np.ndarray) -> Rows | None:
        if not rows.size:
            return None
        lower, upper = self.contents.ranges
        limits = np.where(signs > 0, lower[rows], upper[rows])
        slacks = self.contents.rows.take(rows).minus(limits).scaled(signs)
        names = self.labels.rows.take(rows)
        return Rows(self._program(slacks), names, self.names)

    def primal(self, solution: Solution) -> np.ndarray:
        return np.asarray(solution.x, float)

    def dual(self, solution: Solution) -> np.ndarray:
        duals = np.zeros(self.contents.header.rows)
        for (rows, signs), multipliers in zip(self._sources, solution.y, strict=True):
            if rows.size:
                np.add.at(duals, rows, self._sense * signs * np.asarray(multipliers))
        return duals

    def objective(self, solution: Solution) -> float:
        return float(self._sense * self._cost.on_host(solution.x)[0])
