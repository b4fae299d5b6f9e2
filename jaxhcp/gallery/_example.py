"""What every gallery function returns, and how it reads its parameters."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.arrays import Scalar, is_traced
from .._backend.settings import real_setting
from .._problems.base import Problem
from .._solution import Point


class Example(NamedTuple):
    """A problem, a start for it, and a known x that solves it, or None if no formula gives one."""

    problem: Problem
    start: Point | PyTree
    solution: PyTree


def parameter(name: str, value: Any, low: float = -math.inf, *, closed: bool = False) -> Scalar:
    """A model's number, which may be traced. One that is known must lie above `low`."""
    known = value if is_traced(value) else real_setting(name, value, low, closed=closed)
    return jnp.asarray(known, float)
