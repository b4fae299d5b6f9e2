"""Arrays that a module holds, and saves, but that an optimiser must not move.

A static field would not be saved, and an integer leaf would upset `jax.grad` and Optax. So the
leaf stays real, and ends with a seal of 1. Whatever decays the leaf breaks the seal, and a static
copy then stands in. A leaf that is read from a file has its seal, and counts.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .arrays import is_traced


@dataclasses.dataclass(frozen=True)
class _Copy:
    shape: tuple[int, ...]
    dtype: np.dtype
    data: bytes = dataclasses.field(repr=False)


@jax.tree_util.register_pytree_node_class
class _Guarded:
    def __init__(self, copy: _Copy, leaf: Any) -> None:
        # Files from before the seal hold the bare array.
        if eqx.is_inexact_array(leaf) and leaf.shape == copy.shape:
            xp = np if isinstance(leaf, np.ndarray) else jnp
            leaf = xp.append(leaf, xp.ones(1, leaf.dtype))
        self.copy, self.leaf = copy, leaf

    def tree_flatten(self) -> tuple[tuple, _Copy]:
        return (self.leaf,), self.copy

    @classmethod
    def tree_unflatten(cls, copy: _Copy, leaves: tuple) -> "_Guarded":
        return cls(copy, *leaves)

    @property
    def value(self) -> Any:
        leaf, copy = self.leaf, self.copy
        if not eqx.is_array(leaf):
            return leaf
        xp = np if isinstance(leaf, np.ndarray) else jnp
        original = np.frombuffer(copy.data, copy.dtype).astype(leaf.dtype)
        value = xp.where(leaf[..., -1:] == 1, leaf[..., :-1], original)
        return value.reshape(leaf.shape[:-1] + copy.shape)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self.value)


def guarded(tree: PyTree) -> PyTree:
    """An array that is traced, or lies on several devices, has no copy to keep and stays bare."""

    def guard(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or is_traced(leaf):
            return leaf
        if isinstance(leaf, jax.Array) and len(leaf.devices()) > 1:
            return leaf
        return _Guarded(_Copy(leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()), leaf)

    return jax.tree.map(guard, tree)


def unguarded(tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda node: node.value if isinstance(node, _Guarded) else node,
        tree,
        is_leaf=lambda node: isinstance(node, _Guarded),
    )
