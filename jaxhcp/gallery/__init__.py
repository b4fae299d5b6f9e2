"""Ready-made problems. Each function in `__all__` returns an `Example` and needs no argument."""

from ._classics import billups, fathi, kojima_shindo, murty, nash_cournot, obstacle
from ._example import Example as Example
from ._paper import problem1, problem1b, problem2, problem3

__all__ = [
    "billups",
    "fathi",
    "kojima_shindo",
    "murty",
    "nash_cournot",
    "obstacle",
    "problem1",
    "problem1b",
    "problem2",
    "problem3",
]
