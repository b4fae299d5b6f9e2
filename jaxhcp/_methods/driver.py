"""The one loop that runs every method. Each trip evaluates, differentiates, judges and proposes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    any_member,
    count,
    largest,
    positive_or,
    when,
    where_needed,
    written_out,
)
from .._core.form import Form, Iterate, Units
from .._core.scaling import uniform_units
from .._status import RUNNING, Status
from .._stopping.certificate import certified_status
from .._stopping.terms import share_of_terms
from .._stopping.tolerance import Guidance, Target
from ..linear._system import LinearSolver
from .base import Arrival, Line, Method, Search, Stage
from .saddles import Leaving, Review, review
from .search import backtrack
from .tally import Tally

Scaling: TypeAlias = Callable[[Form, Iterate], Units]

_SUCCESS, _MAX_STEPS, _STALLED = map(int, (Status.SUCCESS, Status.MAX_STEPS, Status.STALLED))


class Task(NamedTuple):
    """What stays the same through a solve."""

    target: Target
    max_steps: Count
    on_step: Callable[..., None] | None


class Run(NamedTuple):
    """One method's turn. An affine form comes linearised, and in its units if it is to have any."""

    method: Method
    form: Form
    linear: LinearSolver
    scaling: Scaling | None = None  # finds a nonlinear form's units at the start
    budget: ArrayLike | None = None
    certifies: bool = False  # whether to look for proof that there is no solution


class _Loop(NamedTuple):
    state: Any
    line: Line
    units: Units | None
    guidance: Guidance
    tally: Tally
    is_first: Flag
    k: Count
    lowest_merit: Scalar
    idle_steps: Count


