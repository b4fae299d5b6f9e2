"""Raising from a compiled program."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .arrays import Flag


def raise_if(
    value: Array, has_failed: Flag, messages: Sequence[str], which: ArrayLike = 0
) -> Array:
    """`value`, whose use raises a message on failure. A TPU cannot raise, so there it is NaN.

    On a TPU, Equinox would wait for a line of input.
    """
    return lax.platform_dependent(
        value,
        tpu=lambda v: v * jnp.where(has_failed, jnp.nan, 1).astype(v.dtype),
        default=lambda v: eqx.branched_error_if(v, has_failed, which, messages),
    )
