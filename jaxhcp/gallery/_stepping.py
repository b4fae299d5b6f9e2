"""A problem for each time step, solved from the solution of the one before."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.arrays import Tree, Vector
from .._problems.base import Problem
from .._solution import Solution
from .._solve import solve


def march(
    pose: Callable[[Tree], Problem], update: Callable[[Tree, Vector], Tree], state: Tree, steps: int
) -> Tree:
    """The states after each step, stacked. A step is state ← update(state, x of pose(state))."""

    def step(carry: tuple[Tree, Solution], _: None) -> tuple[PyTree, Tree]:
        state, previous = carry
        solution = solve(pose(state), previous)
        state = update(state, solution.x)
        return (state, solution), state

    # A solution of zeros stands in before the first step, so that one solve is compiled, not two.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: solve(pose(state), throw=False)))
    return jax.lax.scan(step, (state, blank), length=steps)[1]
