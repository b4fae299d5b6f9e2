"""Calling a function of pytrees as one compiled program."""

from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state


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
    is_outermost = get_opaque_trace_state() == _UNTRACED
    return (_outermost if is_outermost else _nested)(
        arrays, (function, structure, others, settings)
    )


def _compiled(arrays: list, static: tuple) -> Any:
    function, structure, others, settings = static
    leaves = [
        array if other is None else other[1] for array, other in zip(arrays, others, strict=True)
    ]
    # GPUs and TPUs otherwise multiply float32 matrices in fewer bits.
    with jax.default_matmul_precision("highest"):
        return function(*jax.tree.unflatten(structure, leaves), *settings)


with jax.ensure_compile_time_eval():
    _UNTRACED = get_opaque_trace_state()

# JAX 0.10 still has the older CPU code generator, which compiles a third sooner to code as fast.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_nested = jax.jit(_compiled, static_argnums=1)
# Only the outermost program may carry options.
_outermost = jax.jit(_compiled, static_argnums=1, compiler_options=_OPTIONS)
