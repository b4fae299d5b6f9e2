"""The one loop that runs every method: stopping, status, counts and history."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._backend.arrays import Count, Flag, Scalar, count, finite_or, select, when
from .._core.form import Form, Iterate
from .._solution import METHOD_NAMES, History
from .._status import RUNNING, Status
from .._stopping.tolerance import Target, Verdict
from ..linear._iterative import Iterative
from ..linear._system import LinearSolver


class Report(NamedTuple):
    """What a step tells the driver. A status other than RUNNING ends the method's run."""

    merit: Scalar
    linear_steps: ArrayLike
    status: ArrayLike = RUNNING
    alpha: ArrayLike = 1.0
    alpha_break: ArrayLike = 1.0
    alpha_max: ArrayLike = 1.0
    theta: ArrayLike = 0.0
    projected: ArrayLike = False
    reflected: ArrayLike = False
    started_afresh: ArrayLike = False  # earlier merits are no longer the ones to beat


class Tally(NamedTuple):
    """A solve so far, over every method that it has run."""

    best: Verdict
    status: Count
    method: Count
    steps: Count
    linear_steps: Count
    projections: Count
    restarts: Count
    history: History | None

    @property
    def is_running(self) -> Flag:
        return self.status == RUNNING


class Task(NamedTuple):
    """What stays the same through a solve."""

    target: Target
    linear: LinearSolver
    max_steps: Count
    is_warm: bool  # whether the start is an earlier solution
    on_step: Callable[[Count, Scalar], None] | None

    @property
    def form(self) -> Form:
        return self.target.form


class Stage(NamedTuple):
    """What a method sees in one run. Under `vmap`, a finished member is not `active`."""

    form: Form
    linear: LinearSolver
    active: Flag
    accuracy: Scalar  # roughly the merit at which the solve will stop
    seed: Count


