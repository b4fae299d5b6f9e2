"""Backtracking along a direction."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._backend.arrays import Flag, Scalar


class Trial(NamedTuple):
    iterate: Any  # the trial iterate, or as much of it as the method asks to keep
    merit: Scalar
    alpha: Scalar
    accepted: Flag


def backtrack(
    attempt: Callable[[Scalar], tuple[Any, Scalar, Flag]],
    current: Any,
    merit: Scalar,
    first: ArrayLike,
    following: Callable[[Scalar], Scalar],
    smallest: ArrayLike,
    active: Flag,
) -> Trial:
    """Try α = first, following(first), … until one is accepted or |α| falls below `smallest`.

    `attempt` returns the trial iterate, its merit and whether to accept it. A trial where the
    function is not finite is refused. If all are, the result holds the last of them.
    """

    def goes_on(carry: tuple[Trial, Scalar]) -> Flag:
        trial, alpha = carry
        return active & ~trial.accepted & (jnp.abs(alpha) >= smallest)

    def try_next(carry: tuple[Trial, Scalar]) -> tuple[Trial, Scalar]:
        alpha = carry[1]
        iterate, trial_merit, accepted = attempt(alpha)
        accepted = accepted & jnp.isfinite(trial_merit)
        return Trial(iterate, trial_merit, alpha, accepted), following(alpha)

    alpha = jnp.zeros_like(merit)
    none = Trial(current, merit, alpha, jnp.array(False))
    return lax.while_loop(goes_on, try_next, (none, alpha + first))[0]
