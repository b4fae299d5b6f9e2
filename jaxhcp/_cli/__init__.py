"""The `jaxhcp` command."""

import gc
import importlib.metadata
import io
import sys
from typing import Annotated

import typer

from .._native import library
from . import cache, commands

_OBJECTS_PER_COLLECTION = 200_000

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.command()(commands.solve)
app.command()(commands.sweep)
app.command()(commands.paper)


def _show_version(shown: bool) -> None:
    if shown:
        typer.echo(f"jaxhcp {importlib.metadata.version('jaxhcp')}")
        typer.echo(library.describe())
        raise typer.Exit


@app.callback()
def _jaxhcp(
    version: Annotated[
        bool,
        typer.Option(
            "--version",
            "-v",
            callback=_show_version,
            is_eager=True,
            help="Show the version, and whether the CPU kernels are in use.",
        ),
    ] = False,
) -> None:
    """Solve complementarity problems from data files, Python models or the gallery.

    As a solver for AMPL and Pyomo: jaxhcp STUB -AMPL.
    """


def main() -> None:
    # Importing and tracing make many objects and little garbage, so looking for it seldom pays.
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    # Redirected output on Windows has an encoding without Greek letters or mathematical signs.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        if "-AMPL" in sys.argv[1:]:
            ampl = importlib.import_module(".ampl", __name__)

            with cache.keeping_programs():
                sys.exit(ampl.main(sys.argv[1:]))
        app(prog_name="jaxhcp")
    finally:
        gc.freeze()  # nor does the last collection, as the process ends
