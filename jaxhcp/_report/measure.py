"""The rows' values and slopes at one point, from a few products and no stored Jacobian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._backend.arrays import Mask, Vector, probe
from .._problems.base import Problem, pose
from .._solution import Point

# Without reverse mode, telling which unknowns no row reads takes a product for each.
_LARGEST_IN_FORWARD_MODE = 30_000


class Measured(NamedTuple):
    """Each has an entry for each row of the horizontal form, and so for each pair."""

    value: Vector
    x: Vector
    w: Vector
    lower: Vector
    upper: Vector
    pair_error: Vector
    is_swapped: Mask
    is_flat_row: Mask
    is_flat_unknown: Mask


def measure(problem: Problem, point: Point, smoothing: Any) -> Measured:
    form, x, w, *_ = pose(problem, point, shards=1)
    w = jnp.zeros_like(x) if w is None else w
    iterate = form.evaluate(x, w)
    flat_rows, flat_unknowns = _flat(form.function, form.inputs(x, w))
    if form.is_explicit:
        x, w, _ = form.settle(iterate)
    box = form.box._replace(smoothing=smoothing)
    lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in box[:2])
    swapped = jnp.zeros(x.shape, bool) if form.swapped is None else form.swapped
    # A fixed unknown needs no slope, and nor does the row that it is paired with.
    matters = (lower != upper) | swapped
    error = jnp.abs(box.natural(x, w))
    flat = flat_rows & matters, flat_unknowns & matters
    return Measured(iterate.value, x, w, lower, upper, error, swapped, *flat)


def _flat(function: Callable[..., Vector], inputs: tuple[Vector, ...]) -> tuple[Mask, Mask]:
    """A product with irregular entries is zero only where all the slopes are, bar a coincidence."""
    like, seeds = inputs[0], jnp.arange(2)

    def product(*tangents: Vector) -> Vector:
        return jax.jvp(function, inputs, tangents)[1]

    def mixed(seed: Any, mask: Any = True) -> Vector:
        return product(*(mask * probe(like, 2 * seed + k) for k in range(len(inputs))))

    rows = (jax.vmap(mixed)(seeds) == 0).all(axis=0)
    try:
        pull_back = jax.vjp(function, *inputs)[1]
        images = jax.vmap(lambda seed: jnp.stack(pull_back(probe(like, seed))))(seeds)
        return rows, (images == 0).all(axis=(0, 1))
    except (ValueError, NotImplementedError):  # a while loop has no transpose
        if like.size > _LARGEST_IN_FORWARD_MODE:
            return rows, jnp.zeros_like(rows)
        index = jnp.arange(like.size)
        return rows, jax.lax.map(lambda j: (mixed(0, index == j) == 0).all(), index)
