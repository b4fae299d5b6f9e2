"""Small array and control-flow helpers that every layer shares."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Vector: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]

Tree = TypeVar("Tree")


def dot(u: Vector, v: Vector) -> Scalar:
    return jnp.sum(u * v)


def norm(*parts: Vector | None) -> Scalar:
    """The Euclidean norm of the parts, end to end."""
    return jnp.sqrt(sum(dot(part, part) for part in parts if part is not None))


def largest(v: Array) -> Scalar:
    """The max norm. Backends differ on whether a NaN shows in it; `all_finite` tells."""
    return jnp.max(jnp.abs(v), initial=0)


def reduced(
    *,
    maxima: Sequence[Array] = (),
    minima: Sequence[Array] = (),
    sums: Sequence[Array] = (),
    axis: int | None = None,
) -> Sequence[Array]:
    """These reductions of arrays of one shape, in this order. No maximum is below zero.

    XLA compiles each reduction by itself, and writes out what it reads. It does neither for these.
    """
    if jax.sharding.get_abstract_mesh().auto_axes:  # where it would gather them on one device
        found = [jnp.max(v, axis, initial=0) for v in maxima]
        found += [jnp.min(v, axis, initial=np.inf) for v in minima]
        return found + [jnp.sum(v, axis, v.dtype) for v in sums]
    kinds = (lax.max, 0, maxima), (lax.min, np.inf, minima), (lax.add, 0, sums)
    joins, firsts, arrays = zip(
        *((join, np.array(first, v.dtype), v) for join, first, group in kinds for v in group),
        strict=True,
    )

    def join_all(left: tuple, right: tuple) -> tuple:
        return tuple(join(a, b) for join, a, b in zip(joins, left, right, strict=True))

    arrays = tuple(jnp.broadcast_arrays(*arrays))
    return lax.reduce(arrays, firsts, join_all, range(arrays[0].ndim) if axis is None else [axis])


def all_finite(v: Array) -> Flag:
    # A sum fuses with what it reads, where `isfinite(v).all()` would write out a mask first.
    return jnp.isfinite(jnp.sum(v))


def finite_or(v: Array, otherwise: ArrayLike) -> Array:
    return jnp.where(jnp.isfinite(v), v, otherwise)


def positive_or(v: Array, otherwise: ArrayLike) -> Array:
    """`v` where it can serve as a scale: above zero and finite."""
    return jnp.where((v > 0) & (v < jnp.inf), v, otherwise)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def by_precision(like: Array, *, double: float, single: float) -> float:
    return double if like.dtype == jnp.float64 else single


def count(value: ArrayLike) -> Count:
    return jnp.asarray(value, dtype=jnp.int32)


def computed_once(v: Vector) -> Vector:
    """v itself, for a vector that a reduction or a loop reads. It is not for differentiating.

    XLA recomputes a vector for each of its readers if its last operation has only one input.
    """
    return jnp.where(v > 0, jnp.maximum(v, 0), v)


def written_out(v: Vector) -> Vector:
    """v itself, for the user's function to read. It is not for differentiating.

    XLA compiles a cheap formula again into each kernel that reads it, and a model has dozens. It
    does not copy a division.
    """
    return v / jnp.where(v == v, 1, v)


def sharded_as(like: Array, fresh: Array) -> Array:
    """An array made from nothing would otherwise be made in full on every device."""
    if not jax.sharding.get_abstract_mesh().auto_axes:
        return fresh
    # Shardings pass through elementwise operations, and the barrier keeps this one from folding.
    unknown = jnp.isnan(lax.optimization_barrier(lax.stop_gradient(like)))
    return jnp.where(unknown, jnp.zeros_like(fresh), fresh)


def noise(like: Vector, seed: ArrayLike) -> Vector:
    """Repeatable numbers spread over (0, 1), in one kernel; `jax.random` compiles to a loop."""
    bits = sharded_as(like, lax.iota(np.uint32, like.size).reshape(like.shape))
    bits = bits + (jnp.asarray(seed, np.uint32) + np.uint32(1)) * np.uint32(0x9E3779B9)
    for shift, multiplier in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(multiplier)
    return ((bits >> np.uint32(9)).astype(np.int32).astype(like.dtype) + 0.5) * 2.0**-23


def probe(like: Vector, seed: ArrayLike) -> Vector:
    """Entries of random sign and of size about 1, irregular so that sums do not cancel exactly."""
    centred = noise(like, seed) - 0.5
    return centred + jnp.where(centred > 0, 0.75, -0.75).astype(like.dtype)


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def when(needed: Flag, update: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`update(carry) if needed else carry`, skipped under `vmap` when no member needs it.

    A plain `cond` would run both branches there. A loop of at most one trip would not, but XLA
    moves work that does not depend on the carry out of a loop, and then always does it.
    """
    return lax.cond(
        any_member(needed), lambda: where_needed(needed, update(carry), carry), lambda: carry
    )


@jax.custom_batching.custom_vmap
def any_member(needed: Flag) -> Flag:
    """The flag itself; under `vmap`, one for the whole batch, so that a `cond` stays one."""
    return needed


@any_member.def_vmap
def _any_of_batch(size: int, is_batched: list, needed: Array) -> tuple[Flag, bool]:
    return any_member(needed.any()), False


@jax.custom_batching.custom_vmap
def where_needed(needed: Flag, updated: Tree, carry: Tree) -> Tree:
    """`updated`; under `vmap`, that only for the members that needed it."""
    return updated


@where_needed.def_vmap
def where_needed_in_batch(size: int, is_batched: list, *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
    chosen = jax.vmap(select, axes, axis_size=size)(*arguments)
    return chosen, jax.tree.map(lambda _: True, chosen)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def constant(tree: Tree) -> Tree:
    """The tree with every array cut off from differentiation."""

    def stop(leaf: Any) -> Any:
        return lax.stop_gradient(leaf) if is_traced(leaf) else leaf

    return jax.tree.map(stop, tree)


def explicit_closure(function: Callable, *examples: Any) -> Callable:
    """Trace `function` once, into a pytree whose leaves are the arrays it closes over."""
    return eqx.filter_closure_convert(function, *examples)


def traced_once(function: Callable, *examples: Any) -> Callable:
    """As `explicit_closure`, for a large function: JAX then also transforms and lowers it once."""
    return explicit_closure(jax.jit(function), *examples)
