"""NIDP: inexact Newton with projected directions (Arias, Pérez and Martínez 2021), and NE.

The numbered steps and conditions are the paper's, with G = (H, x∘w).
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, select
from .._backend.settings import real_setting
from .._core.form import Form, Iterate, Jacobian
from .._status import RUNNING, Status
from ..linear import CGS, Dense
from ..linear._system import LinearSolver, PairSystem, linear_setting
from .driver import Method, Report, Solver, Stage, Tally, Task, drive
from .search import Trial, backtrack

Schedule: TypeAlias = float | Callable[..., Any]

_LARGEST_THETA = 0.9
# A loose direction can fail both searches, so it is solved again this much more accurately.
_TIGHTENING = 0.01


def harmonic(k: Scalar) -> Scalar:
    return 1 / (k + 1)


def _schedule_setting(name: str, schedule: Schedule) -> Schedule:
    if not callable(schedule):
        return real_setting(name, schedule, 0, 1)
    if _required_arguments(schedule) not in (1, 2):
        raise TypeError(f"{name} must be a number, a function of k, or a function of (k, norm).")
    return schedule


def _required_arguments(function: Callable) -> int:
    parameters = inspect.signature(function).parameters.values()
    return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)


def _scheduled(schedule: Schedule, k: Count, merit: Scalar) -> Scalar:
    if callable(schedule):
        schedule = schedule(*(k.astype(merit.dtype), merit)[: _required_arguments(schedule)])
    return jnp.asarray(schedule).astype(merit.dtype)


def residual_norm(form: Form, iterate: Iterate) -> Scalar:
    """‖G‖"""
    return norm(form.mismatch(iterate), form.box.product(iterate.x, iterate.w).r)


def break_step(form: Form, iterate: Iterate, dx: Vector, dw: Vector) -> Scalar:
    """The largest α that keeps z + αd in Ω."""
    multipliers = form.box.multiplier_box(dw)
    # A fixed x and the w of a free one stay put; only rounding says otherwise.
    dx = jnp.where(jnp.equal(form.box.lower, form.box.upper), 0, dx)
    dw = jnp.where(jnp.equal(multipliers.lower, multipliers.upper), 0, dw)
    return jnp.minimum(form.box.break_step(iterate.x, dx), multipliers.break_step(iterate.w, dw))


class State(NamedTuple):
    iterate: Iterate
    merit: Scalar
    memory: Any = None  # what a variant of the method carries from step to step


class Path(NamedTuple):
    """A direction to search along, from a step of `first`, and the merit that a step must reach."""

    px: Vector
    pw: Vector
    first: Scalar
    reflection_limit: Scalar  # −p is tried too, for steps up to this
    slope: Scalar  # a step of α must lower ‖G‖ by slope·α


class NIDP(Method, Solver):
    """The paper's method, with its settings as defaults.

    `theta` is the forcing term θₖ and `tau` the share τₖ of the way to the boundary. Each is a
    number, a function of the step k = 1, 2, …, or a function of k and ‖G‖. `beta` shortens a step
    and `decrease` is λ. A direction longer than `c_big`, or blocked within `c_small`, is projected.
    """

    linear: LinearSolver
    theta: Schedule
    tau: Schedule
    beta: float
    decrease: float
    c_big: float
    c_small: float

    name: ClassVar[str] = "NIDP"
    patience: ClassVar[int] = 50
    progress: ClassVar[float] = 0.999
    _default_linear: ClassVar[type[LinearSolver]] = CGS
    _tries: ClassVar[int] = 3

    def __init__(
        self,
        *,
        linear: LinearSolver | None = None,
        theta: Schedule = harmonic,
        tau: Schedule = 0.9995,
        beta: float = 0.5,
        decrease: float = 1e-4,
        c_big: float = 1e4,
        c_small: float = 1e-4,
    ) -> None:
        self.linear = self._default_linear() if linear is None else linear_setting(linear)
        self.theta, self.tau = _schedule_setting("theta", theta), _schedule_setting("tau", tau)
        self.beta = real_setting("beta", beta, 0, 1)
        self.decrease = real_setting("decrease", decrease, 0, 2 / 3)
        self.c_small = real_setting("c_small", c_small, 0, 1)
        self.c_big = real_setting("c_big", c_big, self.c_small)

    def _run(self, task: Task, start: Iterate, tally: Tally) -> Tally:
        return drive(task, self, task.form, start, tally)[0]

    def init(self, stage: Stage, start: Iterate) -> State:
        return State(start, residual_norm(stage.form, start))

    def step(self, stage: Stage, state: State, k: Count) -> tuple[State, Report]:
        eps = epsilon(state.merit)
        theta = jnp.clip(self._forcing(k, state.merit), eps, _LARGEST_THETA)
        tau = jnp.clip(_scheduled(self.tau, k, state.merit), eps, 1 - eps)

        def goes_on(carry: tuple[Trial, Report, Count]) -> Flag:
            trial, _, tries = carry
            return stage.active & ~trial.accepted & (tries < self._tries)

        def try_again(carry: tuple[Trial, Report, Count]) -> tuple[Trial, Report, Count]:
            _, previous, tries = carry
            tightened = theta * _TIGHTENING ** tries.astype(theta.dtype)
            trying = stage._replace(active=goes_on(carry))
            trial, report = self._attempt(trying, state, k, tightened, tau, tries)
            linear_steps = previous.linear_steps + report.linear_steps
            return trial, report._replace(linear_steps=linear_steps), tries + 1

        zero, no = jnp.zeros_like(theta), jnp.array(False)
        blank = Report(zero, count(0), count(RUNNING), zero, zero, zero, zero, no, no)
        none = Trial(state.iterate, state.merit, zero, no)
        trial, report, tries = lax.while_loop(goes_on, try_again, (none, blank, count(0)))
        # 6. Update.
        iterate = select(trial.accepted, trial.iterate, state.iterate)
        updated = State(iterate, report.merit)
        return updated._replace(memory=self._remember(stage.form, state, updated, tries)), report

    def _attempt(
        self, stage: Stage, state: State, k: Count, theta: Scalar, tau: Scalar, tries: Count
    ) -> tuple[Trial, Report]:
        form, iterate, merit = stage.form, state.iterate, state.merit
        x, w, h = iterate.x, iterate.w, form.mismatch(iterate)

        # 2. An inexact Newton direction, kept as it is if it meets (7) and (8) and is not huge.
        r, a, b = form.box.product(x, w)
        system = PairSystem(form, (x, w), a, b, jacobian=self._jacobian(form, state, tries))
        dx, dw, linear_steps = system.factor(stage.linear, stage.active)(h, r, theta * merit)
        pair_error = jnp.abs(r + a * dx + b * dw)
        rounding = 8 * epsilon(x) * (jnp.abs(r) + jnp.abs(a * dx) + jnp.abs(b * dw))
        linear_error = norm(h + system.jacobian.product(dx, dw), pair_error)
        is_solved = self._is_accurate(linear_error, theta * merit)
        is_newton = (
            is_solved
            & jnp.all(pair_error <= theta * jnp.abs(r) + rounding)
            & (norm(dx, dw) <= self.c_big)
        )

        # 3. The longest step that stays inside Ω.
        alpha_break = jnp.minimum(break_step(form, iterate, dx, dw), 1)
        alpha_max = tau * alpha_break
        is_newton = is_newton & (alpha_max > self.c_small)

        # 4 or 5. Search along the projected direction, or along d itself.
        newton = Path(dx, dw, alpha_max, jnp.zeros_like(tau), self.decrease * merit)
        is_newton = is_newton & self._may_follow_newton(tries)
        path = select(is_newton, newton, self._projected_path(form, state, dx, dw, tau))
        is_finite = jnp.isfinite(norm(path.px, path.pw))
        trial = self._search(form, state, path, self._allowance(state, k), stage.active & is_finite)

        return trial, Report(
            merit=jnp.where(trial.accepted, trial.merit, merit),
            linear_steps=linear_steps,
            status=count(jnp.where(trial.accepted, RUNNING, self._failure(path, is_solved))),
            alpha=jnp.where(trial.accepted, jnp.abs(trial.alpha), 0),
            alpha_break=jnp.nan_to_num(alpha_break),
            alpha_max=jnp.nan_to_num(alpha_max),
            theta=theta,
            projected=trial.accepted & ~is_newton,
            reflected=trial.accepted & (trial.alpha < 0),
        )

    def _search(self, form: Form, state: State, path: Path, allowance: Any, active: Flag) -> Trial:
        x, w, _ = state.iterate

        def attempt(alpha: Scalar) -> tuple[Iterate, Scalar, Flag]:
            trial = form.evaluate(*form.project(x + alpha * path.px, w + alpha * path.pw))
            merit = residual_norm(form, trial)
            enough = merit <= state.merit - jnp.abs(alpha) * path.slope + allowance
            # Rounding can hide the required decrease, and then standing still would pass.
            return trial, merit, enough & (merit != state.merit)

        def following(alpha: Scalar) -> Scalar:
            reflects = (alpha > 0) & (alpha <= path.reflection_limit)
            return jnp.where(reflects, -alpha, self.beta * jnp.abs(alpha))

        return backtrack(
            attempt, state.iterate, state.merit, path.first, following, self.decrease, active
        )

    def _projected_path(
        self, form: Form, state: State, dx: Vector, dw: Vector, tau: Scalar
    ) -> Path:
        x, w, _ = state.iterate
        to_x, to_w = form.project(x + dx, w + dw)
        px, pw = to_x - x, to_w - w
        limit = break_step(form, state.iterate, -px, -pw)
        return Path(px, pw, tau, limit, self.decrease * state.merit)

    # What the variants NE, PGIN and CNIDP change.

    def _forcing(self, k: Count, merit: Scalar) -> Scalar:
        return _scheduled(self.theta, k, merit)

    def _is_accurate(self, linear_error: Scalar, bound: Scalar) -> Flag:
        return linear_error <= bound

    def _jacobian(self, form: Form, state: State, tries: Count) -> Jacobian | None:
        return None

    def _may_follow_newton(self, tries: Count) -> Any:
        return True

    def _allowance(self, state: State, k: Count) -> Any:
        return 0.0

    def _failure(self, path: Path, is_solved: Flag) -> Count:
        return jnp.where(is_solved, int(Status.SEARCH_FAILED), int(Status.BREAKDOWN))

    def _remember(self, form: Form, before: State, after: State, tries: Count) -> Any:
        return None


class NE(NIDP):
    """NIDP with each Newton system solved exactly, by `linear.Dense()` unless told otherwise.

    An iterative solver is run to nearly the dtype's precision, whatever `theta` is.
    """

    name: ClassVar[str] = "NE"
    _default_linear: ClassVar[type[LinearSolver]] = Dense
    _tries: ClassVar[int] = 1
    __init__ = NIDP.__init__  # else type checkers make one from the fields

    def _forcing(self, k: Count, merit: Scalar) -> Scalar:
        return jnp.full_like(merit, epsilon(merit) ** 0.75)

    def _is_accurate(self, linear_error: Scalar, bound: Scalar) -> Flag:
        # An exact solve still leaves rounding error, which grows with the condition number.
        return linear_error <= bound * epsilon(bound) ** -0.5
