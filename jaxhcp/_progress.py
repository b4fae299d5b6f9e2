"""Progress displays, on the standard error stream."""

import contextlib
from collections.abc import Iterator

import jax
from jaxtyping import ArrayLike
from rich.console import Console
from rich.status import Status

_console = Console(stderr=True)
_spinners: list[Status] = []


@contextlib.contextmanager
def step_display(shown: bool) -> Iterator[None]:
    """On a terminal, keep the steps of a solve to one line."""
    if not (shown and _console.is_terminal) or _spinners:
        yield
        return
    with _console.status("compiling") as spinner:
        _spinners.append(spinner)
        try:
            yield
            jax.effects_barrier()
        finally:
            _spinners.clear()


def show_step(step: ArrayLike, residual: ArrayLike) -> None:
    line = f"step {step}: residual {residual:.2e}"
    if _spinners:
        _spinners[0].update(line)
    else:
        _console.print(line, highlight=False)
