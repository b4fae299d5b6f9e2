"""`jaxhcp paper`: the experiments of the paper that NIDP comes from."""

import json
from typing import Any

import jax
import typer
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TimeElapsedColumn

from .display import heading, rich_table
from .tables import TABLES, Scope, Table

_LEGEND = (
    "Each cell is our figure, then (the paper's). A dash is a figure that does not exist, as where "
    "the paper's run diverged. Times exclude compiling."
)


def run(numbers: list[int], scope: Scope, as_json: bool) -> None:
    """The tables with these numbers, or else all of them."""
    jax.config.update("jax_enable_x64", True)
    out, errors = Console(highlight=False), Console(stderr=True)
    if not as_json:
        out.print(_LEGEND)
    results = []
    for chosen in (each for each in TABLES if not numbers or each.number in numbers):
        results.append(_run(chosen, scope, errors))
        if as_json:
            errors.print(f"Finished {heading(results[-1])}", markup=False, highlight=False)
        else:
            out.print("", rich_table(results[-1]))
    if as_json:
        typer.echo(json.dumps({"tables": results}, allow_nan=False))
    elif scope.quick:
        out.print("\nThese are some of the rows. Leave out --quick to run them all.")
    elif any(row["skipped"] for result in results for row in result["rows"]):
        out.print("\nPass --costly to run the skipped rows too.")


def _run(table: Table, scope: Scope, console: Console) -> dict[str, Any]:
    columns = SpinnerColumn(), "{task.description}", BarColumn(), TimeElapsedColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=1)

        def show(running: str, share: float) -> None:
            bar.update(task, description=f"Table {table.number}: {running}", completed=share)

        rows = list(table.rows(scope, show))
    about = {name: getattr(table, name) for name in ("number", "title", "kind", "varied")}
    return about | {"rows": rows}
