"""Finite differences on a line or a grid, with zeros beyond its edges."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array


def neighbour(u: Array, axis: int, offset: int) -> Array:
    """The entry `offset` places further along `axis`."""
    # Slicing first lets XLA fuse the padding into whatever reads it.
    kept = lax.slice_in_dim(u, max(offset, 0), u.shape[axis] + min(offset, 0), axis=axis)
    widths = [(max(-offset, 0), max(offset, 0)) if k == axis else (0, 0) for k in range(u.ndim)]
    return jnp.pad(kept, widths)


def neighbour_sum(u: Array, axis: int) -> Array:
    return neighbour(u, axis, -1) + neighbour(u, axis, 1)


def five_point(u: Array) -> Array:
    """The negative Laplacian on a grid of unit spacing."""
    return 4 * u - neighbour_sum(u, 0) - neighbour_sum(u, 1)
