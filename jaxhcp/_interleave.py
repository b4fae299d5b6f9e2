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
from jaxtyping import Array

from ._arrays import Vector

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
        even = [p.reshape(self.shards, p.size // self.shards) for p in parts if self._divides(p.size)]
        head = jnp.concatenate(even, axis=1).ravel()
        uneven = [part for part in parts if not self._divides(part.size)]
        if not uneven:
            return head
        # To pad, XLA only shifts the shards' edges.
        tail = jnp.concatenate(uneven)
        return jnp.pad(head, (0, tail.size)) + jnp.pad(tail, (head.size, 0))

    def split(self, vector: Vector) -> list[Vector]:
        widths = [n // self.shards for n in self.sizes if self._divides(n)]
        head, tail = vector[: self.shards * sum(widths)], vector[self.shards * sum(widths) :]
        even = _pieces(head.reshape(self.shards, -1), widths)
        uneven = _pieces(tail, [n for n in self.sizes if not self._divides(n)])
        return [next(even if self._divides(n) else uneven).ravel() for n in self.sizes]

    def _divides(self, size: int) -> bool:
        return size % self.shards == 0


def _pieces(array: Array, widths: list[int]) -> Iterator[Array]:
    ends = itertools.accumulate(widths)
    return (array[..., end - width : end] for width, end in zip(widths, ends, strict=True))
