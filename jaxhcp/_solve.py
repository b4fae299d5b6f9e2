"""`solve`: check the call, run it, and raise if asked to."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ._auto.plan import Auto
from ._auto.program import Inputs, run
from ._auto.search import Flags
from ._backend.arrays import is_traced
from ._backend.errors import raise_if
from ._backend.settings import choice_setting, instance_setting, integer_setting, real_setting
from ._display.progress import step_display
from ._methods.base import Solver
from ._problems import data
from ._problems.base import Problem
from ._report.report import deferred_lines
from ._solution import BadDataError, Point, Solution, SolveError
from ._status import INPUT_FAULTS, Status
from .linear._system import LinearSolver

_AUTO = Auto()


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
    gradient_smoothing: ArrayLike = 0.0,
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
        gradient_smoothing: Return the exact solution, with the derivative that this `smoothing`
            would give.

    Raises:
        SolveError: If the solve fails and `throw` is true. Under `jit` or `vmap`, JAX raises its
            own runtime error with the same advice.
    """
    options = tol, max_steps, criterion, smoothing, history, progress, throw, gradient_smoothing
    inputs, flags = read_call(problem, start, solver, *options)
    with step_display(flags.progress):
        solution = run(inputs, flags)
    return raise_on_failure(solution, inputs) if throw else solution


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
    gradient_smoothing: ArrayLike,
) -> tuple[Inputs, Flags]:
    """Check a call, and part its options into numbers to trace and flags to compile for."""
    instance_setting("problem", problem, Problem, "a problem such as LCP(M, q) or NCP(F)")
    if solver is None:
        solver = _AUTO
    instance_setting("solver", solver, Solver, "a solver such as Auto() or NIDP()")
    if max_steps is None:
        max_steps = solver._default_max_steps
    if history or not is_traced(max_steps):
        max_steps = integer_setting("max_steps", max_steps, least=0)
    kappas = (
        _unless_zero("smoothing", smoothing),
        _unless_zero("gradient_smoothing", gradient_smoothing),
    )
    if all(kappa is not None for kappa in kappas):
        raise ValueError(
            "Pass smoothing or gradient_smoothing, not both: smoothing smooths the gradient too."
        )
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
        *kappas,
    )
    return Inputs(problem, as_point(start, problem), solver, *limits), flags


def _unless_zero(name: str, value: Any) -> Any:
    value = _real_option(name, value)
    return value if is_traced(value) or value else None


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


def raise_on_failure(solution: Solution, inputs: Inputs | None = None) -> Solution:
    """With the `inputs` of a single solve, the error names the rows at fault."""
    status = solution._status
    if is_traced(status):
        messages = [f"The solve failed with {s}. {s.advice}" for s in Status]
        one = jnp.ones(status.shape, np.float32)
        one = raise_if(one, status != int(Status.SUCCESS), messages, status)

        # Tangents and cotangents now need the check too, so it is not dropped as dead code.
        def checked(v: Array) -> Array:
            factor = jnp.expand_dims(one, range(one.ndim, v.ndim))
            if eqx.is_inexact_array(v):
                return v * factor.astype(v.dtype)
            return jnp.where(factor == 0, jnp.zeros_like(v), v)

        return jax.tree.map(checked, solution)
    failures = np.asarray(status).ravel()
    failures = failures[failures != Status.SUCCESS]
    if failures.size:
        error = (BadDataError if failures[0] in INPUT_FAULTS else SolveError)(solution)
        if inputs is not None:
            error._details = deferred_lines(inputs.problem, solution, inputs.smoothing)
        raise error
    return solution
