"""Joining sharded arrays into one vector without moving them between devices.

End to end, each array would land on other devices than its own, which XLA arranges by gathering
it. So the vector holds the first shard of every array, then the second, and so on.
"""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .arrays import Vector

_SHORT_TAIL = 16
_shards = contextvars.ContextVar("shards", default=1)


@contextlib.contextmanager
def posing_for(shards: int) -> Iterator[None]:
    """Problems posed in this context interleave their unknowns for so many shards."""
    token = _shards.set(shards)
    try:
        yield
    finally:
        _shards.reset(token)


class Interleaving(NamedTuple):
    sizes: tuple[int, ...]
    shards: int

    @staticmethod
    def of(sizes: Sequence[int]) -> "Interleaving | None":
        """None where joining end to end moves nothing."""
        shards = _shards.get()
        is_needed = shards > 1 and len(sizes) > 1 and any(n and n % shards == 0 for n in sizes)
        return Interleaving(tuple(sizes), shards) if is_needed else None

    def join(self, parts: list[Vector]) -> Vector:
        """Parts that the shards do not divide, such as scalars, go last."""
        even = [
            p.reshape(self.shards, p.size // self.shards) for p in parts if self._divides(p.size)
        ]
        head = jnp.concatenate(even, axis=1).ravel()
        uneven = [part for part in parts if not self._divides(part.size)]
        return _append(head, jnp.concatenate(uneven)) if uneven else head

    def split(self, vector: Vector) -> list[Vector]:
        widths = [n // self.shards for n in self.sizes if self._divides(n)]
        head = vector[: self.shards * sum(widths)]
        tail = _last(vector, vector.size - head.size)
        even = _pieces(head.reshape(self.shards, -1), widths)
        uneven = _pieces(tail, [n for n in self.sizes if not self._divides(n)])
        return [next(even if self._divides(n) else uneven).ravel() for n in self.sizes]

    def _divides(self, size: int) -> bool:
        return size % self.shards == 0


def _tail_mask(total: int, size: int) -> Bool[Array, "size total"]:
    return jnp.arange(total - size, total)[:, None] == jnp.arange(total)[None, :]


def _append(head: Vector, tail: Vector) -> Vector:
    """Padding only shifts the edges of the head's shards, and a mask places a short tail."""
    total, padded = head.size + tail.size, jnp.pad(head, (0, tail.size))
    if tail.size > _SHORT_TAIL:
        return padded + jnp.pad(tail, (head.size, 0))
    return padded + jnp.where(_tail_mask(total, tail.size), tail[:, None], 0).sum(axis=0)


def _last(vector: Vector, size: int) -> Vector:
    if not 0 < size <= _SHORT_TAIL:
        return vector[vector.size - size :]
    return jnp.where(_tail_mask(vector.size, size), vector[None, :], 0).sum(axis=1)


def _pieces(array: Array, widths: list[int]) -> Iterator[Array]:
    ends = itertools.accumulate(widths)
    return (array[..., end - width : end] for width, end in zip(widths, ends, strict=True))
