"""Telling XLA what not to fuse on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def apart(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(*arrays)`, which a CPU fuses with nothing that comes before or after it.

    XLA would copy the formula of an input into each neighbour's term of a stencil.
    """
    return _keep_call.bind(jax.jit(function)(*arrays))


def _mark_call(context: Any, result: Any) -> Any:
    mark = functools.partial(set_xla_metadata, inlineable="false")
    return mlir.lower_fun(mark, multiple_results=False)(context, result)


_keep_call = Primitive("keep_call")
_keep_call.def_impl(lambda result: result)
_keep_call.def_abstract_eval(lambda result: result)
ad.deflinear2(_keep_call, lambda cotangent, _: [cotangent])
batching.defvectorized(_keep_call)
mlir.register_lowering(_keep_call, lambda _, result: [result])
mlir.register_lowering(_keep_call, _mark_call, platform="cpu", cacheable=False)
