"""The commands' arguments. Each imports its work only when it runs, so that help needs no JAX."""

from typing import Annotated

import typer

from . import cache, options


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
    no_cache: options.NoCache = False,
) -> None:
    """Solve one problem. Exits with 0 if it is solved, 1 if it is not, and 2 on bad input."""
    from . import inputs, outputs
    from .solve import run

    with cache.keeping_programs(not no_cache):
        solved = run(
            inputs.Request(problem, vector, settings or [], start, float32),
            options.make_solver(solver, linear),
            {"tol": tol, "max_steps": max_steps, "progress": progress},
            outputs.Outputs(as_json, out, plot),
        )
    raise typer.Exit(0 if solved else 1)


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
    no_cache: options.NoCache = False,
) -> None:
    """Solve one problem from random starts. Exits with 0 if any reaches a solution, else with 1."""
    from . import inputs, outputs
    from .sweep import Draw, run

    with cache.keeping_programs(not no_cache):
        solved = run(
            inputs.Request(problem, vector, settings or [], start, float32),
            Draw(count, low, high, seed),
            options.make_solver(solver, linear),
            {"tol": tol, "max_steps": max_steps, "progress": progress},
            outputs.Outputs(as_json, out, plot),
        )
    raise typer.Exit(0 if solved else 1)


def paper(
    table: Annotated[
        list[int] | None,
        typer.Option(min=1, max=9, metavar="N", help="Run only this table. May be repeated."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Run a selection of rows, in under a minute.")
    ] = False,
    starts: Annotated[
        int | None,
        typer.Option(min=1, help="The most random starts of a row. The paper has 500 or 1000."),
    ] = None,
    costly: Annotated[
        bool, typer.Option("--costly", help="Also run NE's largest rows, which need over 10 GB.")
    ] = False,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, not the tables.")
    ] = False,
    no_cache: options.NoCache = False,
) -> None:
    """Run Tables 1 to 9 of Arias, Pérez and Martínez (2021), and print ours beside theirs."""
    if quick and costly:
        raise typer.BadParameter("--quick leaves out the costly rows. Pass only one of the two.")
    from .paper import Scope, run

    with cache.keeping_programs(not no_cache):
        run(table or [], Scope(quick, costly, starts), as_json)
