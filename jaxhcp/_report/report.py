"""`report`: the few rows and unknowns that a modeller should look at first."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._backend.arrays import constant, is_traced
from .._backend.compile import call_compiled, is_untransformed
from .._backend.settings import instance_setting, real_setting
from .._problems.base import Problem, pose
from .._solution import Point, Solution, has_values
from .._status import INPUT_FAULTS
from .measure import Measured, measure
from .names import Namer, Names, names_of

_LISTED = 5


class Row(NamedTuple):
    """A condition that is off by `error`. The bounds are the partner's, unless `is_bounded`."""

    name: str
    value: float
    error: float
    partner: str | None = None
    partner_value: float | None = None
    lower: float = 0.0
    upper: float = 0.0
    is_bounded: bool = True

    def __str__(self) -> str:
        text, bounds = f"{self.name} = {self.value:.6g}", f"[{self.lower:.6g}, {self.upper:.6g}]"
        if self.partner is None:
            return f"{text}, which should be 0"
        partner = f"paired with {self.partner} = {self.partner_value:.6g}"
        if self.is_bounded:
            return f"{text} with bounds {bounds}, {partner}"
        return f"{text}, {partner} with bounds {bounds}"


@dataclasses.dataclass(frozen=True)
class Listing:
    """The first few `names` of `count`."""

    names: tuple[str, ...] = ()
    count: int = 0

    @staticmethod
    def of(mask: np.ndarray, name: Namer) -> "Listing":
        found = np.flatnonzero(mask)
        return Listing(tuple(map(name, found[:_LISTED].tolist())), found.size)

    def __bool__(self) -> bool:
        return self.count > 0

    def __str__(self) -> str:
        more = self.count - len(self.names)
        return ", ".join(self.names) + (f" and {more} more" if more else "")


@dataclasses.dataclass(frozen=True, repr=False)
class Report:
    worst: tuple[Row, ...] = ()
    not_finite: Listing = Listing()
    crossed: Listing = Listing()
    flat_rows: Listing = Listing()
    flat_unknowns: Listing = Listing()
    is_at_start: bool = False

    def lines(self) -> list[str]:
        place = "the start" if self.is_at_start else "this point"
        lists = {
            f"Rows that are not finite at {place}": self.not_finite,
            "Bounds that are crossed or NaN": self.crossed,
            f"Rows whose slopes are all zero at {place}": self.flat_rows,
            f"Unknowns in which every slope is zero at {place}": self.flat_unknowns,
        }
        worst = ["Worst rows:", *(f"  {row}" for row in self.worst)] if self.worst else []
        return [f"{title}: {found}." for title, found in lists.items() if found] + worst

    def __repr__(self) -> str:
        return "\n".join(self.lines()) or "No row or unknown stands out."


def report(problem: Problem, solution: Solution, *, smoothing: float = 0.0) -> Report:
    """Name the rows that `solution` leaves furthest from solved, and any that look wrongly written.

    Print the result, or read its `worst`, `not_finite`, `crossed`, `flat_rows` and `flat_unknowns`.
    `smoothing` is that of the solve.
    """
    instance_setting("problem", problem, Problem, "a problem such as LCP(M, q) or NCP(F)")
    instance_setting("solution", solution, Solution, "what solve(..., throw=False) returns")
    if not has_values(solution):
        raise TypeError(
            "A report needs values. Return the solution from jit or vmap, and then ask."
        )
    if solution.success.ndim:
        raise ValueError(
            "A report is of one solve, but this solution is a batch. Pass one member's problem, "
            "and solution[i]."
        )
    kappa = real_setting("smoothing", smoothing, closed=True)
    problem, point = jax.tree.map(_gathered, (problem, Point(solution.x, solution.y, solution.w)))
    dtype = solution.residual.dtype
    # An error may be read after the block that set the solve's precision has ended.
    with jax.enable_x64(jax.enable_x64.value or dtype == np.float64):
        posed = eqx.filter_eval_shape(pose, problem, point, shards=1)
        names = names_of(problem, posed)
        inputs = problem, point, dtype.type(kappa) if kappa else None
        at = jax.device_get(constant(call_compiled(measure, inputs)))
    is_at_start = solution.status in INPUT_FAULTS

    def bounded(k: int) -> str:
        return (names.row if at.is_swapped[k] else names.unknown)(k)

    is_ordered = (at.lower <= at.upper) & (at.lower < np.inf) & (at.upper > -np.inf)
    return Report(
        () if is_at_start else _worst(at, names, solution),
        Listing.of(~np.isfinite(at.value), names.row),
        Listing.of(~is_ordered, bounded),
        Listing.of(at.is_flat_row, names.row),
        Listing.of(at.is_flat_unknown, names.unknown),
        is_at_start,
    )


def lines_about(problem: Problem, solution: Solution, smoothing: Any = None) -> list[str]:
    """The report of a failure, for a message that must get through whatever happens here."""
    try:
        return report(problem, solution, smoothing=float(smoothing or 0)).lines()
    except Exception as error:
        return [f"The rows could not be examined ({type(error).__name__})."]


def deferred_lines(
    problem: Problem, solution: Solution, smoothing: Any
) -> Callable[[], list[str]] | list[str]:
    """The way to `lines_about`, or the lines themselves where they could not be made later."""
    problem, smoothing = constant((problem, smoothing))
    later = functools.partial(lines_about, problem, solution, smoothing)
    if not is_untransformed():
        # A function may close over a value being differentiated, which ends with the error.
        with contextlib.suppress(Exception):
            point = Point(solution.x, solution.y, solution.w)
            if any(map(is_traced, eqx.filter_make_jaxpr(pose)(problem, point, shards=1)[0].consts)):
                return later()
    return later


def _gathered(leaf: Any) -> Any:
    is_array = isinstance(leaf, jax.Array) and not is_traced(leaf)
    return np.asarray(leaf) if is_array and len(leaf.devices()) > 1 else leaf


def _worst(at: Measured, names: Names, solution: Solution) -> tuple[Row, ...]:
    def pair(k: int) -> Row:
        x, w, error, *bounds = (
            float(v[k]) for v in (at.x, at.w, at.pair_error, at.lower, at.upper)
        )
        if at.is_swapped[k]:
            return Row(names.row(k), x, error, names.unknown(k), 0 - w, bounds[0], bounds[1])
        name = (names.partner or names.row)(k)
        return Row(name, w, error, names.unknown(k), x, bounds[0], bounds[1], is_bounded=False)

    def equation(k: int) -> Row:
        return Row(names.row(k), float(at.value[k]), abs(float(at.value[k])))

    rows = [pair(k) for k in _largest(at.pair_error)]
    if names.partner is not None:
        rows += [equation(k) for k in _largest(np.abs(at.value))]
    rows = sorted(rows, key=lambda row: -row.error)[:_LISTED]
    # Under the product criterion, a solve can fail with every single row within the tolerance.
    beyond = [row for row in rows if row.error > solution.tol]
    return tuple(beyond if beyond or solution.success else rows)


def _largest(errors: Any) -> list[int]:
    (wrong,) = np.nonzero((errors > 0) & (errors < np.inf))
    return wrong[np.argsort(-errors[wrong], kind="stable")[:_LISTED]].tolist()
