"""The arguments and options that the commands share."""

import enum
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from .._methods.base import Solver

# The classes go by their public names, since importing them would import JAX.
_SOLVERS = {
    "auto": "Auto",
    "nidp": "NIDP",
    "ne": "NE",
    "pgin": "PGIN",
    "cnidp": "CNIDP",
    "semismooth": "Semismooth",
    "interior-point": "InteriorPoint",
}
LINEAR_SOLVERS = {"dense": "Dense", "sparse-lu": "SparseLU", "cgs": "CGS", "gmres": "GMRES"}
SolverName = enum.StrEnum("SolverName", list(_SOLVERS))  # type: ignore[misc]
LinearName = enum.StrEnum("LinearName", list(LINEAR_SOLVERS))  # type: ignore[misc]
AUTO = SolverName("auto")


def make_solver(solver: SolverName, linear: LinearName | None) -> "Solver":
    import jaxhcp

    inner = None if linear is None else getattr(jaxhcp.linear, LINEAR_SOLVERS[linear])()
    return getattr(jaxhcp, _SOLVERS[solver])(linear=inner)


def finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("Give a finite number.")
    return value


ProblemArgument = Annotated[
    str,
    typer.Argument(
        metavar="PROBLEM",
        help="An .nl, .npz or .mat file, model.py:name, a gallery name, or a matrix's file.",
    ),
]
VectorArgument = Annotated[
    Path | None,
    typer.Argument(metavar="VECTOR", help="After the file of an LCP's matrix, that of q."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="An argument of the model. May be repeated."),
]
Start = Annotated[
    str | None,
    typer.Option(help="A number for every x, a list such as 1,0,2, or a file that --out saved."),
]
SolverChoice = Annotated[
    SolverName,
    typer.Option(case_sensitive=False, metavar="NAME", help=f"One of {', '.join(_SOLVERS)}."),
]
LinearChoice = Annotated[
    LinearName | None,
    typer.Option(
        case_sensitive=False,
        metavar="NAME",
        help=f"One of {', '.join(LINEAR_SOLVERS)}. The default suits the problem.",
    ),
]
Tol = Annotated[
    float | None,
    typer.Option(
        min=0, callback=finite, help="The largest residual. The default follows the data's scale."
    ),
]
MaxSteps = Annotated[int | None, typer.Option(min=0, help="The most steps of a solve.")]
Float32 = Annotated[bool, typer.Option("--float32", help="Work in float32, not float64.")]
Progress = Annotated[bool, typer.Option("--progress", help="Show the work as it goes.")]
NoCache = Annotated[
    bool, typer.Option("--no-cache", help="Neither reuse nor keep compiled programs.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not the summary.")]
Out = Annotated[Path | None, typer.Option(help="Save the result as .npz or .mat.")]
Plot = Annotated[Path | None, typer.Option(help="Save a picture as .png, .pdf or .svg.")]
