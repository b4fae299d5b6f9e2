"""The choice between a kernel and plain JAX, which is made when a program is lowered."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import jaxpr_as_fun

from .._backend.lazy import Lowering, traced_when_lowered
from . import kernels, library


def has_kernels() -> bool:
    return not library.is_switched_off() and kernels.register() is None


def natively(native: Callable, portable: Callable, *arguments: Any) -> Any:
    """`native(*arguments)` on a CPU that has the kernels, and `portable(*arguments)` elsewhere.

    The two return like pytrees, have no effects, close over no traced array, and are not
    differentiated. `portable` is traced only if it is chosen, which saves seconds.
    """
    arrays, others = eqx.partition(arguments, eqx.is_array)
    trace = jax.make_jaxpr(lambda arrays: native(*eqx.combine(arrays, others)), return_shape=True)
    kernel, shapes = trace(arrays)

    def choose(lowering: Lowering, arrays: tuple) -> Any:
        # For a kernel, the compiler would gather a partitioned batch on every device.
        if lowering.is_local_cpu and not lowering.is_partitioned:
            if has_kernels():
                return jaxpr_as_fun(kernel)(*jax.tree.leaves(arrays))
            if lowering.is_batch and not library.is_switched_off():
                _say_what_is_missing()
        return portable(*eqx.combine(arrays, others))

    return traced_when_lowered(choose, shapes, arrays)


@functools.cache
def _say_what_is_missing() -> None:
    warnings.warn(
        f"jaxhcp is without its CPU kernels, because {kernels.register()}. Dense batches give the "
        f"same answers, but compile and run several times more slowly. {library.REMEDY} To "
        "silence this, set JAXHCP_NATIVE=0.",
        RuntimeWarning,
        stacklevel=1,
    )
