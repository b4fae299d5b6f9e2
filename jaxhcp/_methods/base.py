"""What a method is. It proposes lines and assesses points on them, and never calls the model."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._backend.arrays import Count, Flag, Scalar, Vector
from .._core.form import Form, Iterate
from .._solution import METHOD_NAMES
from .._status import RUNNING
from .._stopping.tolerance import Guidance
from ..linear._system import LinearSolver, linear_setting


class Stage(NamedTuple):
    """What a method sees in one run. Under `vmap`, a finished member is not `active`."""

    form: Form  # scaled, and linearised at the current point
    linear: LinearSolver
    active: Flag
    guidance: Guidance
    seed: Count


class Search(NamedTuple):
    """How to search along a line, and what the history should say of it."""

    first: Any = 1.0
    smallest: Any = 1.0  # below this, the search gives up and goes back to α = 0
    retreat: Any = 0.0  # how far from the bounds it then moves
    failure: Any = RUNNING  # the status then; if RUNNING, the trip is no step
    status: Any = RUNNING  # any other ends the run after this step
    settles: Any = False  # whether defined members take their rows' values
    starts_afresh: Any = False  # earlier merits are no longer the ones to beat
    linear_steps: Any = 0
    alpha_break: Any = 1.0
    alpha_max: Any = 1.0
    theta: Any = 0.0
    projected: Any = False

    def typed(self, dtype: Any) -> "Search":
        """With every field an array, as a loop's carry needs it."""
        dtypes: dict[type, Any] = {bool: bool, float: dtype, int: jnp.int32}
        pairs = zip(self, Search(), strict=True)
        return Search(*(jnp.asarray(v, dtypes[type(default)]) for v, default in pairs))


class Line(NamedTuple):
    """The points (x, w) + α(dx, dw), projected on Ω. Without a direction, (x, w) alone."""

    x: Vector
    w: Vector
    dx: Vector | None
    dw: Vector | None
    search: Search


class Candidate(NamedTuple):
    line: Line
    alpha: Scalar
    iterate: Iterate
    cost: Any = None  # the objective, if the form has one


class Arrival(NamedTuple):
    """Where the last search ended. At k = 1, that is the start."""

    iterate: Iterate
    alpha: Scalar
    accepted: Flag
    k: Count  # the step that comes next
    is_first: Flag  # whether the method has yet to propose anything
    cost: Any = None
    exit: Line | None = None  # away from a saddle, unless its first step is zero
    depth: Scalar | None = None  # below the saddle that it has just left, or infinite


class Method(eqx.Module):
    """A way to step. Its iterates are in Ω, but for the members that the form's rows define."""

    name: ClassVar[str]
    # The run has stalled after `patience` steps without bringing the merit below `progress`
    # times its lowest value.
    patience: ClassVar[int]
    progress: ClassVar[float] = 0.9
    can_run_away: ClassVar[bool] = True
    always_settles: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, form: Form, like: Vector) -> Any:
        """The state before any proposal."""

    @abc.abstractmethod
    def propose(self, stage: Stage, state: Any, arrival: Arrival) -> tuple[Any, Line]: ...

    @abc.abstractmethod
    def assess(self, stage: Stage, state: Any, candidate: Candidate) -> tuple[Scalar, Flag]:
        """A point's merit, and whether to accept it. The stage's form may have no slopes."""

    def searches(self, form: Form) -> bool:
        """Whether its lines have directions."""
        return True

    def descends(self) -> ArrayLike:
        """Whether its steps lower the objective."""
        return False

    def following(self, state: Any, alpha: Scalar) -> Scalar:
        return alpha / 2

    def traits(self) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The method's code in a solution, its patience and its progress."""
        return METHOD_NAMES.index(self.name), self.patience, self.progress


class Solver(eqx.Module):
    """What `solve` accepts: one method, or a strategy over several."""

    linear: eqx.AbstractVar[LinearSolver | None]
    _default_max_steps: ClassVar[int] = 200
    _is_scaled: ClassVar[bool] = False


class ScaledSolver(Solver):
    """A solver whose only setting is its linear solver, and which scales its problem."""

    linear: LinearSolver | None

    _default_max_steps: ClassVar[int] = 500
    _is_scaled: ClassVar[bool] = True

    def __init__(self, *, linear: LinearSolver | None = None) -> None:
        self.linear = None if linear is None else linear_setting(linear)
