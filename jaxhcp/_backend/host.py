"""Calling NumPy from a compiled program.

`jax.pure_callback` hands its function JAX arrays. Making them takes a thread from the pool that
runs the program, so on a CPU two callbacks at once can wait for each other for ever. Here the
function reads the program's own buffers.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .lazy import varying_with

Shapes = tuple[jax.ShapeDtypeStruct, ...]

_call = Primitive("host_callback")
_call.multiple_results = True


def on_host(
    function: Callable, result_shapes: Any, *arrays: Any, otherwise: Callable | None = None
) -> Any:
    """`function(*arrays)` in NumPy, once for each member of a batch. It has no derivative.

    The arguments and `result_shapes` may be pytrees. `function` must be pure, and must copy any
    argument that it keeps. `otherwise`, which may close over no traced array, does the same job
    in JAX. It takes over in an exported program and on any platform but the CPU.
    """
    leaves, inputs = jax.tree.flatten(arrays)
    results, outputs = jax.tree.flatten(result_shapes)

    def flattened(call: Callable) -> Callable:
        return lambda *leaves: jax.tree.leaves(call(*jax.tree.unflatten(inputs, leaves)))

    values = _call.bind(
        *leaves,
        function=flattened(function),
        otherwise=otherwise and flattened(otherwise),
        shapes=tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in results),
    )
    return jax.tree.unflatten(outputs, varying_with(leaves, values))


@_call.def_impl
def _eagerly(*arrays: Array, function: Callable, shapes: Shapes, **_: Any) -> list[Array]:
    return [jax.device_put(v) for v in _results(function, shapes, arrays)]


@_call.def_abstract_eval
def _result_types(*_: Any, shapes: Shapes, **__: Any) -> list:
    return [jax.core.ShapedArray(v.shape, v.dtype) for v in shapes]


def _results(function: Callable, shapes: Shapes, arrays: tuple) -> list[np.ndarray]:
    pairs = zip(function(*map(np.asarray, arrays)), shapes, strict=True)
    return [np.asarray(v, like.dtype).reshape(like.shape) for v, like in pairs]


def _lower(
    context: Any, *operands: Any, function: Callable, otherwise: Callable | None, shapes: Shapes
) -> Any:
    module = context.module_context
    is_cpu = tuple(module.platforms) == ("cpu",)

    def write(_: Any, buffers: tuple, *arrays: Any) -> None:
        for buffer, value in zip(buffers, _results(function, shapes, arrays), strict=True):
            np.asarray(buffer)[...] = value

    def through_copies(*arrays: Array) -> Any:
        return jax.pure_callback(lambda *v: _results(function, shapes, v), list(shapes), *arrays)

    if otherwise and (module.lowering_parameters.for_export or not is_cpu):
        call = otherwise
    else:
        call = buffer_callback(write, shapes) if is_cpu else through_copies
    return mlir.lower_fun(call, multiple_results=True)(context, *operands)


def _batch(
    arrays: tuple, axes: tuple, *, function: Callable, otherwise: Callable | None, shapes: Shapes
) -> tuple[list[Array], list[int]]:
    size = next(v.shape[axis] for v, axis in zip(arrays, axes, strict=True) if axis is not None)
    stacked = tuple(jax.ShapeDtypeStruct((size, *v.shape), v.dtype) for v in shapes)

    def in_turn(*arrays: np.ndarray) -> list[np.ndarray]:
        results = [np.empty(v.shape, v.dtype) for v in stacked]
        for k in range(size):
            pairs = zip(arrays, axes, strict=True)
            member = tuple(
                v if axis is None else v[(slice(None),) * axis + (k,)] for v, axis in pairs
            )
            for result, value in zip(results, _results(function, shapes, member), strict=True):
                result[k] = value
        return results

    at_once = otherwise and jax.vmap(otherwise, tuple(axes))
    values = _call.bind(*arrays, function=in_turn, otherwise=at_once, shapes=stacked)
    return values, [0] * len(values)


mlir.register_lowering(_call, _lower, cacheable=False)
batching.primitive_batchers[_call] = _batch
