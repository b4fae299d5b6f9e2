"""Between the user's arrays and pytrees and the flat vectors that methods work on."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._backend.arrays import Vector
from .._backend.interleave import Interleaving
from .._solution import Point
from .form import Form


@dataclasses.dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    interleaving: Interleaving | None = None  # the vector's order, unless it is end to end

    @staticmethod
    def of(tree: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(tree)
        return Layout(structure, tuple(jnp.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.shapes))

    def interleaved(self) -> "Layout":
        """In the order that keeps sharded leaves on their devices."""
        return dataclasses.replace(self, interleaving=Interleaving.of(self._sizes))

    def ordered_as(self, other: "Layout") -> "Layout":
        """With entries in the same places of the vector as the other's that they pair up with."""
        return dataclasses.replace(self, interleaving=other.interleaving)

    def flatten(self, tree: PyTree) -> Vector:
        parts = [jnp.ravel(leaf) for leaf in jax.tree.leaves(tree)]
        if self.interleaving is None:
            return _recut(parts, (sum(part.size for part in parts),))[0]
        return self.interleaving.join(_recut(parts, self.interleaving.sizes))

    def unflatten(self, vector: Vector) -> PyTree:
        parts = [vector] if self.interleaving is None else self.interleaving.split(vector)
        parts = _recut(parts, self._sizes)
        leaves = [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __str__(self) -> str:
        shapes = jax.tree.unflatten(self.structure, [_Shown(shape) for shape in self.shapes])
        return f"shape {shapes}" if isinstance(shapes, _Shown) else f"shapes {shapes}"

    def conform(self, tree: PyTree, what: str, expected: str) -> Vector:
        """Flatten a tree that should have an entry for each of ours, or say how it differs."""
        other = Layout.of(tree)
        if other.structure == self.structure:
            fits = all(map(_same_entries, other.shapes, self.shapes))
        else:
            # Without a common structure entries pair up in order, which dictionaries would hide.
            fits = other.size == self.size and not (other._is_keyed and self._is_keyed)
        if not fits or not other.shapes:
            got = f"{other.size} values, of {other}" if other.shapes else repr(tree)
            hint = " Their keys and shapes must match." * (other.size == self.size)
            raise ValueError(f"{what} {got}; expected {self.size}, {expected}, of {self}.{hint}")
        return other.ordered_as(self).flatten(tree)

    @property
    def _is_keyed(self) -> bool:
        return isinstance(jax.tree.unflatten(self.structure, self.shapes), dict)


def _recut(parts: list[Vector], sizes: tuple[int, ...]) -> list[Vector]:
    """The same entries in the same order, as vectors of these sizes."""
    if tuple(part.size for part in parts) == sizes:
        return parts
    whole = parts[0] if len(parts) == 1 else jnp.concatenate(parts)
    return [whole] if len(sizes) == 1 else list(jax.lax.split(whole, sizes))


@dataclasses.dataclass
class _Shown:
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        return str(self.shape)


def _same_entries(first: tuple[int, ...], second: tuple[int, ...]) -> bool:
    first, second = (tuple(n for n in shape if n != 1) for shape in (first, second))
    either_is_flat = len(first) <= 1 or len(second) <= 1
    return first == second or (either_is_flat and math.prod(first) == math.prod(second))


class Posed(NamedTuple):
    """A problem and its start in horizontal form, and the way back."""

    form: Form
    x: Vector
    w: Vector | None
    unknowns: Layout  # x, or (x, y) where there is a y
    rows: Layout  # what the user's function returns
    answer: Callable[[Vector, Vector], Point]
    # To add to x for the paper's methods, which could not leave a bound that they start on.
    lift: Vector | None = None
