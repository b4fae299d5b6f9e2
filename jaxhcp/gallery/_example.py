"""What every gallery function returns."""

from typing import NamedTuple

from jaxtyping import PyTree

from .._problems.base import Problem
from .._solution import Point


class Example(NamedTuple):
    """A problem, a start for it, and a known x that solves it, or None if no formula gives one."""

    problem: Problem
    start: Point | PyTree
    solution: PyTree
