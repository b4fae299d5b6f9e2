"""NIDP: inexact Newton with projected directions (Arias, Pérez and Martínez 2021), and NE.

The numbered steps and conditions are the paper's, with G = (H, x∘w).
"""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp

from .._backend.arrays import Count, Flag, Scalar, Vector, count, epsilon, norm, select
from .._backend.settings import real_setting
from .._core.form import Form, Iterate, Jacobian
from .._status import RUNNING, Status
from ..linear import CGS, Dense
from ..linear._system import LinearSolver, PairSystem, linear_setting
from .base import Arrival, Candidate, Line, Method, Search, Solver, Stage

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
    merit: Scalar
    slope: Scalar
    reflection_limit: Scalar
    allowance: Scalar  # by which a step may raise ‖G‖
    tries: Count  # the directions tried for this step, before the present one
    linear_steps: Count  # for all of them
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

    def init(self, form: Form, like: Vector) -> State:
        zero = jnp.zeros((), like.dtype)
        return State(zero, zero, zero, zero, count(0), count(0), self._blank_memory(like))

    def propose(self, stage: Stage, state: State, arrival: Arrival) -> tuple[State, Line]:
        form, iterate, k = stage.form, arrival.iterate, arrival.k
        x, w, h, merit = iterate.x, iterate.w, form.mismatch(iterate), residual_norm(form, iterate)
        is_retry = ~arrival.accepted & ~arrival.is_first
        tries, spent = (jnp.where(is_retry, v, 0) for v in (state.tries + 1, state.linear_steps))
        memory, jacobian = self._remember(form, state, arrival, merit)
        eps = epsilon(merit)
        theta = jnp.clip(self._forcing(k, merit), eps, _LARGEST_THETA)
        theta = theta * _TIGHTENING ** tries.astype(theta.dtype)
        tau = jnp.clip(_scheduled(self.tau, k, merit), eps, 1 - eps)

        # 2. An inexact Newton direction, kept as it is if it meets (7) and (8) and is not huge.
        r, a, b = form.box.product(x, w)
        system = PairSystem(form, (x, w), a, b, jacobian=jacobian)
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
        projected = self._projected_path(form, iterate, merit, memory, dx, dw, tau)
        px, pw, first, reflection_limit, slope = path = select(is_newton, newton, projected)
        search = Search(
            first=jnp.where(jnp.isfinite(norm(px, pw)), first, 0),
            smallest=self.decrease,
            failure=jnp.where(tries < self._tries - 1, RUNNING, self._failure(path, is_solved)),
            linear_steps=spent + linear_steps,
            alpha_break=jnp.nan_to_num(alpha_break),
            alpha_max=jnp.nan_to_num(alpha_max),
            theta=theta,
            projected=~is_newton,
        )
        allowance = self._allowance(merit, k)
        state = State(
            merit, slope, reflection_limit, allowance, tries, spent + linear_steps, memory
        )
        return state, Line(x, w, px, pw, search)

    def assess(self, stage: Stage, state: State, candidate: Candidate) -> tuple[Scalar, Flag]:
        merit, alpha = residual_norm(stage.form, candidate.iterate), candidate.alpha
        enough = merit <= state.merit - jnp.abs(alpha) * state.slope + state.allowance
        # Rounding can hide the required decrease, and then standing still would pass.
        return merit, enough & (merit != state.merit) & (alpha != 0)

    def following(self, state: State, alpha: Scalar) -> Scalar:
        reflects = (alpha > 0) & (alpha <= state.reflection_limit)
        return jnp.where(reflects, -alpha, self.beta * jnp.abs(alpha))

    def _projected_path(
        self,
        form: Form,
        iterate: Iterate,
        merit: Scalar,
        memory: Any,
        dx: Vector,
        dw: Vector,
        tau: Scalar,
    ) -> Path:
        x, w, _ = iterate
        to_x, to_w = form.project(x + dx, w + dw)
        px, pw = to_x - x, to_w - w
        return Path(px, pw, tau, break_step(form, iterate, -px, -pw), self.decrease * merit)

    # What the variants NE, PGIN and CNIDP change.

    def _forcing(self, k: Count, merit: Scalar) -> Scalar:
        return _scheduled(self.theta, k, merit)

    def _is_accurate(self, linear_error: Scalar, bound: Scalar) -> Flag:
        return linear_error <= bound

    def _may_follow_newton(self, tries: Count) -> Any:
        return True

    def _allowance(self, merit: Scalar, k: Count) -> Scalar:
        return jnp.zeros_like(merit)

    def _failure(self, path: Path, is_solved: Flag) -> Count:
        return jnp.where(is_solved, int(Status.SEARCH_FAILED), int(Status.BREAKDOWN))

    def _blank_memory(self, like: Vector) -> Any:
        return None

    def _remember(
        self, form: Form, state: State, arrival: Arrival, merit: Scalar
    ) -> tuple[Any, Jacobian | None]:
        """The memory after the last search, and any matrix to use in place of H′."""
        return None, None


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
