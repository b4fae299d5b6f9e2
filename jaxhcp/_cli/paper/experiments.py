"""The paper's three kinds of experiment, run with its settings."""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ... import CNIDP, NE, NIDP, PGIN, Point, Solution, gallery, random_starts, solve, sweep
from ..._backend.arrays import Scalar
from ..._methods.nidp import harmonic
from ...linear import CGS, Dense

Figures: TypeAlias = dict[str, Any]

_TOL = 1e-6
_OPTIONS: dict[str, Any] = {"criterion": "product", "max_steps": 200, "throw": False}
_INEXACT_METHODS = {method.name: method for method in (NIDP, PGIN, CNIDP)}
# The paper states no limit. A higher one only makes the starts that fail take longer.
_CGS = CGS(max_steps=100)
# The tolerance is traced. One that any start meets compiles the same program, and takes no step.
_ANY_START = 1e300
# A solve quicker than this many seconds is timed again.
_BRIEF = 0.05
_STARTS_PER_SWEEP = 50


def _inverse_square(k: Scalar) -> Scalar:
    return 1 / k**2


class Case(NamedTuple):
    method: str
    problem: int
    n: int
    phi: int | None = None
    start: float | None = None  # every entry of x and w, in place of the gallery's start

    def example(self) -> gallery.Example:
        if self.phi is not None:
            return gallery.problem3(self.n, self.phi)
        example = (gallery.problem1 if self.problem == 1 else gallery.problem2)(self.n)
        if self.start is None:
            return example
        entries = jnp.full(self.n, self.start, float)
        return example._replace(start=Point(entries, w=entries))

    def solver(self) -> NIDP:
        if self.method == "NE":
            return NE(linear=Dense(max_size=self.n))
        theta = _inverse_square if self.problem == 2 else harmonic
        return _INEXACT_METHODS[self.method](theta=theta, linear=_CGS)


def _solve_to(case: Case) -> Callable[[float], Solution]:
    (problem, start, _), solver = case.example(), case.solver()
    return lambda tol: solve(problem, start, solver, tol=tol, history=True, **_OPTIONS)


def _timed(run: Callable[[float], Solution]) -> tuple[Solution, float]:
    """The result of `run(tol)`, and its seconds without compiling."""
    jax.block_until_ready(run(_ANY_START))
    best = math.inf
    for _ in range(3):
        began = time.perf_counter()
        solution = jax.block_until_ready(run(_TOL))
        best = min(best, time.perf_counter() - began)
        if best > _BRIEF:
            break
    return solution, best


def from_fixed_start(case: Case) -> Figures:
    solution, seconds = _timed(_solve_to(case))
    return {
        "success": bool(solution.success),
        "status": str(solution.status),
        "residual": float(solution.residual),
        "steps": int(solution.steps),
        "linear_steps": None if case.method == "NE" else int(solution.linear_steps),
        "projections": int(solution.projections),
        "seconds": seconds,
    }


def step_by_step(case: Case) -> dict[int, Figures]:
    """The step lengths of each step k, and ‖zₖ − z*‖ / ‖zₖ₋₁ − z*‖."""
    problem, start, x = case.example()
    w = problem.F(x, problem.args)  # type: ignore[attr-defined]
    solve_to = _solve_to(case)
    solution = solve_to(_TOL)
    history = jax.device_get(solution.history)
    # ‖G‖ falls at every step, so a solve to the kth residual stops at the kth iterate.
    points = [start, *map(solve_to, history.residual[: int(solution.steps)])]
    errors = [np.linalg.norm(np.subtract([z.x, z.w], [x, w])) for z in points]
    columns = ("alpha_break", "alpha_max", "alpha", "theta")
    return {
        k: {name: float(getattr(history, name)[k - 1]) for name in columns}
        | {"error_ratio": float(errors[k] / errors[k - 1])}
        for k in range(1, len(points))
    }


def from_random_starts(
    case: Case, count: int, interval: tuple[float, float], on_progress: Callable[[int], None]
) -> Figures:
    """The mean of the steps is over the starts that succeed, and that of the seconds over all."""
    (problem, like, _), solver = case.example(), case.solver()
    starts = random_starts(jax.random.key(0), like, count, *interval)
    steps, seconds = [], 0.0
    for done in range(0, count, _STARTS_PER_SWEEP):
        on_progress(done)
        some = jax.tree.map(lambda part, done=done: part[done : done + _STARTS_PER_SWEEP], starts)
        solutions, taken = _timed(
            lambda tol, some=some: sweep(problem, some, solver, tol=tol, **_OPTIONS).solutions  # type: ignore[misc]
        )
        steps.extend(np.asarray(solutions.steps)[np.asarray(solutions.success)])
        seconds += taken
    return {
        "starts": count,
        "success_rate": len(steps) / count,
        "steps": float(np.mean(steps)) if steps else None,
        "seconds": seconds / count,
    }
