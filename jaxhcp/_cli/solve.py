"""`jaxhcp solve`"""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import Solution, plot, solve
from .._files import open_archive
from .._files.errors import InputError
from .._files.reading import Reading
from .._report.report import lines_about
from .._status import INPUT_FAULTS
from . import inputs
from .advice import advice
from .errors import exit_on_bad_input
from .outputs import Outputs, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURES = ("residual", "tol", "steps", "linear_steps", "projections", "restarts", "method")


def run(request: inputs.Request, solver: Any, options: dict[str, Any], outputs: Outputs) -> bool:
    """Whether the problem was solved."""
    with exit_on_bad_input(), inputs.precision(request.float32):
        source = inputs.Source.parse(request.problem, request.vector)
        outputs.check(source.paths)
        if (start := request.start_file) and outputs.replaces(start):
            _require_only_a_result(start)
        given = inputs.load(source, request.settings, request.start, request.float32)
        with source.running():
            history = outputs.plot is not None
            solution = solve(
                given.problem, given.start, solver, history=history, throw=False, **options
            )
            faults = [] if solution else lines_about(given.problem, solution)
            if solution.status in INPUT_FAULTS:
                cause = f"{solution.status}: {advice(solution.status)}"
                raise InputError(" ".join([cause, *faults]))
        # On the device, every comparison below would be compiled.
        solution = jax.device_get(solution)
        record = _record(given, solution)
        heading = inputs.describe(source, given.problem, solution.x)
        summary = "\n  ".join([_summary(heading, solution, record), *faults])
        source.tell(given.account)
        if solution.success:
            source.tell(given.doubt(solution))
        outputs.deliver(summary, record, lambda figure: _draw(figure, given, solution))
    return bool(solution.success)


def _require_only_a_result(path: Path) -> None:
    """A solve may go on from its own last result, and replace it. Other variables would be lost."""
    with open_archive(path) as keys:
        for name in "xyw":
            keys.joined(name)
        if set(keys.unread()) - {"objective", "names"} != {"success", "status", *_FIGURES}:
            raise InputError(f"--out would replace {keys}. Choose another name.")


def _record(given: Reading, solution: Solution) -> Record:
    record = {"success": solution.success, "status": str(solution.status)}
    record |= {name: getattr(solution, name) for name in (*_FIGURES, "x", "y", "w")}
    if (objective := given.objective(solution)) is not None:
        record["objective"] = objective
    if given.names:
        record["names"] = np.array(given.names)
    return record


def _summary(heading: str, solution: Solution, record: Record) -> str:
    text = f"{heading}\n{solution}".replace(solution.status.advice, advice(solution.status))
    if "objective" in record and solution.success:
        text += f"\n  objective = {record['objective']:.10g}"
    return text


def _draw(figure: "Figure", given: Reading, solution: Solution) -> None:
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    plot.convergence(solution, ax=left).set_title("Convergence")
    plot.contact(given.problem, solution, ax=right).set_title("x")
