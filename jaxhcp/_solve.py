"""`solve`: check the call, run one compiled program, and raise if asked to."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ._backend.arrays import Scalar, constant, count, explicit_closure
from ._backend.compile import call_compiled
from ._backend.interleave import posing_for
from ._backend.settings import choice_setting, instance_setting, integer_setting, real_setting
from ._backend.sharding import shard_count, spec_among, with_inferred_sharding
from ._core.form import Form
from ._core.layout import Posed
from ._derivative.implicit import differentiable
from ._display.progress import show_step, step_display
from ._methods.auto import Auto
from ._methods.driver import Solver, Tally, Task
from ._problems import data
from ._problems.base import Problem
from ._run import run_solver
from ._solution import BadDataError, Point, Solution, SolveError, is_traced
from ._status import INPUT_FAULTS, Status
from ._stopping.gauge import measure_gauge
from ._stopping.tolerance import Target
from .linear._choice import choose_linear
from .linear._iterative import Iterative
from .linear._system import LinearSolver

_AUTO = Auto()


class Flags(NamedTuple):
    """The options that shape the compiled program."""

    criterion: str
    history_length: int | None
    progress: bool
    throw: bool
    is_warm: bool


def solve(
    problem: Problem,
    start: Point | Solution | PyTree = None,
    solver: Solver | None = None,
    *,
    tol: ArrayLike | None = None,
    max_steps: int | None = None,
    criterion: str = "natural",
    smoothing: ArrayLike = 0.0,
    history: bool = False,
    progress: bool = False,
    throw: bool = True,
) -> Solution:
    """Solve a complementarity problem. Works under `jit`, `vmap`, `grad` and their nestings.

    Args:
        problem: An `HCP`, `NCP`, `MCP`, `LCP`, `HLCP`, `QP`, `NLP` or `Game`.
        start: A `Point`, a bare x, or an earlier `Solution`. Matrix problems need none.
        solver: `Auto()` unless given.
        tol: An absolute bound on the residual. The default follows the dtype and the problem's
            scale.
        max_steps: The most steps, over all of the solver's attempts.
        criterion: `"natural"` for the natural residual in the max norm, or `"product"` for the
            paper's ‖G‖₂.
        smoothing: Solve and differentiate x∘w = smoothing in place of x∘w = 0.
        history: Record every step in `Solution.history`.
        progress: Show the steps and the residual while the solve runs.
        throw: Raise on failure. Otherwise return the best point found, with its status.

    Raises:
        SolveError: If the solve fails and `throw` is true. Under `jit` or `vmap`, JAX raises its
            own runtime error with the same advice.
    """
    solver, limits, flags = read_call(
        problem, start, solver, tol, max_steps, criterion, smoothing, history, progress, throw
    )
    point = as_point(start, problem)
    with step_display(flags.progress):
        solution = call_compiled(_solve_on_mesh, (problem, point, solver, limits), flags)
    return raise_on_failure(solution) if throw else solution


def with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    """All of `solve`'s options, for an entry point that was given these."""
    defaults = solve.__kwdefaults__ or {}
    for name in options.keys() - defaults.keys():
        raise TypeError(f"{name} is not an option. The options are {', '.join(defaults)}.")
    return defaults | options


def read_call(
    problem: Problem,
    start: Any,
    solver: Solver | None,
    tol: ArrayLike | None,
    max_steps: int | None,
    criterion: str,
    smoothing: ArrayLike,
    history: bool,
    progress: bool,
    throw: bool,
) -> tuple[Solver, tuple, Flags]:
    """Check a call, and part its options into numbers to trace and flags to compile for."""
    instance_setting("problem", problem, Problem, "a problem such as LCP(M, q) or NCP(F)")
    if solver is None:
        solver = _AUTO
    instance_setting("solver", solver, Solver, "a solver such as Auto() or NIDP()")
    if max_steps is None:
        max_steps = solver._default_max_steps
    if history or not is_traced(max_steps):
        max_steps = integer_setting("max_steps", max_steps, least=0)
    kappa = _real_option("smoothing", smoothing)
    flags = Flags(
        choice_setting("criterion", criterion, ("natural", "product")),
        max_steps if history else None,
        bool(progress),
        bool(throw),
        isinstance(start, Solution),
    )
    limits = (
        None if tol is None else _real_option("tol", tol),
        np.int32(max_steps) if isinstance(max_steps, int) else max_steps,
        kappa if is_traced(kappa) or kappa else None,
    )
    return solver, limits, flags


