"""Which experiments make up each table, and their rows: our figures beside the paper's."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

from . import experiments, published
from .experiments import Case, Figures

Row: TypeAlias = dict[str, Any]
# Told what is about to run, and which share of the table is done.
OnProgress: TypeAlias = Callable[[str, float], None]

_QUICK_STARTS = 10
# Beyond these, NE's dense factorisations take minutes, and at n = 20000 over 10 GB.
_AFFORDABLE_SIZE = 6000
_AFFORDABLE_STARTS = 50


class Scope(NamedTuple):
    quick: bool
    costly: bool
    most_starts: int | None

    def includes(self, case: Case) -> bool:
        """A quick run is short of time to compile, which each method and size does once."""
        if not self.quick:
            return True
        if case.method == "NIDP":
            return case.n not in (100, 10000)
        return (case.problem, case.n) == (1, 1000) and (case.method != "NE" or case.start is None)

    def skips(self, case: Case, starts: int = 1) -> bool:
        is_costly = case.n > _AFFORDABLE_SIZE or starts > _AFFORDABLE_STARTS
        return case.method == "NE" and is_costly and not self.costly

    def starts(self, in_paper: int) -> int:
        return min(in_paper, self.most_starts or (_QUICK_STARTS if self.quick else in_paper))


def _row(case: Case, ours: Figures | None, names: tuple[str, ...], paper: tuple | None) -> Row:
    theirs = None if paper is None else dict(zip(names, paper, strict=True))
    return {**case._asdict(), "skipped": False, "ours": ours, "paper": theirs}


class FixedStarts(NamedTuple):
    number: int
    title: str
    varied: str  # the field of the case that the paper's figures are keyed by
    case: Case
    paper: published.Solves
    kind: str = "fixed_starts"

    def rows(self, scope: Scope, on_progress: OnProgress) -> Iterator[Row]:
        every = {
            self.case._replace(method=method, **{self.varied: key}): figures  # type: ignore[arg-type]
            for key, by_method in self.paper.items()
            for method, figures in zip(published.METHODS, by_method, strict=True)
        }
        cases = list(filter(scope.includes, every))
        for done, case in enumerate(cases):
            on_progress(f"{case.method}, n = {case.n}", done / len(cases))
            ours = None if scope.skips(case) else experiments.from_fixed_start(case)
            yield _row(case, ours, published.SOLVE_FIGURES, every[case]) | {"skipped": not ours}


class StepByStep(NamedTuple):
    number: int
    title: str
    case: Case
    paper: published.Steps
    varied: str = "k"
    kind: str = "step_by_step"

    def rows(self, scope: Scope, on_progress: OnProgress) -> Iterator[Row]:
        on_progress(f"{self.case.method}, n = {self.case.n}", 0)
        ours = experiments.step_by_step(self.case)
        for k in sorted(ours.keys() | self.paper.keys()):
            yield {"k": k} | _row(self.case, ours.get(k), published.STEP_FIGURES, self.paper.get(k))


class RandomStarts(NamedTuple):
    number: int
    title: str
    varied: str
    starts: int
    interval: tuple[float, float]
    paper: dict[Case, tuple]
    kind: str = "random_starts"

    def rows(self, scope: Scope, on_progress: OnProgress) -> Iterator[Row]:
        count = scope.starts(self.starts)
        cases = [case for case in self.paper if case.method == "NIDP" or not scope.quick]
        for index, case in enumerate(cases):

            def show(done: int, index: int = index, method: str = case.method) -> None:
                on_progress(f"{method}, start {done + 1}", (index + done / count) / len(cases))

            ours = None
            if not scope.skips(case, count):
                ours = experiments.from_random_starts(case, count, self.interval, show)
            names = "starts", *published.SWEEP_FIGURES
            yield _row(case, ours, names, (self.starts, *self.paper[case])) | {"skipped": not ours}


Table: TypeAlias = FixedStarts | StepByStep | RandomStarts

_ONE, _TWO, _THREE = Case("NIDP", 1, 1000), Case("NIDP", 2, 1000), Case("NIDP", 3, 2500)

TABLES: tuple[Table, ...] = (
    FixedStarts(1, "problem 1 from z = 1", "n", _ONE, published.TABLE_1),
    FixedStarts(2, "problem 1 at n = 1000, from other starts", "start", _ONE, published.TABLE_2),
    RandomStarts(
        2,
        "problem 1 at n = 1000, from random starts in [0, 20]",
        "n",
        500,
        (0, 20),
        {_ONE._replace(method=method): row for method, row in published.PROBLEM_1_SWEEPS.items()},
    ),
    StepByStep(3, "NIDP's steps on problem 1 at n = 1000", _ONE, published.TABLE_3),
    FixedStarts(4, "problem 2 from z = 25", "n", _TWO, published.TABLE_4),
    RandomStarts(
        4,
        "problem 2 at n = 1000, from random starts in [1, 50]",
        "n",
        1000,
        (1, 50),
        {_TWO: published.PROBLEM_2_SWEEP},
    ),
    StepByStep(5, "NIDP's steps on problem 2 at n = 1000", _TWO, published.TABLE_5),
    FixedStarts(6, "problem 3 at n = 625", "phi", _THREE._replace(n=625), published.TABLE_6),
    FixedStarts(7, "problem 3 at n = 2500", "phi", _THREE, published.TABLE_7),
    FixedStarts(8, "problem 3 at n = 5625", "phi", _THREE._replace(n=5625), published.TABLE_8),
    RandomStarts(
        9,
        "problem 3 at n = 2500, from random starts in [1, 50]",
        "phi",
        500,
        (1, 50),
        {_THREE._replace(phi=phi): row for phi, row in published.TABLE_9.items()},
    ),
)