class Method(eqx.Module):
    """A way to step. Its iterates are in Ω, but for the members that the form's rows define."""

    name: ClassVar[str]
    # The run has stalled after `patience` steps without bringing the merit below `progress`
    # times its lowest value.
    patience: ClassVar[int]
    progress: ClassVar[float] = 0.9
    can_run_away: ClassVar[bool] = True

    @abc.abstractmethod
    def init(self, stage: Stage, start: Iterate) -> Any: ...

    @abc.abstractmethod
    def step(self, stage: Stage, state: Any, k: Count) -> tuple[Any, Report]:
        """Take step k = 1, 2, … ."""

    def iterate(self, form: Form, state: Any) -> Iterate:
        return state.iterate

    def traits(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The method's code in a solution, its patience and its progress."""
        return METHOD_NAMES.index(self.name), self.patience, self.progress


class Solver(eqx.Module):
    """What `solve` accepts: one method, or a strategy over several."""

    linear: eqx.AbstractVar[LinearSolver | None]
    _default_max_steps: ClassVar[int] = 200

    @abc.abstractmethod
    def _run(self, task: Task, start: Iterate, tally: Tally) -> Tally: ...


def open_tally(task: Task, start: Iterate, fault: Count, history_length: int | None) -> Tally:
    """The tally before any step. `fault` is the status of bad data, or RUNNING."""
    verdict = task.target.judge(start)
    verdict = verdict._replace(residual=jnp.where(fault == RUNNING, verdict.residual, jnp.inf))
    status = jnp.where(verdict.residual <= verdict.tol, count(Status.SUCCESS), fault)
    history = None
    if history_length is not None:
        blank = jnp.full(history_length, jnp.nan, start.x.dtype)
        zeros, no = jnp.zeros(history_length, jnp.int32), jnp.zeros(history_length, bool)
        history = History(blank, blank, blank, blank, blank, blank, zeros, no, no)
    zero = count(0)
    return Tally(verdict, status, zero, zero, zero, zero, zero, history)


class _Loop(NamedTuple):
    state: Any
    tally: Tally
    k: Count
    lowest_merit: Scalar
    idle_steps: Count


def drive(
    task: Task,
    method: Method,
    form: Form,
    start: Iterate,
    tally: Tally,
    budget: ArrayLike | None = None,
) -> tuple[Tally, Iterate]:
    """Run `method` on `form` while the tally is running, for at most `budget` steps.

    `start` and the last iterate, which is returned, are in the user's units.
    """
    accuracy = tally.best.tol
    if form.units is not None:
        accuracy = accuracy / jnp.max(form.units.rows)
    start = form.iterate_from_user(start)
    linear = task.linear._suited_to(form, start.x, start.w)
    stage = Stage(form, linear, tally.is_running, accuracy, tally.steps)
    can_run_away = method.can_run_away and (form.is_affine or not isinstance(linear, Iterative))
    code, patience, progress = method.traits()

    def goes_on(loop: _Loop) -> Flag:
        return loop.tally.is_running

    def advance(loop: _Loop) -> _Loop:
        k = loop.k + 1
        state, report = method.step(stage._replace(active=goes_on(loop)), loop.state, k)
        verdict = task.target.judge(form.iterate_to_user(method.iterate(form, state)))
        if can_run_away:
            verdict = task.target.distrust(verdict)
        tally = _record(loop.tally, verdict, report, code)
        if task.on_step is not None:
            jax.debug.callback(task.on_step, tally.steps, verdict.residual)
        improved = (report.merit < progress * loop.lowest_merit) | report.started_afresh
        idle_steps = jnp.where(improved, 0, loop.idle_steps + 1)
        stalled = idle_steps >= patience
        status = jnp.where(
            stalled if budget is None else stalled | (k >= budget), _STALLED, RUNNING
        )
        status = jnp.where(tally.steps >= task.max_steps, _MAX_STEPS, status)
        status = jnp.where(report.status == RUNNING, status, count(report.status))
        status = jnp.where(verdict.residual <= verdict.tol, _SUCCESS, status)
        lowest_merit = jnp.where(improved, report.merit, loop.lowest_merit)
        return _Loop(state, tally._replace(status=count(status)), k, lowest_merit, idle_steps)

    out_of_steps = tally.is_running & (tally.steps >= task.max_steps)
    tally = tally._replace(status=jnp.where(out_of_steps, _MAX_STEPS, tally.status))
    state = method.init(stage, start)
    first = _Loop(state, tally, count(0), jnp.full_like(accuracy, jnp.inf), count(0))
    last = lax.while_loop(goes_on, advance, first)
    return last.tally, form.iterate_to_user(method.iterate(form, last.state))


_SUCCESS, _MAX_STEPS, _STALLED = map(int, (Status.SUCCESS, Status.MAX_STEPS, Status.STALLED))


def fully_typed(report: Report) -> Report:
    """The report with every field an array, as a loop's carry needs it."""
    dtypes: dict[type, Any] = {bool: bool, float: report.merit.dtype}
    defaults = Report(0.0, 0)  # type: ignore[arg-type]
    return Report(
        *(
            jnp.asarray(value).astype(dtypes.get(type(default), jnp.int32))
            for value, default in zip(report, defaults, strict=True)
        )
    )


def _record(tally: Tally, verdict: Verdict, report: Report, method: ArrayLike) -> Tally:
    is_best = (verdict.residual < tally.best.residual) | (verdict.residual <= verdict.tol)
    history = tally.history
    if history is not None and history.merit.size:
        values = {"residual": verdict.residual, **fully_typed(report)._asdict()}
        entry = History(*(values[field.name] for field in dataclasses.fields(History)))
        history = jax.tree.map(lambda column, v: column.at[tally.steps].set(v), history, entry)
    return tally._replace(
        best=select(is_best, verdict, tally.best),
        method=jnp.where(is_best, method, tally.method),
        steps=tally.steps + 1,
        linear_steps=tally.linear_steps + count(report.linear_steps),
        projections=tally.projections + count(report.projected),
        history=history,
    )


def gave_up(tally: Tally) -> Flag:
    """Whether a method ended without an answer, with steps to spare."""
    return (tally.status >= int(Status.STALLED)) & (tally.status <= int(Status.STATIONARY))


def close_tally(task: Task, tally: Tally) -> Tally:
    """Name rounding error where it is the cause of a failure, and leave only finite values."""

    def diagnose(status: Count) -> Count:
        limited = task.target.is_rounding_error(tally.best)
        return jnp.where(limited, int(Status.PRECISION_LIMIT), status)

    def tidy(best: Verdict) -> Verdict:
        return best._replace(x=finite_or(best.x, 0), w=finite_or(best.w, 0))

    status = when(gave_up(tally) | (tally.status == _MAX_STEPS), diagnose, tally.status)
    best = when(tally.best.residual == jnp.inf, tidy, tally.best)
    return tally._replace(best=best, status=status)
