"""NLP and Game: problems given by costs and constraints, which derive their own KKT conditions."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._backend.arrays import Scalar, Vector, count, traced_once
from .._core.box import Bound, Box
from .._core.form import Form
from .._core.layout import Layout, Posed
from .._solution import Point
from . import data
from .base import Problem
from .function_kinds import as_values, require_start, solve_dtype


class Multipliers(NamedTuple):
    """Each is shaped like what its constraint function returns, or is None if there is none."""

    equality: PyTree
    inequality: PyTree


class Model(Problem):
    """The KKT conditions, for constraints c = (equality, inequality) and their multipliers y:

        lower ≤ x ≤ upper ⊥ gradient − c′(x)ᵀy,   equality = 0,   0 ≤ y.inequality ⊥ inequality ≥ 0

    These signs make the Jacobian's off-diagonal blocks skew, so a convex model is monotone.
    """

    equality: Callable | None
    inequality: Callable | None
    lower: PyTree
    upper: PyTree
    args: PyTree

    def __init__(
        self,
        equality: Callable | None,
        inequality: Callable | None,
        lower: PyTree,
        upper: PyTree,
        args: PyTree,
    ) -> None:
        self.equality = _optional_function("equality", equality)
        self.inequality = _optional_function("inequality", inequality)
        self.lower = data.as_bound("lower", lower, -math.inf)
        self.upper = data.as_bound("upper", upper, math.inf)
        self.args = data.as_args(args)

    @abc.abstractmethod
    def _costs(self, x: PyTree) -> PyTree:
        """What the user's cost functions return."""

    @abc.abstractmethod
    def _gradient(self, x: PyTree, dtype: Any) -> PyTree:
        """For each unknown, the slope of the cost that it is chosen to lower."""

    @abc.abstractmethod
    def _with_aims(self, form: Form, unknowns: Layout, z: Vector) -> Form:
        """The form, with what tells a minimum from any other first-order point."""

    def _shaped(self, x: PyTree) -> PyTree:
        """The start's x, or its w, in the structure that the user's functions take."""
        return x

    def _constraints(self, x: PyTree) -> Multipliers:
        return Multipliers(
            _constraint("equality", self.equality, x, self.args),
            _constraint("inequality", self.inequality, x, self.args),
        )

    def _pose(self, start: Point | None) -> Posed:
        start = require_start(self, start)
        x = self._shaped(start.x)
        dtype = solve_dtype(lambda x: (self._costs(x), self._constraints(x)), x, self.args)
        x = data.cast(x, dtype)

        def constraints(x: PyTree) -> Multipliers:
            return data.cast(self._constraints(x), dtype)

        y = _first_multipliers(start.y, jax.eval_shape(constraints, x))
        primal, unknowns = Layout.of(x), Layout.of((x, y))

        def conditions(z: Vector) -> Vector:
            x, y = unknowns.unflatten(z)
            values, pull_back = jax.vjp(constraints, x)
            stationarity = jax.tree.map(jnp.subtract, self._gradient(x, dtype), *pull_back(y))
            return unknowns.flatten((stationarity, values))

        def answer(z: Vector, w: Vector) -> Point:
            x, y = unknowns.unflatten(z)
            return Point(x, y, unknowns.unflatten(w)[0])

        bounds = data.flat_box(self.lower, self.upper, primal, dtype)
        sizes = [Layout.of(part).size for part in (x, *y)]
        box = Box(
            _joined([bounds.lower, -math.inf, 0.0], sizes, dtype),
            _joined([bounds.upper, math.inf, math.inf], sizes, dtype),
        )
        z, w = unknowns.flatten((x, y)), None
        if start.w is not None:
            given = data.cast(self._shaped(start.w), dtype)
            for_x = primal.conform(given, "start has for w", "one for each entry of x")
            w = unknowns.flatten((for_x, constraints(x)))
        form = self._with_aims(Form(traced_once(conditions, z), box, is_explicit=True), unknowns, z)
        if unknowns.size > primal.size:
            marks = jax.tree.map(jnp.zeros_like, x), jax.tree.map(jnp.ones_like, y)
            form = form._replace(constraints=unknowns.flatten(marks) > 0)
        lift = None
        if start.y is None or start.y[1] is None:
            lift = (jnp.arange(unknowns.size) >= sizes[0] + sizes[1]).astype(dtype)
        return Posed(form, z, w, unknowns, unknowns, answer, lift)


def _optional_function(name: str, function: Any) -> Callable | None:
    return None if function is None else data.as_function(name, function, "(x, args)")


def _constraint(name: str, function: Callable | None, x: PyTree, args: PyTree) -> PyTree:
    if function is None:
        return None
    result = function(x, args)
    if result is None:
        raise ValueError(f"{name} returned None; expected the values of the constraints.")
    values = data.as_arrays(f"What {name} returns", result)
    if any(jnp.result_type(leaf) == jnp.bool for leaf in jax.tree.leaves(result)):
        raise TypeError(
            f"{name} returned booleans, which have no slope. Return a - b in place of a "
            "comparison such as a == b or a >= b."
        )
    return values


def _scalar_cost(name: str, result: Any, dtype: Any) -> Scalar:
    cost = as_values(name, result, dtype)
    if not eqx.is_array(cost) or cost.size != 1:
        got = "None" if cost is None else Layout.of(cost)
        raise ValueError(f"{name} must return one number, but returned {got}. Sum its terms.")
    return cost.reshape(())


