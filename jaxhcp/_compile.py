"""Calling a function of pytrees as one compiled program."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax


def call_compiled(function: Callable, trees: tuple, *settings: Hashable) -> Any:
    """`function(*trees, *settings)`, compiled once for all values of the arrays in `trees`.

    This is `equinox.filter_jit` without the wrapping that would double the cost of a small solve.
    """
    leaves, structure = jax.tree.flatten(trees)
    is_array = [eqx.is_array(leaf) for leaf in leaves]
    arrays = [leaf if keep else None for leaf, keep in zip(leaves, is_array, strict=True)]
    others = tuple(
        None if keep else (type(leaf), leaf) for leaf, keep in zip(leaves, is_array, strict=True)
    )
    return _compiled(arrays, (function, structure, others, settings))


@functools.partial(jax.jit, static_argnums=1)
def _compiled(arrays: list, static: tuple) -> Any:
    function, structure, others, settings = static
    leaves = [
        array if other is None else other[1] for array, other in zip(arrays, others, strict=True)
    ]
    # GPUs and TPUs otherwise multiply float32 matrices in fewer bits.
    with jax.default_matmul_precision("highest"):
        return function(*jax.tree.unflatten(structure, leaves), *settings)
