"""A walk through a jaxpr, its calls and its loops, that builds the graph of its derivative."""

import contextlib
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.extend.core import Literal, jaxpr_as_fun

from .graph import Graph, Nodes, TooCostly, compact
from .primitives import EVALUATORS, MOVES
from .rules import FLAT, RULES
from .values import (
    COMPILED,
    FLOATS,
    HIDDEN,
    INTEGERS,
    Value,
    derived,
    given,
    is_inexact,
    varying,
)

Values = Sequence[Value]
Equation = Any  # JAX types an equation's arrays as abstract values, with no shape

# Equations that may be followed in unrolling loops, which is about a second's work.
_MOST_STEPS = 60_000
# XLA may never store an array that NumPy would have to.
_LARGEST_EVALUATED = 100_000_000
_NOT_EVALUATED = frozenset(["axis_index", "platform_index", "pure_callback", "shard_map"])
_CALLS = frozenset(["jit", "closed_call", "core_call", "eval_jaxpr", "remat2", "checkpoint"])


class Walk:
    """`used` collects the origins of the values that were read, and `needed` and `wished` of those
    that could not be: indices in the first, masks in the second. `unknown` marks traced inputs."""

    def __init__(self, graph: Graph, unknown: int, read_floats: bool) -> None:
        self.graph, self._unknown = graph, unknown
        self._closed = HIDDEN if read_floats else HIDDEN | FLOATS
        self._closed_zeros = HIDDEN if read_floats else HIDDEN | FLOATS | INTEGERS | COMPILED
        self.used = self.needed = self.wished = self._steps = 0
        self._live: dict[Any, list[Equation]] = {}
        # Inside a custom derivative the nodes follow tangents, on which the program is linear.
        self._is_linear = False

    def read(self, *values: Value, needed: bool = True) -> list[np.ndarray] | None:
        origin = functools.reduce(operator.or_, (v.origin for v in values))
        if origin & self._closed:
            return None
        if origin & self._unknown:
            self.wished |= origin
            self.needed |= origin if needed else 0
            return None
        self.used |= origin
        return [v.evaluate() for v in values]

    def support(self, value: Value) -> np.ndarray | None:
        """Where a factor is not zero, if it has zeros that may be used."""
        if value.origin & self._closed_zeros or not value.shape:
            return None
        if value.origin & self._unknown:
            self.wished |= value.origin
            return None
        support = compact(value.evaluate()) != 0
        # A scalar that happens to be zero is a setting rather than a structure.
        if support.size == 1 or support.all():
            return None
        self.used |= value.origin
        return np.broadcast_to(support, value.shape)

    def run(self, program: Any, arguments: Values) -> list[Value]:
        """The results of an open or closed jaxpr."""
        jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
        values = {v: given(v.aval, c) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        values.update(zip(jaxpr.invars, arguments, strict=True))

        def look_up(atoms: Sequence) -> list[Value]:
            return [given(v.aval, v.val) if isinstance(v, Literal) else values[v] for v in atoms]

        if jaxpr not in self._live:
            self._live[jaxpr] = _live_equations(jaxpr)
        self._steps += len(self._live[jaxpr]) + 1
        if self._steps > 4 * _MOST_STEPS:
            raise TooCostly
        for eqn in self._live[jaxpr]:
            values.update(zip(eqn.outvars, self._step(eqn, look_up(eqn.invars)), strict=True))
        return look_up(jaxpr.outvars)

    def _step(self, eqn: Equation, operands: Values) -> Values:
        name, p, avals = eqn.primitive.name, eqn.params, [v.aval for v in eqn.outvars]
        if name in _CALLS:
            return self.run(p["jaxpr"] if "jaxpr" in p else p["call_jaxpr"], operands)
        is_varied = any(v.nodes is not None for v in operands)
        if name in ("custom_jvp_call", "custom_vjp_call") and (self._is_linear or not is_varied):
            return self.run(p["call_jaxpr"], operands)
        if name == "bcoo_transpose" and len(operands[1].shape) == len(operands[0].shape) + 1 == 2:
            order = list(p["permutation"])
            return operands[0], derived(avals[1], lambda index: index[:, order], operands[1:])
        if not is_varied:
            return _lazily(eqn, operands)
        if not all(isinstance(v.aval, jax.core.ShapedArray) for v in (*eqn.invars, *eqn.outvars)):
            raise TooCostly  # what is written to a mutable array cannot be followed
        is_flat = name in FLAT or name == "stop_gradient" and not self._is_linear
        if is_flat or not any(map(is_inexact, avals)):
            return [Value(aval) for aval in avals]
        nodes = None
        if name != "broadcast_in_dim":
            self.graph.afford(avals[0].size)
        if name in MOVES:
            nodes = MOVES[name](p, *(v.all_nodes for v in operands))
        elif name in RULES and avals[0].size:
            nodes = RULES[name](self, p, avals[0].shape, *operands)
        elif name in _PROGRAMS and (results := _PROGRAMS[name](self, eqn, operands)) is not None:
            return results
        if nodes is None:
            live = [compact(v.nodes).ravel() for v in operands if v.nodes is not None]
            nodes = self.graph.reduce(np.concatenate(live), [0]).reshape(())
        each = nodes if isinstance(nodes, list) else [nodes] * len(avals)
        return list(map(varying, avals, each))

    def _cond(self, eqn: Equation, operands: Values) -> Values:
        (which, *arguments), branches = operands, eqn.params["branches"]
        # Which platform the program will run on is not known here.
        if not eqn.params.get("branches_platforms") and (known := self.read(which, needed=False)):
            return self.run(branches[np.clip(known[0], 0, len(branches) - 1)], arguments)
        outcomes = zip(*(self.run(branch, arguments) for branch in branches), strict=True)
        return [
            varying(vs[0].aval, self.graph.union(*(v.all_nodes for v in vs))) for vs in outcomes
        ]

    def _while(self, eqn: Equation, operands: Values) -> Values:
        p = eqn.params
        tested, constants, carry = _split(operands, p["cond_nconsts"], p["body_nconsts"])
        while self._steps < _MOST_STEPS:
            known = self.read(*self.run(p["cond_jaxpr"], [*tested, *carry]), needed=False)
            if not known or known[0].shape:
                break
            if not known[0]:
                return carry
            carry = self.run(p["body_jaxpr"], [*constants, *carry])
        return self._after_any_trips(p["body_jaxpr"], constants, carry, [])

    def _scan(self, eqn: Equation, operands: Values) -> Values | None:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        if (len(body.in_avals), len(body.out_avals)) != (len(operands), len(eqn.outvars)):
            return None
        # The stacked arrays are those with one more axis than the body sees.
        whole = sum(v.aval.ndim == a.ndim for v, a in zip(operands, body.in_avals, strict=True))
        carried = sum(
            v.aval.ndim == a.ndim for v, a in zip(eqn.outvars, body.out_avals, strict=True)
        )
        constants, carry, stacks = _split(operands, whole - carried, carried)
        slices, stacked = body.in_avals[whole:], [v.aval for v in eqn.outvars[carried:]]
        is_long = self._steps + length * (len(body.eqns) + 2) > _MOST_STEPS
        if not carried and length > 100:
            axes = (None,) * whole + (0,) * len(stacks)
            at_once = _trace(jax.vmap(jaxpr_as_fun(body), axes, axis_size=length), operands)
            if at_once is not None:
                return self.run(at_once, operands)
        if is_long or not length:
            merged = [self.graph.reduce(v.all_nodes, [0])[0] for v in stacks]
            ends = self._after_any_trips(body, constants, carry, list(map(varying, slices, merged)))
            return [varying(v.aval, end.nodes) for v, end in zip(eqn.outvars, ends, strict=True)]
        trips = {}
        for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            members = [_member(aval, v, k) for aval, v in zip(slices, stacks, strict=True)]
            carry, trips[k] = _split(self.run(body, [*constants, *carry, *members]), carried)
        return [*carry, *map(_stack, stacked, zip(*map(trips.get, range(length)), strict=True))]

    def _after_any_trips(
        self, body: Any, constants: Values, carry: Values, slices: Values
    ) -> Values:
        """The union of a loop's carry, and of its other results, over any number of trips."""
        inputs = [*(v for v in constants if v.nodes is not None), *carry, *slices]
        with self._apart(inputs) as fresh:
            renamed = iter(fresh)
            results = self.run(
                body, [*(v if v.nodes is None else next(renamed) for v in constants), *renamed]
            )
            trip = self.graph.pattern(_flat(results))
        size = sum(v.aval.size for v in carry)
        start = trip.shape[1] - size - sum(v.aval.size for v in slices)
        same = scipy.sparse.eye_array(trip.shape[1], dtype=bool, format="csr")
        trips = same + scipy.sparse.vstack([same[:start], trip[:size], same[start + size :]], "csr")
        count = 0
        while count < trips.nnz:
            count = trips.nnz
            self.graph.afford(np.diff(trips.indptr)[trips.indices].sum())
            trips = trips @ trips
        nodes = self.graph.through(trips, _flat(inputs))
        return _unflat(
            np.r_[nodes[start : start + size], self.graph.through(trip[size:], nodes)], results
        )

    def _custom_jvp(self, eqn: Equation, operands: Values) -> Values | None:
        function, varied = _of_varied(eqn, operands)

        def tangents(*arrays: Any) -> Any:
            call, point = function(arrays)
            return jax.jvp(call, point, list(arrays[len(operands) :]))[1]

        found = self._linear(tangents, operands, varied)
        return found and _placed(eqn, found)

    def _custom_vjp(self, eqn: Equation, operands: Values) -> Values | None:
        function, varied = _of_varied(eqn, operands)
        results = [Value(v.aval) for v in eqn.outvars if is_inexact(v.aval)]

        def cotangents(*arrays: Any) -> Any:
            call, point = function(arrays)
            return jax.vjp(call, *point)[1](list(arrays[len(operands) :]))

        with self._apart(results) as fresh:
            if (found := self._linear(cotangents, operands, fresh)) is None:
                return None
            backwards = self.graph.pattern(_flat(found))
        return _placed(eqn, _unflat(self.graph.through(backwards.T, _flat(varied)), results))

    def _linear_solve(self, eqn: Equation, operands: Values) -> Values | None:
        """The derivative of the solution x of Ax = b is the solution for db - dA x."""
        programs = eqn.params["jaxprs"]
        matrix, _, factors, _, rhs = _split(operands, *eqn.params["const_lengths"])
        if len(eqn.outvars) != len(rhs):
            return None
        images = self.run(programs.matvec, [*matrix, *(Value(v.aval) for v in rhs)])
        pairs = zip(rhs, images, strict=True)
        changes = [varying(b.aval, self.graph.union(b.all_nodes, v.all_nodes)) for b, v in pairs]
        return self._run_linear(programs.solve, factors, changes)

    def _linear(self, function: Callable, point: Values, directions: Values) -> Values | None:
        program = _trace(function, [*point, *directions])
        return program and self._run_linear(program, point, directions)

    def _run_linear(self, program: Any, point: Values, directions: Values) -> Values:
        was_linear, self._is_linear = self._is_linear, True
        fixed = [v if v.nodes is None else Value(v.aval) for v in point]
        results = self.run(program, [*fixed, *directions])
        self._is_linear = was_linear
        return [varying(v.aval, v.nodes) for v in results]

    @contextlib.contextmanager
    def _apart(self, like: Values) -> Iterator[Values]:
        """Work on a graph of its own, whose sources are the entries of values like these."""
        outer, size = self.graph, sum(v.aval.size for v in like)
        outer.afford(size)
        self.graph = Graph(size, outer.most_entries)
        try:
            yield _unflat(np.arange(1, size + 1, dtype=np.int32), like)
        finally:
            self.graph = outer


_PROGRAMS: dict[str, Callable] = {
    "cond": Walk._cond,
    "while": Walk._while,
    "scan": Walk._scan,
    "custom_jvp_call": Walk._custom_jvp,
    "custom_vjp_call": Walk._custom_vjp,
    "custom_linear_solve": Walk._linear_solve,
}


def _live_equations(jaxpr: Any) -> list[Equation]:
    wanted, live = set(map(id, jaxpr.outvars)), []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not wanted.isdisjoint(map(id, eqn.outvars)):
            wanted.update(map(id, eqn.invars))
            live.append(eqn)
    return live[::-1]


def _bind(eqn: Equation, *arrays: Any) -> Any:
    return eqn.primitive.bind(*arrays, **eqn.primitive.get_bind_params(eqn.params))


def _lazily(eqn: Equation, operands: Values) -> Values:
    """The results of an equation that has no derivative, computed if they are ever read."""
    evaluator = EVALUATORS.get(eqn.primitive.name)
    is_huge = any(getattr(v.aval, "size", 0) > _LARGEST_EVALUATED for v in eqn.outvars)
    if is_huge or eqn.effects or eqn.primitive.name in _NOT_EVALUATED:
        return [Value(v.aval) for v in eqn.outvars]

    def compute(*arrays: Any) -> list:
        if evaluator and all(isinstance(v, np.ndarray) for v in arrays):
            found = evaluator(eqn.params, *arrays)
        else:
            with jax.core.eval_context():
                found = _bind(eqn, *arrays)
        pairs = zip(found if isinstance(found, list | tuple) else [found], eqn.outvars, strict=True)
        # Random keys have no NumPy type.
        return [
            np.asarray(x, v.aval.dtype) if isinstance(v.aval.dtype, np.dtype) else x
            for x, v in pairs
        ]

    results = [derived(None, compute, operands, 0 if evaluator else COMPILED)]
    return [derived(v.aval, operator.itemgetter(k), results) for k, v in enumerate(eqn.outvars)]


def _trace(function: Callable, operands: Values) -> Any:
    examples = (
        jax.ShapeDtypeStruct(v.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in operands
    )
    try:
        return jax.make_jaxpr(function)(*examples)
    except Exception:  # the user's own rules run here, and may refuse in any way
        return None


def _of_varied(eqn: Equation, operands: Values) -> tuple[Callable, Values]:
    """Arrays for the operands -> the equation as a function of the varied ones, and those."""
    places = [k for k, v in enumerate(operands) if v.nodes is not None]

    def at(arrays: Sequence) -> tuple[Callable, list]:
        def call(*varied: Any) -> list:
            changed = dict(zip(places, varied, strict=True))
            results = _bind(eqn, *(changed.get(k, arrays[k]) for k in range(len(operands))))
            return [v for v in results if is_inexact(v)]

        return call, [arrays[k] for k in places]

    return at, [operands[k] for k in places]


def _placed(eqn: Equation, inexact: Values) -> Values:
    found = iter(inexact)
    return [next(found) if is_inexact(v.aval) else Value(v.aval) for v in eqn.outvars]


def _split(values: Values, *counts: int) -> list[Values]:
    ends = np.cumsum(counts).tolist()
    return [values[start:stop] for start, stop in zip([0, *ends], [*ends, None], strict=True)]


def _member(aval: Any, stack: Value, k: int) -> Value:
    if stack.nodes is None:
        return derived(aval, lambda array: array[k, ...], [stack])
    return varying(aval, stack.nodes[k])


def _stack(aval: Any, members: Values) -> Value:
    if all(v.nodes is None for v in members):
        return derived(aval, lambda *arrays: np.stack(arrays), members)
    return varying(aval, np.stack([v.all_nodes for v in members]))


def _flat(values: Values) -> Nodes:
    return np.concatenate([np.zeros(0, np.int32), *(v.all_nodes.ravel() for v in values)])


def _unflat(nodes: Nodes, like: Values) -> Values:
    parts = np.split(nodes, np.cumsum([math.prod(v.shape) for v in like])[:-1])
    return [varying(v.aval, part.reshape(v.shape)) for v, part in zip(like, parts, strict=False)]
