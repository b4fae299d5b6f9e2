"""`jaxhcp sweep`"""

from typing import TYPE_CHECKING, Annotated

import jax
import numpy as np
import typer

from .. import HCP, HLCP, Point, Status, Sweep, plot, random_starts
from .._batches.sweep import sweep as sweep_starts
from .._core.layout import Layout
from .._display.html import basin_rows
from .._files.arrays import MAX_ENTRIES
from .._files.errors import InputError, exit_on_bad_input
from .._status import INPUT_FAULTS
from . import inputs, options
from .outputs import Outputs, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def sweep(
    problem: options.ProblemArgument,
    vector: options.VectorArgument = None,
    count: Annotated[int, typer.Option(min=1, help="The number of starts.")] = 100,
    low: Annotated[float, typer.Option(callback=options.finite, help="Their least entry.")] = 0,
    high: Annotated[float, typer.Option(callback=options.finite, help="Their greatest.")] = 10,
    seed: Annotated[int, typer.Option(min=0, max=2**31 - 1, help="Their random seed.")] = 0,
    settings: options.Settings = None,
    start: Annotated[
        str | None, typer.Option(help="For a model without a start: any x, to give its shape.")
    ] = None,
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
    """Solve one problem from random starts. Exits with 0 if any reaches a solution, else with 1."""
    with exit_on_bad_input(), inputs.precision(float32):
        if low > high:
            raise InputError(f"--low {low:g} is above --high {high:g}. Raise --high.")
        source, outputs = inputs.Source.parse(problem, vector), Outputs(as_json, out, plot)
        outputs.check(source.paths)
        given = inputs.load(source, settings or [], start, float32)
        with source.running():
            like = _like(given, count)
            result = sweep_starts(
                given.problem,
                random_starts(jax.random.key(seed), like, count, low, high),
                options.make_solver(solver, linear),
                tol=tol,
                max_steps=max_steps,
                progress=progress,
            )
            statuses = [Status(code) for code in np.asarray(result.solutions.status)]
            if set(statuses) <= set(INPUT_FAULTS):
                raise InputError(f"{statuses[0]}: {statuses[0].advice}")
        found = (f"  {name}: {text}" for name, text in basin_rows(result))
        summary = "\n".join([inputs.describe(source, given.problem, like.x), str(result), *found])
        outputs.deliver(summary, _record(result, statuses), lambda figure: _draw(figure, result))
    raise typer.Exit(0 if Status.SUCCESS in statuses else 1)


def _like(given: inputs.Input, count: int) -> Point:
    """What to draw at random: y and w too where x does not settle them."""
    shapes = inputs.unknowns(given)
    if not isinstance(given.problem, HCP | HLCP):
        shapes = Point(shapes.x)
    size = Layout.of(shapes).size
    if not size:
        raise InputError("the problem has no unknowns to start from. Use jaxhcp solve.")
    if count * size > MAX_ENTRIES:
        raise InputError(
            f"{count} starts of {size} entries pass the limit of {MAX_ENTRIES:,}. Lower --count."
        )
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _record(result: Sweep, statuses: list[Status]) -> Record:
    solutions, basins = result.solutions, result.distinct()
    members = np.array([basin.members[0] for basin in basins], int)
    return {
        "success_rate": result.success_rate,
        "counts": np.array([basin.count for basin in basins], int),
        "distinct": jax.tree.map(lambda leaf: np.asarray(leaf)[members], solutions.x),
        "status": np.array([str(status) for status in statuses]),
        **{name: getattr(solutions, name) for name in ("success", "residual", "tol", "steps")},
        "starts": result.starts.x,
        **{name: getattr(solutions, name) for name in "xyw"},
    }


def _draw(figure: "Figure", result: Sweep) -> None:
    plot.basins(result, ax=figure.subplots())
