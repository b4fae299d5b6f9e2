"""Bad input ends a command with one line on the standard error stream and exit code 2."""

import contextlib
import traceback
from collections.abc import Iterator
from pathlib import Path

import typer

from .._files.errors import InputError
from .advice import in_flags


@contextlib.contextmanager
def running_model(script: Path | None) -> Iterator[None]:
    """Treat what a model raises as bad input, and name the line of `script` that raised it."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(script)]
        place = f"line {lines[-1]}: " if lines else ""
        cause = str(error).strip().partition("\n")[0]
        cause = cause if lines else in_flags(cause)
        raise InputError(f"{place}{type(error).__name__}: {cause}") from None


@contextlib.contextmanager
def exit_on_bad_input() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        typer.echo(f"error: {' '.join(str(error).splitlines())}", err=True)
        raise typer.Exit(2) from None
