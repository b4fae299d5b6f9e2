"""The `jaxhcp` command."""

import importlib.metadata
from typing import Annotated

import typer

from .paper import paper
from .solve import solve
from .sweep import sweep

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(solve)
app.command()(sweep)
app.command()(paper)


def _show_version(shown: bool) -> None:
    if shown:
        typer.echo(f"jaxhcp {importlib.metadata.version('jaxhcp')}")
        raise typer.Exit


@app.callback()
def _jaxhcp(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve complementarity problems from data files, Python models or the gallery."""


def main() -> None:
    app(prog_name="jaxhcp")
