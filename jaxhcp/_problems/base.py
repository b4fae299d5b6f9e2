"""What every problem kind provides."""

import abc

import equinox as eqx

from .._core.layout import Posed
from .._solution import Point


class Problem(eqx.Module):
    @abc.abstractmethod
    def _pose(self, start: Point | None) -> Posed:
        """The problem and its start in horizontal form. Raises if their shapes disagree."""
