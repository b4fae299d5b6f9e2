"""Progress displays, on the standard error stream."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import ArrayLike
from rich.console import Console
from rich.progress import Progress
from rich.status import Status

_console = Console(stderr=True)
_spinners: list[Status] = []
_bars: list[Progress] = []


@contextlib.contextmanager
def step_display(shown: bool) -> Iterator[None]:
    """On a terminal, keep the steps of a solve to one line."""
    if not (shown and _console.is_terminal) or _spinners:
        yield
        return
    with _console.status("solving") as spinner:
        _spinners.append(spinner)
        try:
            yield
            jax.effects_barrier()
        finally:
            _spinners.clear()


def show_step(step: int, residual: float, method: str, restarts: int) -> None:
    after = f", restart {restarts}" if restarts else ""
    show(f"step {step}: residual {residual:.2e} ({method}{after})")


def show(line: str) -> None:
    if _spinners:
        _spinners[0].update(line)
    else:
        _console.print(line, highlight=False)


@contextlib.contextmanager
def batch_display(shown: bool, size: int) -> Iterator[None]:
    """A bar for the share of a batch that is done."""
    if not shown or _bars:
        yield
        return
    with Progress(console=_console) as bar:
        task = bar.add_task(f"{size} solves", total=1)
        _bars.append(bar)
        try:
            yield
            jax.effects_barrier()
            bar.update(task, completed=1)
        finally:
            _bars.clear()


def advance_bar(share: ArrayLike, *_awaited: ArrayLike) -> None:
    for bar in _bars:
        bar.advance(bar.task_ids[0], np.asarray(share).item())
