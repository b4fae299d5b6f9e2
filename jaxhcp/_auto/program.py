"""A solve as compiled programs: one, under `jit` and `vmap`, and otherwise one for each stage."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._backend.arrays import constant, is_traced
from .._backend.compile import call_compiled, is_staging, is_untransformed, stage_options
from .._backend.sharding import ambient_mesh, shard_count, spec_among, with_inferred_sharding
from .._derivative.implicit import differentiable
from .._display.progress import show
from .._methods.base import Solver
from .._methods.tally import Tally
from .._native.choice import has_kernels
from .._problems import data
from .._problems.base import Problem, pose
from .._solution import Point, Solution
from .._status import GAVE_UP, Status
from ..linear._sparse_lu import Structured
from ..linear._system import LinearSolver
from .algebra import choose_algebra
from .inspection import Inspection
from .native import suits_kernel, whole_search
from .places import with_places
from .plan import Auto
from .relaxed import with_smoothed_derivative
from .rounds import Progress
from .search import Flags, Part, Setup, search


class Inputs(NamedTuple):
    problem: Problem
    start: Point | None
    solver: Solver
    tol: Any
    max_steps: Any
    smoothing: Any
    gradient_smoothing: Any = None


Linears = tuple[LinearSolver, ...]


def run(inputs: Inputs, flags: Flags) -> Solution:
    if ambient_mesh(inputs) is not None:
        return call_compiled(_on_mesh, (inputs,), flags)
    is_plain = is_untransformed()
    values = inputs if is_plain else constant(inputs)
    inspection = Inspection(values.problem, values.start)
    if not is_plain and (is_staging() or any(map(is_traced, jax.tree.leaves(values)))):
        return call_compiled(traced_solve, (inputs, linears_for(inputs.solver, inspection)), flags)

    def stage(linears: Linears, part: Part, progress: Progress | None) -> tuple[Solution, Progress]:
        trees = values, linears, progress
        options = (
            stage_options(waits_for_host=isinstance(linears[-1], Structured)) if is_free else ()
        )
        return call_compiled(_stage, trees, flags._replace(throw=False), part, options=options)

    def finish(solution: Solution, linears: Linears, tally: Tally) -> Solution:
        """With a derivative, unless none is wanted or the call is about to raise."""
        if is_plain or (
            flags.throw and not is_traced(tally.status) and not np.asarray(solution.success)
        ):
            return solution
        return call_compiled(traced_solution, (inputs, linears, constant(tally)), flags)

    first, second = choose_algebra(inputs.solver, inspection, is_one_program=False)
    linears: Linears = (first,)
    if _is_for_kernel(inputs, inspection, first, flags):
        solution, tally = call_compiled(
            _kernel_stage, (values, linears), flags._replace(throw=False)
        )
        # Unlike a traced call, this one can leave JAX's methods uncompiled until a kernel gives up.
        if np.asarray(solution._status).item() not in GAVE_UP:
            return finish(solution, linears, tally)
    # A function that closes over a value being differentiated brings the transformation back.
    is_free = is_plain or not any(
        map(is_traced, eqx.filter_make_jaxpr(_set_up)(values, linears)[0].consts)
    )
    solution, progress = stage(linears, Part.OPENING, None)
    status = progress.tally.status
    # A function that closes over a batch gives a traced status even here.
    if isinstance(inputs.solver, Auto) and (
        is_traced(status) or np.asarray(status).item() in GAVE_UP
    ):
        linears = (first, second()) if second else linears
        solution, progress = stage(linears, Part.FALLBACKS, progress)
        linears = linears[-1:]
    elif second and not is_plain:
        linears = linears_for(inputs.solver, inspection)
    return finish(solution, linears, progress.tally)


def _is_for_kernel(
    inputs: Inputs, inspection: Inspection, linear: LinearSolver, flags: Flags
) -> bool:
    suits = inputs.smoothing is None and suits_kernel(inspection.form, inputs.solver, linear, flags)
    return suits and jax.default_backend() == "cpu" and has_kernels()


def linears_for(solver: Solver, inspection: Inspection) -> Linears:
    first, second = choose_algebra(solver, inspection, is_one_program=True)
    linears = (first, second()) if second else (first,)
    # Only a recorded call can be exported. Another one, on a CPU, compiles once for all patterns.
    if is_staging() or jax.default_backend() != "cpu":
        return tuple(with_places(linear, inspection) for linear in linears)
    return linears


def _on_mesh(inputs: Inputs, flags: Flags) -> Solution:
    def solve(inputs: Inputs) -> Solution:
        inspection = Inspection(inputs.problem, inputs.start, shard_count())
        return traced_solve(inputs, linears_for(inputs.solver, inspection), flags)

    spec_of = functools.partial(spec_among, (inputs.start, inputs.problem))
    return with_inferred_sharding(solve, (inputs,), spec_of)


def _set_up(inputs: Inputs, linears: Linears) -> Setup:
    # A direct solver gathers anyway, and may hold a sparsity pattern in the user's order.
    posed = pose(inputs.problem, inputs.start, shards=1 if linears[0]._is_direct else shard_count())
    if shard_count() > 1:
        # XLA copies a constant start for each use, and not every copy would learn its sharding.
        posed = posed._replace(x=jax.lax.optimization_barrier(constant(posed.x)))
    tol, smoothing = data.cast((inputs.tol, inputs.smoothing), posed.x.dtype)
    form = posed.form._replace(box=posed.form.box._replace(smoothing=smoothing))
    posed = posed._replace(form=form)
    if posed.lift is not None and not inputs.solver._is_scaled:
        posed = posed._replace(x=posed.x + posed.lift)
    bound = tuple(linear._bind(posed) for linear in linears)
    return Setup(posed, inputs.solver, bound, tol, inputs.max_steps)


def _announce(flags: Flags, part: Part) -> None:
    if flags.progress:
        show("compiling the fallbacks" if part == Part.FALLBACKS else "compiling")


def _stage(
    inputs: Inputs, linears: Linears, progress: Progress | None, flags: Flags, part: Part
) -> tuple[Solution, Progress]:
    setup = _set_up(inputs, linears)
    _announce(flags, part)
    # The derivative comes from the solution alone, so no step is differentiated.
    progress = search(constant(setup), flags, part, constant(progress))
    return _presented(setup, progress.tally, progress.tally.best[:2]), progress


def _kernel_stage(inputs: Inputs, linears: Linears, flags: Flags) -> tuple[Solution, Tally]:
    setup = _set_up(inputs, linears)
    tally = whole_search(setup, flags)
    return _presented(setup, tally, tally.best[:2]), tally


def traced_solve(inputs: Inputs, linears: Linears, flags: Flags) -> Solution:
    setup = _set_up(inputs, linears)
    _announce(flags, Part.WHOLE)
    return _with_derivative(inputs, setup, whole_search(constant(setup), flags), flags)


def traced_solution(inputs: Inputs, linears: Linears, tally: Tally, flags: Flags) -> Solution:
    """`traced_solve`, for a search that is done."""
    return _with_derivative(inputs, _set_up(inputs, linears), tally, flags)


def _with_derivative(inputs: Inputs, setup: Setup, tally: Tally, flags: Flags) -> Solution:
    if (kappa := inputs.gradient_smoothing) is not None:
        return _presented(setup, tally, with_smoothed_derivative(setup, tally, kappa, flags.throw))
    success = tally.status == int(Status.SUCCESS)
    form, linears, tol = setup.posed.form, setup.linears, setup.tol
    point = differentiable(form, linears, tally.best, tally.units, success, tol, flags.throw)
    return _presented(setup, tally, point)


def _presented(setup: Setup, tally: Tally, pair: tuple) -> Solution:
    point, best = setup.posed.answer(*pair), tally.best
    return Solution(
        point.x,
        point.y,
        point.w,
        best.residual <= best.tol,
        best.residual,
        best.tol,
        tally.steps,
        tally.linear_steps,
        tally.projections,
        tally.restarts,
        tally.history,
        tally.final_status,
        tally.method,
    )
