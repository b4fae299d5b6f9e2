"""The search for a solution, from the posed problem to its tally. No derivative passes through."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._backend.arrays import Scalar, Vector, count, when
from .._backend.fusion import apart
from .._backend.stacks import one_by_one
from .._core.form import Form, Quadratic
from .._core.layout import Posed
from .._display.progress import show_step
from .._methods.base import Solver
from .._methods.curvature import is_indefinite
from .._methods.driver import Task
from .._methods.saddles import Doubts
from .._methods.tally import open_tally
from .._solution import METHOD_NAMES
from .._status import Status
from .._stopping.survey import start_alone, take_survey
from .._stopping.tolerance import Target
from ..linear._system import LinearSolver
from . import plan
from .rounds import Progress, play


class Flags(NamedTuple):
    """The options that shape the compiled program."""

    criterion: str
    history_length: int | None
    progress: bool
    throw: bool
    is_warm: bool


class Setup(NamedTuple):
    posed: Posed
    solver: Solver
    linears: tuple[LinearSolver, ...]  # the opening's, and the fallbacks' if that is another
    tol: Scalar | None
    max_steps: ArrayLike


class Part(enum.Enum):
    """How much of the plan a program holds."""

    OPENING = enum.auto()
    FALLBACKS = enum.auto()
    WHOLE = enum.auto()


def search(setup: Setup, flags: Flags, part: Part, progress: Progress | None = None) -> Progress:
    """Carry out a part of the plan. The fallbacks go on from the opening's `progress`."""
    posed, solver, (first, *_), second = setup.posed, setup.solver, setup.linears, setup.linears[-1]
    form, size = posed.form, posed.x.size
    task = _task(setup, flags, part, _shape_for(posed, second if part == Part.FALLBACKS else first))
    if progress is None:
        given = posed.x.reshape(task.target.survey.data.shape)
        tally = open_tally(task.target, given, flags.history_length)
        doubts = _first_doubts(form, posed.x) if isinstance(solver, plan.Auto) else None
        progress = Progress(tally._replace(doubts=doubts), None)
    rounds = (
        [] if part == Part.FALLBACKS else plan.opening(solver, form, size, first, flags.is_warm)
    )
    rest = None
    if isinstance(solver, plan.Auto) and part in (Part.FALLBACKS, Part.WHOLE):
        rest = plan.fallbacks(form, size, first, second, flags.is_warm)
        if rounds and first._is_direct and not form.is_affine:
            # Every loop compiles the model again.
            rounds, rest = [rest._replace(attempts=rounds[0].attempts + rest.attempts)], None

    def advance(this: plan.Round, progress: Progress) -> Progress:
        shape = _shape_for(posed, this.linear)
        progress = play(_reshaped(task, shape), this, _in_shape(progress, shape))
        # Only a direct solver's fallbacks go on from there, and a large vector is not free to keep.
        return _in_shape(progress if first._is_direct else progress._replace(last=None), (size,))

    progress = _in_shape(progress, (size,))
    if not size:
        return progress
    for this in rounds:
        progress = _unless_nonconvex(functools.partial(advance, this), this, progress)
    if rest is None:
        return progress
    # A batch of matrix-free solves has no room for a matrix each.
    if_needed = one_by_one if second._is_direct and not first._is_direct else when
    return if_needed(progress.tally.is_unfinished, lambda p: advance(rest, p), progress)


def _first_doubts(form: Form, like: Vector) -> Doubts | None:
    if not plan.has_costs(form):
        return None
    # A smoothed solution is not meant to be a minimum.
    applies = True if form.box.smoothing is None else form.box.smoothing == 0
    if isinstance(form.objective, Quadratic):
        applies &= is_indefinite(form.objective.P, form.objective.q)
    return Doubts.none(applies, like)


def _unless_nonconvex(
    advance: Callable[[Progress], Progress], this: plan.Round, progress: Progress
) -> Progress:
    """A nonconvex QP sits out a round that would take any first-order point."""
    tally = progress.tally
    if tally.doubts is None or this.leaves_saddles:
        return advance(progress)

    def with_status(progress: Progress, status: Status) -> Progress:
        chosen = jnp.where(skips, int(status), progress.tally.status)
        return progress._replace(tally=progress.tally._replace(status=chosen))

    skips = tally.doubts.applies & tally.is_unfinished
    return with_status(advance(with_status(progress, Status.MAX_STEPS)), Status.STATIONARY)


def _task(setup: Setup, flags: Flags, part: Part, shape: tuple[int, ...]) -> Task:
    form = _form_in_shape(setup.posed.form, shape)
    x, w = (v.reshape(shape) for v in _inside(setup.posed))
    is_plain = setup.tol is not None and not form.is_affine and not setup.linears[0]._is_direct
    survey = start_alone if is_plain and part == Part.OPENING else take_survey
    target = Target.of(form, flags.criterion, setup.tol, survey(form, x, w))
    return Task(target, count(setup.max_steps), _show if flags.progress else None)


def _show(is_step: Any, steps: Any, residual: Any, method: Any, restarts: Any) -> None:
    if is_step:
        show_step(int(steps), float(residual), METHOD_NAMES[np.asarray(method)], int(restarts))


def _inside(posed: Posed) -> tuple[Vector, Vector]:
    """The start, moved into Ω."""
    box = posed.form.box
    x = box.clip(posed.x)
    if not posed.form.is_affine:
        # A function is often undefined on its bounds, so an x beyond one lands a little within.
        x = box.inset(x, jnp.minimum(0.01 * jnp.abs(x - posed.x), 1))
    w = jnp.ones_like(x) if posed.w is None else posed.w
    if posed.w is None and not box.is_one_sided:
        w = jnp.where(box.upper - x < x - box.lower, -w, w)
    return x, box.multiplier_box(x).clip(w)


def _shape_for(posed: Posed, linear: LinearSolver) -> tuple[int, ...]:
    """Iterate on a grid as a grid: a stencil on a flattened one compiles to code half as fast."""
    shape, *others = posed.unknowns.shapes or [()]
    is_grid = not others and len(shape) > 1 and not linear._is_direct and not posed.form.is_affine
    return shape if is_grid else (posed.x.size,)


class _OnGrid(eqx.Module):
    function: Callable[..., Vector]

    def __call__(self, *inputs: Array) -> Array:
        def on_grid(*inputs: Array) -> Array:
            return self.function(*(v.ravel() for v in inputs)).reshape(inputs[0].shape)

        return apart(on_grid, *inputs)


def _vectors_in_shape(tree: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(shape) if jnp.ndim(leaf) else leaf, tree)


def _form_in_shape(form: Form, shape: tuple[int, ...]) -> Form:
    function = form.function.function if isinstance(form.function, _OnGrid) else form.function
    function = _OnGrid(function) if len(shape) > 1 else function
    return form._replace(function=function, box=_vectors_in_shape(form.box, shape))


def _reshaped(task: Task, shape: tuple[int, ...]) -> Task:
    form, survey = _form_in_shape(task.target.form, shape), task.target.survey
    return task._replace(
        target=task.target._replace(form=form, survey=_vectors_in_shape(survey, shape))
    )


def _in_shape(progress: Progress, shape: tuple[int, ...]) -> Progress:
    best, last = _vectors_in_shape((progress.tally.best, progress.last), shape)
    return Progress(progress.tally._replace(best=best), last)
