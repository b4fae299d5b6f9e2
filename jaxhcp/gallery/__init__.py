"""Ready-made problems. Each function in `__all__` returns an `Example` and needs no argument.

`simulate_discs` and `price_american_put` step two of them through time.
"""

from ._classics import billups, fathi, kojima_shindo, murty, nash_cournot, obstacle
from ._discs import discs
from ._discs import simulate_discs as simulate_discs
from ._example import Example as Example
from ._growth import growth
from ._option import american_put
from ._option import price_american_put as price_american_put
from ._paper import problem1, problem1b, problem2, problem3
from ._trade import trade
from ._traffic import braess
from ._trajectory import trajectory_game

__all__ = [
    "american_put",
    "billups",
    "braess",
    "discs",
    "fathi",
    "growth",
    "kojima_shindo",
    "murty",
    "nash_cournot",
    "obstacle",
    "problem1",
    "problem1b",
    "problem2",
    "problem3",
    "trade",
    "trajectory_game",
]
