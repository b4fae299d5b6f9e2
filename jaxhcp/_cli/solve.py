"""`jaxhcp solve`"""

from typing import TYPE_CHECKING, Any

import numpy as np
import typer

from .. import QP, Solution, Status, _solve, plot
from .._core.matrices import SparseMatrix
from .._files.errors import InputError, exit_on_bad_input
from .._status import INPUT_FAULTS
from . import inputs, options
from .outputs import Outputs, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Where the library's advice is Python, this is the same for a shell.
_ADVICE = {
    Status.MAX_STEPS: "The step limit was reached. Raise --max-steps.",
    Status.PRECISION_LIMIT: (
        "The residual is down to rounding error. Pass a larger --tol, or leave out --float32."
    ),
}


def solve(
    problem: options.ProblemArgument,
    vector: options.VectorArgument = None,
    settings: options.Settings = None,
    start: options.Start = None,
    solver: options.SolverChoice = options.AUTO,
    linear: options.LinearChoice = None,
    tol: options.Tol = None,
    max_steps: options.MaxSteps = None,
    float32: options.Float32 = False,
    progress: options.Progress = False,
    as_json: options.Json = False,
    out: options.Out = None,
    plot: options.Plot = None,
) -> None:
    """Solve one problem. Exits with 0 if it is solved, 1 if it is not, and 2 on bad input."""
    with exit_on_bad_input(), inputs.precision(float32):
        source, outputs = inputs.Source.parse(problem, vector), Outputs(as_json, out, plot)
        outputs.check(source.paths)
        given = inputs.load(source, settings or [], start, float32)
        with source.running():
            solution = _solve.solve(
                given.problem,
                given.start,
                options.make_solver(solver, linear),
                tol=tol,
                max_steps=max_steps,
                history=plot is not None,
                progress=progress,
                throw=False,
            )
            if solution.status in INPUT_FAULTS:
                raise InputError(f"{solution.status}: {solution.status.advice}")
        record = _record(given, solution)
        summary = _summary(inputs.describe(source, given.problem, solution.x), solution, record)
        outputs.deliver(summary, record, lambda figure: _draw(figure, given, solution))
    raise typer.Exit(0 if solution.success else 1)


def _record(given: inputs.Input, solution: Solution) -> Record:
    names = ("residual", "tol", "steps", "linear_steps", "projections", "restarts", "method")
    record = {"success": solution.success, "status": str(solution.status)}
    record |= {name: getattr(solution, name) for name in (*names, "x", "y", "w")}
    if isinstance(given.problem, QP):
        record["objective"] = _objective(given.problem, solution.x) + given.constant
    return record


def _objective(problem: QP, x: Any) -> float:
    P, x = problem.P, np.asarray(x, float)
    if isinstance(P, SparseMatrix):
        curvature = np.sum(x[P.rows] * np.asarray(P.values) * x[P.columns])
    else:
        curvature = x @ (np.asarray(P(x)) if callable(P) else np.asarray(P) @ x)
    return float(curvature / 2 + np.asarray(problem.q) @ x)


def _summary(heading: str, solution: Solution, record: Record) -> str:
    text = f"{heading}\n{solution}"
    advice = solution.status.advice
    text = text.replace(advice, _ADVICE.get(solution.status, advice))
    if "objective" in record and solution.success:
        text += f"\n  objective = {record['objective']:.10g}"
    return text


def _draw(figure: "Figure", given: inputs.Input, solution: Solution) -> None:
    figure.set_size_inches(10, 4)
    left, right = figure.subplots(1, 2)
    plot.convergence(solution, ax=left).set_title("Convergence")
    plot.contact(given.problem, solution, ax=right).set_title("x")
