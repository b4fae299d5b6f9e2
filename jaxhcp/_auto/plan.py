"""The default solver's plan: the fastest method that suits the problem, and then the fallbacks."""

import enum
import math
from typing import ClassVar, NamedTuple

from .._core.form import Affine, Form
from .._core.matrices import DenseMatrix
from .._core.scaling import row_units, ruiz_units, uniform_units
from .._methods.active_set import ActiveSet
from .._methods.base import Method, ScaledSolver, Solver
from .._methods.descent import Descent
from .._methods.driver import Scaling
from .._methods.interior_point import ExactInteriorPoint, InteriorPoint
from .._methods.pivoting import Pivoting
from .._methods.projected_gradient import ProjectedGradient
from .._methods.semismooth import Semismooth
from ..linear import Dense
from ..linear._system import LinearSolver
from .algebra import LARGE


class Auto(ScaledSolver):
    """Scales the problem, starts with the fastest method for its kind, and falls back on a stall.

    Without `linear`, it picks dense, sparse or matrix-free linear algebra by the problem's
    structure.
    """

    _default_max_steps: ClassVar[int] = 1500
    __init__ = ScaledSolver.__init__  # else type checkers make one from the fields


class From(enum.IntEnum):
    """Where an attempt starts."""

    START = 0
    BEST = 1
    LAST = 2  # where the previous attempt ended
    NEUTRAL = 3  # at `size` from the bounds
    RANDOM = 4  # at about `size` from the bounds


class Attempt(NamedTuple):
    method: Method
    origin: From = From.START
    size: float = 1.0
    budget: int = 150
    if_nonconvex: bool = False  # whether a convex QP skips it


class Round(NamedTuple):
    """Attempts that share their linear solver and their way of scaling, and so one loop."""

    attempts: list[Attempt]
    linear: LinearSolver
    scaling: Scaling | None
    certifies: bool = False
    leaves_saddles: bool = False
    keeps_units: bool = False  # for the fallbacks and the derivative


_UNLIMITED = 2**30
_TINY = 16
_DESCEND = Attempt(Descent(), budget=1000, if_nonconvex=True)


def opening(
    solver: Solver, form: Form, size: int, linear: LinearSolver, is_warm: bool
) -> list[Round]:
    """What most solves need, and all that a named method does."""
    if isinstance(solver, Method):
        scaling = ruiz_units if solver._is_scaled else None
        return [Round([Attempt(solver, budget=_UNLIMITED)], linear, scaling)]
    is_model = has_costs(form) and not form.is_affine
    descends = is_model and form.objective is not None
    if not linear._is_direct:
        method = InteriorPoint() if _is_stiff(linear, is_warm) else Semismooth()
        # A grid's contact set moves by a node a step. More steps than that call for exact ones.
        is_hurried = linear._traits.has_successor and not descends
        budget = 20 + math.isqrt(size) // 3 if is_hurried else _UNLIMITED
        attempt = Attempt(Descent() if descends else method, budget=budget)
        return [Round([attempt], linear, uniform_units, leaves_saddles=is_model)]
    if not form.is_affine:
        method = InteriorPoint() if _is_degenerate(linear, is_warm) else Semismooth()
        attempt = _DESCEND if descends else Attempt(method)
        return [Round([attempt], linear, ruiz_units, leaves_saddles=is_model)]
    if is_warm and form.box.smoothing is None:
        return [Round([Attempt(ActiveSet(regularised=True), budget=12)], linear, None)]
    if has_cheap_opening(form, linear):
        # Gradient steps find the active set. Beyond tiny sizes, they are cheaper all the way.
        gradient = Attempt(ProjectedGradient(), budget=3 if size <= _TINY else 100)
        exact = Attempt(ActiveSet(), From.BEST, budget=12)
        return [Round([gradient], linear, None), Round([exact], linear, None)]
    # Rough steps are for a batch, where others wait for a member that is stuck.
    attempt = _from_the_centre()._replace(budget=25) if linear._is_rough else _from_the_centre()
    return [Round([attempt], linear, ruiz_units, certifies=not linear._is_rough, keeps_units=True)]