def _first_multipliers(given: Any, like: Multipliers) -> Multipliers:
    if given is None:
        given = None, None
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise ValueError(
            "The start's y must be a pair of multipliers (equality, inequality), either of which "
            f"may be None, but has {Layout.of(given)}."
        )

    def part(name: str, values: PyTree, shapes: PyTree) -> PyTree:
        filled = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        if values is None or shapes is None:
            return filled
        layout = Layout.of(filled)
        flat = layout.conform(values, f"start has for y.{name}", f"one for each value of {name}")
        return layout.unflatten(flat.astype(layout.flatten(filled).dtype))

    return Multipliers(*map(part, Multipliers._fields, given, like))


def _joined(bounds: list[Bound], sizes: list[int], dtype: Any) -> Bound:
    """The bounds of consecutive blocks, as one Python float where they are all the same one."""
    blocks = [(bound, size) for bound, size in zip(bounds, sizes, strict=True) if size]
    if all(isinstance(bound, float) and bound == bounds[0] for bound, _ in blocks):
        return bounds[0]
    return jnp.concatenate([jnp.full(size, bound, dtype) for bound, size in blocks])


class NLP(Model):
    """A local minimum of `objective`, with equality = 0, inequality ≥ 0 and lower ≤ x ≤ upper.

    Each function takes (x, args). A named method finds a KKT point, which need not be a minimum.
    In the solution, `y.equality` and `y.inequality` ≥ 0 are the multipliers of the Lagrangian
    objective − y·constraints. Its gradient `w` is ≥ 0 at a lower bound and ≤ 0 at an upper.
    """

    objective: Callable

    def __init__(
        self,
        objective: Callable,
        equality: Callable | None = None,
        inequality: Callable | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        args: PyTree = None,
    ) -> None:
        self.objective = data.as_function("objective", objective, "(x, args)")
        super().__init__(equality, inequality, lower, upper, args)

    def _costs(self, x: PyTree) -> PyTree:
        return self.objective(x, self.args)

    def _gradient(self, x: PyTree, dtype: Any) -> PyTree:
        return jax.grad(lambda x: _scalar_cost("objective", self._costs(x), dtype))(x)

    def _with_aims(self, form: Form, unknowns: Layout, z: Vector) -> Form:
        def objective(z: Vector) -> Scalar:
            return _scalar_cost("objective", self._costs(unknowns.unflatten(z)[0]), z.dtype)

        return form._replace(objective=traced_once(objective, z))


class Game(Model):
    """A first-order Nash equilibrium, where player i chooses x[i] to lower `costs[i](x, args)`.

    x is a tuple with an entry for each player. A bound is such a tuple, or one value for everyone.
    The players share the constraints and their multipliers, which selects the variational
    equilibrium. The default solver prefers one where each player is at a minimum of their own
    cost. `y` and `w` are as for `NLP`.
    """

    costs: tuple[Callable, ...]

    def __init__(
        self,
        costs: Sequence[Callable],
        equality: Callable | None = None,
        inequality: Callable | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        args: PyTree = None,
    ) -> None:
        if not isinstance(costs, tuple | list) or not costs:
            raise TypeError(
                "costs must be a list with a function cost(x, args) for each player, but got "
                f"{costs!r}."
            )
        self.costs = tuple(
            data.as_function(f"costs[{i}]", cost, "(x, args)") for i, cost in enumerate(costs)
        )
        lower, upper = (
            _per_player(name, bound, len(costs)) if isinstance(bound, tuple | list) else bound
            for name, bound in (("lower", lower), ("upper", upper))
        )
        super().__init__(equality, inequality, lower, upper, args)

    def _shaped(self, x: PyTree) -> tuple:
        return _per_player("start", x, len(self.costs))

    def _costs(self, x: tuple) -> PyTree:
        return [cost(x, self.args) for cost in self.costs]

    def _gradient(self, x: tuple, dtype: Any) -> tuple:
        def own_cost(choice: PyTree, i: int) -> Scalar:
            cost = self.costs[i]((*x[:i], choice, *x[i + 1 :]), self.args)
            return _scalar_cost(f"costs[{i}]", cost, dtype)

        return tuple(jax.grad(own_cost)(choice, i) for i, choice in enumerate(x))

    def _with_aims(self, form: Form, unknowns: Layout, z: Vector) -> Form:
        choices = jax.eval_shape(unknowns.unflatten, z)[0]
        ends = np.cumsum([sum(leaf.size for leaf in jax.tree.leaves(own)) for own in choices])
        index = jnp.arange(z.size)
        return form._replace(owners=count(sum((index >= end for end in ends[:-1]), 0 * index)))


def _per_player(name: str, entries: Any, players: int) -> tuple:
    # A start that was a list of numbers has become an array.
    is_sequence = isinstance(entries, tuple | list) or (eqx.is_array(entries) and entries.ndim)
    if not is_sequence or len(entries) != players:
        got = f"{len(entries)} entries" if is_sequence else Layout.of(entries)
        raise ValueError(
            f"{name} must be a tuple with one entry per player, {players} in all, but has {got}."
        )
    return tuple(entries)
