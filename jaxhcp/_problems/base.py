"""What every problem kind provides."""

import abc

import equinox as eqx

from .._backend.interleave import posing_for
from .._core.layout import Posed
from .._solution import Point


class Problem(eqx.Module):
    @abc.abstractmethod
    def _pose(self, start: Point | None) -> Posed:
        """The problem and its start in horizontal form. Raises if their shapes disagree."""


@eqx.filter_jit
def pose(problem: Problem, start: Point | None, shards: int) -> Posed:
    """The user's functions are traced here once, for all of a solve's programs."""
    with posing_for(shards):
        return problem._pose(start)