def fallbacks(
    form: Form, size: int, first: LinearSolver, linear: LinearSolver, is_warm: bool
) -> Round:
    """What `Auto` tries once its opening, with the linear solver `first`, has given up."""
    plain = _first_order_fallbacks(form, size, first, linear, is_warm)
    if form.objective is None:
        return plain._replace(leaves_saddles=has_costs(form))
    onward = _DESCEND._replace(origin=From.LAST)
    polish = Attempt(Semismooth(), From.LAST, budget=30, if_nonconvex=True)
    attempts = [_DESCEND] if form.is_affine or first._is_direct != linear._is_direct else []
    attempts += [polish, onward]
    # Whatever another method finds may be a saddle, which only a descent can leave.
    for attempt in plain.attempts:
        if form.is_affine or not isinstance(attempt.method, Pivoting):
            attempts += [attempt, onward]
    return plain._replace(attempts=attempts, leaves_saddles=True)


def _first_order_fallbacks(
    form: Form, size: int, first: LinearSolver, linear: LinearSolver, is_warm: bool
) -> Round:
    newton, polish = Attempt(Semismooth()), Attempt(Semismooth(), From.LAST)
    neutral = newton._replace(origin=From.NEUTRAL)
    interior = [Attempt(InteriorPoint(), From.NEUTRAL), polish]
    restarts = [Attempt(Semismooth(), From.RANDOM, gap) for gap in (1, 0.1, 10, 1, 100, 0.01)]
    can_pivot = isinstance(linear, Dense) and form.swapped is None and form.box.smoothing is None
    pivot = [Attempt(Pivoting(), budget=30), polish] if can_pivot else []
    if not linear._is_direct:
        # Each method would compile the model into a Krylov loop of its own.
        interior = interior if form.is_affine else []
        attempts = [newton._replace(origin=From.BEST), neutral._replace(size=0.1), *interior]
        return Round([*attempts, *restarts[:2]], linear, row_units, form.is_affine)
    if not form.is_affine:
        # A vast model's factors only precondition, so there too each method has its Krylov loop.
        interior = [] if linear._traits.lacks_pattern and size > LARGE else interior
        again = [] if first._is_direct else [newton]
        again = [polish, newton] if _is_degenerate(first, is_warm) else again
        return Round([*again, *pivot, neutral, *interior, *restarts], linear, ruiz_units)
    attempts = [newton._replace(budget=15)] if is_warm else []
    if is_warm or has_cheap_opening(form, first) or not first._is_direct or first._is_rough:
        attempts += [_from_the_centre()]
    attempts += [polish, *pivot, newton, *pivot]
    if first._traits.is_inexact and not is_warm:
        attempts += [_from_the_centre()._replace(method=ExactInteriorPoint()), polish]
    attempts += restarts[:2]
    attempts += [restarts[2], *pivot, *restarts[3:]] if can_pivot else []
    return Round(attempts, linear, ruiz_units, certifies=True)


def has_cheap_opening(form: Form, linear: LinearSolver) -> bool:
    function = form.function
    is_stored = isinstance(function, Affine) and isinstance(function.blocks[0], DenseMatrix)
    is_lcp = is_stored and form.is_explicit and form.swapped is None
    return is_lcp and isinstance(linear, Dense) and form.box.smoothing is None


def has_costs(form: Form) -> bool:
    return form.objective is not None or form.owners is not None


def _from_the_centre() -> Attempt:
    return Attempt(InteriorPoint(), From.NEUTRAL, 0, budget=300)


def _is_stiff(linear: LinearSolver, is_warm: bool) -> bool:
    """Whoever brings a preconditioner has an ill-conditioned problem, such as a fine grid.

    There a semismooth step moves the edge of the contact set by only one node.
    """
    return linear._traits.is_preconditioned and not is_warm


def _is_degenerate(linear: LinearSolver, is_warm: bool) -> bool:
    """With next to no diagonal, the matrix of a semismooth step is singular until it is close."""
    return linear._traits.is_hollow and not is_warm
