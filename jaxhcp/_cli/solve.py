"""`jaxhcp solve`"""

from typing import TYPE_CHECKING, Any

import jax

from .. import Solution, plot, solve
from .._files.errors import InputError
from .._files.reading import Reading
from .._status import INPUT_FAULTS
from . import inputs
from .advice import advice
from .errors import exit_on_bad_input
from .outputs import Outputs, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def run(request: inputs.Request, solver: Any, options: dict[str, Any], outputs: Outputs) -> bool:
    """Whether the problem was solved."""
    with exit_on_bad_input(), inputs.precision(request.float32):
        source = inputs.Source.parse(request.problem, request.vector)
        outputs.check(source.paths, request.start_file)
        given = inputs.load(source, request.settings, request.start, request.float32)
        with source.running():
            history = outputs.plot is not None
            solution = solve(
                given.problem, given.start, solver, history=history, throw=False, **options
            )
            if solution.status in INPUT_FAULTS:
                raise InputError(f"{solution.status}: {advice(solution.status)}")
        # On the device, every comparison below would be compiled.
        solution = jax.device_get(solution)
        record = _record(given, solution)
        summary = _summary(inputs.describe(source, given.problem, solution.x), solution, record)
        outputs.deliver(summary, record, lambda figure: _draw(figure, given, solution))
    return bool(solution.success)


def _record(given: Reading, solution: Solution) -> Record:
    names = ("residual", "tol", "steps", "linear_steps", "projections", "restarts", "method")
    record = {"success": solution.success, "status": str(solution.status)}
    record |= {name: getattr(solution, name) for name in (*names, "x", "y", "w")}
    if (objective := given.objective(solution)) is not None:
        record["objective"] = objective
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