def drive(task: Task, run: Run, start: tuple, tally: Tally) -> tuple[Tally, tuple]:
    """Run a method from (x, w) while the tally is running, and return the last (x, w) too.

    Both points are in the user's units.
    """
    method, linear, target, like = run.method, run.linear, task.target, start[0]
    code, patience, progress = method.traits()
    can_run_away = method.can_run_away and (run.form.is_affine or linear._is_direct)
    # Where rows give their defined members, a line need only hold what the function reads.
    is_short = method.always_settles and run.form.is_explicit

    def in_units(units: Units | None) -> Form:
        return run.form if units is None else run.form.in_units(units)

    def stage_at(form: Form, active: Flag, guidance: Guidance) -> Stage:
        return Stage(form, linear, active, guidance, tally.steps)

    def packed(line: Line) -> Line:
        x, w, dx, dw, search = line
        if dx is None and method.searches(run.form):
            dx = dw = jnp.zeros_like(x)
        if is_short:
            (x,), (dx,), w, dw = run.form.inputs(x, w), run.form.inputs(dx, dw), None, None  # type: ignore
        return Line(x, w, dx, dw, search.typed(like.dtype))

    def unpacked(line: Line) -> Line:
        return line._replace(w=line.x, dw=line.dx) if is_short else line

    def staying(x: Any, w: Any) -> Line:
        return packed(Line(x, w, None, None, Search(first=0.0)))

    def trip(loop: _Loop) -> _Loop:
        form, search, is_first = in_units(loop.units), loop.line.search, loop.is_first
        stage = stage_at(form, loop.tally.is_running, loop.guidance)
        trial = backtrack(stage, method, loop.state, unpacked(loop.line))
        trial = trial._replace(accepted=trial.accepted & ~is_first)
        point, units, guidance = trial.iterate, loop.units, loop.guidance
        if not form.is_affine:
            form = _differentiated(run, point, is_first)
            if run.scaling is not None:
                scaled = _first_units(target, run.scaling, form, point)
                units, accuracy = when(is_first, scaled, (units, guidance.accuracy))
                assert units is not None
                form, guidance = form.in_units(units), guidance._replace(accuracy=accuracy)

        def scaled_point() -> Iterate:
            """Each branch works it out for itself, since what a branch is given is written out."""
            return form.iterate_from_user(point)

        is_step = trial.accepted | (search.failure != RUNNING)
        k, steps = loop.k + count(is_step), loop.tally.steps + count(is_step)
        improved = is_step & ((trial.merit < progress * loop.lowest_merit) | search.starts_afresh)
        idle_steps = jnp.where(improved, 0, loop.idle_steps + count(is_step))
        stalled = (idle_steps >= patience) | (False if run.budget is None else k >= run.budget)
        status = jnp.where(
            steps >= task.max_steps, _MAX_STEPS, jnp.where(stalled, _STALLED, RUNNING)
        )
        ending = jnp.where(trial.accepted, search.status, search.failure)
        status = count(jnp.where(ending == RUNNING, status, ending))

        (verdict, guidance, is_rounding_error), waits = target.judge(
            form,
            point,
            guidance,
            steps,
            to_beat=jnp.where(is_first, 0, loop.tally.best.residual),
            is_last=status != RUNNING,
            can_run_away=can_run_away,
            is_active=stage.active,
        )
        status = jnp.where((status == RUNNING) & (verdict.residual == jnp.inf), _STALLED, status)
        if run.certifies:
            # A look for proof costs many products, and would find none so near a solution.
            is_idle = ~improved & (trial.merit > share_of_terms(like))
            is_stuck = is_step & (is_idle | (status != RUNNING))
            status = when(
                is_stuck, lambda status: certified_status(form, scaled_point(), status), status
            )
        status = jnp.where(verdict.residual <= verdict.tol, _SUCCESS, status)
        record = loop.tally.with_step(is_step, search, trial, verdict.residual)
        arrival = Arrival(scaled_point(), trial.alpha, trial.accepted, k + 1, is_first, trial.cost)
        kept = verdict
        if isinstance(method, Leaving):
            assert record.doubts is not None
            stage, found = (
                stage_at(form, stage.active, guidance),
                Review(record.doubts, verdict, status),
            )
            (doubts, kept, status), way_out = review(
                stage, method, arrival, found, record.best, steps < task.max_steps
            )
            record, arrival = record._replace(doubts=doubts), arrival._replace(exit=way_out)
        record = record.with_point(kept, code)._replace(
            status=status, reached_rounding=record.reached_rounding | is_rounding_error
        )
        if task.on_step is not None:
            jax.debug.callback(
                task.on_step, is_step & ~waits, steps, verdict.residual, code, tally.restarts
            )

        moves_on = loop.tally.is_running & ~waits
        proposes = moves_on & record.is_running

        def propose() -> tuple[Any, Line]:
            stage = stage_at(form, proposes, guidance)
            state, line = method.propose(
                stage, loop.state, arrival._replace(iterate=scaled_point())
            )
            return state, packed(line)

        state, line = lax.cond(
            any_member(proposes),
            propose,
            lambda: (loop.state, staying(*scaled_point()[:2])),
        )
        line = where_needed(proposes, line, staying(*scaled_point()[:2]))
        lowest_merit = jnp.where(improved, trial.merit, loop.lowest_merit)
        no = jnp.array(False)
        moved = _Loop(state, line, units, guidance, record, no, k, lowest_merit, idle_steps)
        return where_needed(moves_on, moved, loop)

    units = None
    if run.scaling is not None:
        one = jnp.ones((), like.dtype) if run.scaling is uniform_units else jnp.ones_like(like)
        pairs = (
            one if run.form.swapped is None and run.form.free_rows is None else jnp.ones_like(like)
        )
        units = Units(one if run.form.swapped is None else pairs, pairs, one)
    form = in_units(units)
    first = _Loop(
        method.init(form, like),
        staying(*form.from_user(*start)),
        units,
        target.first_guidance(form),
        tally,
        jnp.array(True),
        count(0),
        jnp.full((), jnp.inf, like.dtype),
        count(0),
    )
    last = lax.while_loop(lambda loop: any_member(loop.tally.is_running), trip, first)
    line = unpacked(last.line)
    return last.tally, in_units(last.units).to_user(line.x, line.w)


def _differentiated(run: Run, point: Iterate, is_first: Flag) -> Form:
    """The unscaled form with its slopes: the one place where a run differentiates the model."""
    box, (x, w, _) = run.form.box, point
    inside = box.hair_inside(x)
    if run.scaling is not None:
        # The first slopes set the units, and √x is steeper on its bound than anywhere else.
        margin = when(is_first, lambda _: 1e-3 * positive_or(largest(x), 1), jnp.zeros((), x.dtype))
        # Moving a multiplier would only lend the Hessian some of its constraint's curvature.
        stays = (inside == x) | (False if run.form.constraints is None else run.form.constraints)
        inside = jnp.where(stays, x, box.inset(inside, margin))
    inside = written_out(inside) if run.linear._is_direct else inside
    return run.form.linearised(inside, w).stored(run.linear._store, x)


def _first_units(target: Target, scaling: Scaling, form: Form, start: Iterate) -> Callable:
    def find(_: Any) -> tuple[Units, Scalar]:
        units = scaling(form, start)
        return units, target.first_guidance(form.in_units(units)).accuracy

    return find
