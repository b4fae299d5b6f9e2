"""Asking XLA for one CPU kernel, where it would dispatch each operation on its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

# The request is not a stable interface, so it is made only where it is tested.
HAS_ONE_KERNEL = jax.__version_info__ < (0, 13)


def as_one_kernel(function: Callable[[], Any]) -> Any:
    """`function()`, which must call no library: no factorisation, sort or large reduction."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()

    @jax.jit
    def kernel(given: list[Array]) -> tuple[list[Array], Array]:
        # XLA aborts on a kernel that leaves an argument unread, so one result reads them all.
        corners = (_corner(v) for v in given)
        own = iter(given)
        arrays = [next(own) if v.size else jnp.zeros(v.shape, v.dtype) for v in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, arrays), sum(corners, jnp.zeros((), np.float32))

    if not program.jaxpr.eqns:
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(program)())
    results, anchor = kernel([v for v in program.consts if v.size])
    anchor = set_xla_metadata(anchor, xla_cpu_small_call="true", inlineable="false")
    results, _ = lax.optimization_barrier((results, anchor))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _corner(v: Array) -> Array:
    first = lax.reshape(lax.slice(v, (0,) * v.ndim, (1,) * v.ndim), ())
    return lax.convert_element_type(first, np.float32)
