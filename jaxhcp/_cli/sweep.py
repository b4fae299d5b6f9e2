"""`jaxhcp sweep`"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .. import HCP, HLCP, Point, Status, Sweep, plot, random_starts, sweep
from .._batches.sweep import basin_rows
from .._core.layout import Layout
from .._files.arrays import MAX_ENTRIES
from .._files.errors import InputError
from .._files.reading import Reading
from .._status import INPUT_FAULTS
from . import inputs
from .advice import advice
from .errors import exit_on_bad_input
from .outputs import Outputs, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Draw(NamedTuple):
    """How the starts are drawn."""

    starts: int
    low: float
    high: float
    seed: int


def run(
    request: inputs.Request, draw: Draw, solver: Any, options: dict[str, Any], outputs: Outputs
) -> bool:
    """Whether any start reached a solution."""
    count, low, high, seed = draw
    with exit_on_bad_input(), inputs.precision(request.float32):
        if low > high:
            raise InputError(f"--low {low:g} is above --high {high:g}. Raise --high.")
        source = inputs.Source.parse(request.problem, request.vector)
        outputs.check([*source.paths, *filter(None, [request.start_file])])
        given = inputs.load(source, request.settings, request.start, request.float32)
        with source.running():
            like = _like(given, count)
            starts = random_starts(jax.random.key(seed), like, count, low, high)
            result = sweep(given.problem, starts, solver, **options)
            statuses = [Status(code) for code in np.asarray(result.solutions.status)]
            if set(statuses) <= set(INPUT_FAULTS):
                raise InputError(f"{statuses[0]}: {advice(statuses[0])}")
        found = (f"  {name}: {text}" for name, text in basin_rows(result))
        summary = "\n".join([inputs.describe(source, given.problem, like.x), str(result), *found])
        source.tell(given.account)
        outputs.deliver(summary, _record(result, statuses), lambda figure: _draw(figure, result))
    return Status.SUCCESS in statuses


def _like(given: Reading, count: int) -> Point:
    """What to draw at random: y and w too where x does not settle them."""
    shapes = inputs.unknowns(given)
    if not isinstance(given.problem, HCP | HLCP):
        shapes = Point(shapes.x)
    size = Layout.of(shapes).size
    if not size:
        raise InputError("the problem has no unknowns to start from. Use jaxhcp solve.")
    if count * size > MAX_ENTRIES:
        raise InputError(
            f"{count} starts of {size} entries pass the limit of {MAX_ENTRIES:,}. Lower --count."
        )
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _record(result: Sweep, statuses: list[Status]) -> Record:
    solutions, basins = result.solutions, result.distinct()
    members = np.array([basin.members[0] for basin in basins], int)
    return {
        "success_rate": result.success_rate,
        "counts": np.array([basin.count for basin in basins], int),
        "distinct": jax.tree.map(lambda leaf: np.asarray(leaf)[members], solutions.x),
        "status": np.array([str(status) for status in statuses]),
        **{name: getattr(solutions, name) for name in ("success", "residual", "tol", "steps")},
        "starts": result.starts.x,
        **{name: getattr(solutions, name) for name in "xyw"},
    }


def _draw(figure: "Figure", result: Sweep) -> None:
    plot.basins(result, ax=figure.subplots())
