"""`jaxhcp STUB -AMPL`: read STUB.nl and write STUB.sol, as AMPL and Pyomo expect of a solver."""

import importlib.metadata
import os
from pathlib import Path

import jax
import typer

from .. import Solution, Status, solve
from .._files.errors import InputError, about
from .._files.nl import NlModel, read_nl
from .._files.nl.sol import write_sol
from .._report.report import lines_about
from .errors import exit_on_bad_input
from .inputs import precision
from .keywords import read_keywords
from .options import AUTO, make_solver

# The first of each range of AMPL's solve_result_num.
_SOLVED, _DOUBTFUL, _INFEASIBLE, _UNBOUNDED, _LIMIT, _FAILURE = range(0, 600, 100)

_ADVICE = {
    Status.PRECISION_LIMIT: "The residual is down to rounding error. Set a larger tol.",
    Status.INVALID_DATA: "The model's data or initial values hold NaN or infinity. Mend them.",
    Status.UNDEFINED_START: (
        "The model is undefined (NaN or infinite) at the start, where a variable with no initial "
        "value is 0. Give initial values inside its domain."
    ),
}
_OTHER_ADVICE = "The model may have no solution. Check its signs and bounds, or try another start."


def main(argv: list[str]) -> int:
    """0 once STUB.sol is written, whatever it says, and 2 on bad input."""
    try:
        with exit_on_bad_input(), precision(float32=False):
            _answer([word for word in argv if word != "-AMPL"])
    except typer.Exit as stop:
        return stop.exit_code
    return 0


def _answer(words: list[str]) -> None:
    if not words:
        raise InputError("no model is named. Run: jaxhcp STUB -AMPL [KEY=VALUE ...]")
    stub = words[0].removesuffix(".nl")
    answer = Path(f"{stub}.sol")
    with about(answer):
        answer.unlink(missing_ok=True)  # an earlier answer must not pass for this one
    options, notes = read_keywords(os.environ.get("jaxhcp_options", ""), words[1:])  # noqa: SIM112
    model = read_nl(f"{stub}.nl")
    solver = make_solver(options.pop("method", AUTO), options.pop("linear", None))
    solution = jax.device_get(solve(model.problem, model.start, solver, throw=False, **options))
    code, outcome = _outcome(model, solution)
    lines = [
        f"jaxhcp {importlib.metadata.version('jaxhcp')}: {outcome}",
        _figures(model, solution),
        *([] if solution else lines_about(model.problem, solution)),
        *notes,
        *model.notes,
    ]
    message, header = "\n".join(lines), model.contents.header
    with about(answer):
        write_sol(answer, header, message, code, model.primal(solution), model.dual(solution))
    typer.echo(message)


def _outcome(model: NlModel, solution: Solution) -> tuple[int, str]:
    status = solution.status
    if solution.success:
        doubt = model.doubt(solution)
        return (_SOLVED, "Solved.") if doubt is None else (_DOUBTFUL, f"Solved in part. {doubt}")
    from .._files.nl import verdict  # SciPy's optimisers are slow to import

    if status == Status.CROSSED_BOUNDS:
        return _INFEASIBLE, "Infeasible. A variable's lower bound exceeds its upper bound."
    if status == Status.INFEASIBLE or verdict.is_infeasible(model.contents):
        return _INFEASIBLE, "Infeasible. No point meets the constraints and bounds together."
    if status == Status.UNBOUNDED or verdict.is_unbounded(model.contents, model.primal(solution)):
        return _UNBOUNDED, "Unbounded. The objective improves without limit."
    if status == Status.MAX_STEPS:
        return _LIMIT, "The step limit was reached. Raise max_steps."
    return _FAILURE + status, f"Failed with {status}. {_ADVICE.get(status, _OTHER_ADVICE)}"


def _figures(model: NlModel, solution: Solution) -> str:
    text = f"Steps {solution.steps}, residual {solution.residual:.2e}, tol {solution.tol:.2e}"
    objective = model.objective(solution)
    return text if objective is None else f"{text}, objective {objective:.10g}"
