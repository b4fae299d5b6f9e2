"""The default solver: the fastest method that suits the problem, then a plan of fallbacks."""

import enum
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._backend.arrays import Count, Flag, all_finite, count, noise, select, when
from .._core.form import Affine, Form, Iterate
from .._core.matrices import DenseMatrix
from .._core.scaling import equilibrate, scale_uniformly
from .._status import RUNNING
from .._stopping.certificate import certified_status
from ..linear import Dense
from ..linear._elimination import TINY, Elimination
from ..linear._iterative import Iterative
from ..linear._system import LinearSolver, linear_setting
from .active_set import ActiveSet
from .driver import Method, Solver, Tally, Task, drive, gave_up
from .interior_point import InteriorPoint
from .one_of import OneOf
from .pivoting import Pivoting
from .projected_gradient import ProjectedGradient
from .semismooth import Semismooth

_ACTIVE_SET_STEPS = 12


class _From(enum.IntEnum):
    """Where an attempt starts."""

    START = 0
    LAST = 1  # where the previous attempt ended
    NEUTRAL = 2  # at `size` from the bounds
    RANDOM = 3  # at about `size` from the bounds


class _Attempt(NamedTuple):
    method: type[Method]
    origin: _From
    size: float = 1.0
    budget: int = 150


def _plan(task: Task) -> list[_Attempt]:
    form = task.form
    newton = _Attempt(Semismooth, _From.START)
    polish = _Attempt(Semismooth, _From.LAST)
    pivot = [_Attempt(Pivoting, _From.START, budget=30), polish]
    can_pivot = isinstance(task.linear, Dense) and form.swapped is None
    pivot = pivot if can_pivot and form.box.smoothing is None else []
    restarts = [_Attempt(Semismooth, _From.RANDOM, size) for size in (1, 0.1, 10, 1, 100, 0.01)]
    if isinstance(task.linear, Iterative):
        neutral = _Attempt(Semismooth, _From.NEUTRAL, 0.1)
        opening = [newton] if _is_stiff(task) else []
        return [*opening, neutral, _Attempt(InteriorPoint, _From.NEUTRAL), polish, *restarts[:2]]
    if form.is_affine:
        interior = [_Attempt(InteriorPoint, _From.NEUTRAL, 0, budget=300), polish]
        opening = [newton._replace(budget=15), *interior] if task.is_warm else interior
        if not can_pivot:
            return [*opening, newton, *restarts[:2]]
        return [*opening, *pivot, newton, *pivot, *restarts[:3], *pivot, *restarts[3:]]
    neutral = _Attempt(Semismooth, _From.NEUTRAL)
    interior = [_Attempt(InteriorPoint, _From.NEUTRAL), polish]
    return [newton, *pivot, neutral, *interior, *restarts]


class Auto(Solver):
    """Scales the problem, starts with the fastest method for its kind, and falls back on a stall.

    Without `linear`, it picks dense, sparse or matrix-free linear algebra by size and storage.
    """

    linear: LinearSolver | None

    _default_max_steps: ClassVar[int] = 1500

    def __init__(self, *, linear: LinearSolver | None = None) -> None:
        self.linear = None if linear is None else linear_setting(linear)

    def _run(self, task: Task, start: Iterate, tally: Tally) -> Tally:
        form = task.form
        if isinstance(task.linear, Iterative):
            return _run_matrix_free(task, start, tally)
        if form.is_affine and form.box.smoothing is None:
            if task.is_warm:
                method = ActiveSet(regularised=True)
                tally, _ = drive(task, method, form, start, tally, _ACTIVE_SET_STEPS)
            elif has_cheap_opening(form, task.linear):
                tally = _cheap_opening(task, start, tally)
                if start.x.size > TINY:
                    tally = _active_set_from_best(task, tally)
        return when(_unfinished(tally), lambda tally: _follow_plan(task, start, tally), tally)


class Opening(Auto):
    """As far as `Auto` gets on a dense LCP with no call to a library's factorisation."""

    __init__ = Auto.__init__  # else type checkers make one from the fields

    def _run(self, task: Task, start: Iterate, tally: Tally) -> Tally:
        return _cheap_opening(task, start, tally)


def has_cheap_opening(form: Form, linear: LinearSolver) -> bool:
    function = form.function
    is_stored = isinstance(function, Affine) and isinstance(function.blocks[0], DenseMatrix)
    is_lcp = is_stored and form.is_explicit and form.swapped is None
    return is_lcp and isinstance(linear, Dense) and form.box.smoothing is None


