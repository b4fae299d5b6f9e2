"""Calling a function of pytrees as one compiled program."""

import contextlib
import functools
import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

Options: TypeAlias = tuple[tuple[str, Any], ...]

# XLA's 32 pieces each cost a set-up that only a core of their own would repay.
_OPTIONS: Options = (("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),)
if jax.__version_info__ < (0, 11):
    # The older CPU code generator compiles in half the time, to code as fast.
    _OPTIONS += (("xla_cpu_use_fusion_emitters", False),)


def split(trees: Any) -> tuple[list, tuple]:
    """The arrays among the leaves, with None for the rest, and all else in a hashable form."""
    leaves, structure = jax.tree.flatten(trees)
    arrays = [
        leaf if eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct) else None
        for leaf in leaves
    ]
    others = tuple(
        None if array is not None else (type(leaf), leaf)
        for leaf, array in zip(leaves, arrays, strict=True)
    )
    return arrays, (structure, others)


def join(arrays: list, static: tuple) -> Any:
    structure, others = static
    leaves = [
        array if other is None else other[1] for array, other in zip(arrays, others, strict=True)
    ]
    return jax.tree.unflatten(structure, leaves)


def call_compiled(
    function: Callable, trees: tuple, *settings: Hashable, options: Options = ()
) -> Any:
    """`function(*trees, *settings)`, compiled once for all values of the arrays in `trees`.

    This is `equinox.filter_jit` without the wrapping that would double the cost of a small solve.
    Only a call that no transformation reaches may bring `options`.
    """
    arrays, static = split(trees)
    is_plain = is_untransformed()
    program = _program(options or (_OPTIONS if is_plain else ()))
    # JAX can read a NumPy array after the call has returned, when its owner may have refilled it.
    is_borrowed = [isinstance(array, np.ndarray) for array in arrays]
    if any(is_borrowed) and not is_plain and not is_staging():
        arrays = [v.copy() if lent else v for v, lent in zip(arrays, is_borrowed, strict=True)]
    if jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
        # A history is filled up with NaN, and bad data has a status of its own.
        with jax.debug_nans(False), jax.debug_infs(False):
            results = program(arrays, (function, static, settings))
    else:
        results = program(arrays, (function, static, settings))
    return jax.block_until_ready(results) if is_plain and any(is_borrowed) else results


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """What the library's code is traced under, whatever the user has set."""
    # GPUs and TPUs otherwise multiply float32 matrices in fewer bits.
    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
        yield


def _compiled(arrays: list, call: tuple) -> Any:
    function, static, settings = call
    with own_settings():
        return function(*join(arrays, static), *settings)


@functools.cache
def _untransformed_state() -> Any:
    # The state belongs to a thread, and this one may be tracing.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(get_opaque_trace_state).result()


def is_untransformed() -> bool:
    return get_opaque_trace_state() == _untransformed_state()


def is_staging() -> bool:
    """Whether operations are recorded, as under `jit`, and not run, as under a bare `grad`."""
    return not is_untransformed() and isinstance(jnp.add(np.int32(0), 0), jax.core.Tracer)


@functools.cache
def _program(options: Options) -> Callable:
    return jax.jit(_compiled, static_argnums=1, compiler_options=dict(options) or None)


def stage_options(waits_for_host: bool) -> Options:
    """For a part of a single solve."""
    # XLA splits each short sum into three kernels, which are a sixth of the compiling.
    options = (*_OPTIONS, ("xla_disable_hlo_passes", "tree_reduction_rewriter"))
    if waits_for_host and not jax.config.values.get("jax_disable_most_optimizations"):
        options += (("xla_backend_optimization_level", 1),)
    return options
