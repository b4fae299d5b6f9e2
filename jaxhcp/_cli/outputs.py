"""Results as text, strict JSON, data files and pictures."""

import contextlib
import json
import os
import re
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import jax
import numpy as np
import typer

from .._files import ARCHIVE_SUFFIXES
from .._files.errors import InputError, about
from ..plot._canvas import require_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
_LONGEST_MATLAB_NAME = 63

# Its values are None, text, numbers, arrays, or pytrees of arrays.
Record = dict[str, Any]


class Outputs(NamedTuple):
    as_json: bool
    out: Path | None
    plot: Path | None

    def check(self, inputs: list[Path]) -> None:
        """Find before a long solve whatever would stop its result from being saved."""
        if self.out is not None:
            _check_target(self.out, ARCHIVE_SUFFIXES, inputs)
        if self.plot is not None:
            _check_target(self.plot, _PICTURE_SUFFIXES, inputs)
            try:
                require_matplotlib()
            except ImportError as error:
                raise InputError(f"{self.plot}: {error}") from None

    def replaces(self, path: Path) -> bool:
        return self.out is not None and _is_same(self.out, path)

    def deliver(self, summary: str, record: Record, draw: Callable[["Figure"], None]) -> None:
        # Saved first in case the pipe is closed, and printed anyway in case the disk is full.
        try:
            if self.out is not None:
                _save_record(self.out, record)
            if self.plot is not None:
                _save_picture(self.plot, draw)
        finally:
            typer.echo(json.dumps(_plain(record), allow_nan=False) if self.as_json else summary)


def _is_same(first: Path, second: Path) -> bool:
    return first.exists() and second.exists() and first.samefile(second)


def _check_target(path: Path, suffixes: tuple[str, ...], inputs: list[Path]) -> None:
    with about(path):
        if path.suffix.lower() not in suffixes:
            raise InputError(
                f"this format is not written. End the name in {' or '.join(suffixes)}."
            )
        if path.exists():
            if any(_is_same(path, source) for source in inputs):
                raise InputError("this is the input, which would be lost. Choose another name.")
            if not (path.is_file() and os.access(path, os.W_OK)):
                raise InputError("this is no file that can be written. Choose another name.")
        with _draft(path):
            pass


@contextlib.contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A new file beside `path`, removed unless it has been renamed."""
    draft = Path(os.path.realpath(path)).with_name(f".jaxhcp-{secrets.token_hex(8)}.part")
    draft.touch(exist_ok=False)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Write all of the file or, on any failure, leave what was there."""
    with about(path), _draft(path) as draft:
        with draft.open("wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(os.path.realpath(path))


def _save_record(path: Path, record: Record) -> None:
    arrays = dict(entry for name, value in record.items() for entry in _named_arrays(name, value))
    with _replacing(path) as stream:
        if path.suffix.lower() == ".mat":
            import scipy.io  # slow to import, and seldom needed

            scipy.io.savemat(stream, arrays, oned_as="column")
        else:
            np.savez(stream, allow_pickle=False, **arrays)


def _named_arrays(name: str, tree: Any) -> Iterator[tuple[str, np.ndarray]]:
    """An array as it is, and each part of a pytree under a name that MATLAB accepts."""
    taken: set[str] = set()
    for path, leaf in jax.tree.leaves_with_path(tree):
        key = re.sub(r"\W", "_", f"{name}_{_place(path)}", flags=re.ASCII) if path else name
        key = key[: _LONGEST_MATLAB_NAME - 8]
        key = f"{key}_{len(taken)}" if key in taken else key
        taken.add(key)
        yield key, np.asarray(leaf)


def _place(path: tuple) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_")


def _save_picture(path: Path, draw: Callable[["Figure"], None]) -> None:
    # Without pyplot, no window or display is needed.
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure)
    with _replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=120)


def _plain(value: Any) -> Any:
    """Python's own types, with None for a number that JSON cannot hold."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None:
        return None
    if not jax.tree_util.all_leaves([value]):
        return {_place(path): _plain(leaf) for path, leaf in jax.tree.leaves_with_path(value)}
    array = np.asarray(value)
    if array.dtype.kind == "f":
        array = np.where(np.isfinite(array), array.astype(object), np.array(None))
    return array.tolist()
