"""What the methods that scale their problem share as solvers."""

from typing import ClassVar

from .._core.form import Iterate
from .._core.scaling import equilibrate
from ..linear._system import LinearSolver, linear_setting
from .driver import Method, Solver, Tally, Task, drive


class ScaledMethod(Method, Solver):
    linear: LinearSolver | None

    _default_max_steps: ClassVar[int] = 500

    def __init__(self, *, linear: LinearSolver | None = None) -> None:
        self.linear = None if linear is None else linear_setting(linear)

    def _run(self, task: Task, start: Iterate, tally: Tally) -> Tally:
        form = equilibrate(task.form, start, task.linear._store)
        return drive(task, self, form, start, tally)[0]
