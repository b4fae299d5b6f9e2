"""Code that depends on where a program will run, and that costs nothing to trace until then."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from .compile import own_settings

_call = Primitive("traced_when_lowered")
_call.multiple_results = True
_call.def_abstract_eval(lambda *_, types, **__: types)


class Lowering(NamedTuple):
    is_local_cpu: bool  # for this process's CPU alone, and not for an export
    is_partitioned: bool  # whether the compiler shares the arrays out among devices
    is_batch: bool


def traced_when_lowered(function: Callable, result_types: Any, *arguments: Any) -> Any:
    """`function(lowering, *arguments)`, for pytrees of arrays.

    It may have no effects, close over no traced array, and not be differentiated.
    """
    shapes, outputs = jax.tree.flatten(result_types)
    arrays, inputs = jax.tree.flatten(arguments)
    has_x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def on_arrays(lowering: Lowering, *arrays: Array) -> list:
        # Lowering can come after the user's own settings have changed.
        with jax.enable_x64(has_x64), own_settings():
            return jax.tree.leaves(function(lowering, *jax.tree.unflatten(inputs, arrays)))

    types = tuple(jax.core.ShapedArray(v.shape, v.dtype) for v in shapes)
    results = _call.bind(*arrays, function=on_arrays, types=types)
    return jax.tree.unflatten(outputs, varying_with(arrays, results))


def varying_with(arguments: list, results: list) -> list:
    """Under `shard_map`, a primitive's results differ between devices wherever an argument does."""
    varying = tuple({axis for v in arguments for axis in jax.typeof(v).manual_axis_type.varying})
    return lax.pcast(results, varying, to="varying") if varying else results


@_call.def_impl
def _eagerly(*arrays: Array, **parameters: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_call.bind, **parameters))(*arrays)


def _batch(arrays: tuple, axes: tuple, *, function: Callable, types: tuple) -> tuple[list, list]:
    size = next(v.shape[axis] for v, axis in zip(arrays, axes, strict=True) if axis is not None)

    def mapped(lowering: Lowering, *arrays: Array) -> list:
        member = functools.partial(function, lowering._replace(is_batch=True))
        return jax.vmap(member, tuple(axes))(*arrays)

    stacked = tuple(jax.core.ShapedArray((size, *v.shape), v.dtype) for v in types)
    return _call.bind(*arrays, function=mapped, types=stacked), [0] * len(types)


def _lower(context: Any, *operands: Any, function: Callable, types: tuple) -> Any:
    module = context.module_context
    is_local = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    axes = module.axis_context
    if hasattr(axes, "manual_axes"):
        shares = [size for name, size in axes.mesh.shape.items() if name not in axes.manual_axes]
    else:
        shares = [getattr(axes, "num_devices", 1)]
    lowering = Lowering(is_local, max(shares, default=1) > 1, is_batch=False)
    return mlir.lower_fun(functools.partial(function, lowering))(context, *operands)


mlir.register_lowering(_call, _lower, cacheable=False)
batching.primitive_batchers[_call] = _batch
