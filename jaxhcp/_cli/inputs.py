"""From a command's arguments to a problem and its start."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import typer

from .. import HLCP, LCP, QP, gallery
from .. import _files as files
from .._core.layout import Layout
from .._files.errors import InputError, about
from .._files.reading import Reading, qp_objective
from .._problems.base import Problem
from .._solution import Point
from .._solve import as_point
from . import models
from .errors import running_model


class Request(NamedTuple):
    """The arguments that give a problem and its start."""

    problem: str
    vector: Path | None
    settings: list[str]
    start: str | None
    float32: bool

    @property
    def start_file(self) -> Path | None:
        return None if self.start is None else _start_file(self.start)


class Source(NamedTuple):
    """What the arguments name: data files, a name in a script, or a name in the gallery."""

    label: str
    paths: list[Path]
    name: str | None = None

    @staticmethod
    def parse(first: str, vector: Path | None) -> "Source":
        script, _, name = first.rpartition(":")
        if vector is not None:
            return Source(f"{first} and {vector}", [Path(first), vector])
        if first.lower().endswith(".py"):
            return Source(first, [Path(first)], "")
        if script.lower().endswith(".py"):
            return Source(first, [Path(script)], name)
        if (name := first.lower().replace("-", "_")) in gallery.__all__:
            return Source(name, [], name)
        if "." not in first and "/" not in first:
            raise InputError(
                f"{first}: this is no data file, model.py:name or gallery name. The "
                f"gallery has {', '.join(gallery.__all__)}."
            )
        return Source(first, [Path(first)])

    def tell(self, note: str | None) -> None:
        if note:
            typer.echo(f"note: {self.label}: {note}", err=True)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Where the problem's code runs: its errors are bad input, and its prints no result."""
        script = self.paths[0] if self.paths and self.name is not None else None
        with about(self.label), running_model(script), contextlib.redirect_stdout(sys.stderr):
            yield


@contextlib.contextmanager
def precision(float32: bool) -> Iterator[None]:
    """Set for the whole process, since callbacks run on other threads."""
    before = jax.config.read("jax_enable_x64")
    jax.config.update("jax_enable_x64", not float32)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", before)


def load(source: Source, settings: list[str], start: str | None, float32: bool) -> Reading:
    if source.name is None:
        given = _load_data(source, settings)
    else:
        given = _load_model(source, source.name, settings, float32)
    values = None if start is None else _read_start(start)
    with source.running():
        has_shapes = given.start is not None or isinstance(given.problem, LCP | HLCP | QP)
        if values is None:
            if not has_shapes:
                raise InputError(
                    "the problem needs a start, which gives the unknowns their shape. Name a "
                    "(problem, start) pair, or pass --start with every value, such as 1,1,1."
                )
            return given
        if has_shapes:
            return given._replace(start=_fit_start(values, unknowns(given)))
    # A MAT-file makes a vector a column.
    return given._replace(start=jax.tree.map(lambda a: np.atleast_1d(np.squeeze(a)), values))


def describe(source: Source, problem: Problem, x: Any) -> str:
    size, dtype = Layout.of(x).size, jax.tree.leaves(x)[0].dtype
    unknowns = "1 unknown" if size == 1 else f"{size} unknowns"
    return f"{source.label}: {type(problem).__name__} with {unknowns}, in {dtype}"


def _load_data(source: Source, settings: list[str]) -> Reading:
    if settings:
        raise InputError(f"{source.label}: data files take no arguments. Leave out --set.")
    reading = files.read_files(*source.paths)
    for note in reading.notes:
        source.tell(note)
    return reading


def _load_model(source: Source, name: str, settings: list[str], float32: bool) -> Reading:
    # A script may set the precision itself, but the command's choice stands.
    with source.running(), precision(float32):
        model = (
            models.read_script(source.paths[0], name) if source.paths else getattr(gallery, name)
        )
        built = models.build(model, settings)
    problem, start = jax.tree.map(_single, built) if float32 else built
    reading = Reading(problem, start)
    return reading._replace(objective=qp_objective(problem)) if isinstance(problem, QP) else reading


def _single(leaf: Any) -> Any:
    is_double = eqx.is_array(leaf) and leaf.dtype == np.float64
    return np.asarray(leaf, np.float32) if is_double else leaf


def unknowns(given: Reading) -> Point:
    """The shapes and dtypes of a solution's x, y and w."""

    def answer() -> Point:
        posed = given.problem._pose(as_point(given.start, given.problem))
        return posed.answer(posed.x, posed.x)

    return jax.eval_shape(answer)


def _start_file(text: str) -> Path | None:
    return Path(text) if Path(text).suffix.lower() in files.ARCHIVE_SUFFIXES else None


def _read_start(text: str) -> Point:
    """Numbers, or the x, y and w in a file."""
    if path := _start_file(text):
        with files.open_archive(path) as keys:
            x, y, w = map(keys.joined, "xyw")
            if x is None:
                raise InputError(f"the key x is missing; the file holds {keys}. Save x in it.")
            return Point(x, y, w)
    try:
        return Point(np.array([float(word) for word in text.split(",")]))
    except ValueError:
        raise InputError(
            f"--start takes a number, a list such as 1,0,2, or an .npz or .mat file, not {text!r}."
        ) from None


def _fit_start(given: Point, like: Point) -> Point:
    """Lay flat values out as the problem's unknowns. One number fills them all."""

    def fit(name: str) -> Any:
        values, layout = getattr(given, name), Layout.of(getattr(like, name))
        if values is None or not layout.size:
            return None
        if values.size not in (1, layout.size):
            raise InputError(
                f"--start gives {values.size} values for {name}. Give {layout.size}, or just one."
            )
        return layout.unflatten(jnp.broadcast_to(values.ravel(), layout.size))

    return Point(*map(fit, "xyw"))