def _real_option(name: str, value: Any) -> Any:
    if not is_traced(value):
        return np.float64(real_setting(name, value, closed=True))
    if value.shape:
        raise ValueError(f"{name} must be a scalar, but has shape {value.shape}.")
    return value


def as_point(start: Any, problem: Problem) -> Point | None:
    if start is None:
        return None
    if isinstance(start, Solver | LinearSolver):
        raise TypeError("The second argument is the start. Pass the solver as solver=...")
    parts = (start.x, start.y, start.w) if isinstance(start, Point | Solution) else (start,)
    dtype = data.shared_dtype(*jax.tree.leaves((parts, getattr(problem, "args", None))))
    return Point(*(data.as_arrays("start", part, dtype) for part in parts))


def raise_on_failure(solution: Solution) -> Solution:
    status = solution._status
    if is_traced(status):
        messages = [f"The solve failed with {s}. {s.advice}" for s in Status]
        return eqx.branched_error_if(solution, status != int(Status.SUCCESS), status, messages)
    failures = np.asarray(status).ravel()
    failures = failures[failures != Status.SUCCESS]
    if failures.size:
        raise (BadDataError if failures[0] in INPUT_FAULTS else SolveError)(solution)
    return solution


def _solve_on_mesh(
    problem: Problem, start: Point | None, solver: Solver, limits: tuple, flags: Flags
) -> Solution:
    return with_inferred_sharding(
        functools.partial(traced_solve, flags=flags),
        (problem, start, solver, limits),
        functools.partial(spec_among, (start, problem)),
    )


class _Setup(NamedTuple):
    posed: Posed
    form: Form
    linear: LinearSolver
    tol: Scalar | None


def _set_up(problem: Problem, start: Point | None, solver: Solver, limits: tuple) -> _Setup:
    # A direct solver gathers anyway, and may hold a sparsity pattern in the user's order.
    with posing_for(shard_count() if isinstance(solver.linear, Iterative | None) else 1):
        posed = problem._pose(start)
    if shard_count() > 1:
        # XLA copies a constant start for each use, and not every copy would learn its sharding.
        posed = posed._replace(x=jax.lax.optimization_barrier(constant(posed.x)))
    tol, _, smoothing = limits
    tol, smoothing = data.cast((tol, smoothing), posed.x.dtype)
    form = posed.form._replace(box=posed.form.box._replace(smoothing=smoothing))
    return _Setup(posed, form, (solver.linear or choose_linear(posed))._bind(posed), tol)


def traced_solve(
    problem: Problem, start: Point | None, solver: Solver, limits: tuple, flags: Flags
) -> Solution:
    setup = _set_up(problem, start, solver, limits)
    return _solution(setup, _search(setup, solver, limits[1], flags), flags)


def traced_search(
    problem: Problem, start: Point | None, solver: Solver, limits: tuple, flags: Flags
) -> Tally:
    """The first half of `traced_solve`, which no derivative passes through."""
    return _search(_set_up(problem, start, solver, limits), solver, limits[1], flags)


def traced_solution(
    problem: Problem, start: Point | None, solver: Solver, limits: tuple, flags: Flags, tally: Tally
) -> Solution:
    """The second half of `traced_solve`."""
    return _solution(_set_up(problem, start, solver, limits), tally, flags)


def _search(setup: _Setup, solver: Solver, max_steps: ArrayLike, flags: Flags) -> Tally:
    posed, form, linear, tol = setup

    def run() -> Tally:
        gauge = measure_gauge(form, posed.x) if tol is None else None
        target = Target(form, flags.criterion, tol, gauge)
        on_step = show_step if flags.progress else None
        task = Task(target, linear, count(max_steps), flags.is_warm, on_step)
        return run_solver(task, solver, posed, flags.history_length)

    # The derivative comes from the solution alone, so no step is differentiated.
    return constant(explicit_closure(run))()


def _solution(setup: _Setup, tally: Tally, flags: Flags) -> Solution:
    posed, form, linear, tol = setup
    x, w, residual, final_tol = tally.best
    success = residual <= final_tol
    point = posed.answer(*differentiable(form, linear, (x, w), success, tol, flags.throw))
    counts = tally.steps, tally.linear_steps, tally.projections, tally.restarts
    return Solution(
        point.x,
        point.y,
        point.w,
        success,
        residual,
        final_tol,
        *counts,
        tally.history,
        tally.status,
        tally.method,
    )
