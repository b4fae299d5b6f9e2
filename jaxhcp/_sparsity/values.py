"""What is known about an array of a traced program, short of running it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from .graph import Nodes, nothing

# What a value is made from, as bits. Those from FIRST_INPUT up stand for the program's inputs.
HIDDEN = 1  # something that cannot be known here, such as the unknowns
FLOATS = 2  # floating-point data
INTEGERS = 4  # integer data
COMPILED = 8  # a primitive that only JAX can evaluate
FIRST_INPUT = 4


class Value:
    """An array's nodes (None if it has no derivative), and the means to compute it if asked."""

    __slots__ = ("_compute", "_operands", "_result", "aval", "nodes", "origin")

    def __init__(
        self,
        aval: Any,
        origin: int = HIDDEN,
        compute: Callable | None = None,
        operands: Sequence["Value"] = (),
        nodes: Nodes | None = None,
    ) -> None:
        self.aval, self.origin, self.nodes = aval, origin, nodes
        self._compute, self._operands, self._result = compute, operands, None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def all_nodes(self) -> Nodes:
        return nothing(self.shape) if self.nodes is None else self.nodes

    def evaluate(self) -> Any:
        # An unrolled loop makes a chain too long for recursion.
        waiting = [self]
        while waiting:
            value = waiting[-1]
            missing = [operand for operand in value._operands if operand._compute]
            waiting.extend(missing)
            if not missing and waiting.pop()._compute:
                assert value._compute
                with np.errstate(all="ignore"):
                    value._result = value._compute(*(v._result for v in value._operands))
                value._compute, value._operands = None, ()
        return self._result


def varying(aval: Any, nodes: Nodes | None) -> Value:
    """A value that cannot be computed. Its nodes need only broadcast to its shape."""
    if nodes is None or not is_inexact(aval):
        return Value(aval)
    is_whole = isinstance(nodes, np.ndarray) and nodes.shape == aval.shape
    return Value(aval, nodes=nodes if is_whole else np.broadcast_to(nodes, aval.shape))


def given(aval: Any, array: Any, origin: int = 0) -> Value:
    """A constant of the program, or with an origin one of its inputs."""
    if isinstance(array, jax.core.Tracer) or not isinstance(aval.dtype, np.dtype):
        return Value(aval)
    if (origin or aval.shape) and aval.dtype != bool:
        origin |= FLOATS if is_inexact(aval) else INTEGERS
    return Value(aval, origin, lambda: np.asarray(array, aval.dtype))


def derived(aval: Any, compute: Callable, operands: Sequence[Value], origin: int = 0) -> Value:
    for operand in operands:
        origin |= operand.origin
    return Value(aval) if origin & HIDDEN else Value(aval, origin, compute, operands)


def is_inexact(aval: Any) -> bool:
    return getattr(aval.dtype, "kind", "") in ("f", "c") or aval.dtype == jax.dtypes.bfloat16
