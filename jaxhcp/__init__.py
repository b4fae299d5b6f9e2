"""Complementarity problems in JAX: compiled, batched and differentiable solves."""

# ruff: noqa: F403, F405

import importlib as _importlib
import sys as _sys
import typing as _typing

__all__ = [
    "CNIDP",
    "HCP",
    "HLCP",
    "LCP",
    "MCP",
    "NCP",
    "NE",
    "NIDP",
    "NLP",
    "PGIN",
    "QP",
    "Auto",
    "Game",
    "History",
    "InteriorPoint",
    "Layer",
    "Point",
    "Semismooth",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "gallery",
    "linear",
    "plot",
    "random_starts",
    "read",
    "report",
    "solve",
    "solve_batch",
    "sweep",
]


def _import(name: str) -> _typing.Any:
    import jax

    # The first use may be inside a traced function, which must not capture what modules set up.
    with jax.core.eval_context():
        return _importlib.import_module(f".{name}", __name__)


def _load() -> None:
    public = _import("_public")
    globals().update({name: getattr(public, name) for name in __all__})


if _typing.TYPE_CHECKING:
    from ._public import *
else:

    def __getattr__(name: str) -> _typing.Any:
        """Names load on first use, so that the command can print its help without JAX."""
        if name in ("gallery", "linear", "plot"):
            return _import(name)
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _load()
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})

    # JAX is most of the cost. Whoever has paid it should not pay the rest inside a first solve.
    if "jax" in _sys.modules:
        _load()