def _cheap_opening(task: Task, start: Iterate, tally: Tally) -> Tally:
    """Gradient steps find the active set; beyond tiny sizes, they are cheaper all the way."""
    is_tiny = start.x.size <= TINY
    tally, _ = drive(task, ProjectedGradient(), task.form, start, tally, 3 if is_tiny else 100)
    if is_tiny:
        tally = _active_set_from_best(task._replace(linear=Elimination()), tally)
    return tally


def _active_set_from_best(task: Task, tally: Tally) -> Tally:
    x, w, _, _ = tally.best
    tally = tally._replace(status=jnp.where(gave_up(tally), RUNNING, tally.status))
    return drive(task, ActiveSet(), task.form, Iterate(x, w, w), tally, _ACTIVE_SET_STEPS)[0]


def _is_stiff(task: Task) -> bool:
    """Whoever brings a preconditioner has an ill-conditioned problem, such as a fine grid.

    There a semismooth step moves the edge of the contact set by only one node.
    """
    return getattr(task.linear, "preconditioner", None) is not None and not task.is_warm


def _run_matrix_free(task: Task, start: Iterate, tally: Tally) -> Tally:
    form = task.form
    method = InteriorPoint() if _is_stiff(task) else Semismooth()
    tally, _ = drive(task, method, scale_uniformly(form, start), start, tally)

    def resume(tally: Tally) -> Tally:
        # From the best point, so that no copy of a large start is kept in case of need.
        best = form.evaluate(*form.project(tally.best.x, tally.best.w))
        return _follow_plan(task._replace(linear=task.linear._for_fallbacks()), best, tally)

    return when(_unfinished(tally), resume, tally)


def _unfinished(tally: Tally) -> Flag:
    return tally.is_running | gave_up(tally)


def _follow_plan(task: Task, start: Iterate, tally: Tally) -> Tally:
    """One loop over the attempts, so that each method is compiled once however often it runs."""
    form, plan = task.form, _plan(task)
    kinds = list(dict.fromkeys(attempt.method for attempt in plan))
    methods = tuple(kind() for kind in kinds)
    table = np.array([(kinds.index(a.method), a.origin, a.size, a.budget) for a in plan])
    zero = jnp.zeros_like(start.x)
    fixed_scaling = None
    if form.is_affine:
        origin = form.evaluate(form.box.clip(zero), zero)
        fixed_scaling = equilibrate(form, origin, task.linear._store)

    def goes_on(carry: tuple[Count, Tally, Iterate]) -> Flag:
        index, tally, _ = carry
        return (index < len(plan)) & _unfinished(tally)

    def attempt(carry: tuple[Count, Tally, Iterate]) -> tuple[Count, Tally, Iterate]:
        index, tally, last = carry
        chosen, origin, size, budget = jnp.asarray(table, zero.dtype)[index]
        spread = jnp.where(origin == int(_From.RANDOM), 2 * noise(zero, index), 1)
        fresh = _fresh_start(form if fixed_scaling is None else fixed_scaling, size * spread, last)
        first = select(
            origin == int(_From.START), start, select(origin == int(_From.LAST), last, fresh)
        )
        first = select(all_finite(first.value), first, start)
        scaled = fixed_scaling or equilibrate(form, first, task.linear._store)

        going_on = goes_on(carry)
        restarts = tally.restarts + count(gave_up(tally))
        tally = tally._replace(status=jnp.where(going_on, RUNNING, tally.status), restarts=restarts)
        tally, last = drive(
            task, OneOf(methods, count(chosen)), scaled, first, tally, count(budget)
        )
        if form.is_affine:
            proven = certified_status(scaled, scaled.iterate_from_user(last))
            is_proven = gave_up(tally) & (proven != RUNNING)
            tally = tally._replace(status=jnp.where(is_proven, proven, tally.status))
        return index + 1, tally, last

    return lax.while_loop(goes_on, attempt, (count(0), tally, start))[1]


def _fresh_start(form: Form, distances: jnp.ndarray, like: Iterate) -> Iterate:
    x = form.box.inset(distances, distances)
    w = form.box.multiplier_box(distances).clip(distances)
    return form.iterate_to_user(form.evaluate(x, w))
