"""Arrays in a line of text."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._backend.arrays import is_traced


class _Text(str):
    def __repr__(self) -> str:
        return str(self)


def brief(tree: PyTree) -> str:
    """One line: a few entries of each vector, and the shape and range of each grid."""

    def describe(leaf: Any) -> _Text:
        if is_traced(leaf) or not getattr(leaf, "is_fully_addressable", True):
            return _Text(eqx.tree_pformat(leaf))
        array = np.asarray(leaf)
        if array.ndim > 1 and array.size > 8:
            return _Text(f"{eqx.tree_pformat(leaf)} in [{array.min():.6g}, {array.max():.6g}]")
        return _Text(np.array2string(array, precision=6, threshold=8).replace("\n", ""))

    return repr(jax.tree.map(describe, tree))
