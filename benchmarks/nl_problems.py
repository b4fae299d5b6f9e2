"""The CUTE problems in nl/, judged by an interpreter that shares no code with jaxhcp's reader."""

import csv
import operator
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxhcp._files.nl import read_nl

from .problem_sets import Case

FEASIBILITY = 1e-6
_UNARY = {15: abs, 16: operator.neg, 38: np.tan, 39: np.sqrt, 41: np.sin, 43: np.log}
_UNARY |= {44: np.exp, 46: np.cos}
_BINARY = {0: np.add, 1: np.subtract, 2: np.multiply, 3: np.divide, 5: np.power}
_BINARY |= {23: operator.le, 29: operator.gt}


class Interpreted:
    """A text .nl file with one objective and only this set's operators, evaluated at x."""

    def __init__(self, path: Path, x) -> None:
        lines = [line.partition("#")[0].split() for line in path.read_text().splitlines()]
        self._lines, self._values = iter(lines[10:]), dict(enumerate(np.asarray(x, float)))
        self.x, self.rows, self.objective = np.asarray(x, float), np.zeros(int(lines[1][1])), 0.0
        self.ranges = np.zeros((0, 2))
        with np.errstate(all="ignore"):
            for first, *rest in self._lines:
                self._segment(first[0], int(first[1:] or 0), *map(int, rest))

    def violation(self) -> float:
        """The most by which a row or a variable passes a limit, over the larger of 1 and that."""
        values = np.r_[self.rows, self.x]
        nearest = np.clip(values, *np.r_[self.ranges, self.bounds].T)
        return np.max(np.abs(values - nearest) / np.maximum(1, np.abs(nearest)))

    def _segment(self, key, index, count=0, _=0):
        if key == "V":
            self._values[index] = self._linear(count) + self._expression()
        elif key in "CJ":
            self.rows[index] += self._expression() if key == "C" else self._linear(count)
        elif key in "OG":
            self.objective += self._expression() if key == "O" else self._linear(count)
        elif key == "r":
            self.ranges = self._limits(self.rows.size)
        elif key == "b":
            self.bounds = self._limits(self.x.size)
        else:
            self._take(index)

    def _take(self, count):
        return [next(self._lines) for _ in range(count)]

    def _linear(self, count):
        return sum(float(weight) * self._values[int(k)] for k, weight in self._take(count))

    def _limits(self, count):
        limits = np.full((count, 2), [-np.inf, np.inf])
        for limit, (kind, *numbers) in zip(limits, self._take(count), strict=True):
            sides = {"0": [0, 1], "1": [1], "2": [0], "3": [], "4": [0, 1]}[kind]
            limit[sides] = [float(number) for number in numbers]
        return limits

    def _expression(self):
        (word,) = next(self._lines)
        if word[0] != "o":
            return self._values[int(word[1:])] if word[0] == "v" else np.float64(word[1:])
        code = int(word[1:])
        if code == 54:
            return sum(self._expression() for _ in range(int(next(self._lines)[0])))
        if code == 35:
            return np.where(self._expression(), self._expression(), self._expression())
        if code in _UNARY:
            return _UNARY[code](self._expression())
        return _BINARY[code](self._expression(), self._expression())


def nl_case(path: Path, reference: float) -> Case:
    """Solved means success, feasibility, and an objective hardly above the `reference`."""
    model = read_nl(path)

    def is_solved(solution):
        at = Interpreted(path, solution.x)
        is_low = at.objective <= reference + 1e-5 * max(1, abs(reference))
        return bool(solution.success and at.violation() <= FEASIBILITY and is_low)

    return Case(path.name.partition(".")[0], model.problem, model.start, is_solved)


def cases(folder: Path) -> Iterator[Case]:
    """The problems that Ipopt solved. `folder` is the one that holds nl/."""
    with (folder / "nl" / "ipopt.csv").open() as table:
        rows = list(csv.DictReader(table))
    for row in rows:
        yield nl_case(folder / "nl" / f"{row['name']}.ampl.nl", float(row["objective"]))
