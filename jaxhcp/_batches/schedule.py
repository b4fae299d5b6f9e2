"""How the members of a batch are dealt out: to devices, and on each device to chunks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from .._display.progress import advance_bar

# From one member's arrays or a stack of them, and the arrays that all members share.
OnArrays: TypeAlias = Callable[[PyTree, PyTree], PyTree]

# A chunk runs until its slowest member ends. On a CPU that pays only while a member is so small
# that the loops' own overhead is most of its cost.
_CPU_CHUNK = 32
_CPU_LARGEST_CHUNKED = 16
_ACCELERATOR_BYTES = 2**31
# How many matrices and vectors a solve holds at once, roughly.
_MATRICES, _VECTORS = 8, 80


class Member(NamedTuple):
    """What the cost of one solve depends on."""

    unknowns: int
    itemsize: int
    is_dense: bool
    has_cheap_opening: bool

    @property
    def bytes(self) -> int:
        n = max(self.unknowns, 1)
        return self.itemsize * n * (_VECTORS + self.is_dense * _MATRICES * n)


def largest_chunk(member: Member, platform: str) -> int:
    if platform == "cpu":
        return _CPU_CHUNK if member.unknowns <= _CPU_LARGEST_CHUNKED else 1
    return max(1, _ACCELERATOR_BYTES // member.bytes)


def over_devices(function: OnArrays, stacked: list[Array], shared: PyTree, mesh: Any) -> PyTree:
    """`function(stacked, shared)`, with each of the mesh's devices given a share of the stacks."""
    size = len(stacked[0])
    if mesh is None or size == 0:
        return function(stacked, shared)
    split = PartitionSpec(mesh.axis_names)
    specs = split, PartitionSpec()
    run = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    results = run(_padded(stacked, mesh.size * math.ceil(size / mesh.size)), shared)
    return jax.tree.map(lambda v: v[:size], results)


def in_chunks(
    function: OnArrays, stacked: PyTree, shared: PyTree, limit: int, bar_share: float = 0
) -> PyTree:
    """`vmap(function, (0, None))(stacked, shared)`, on at most `limit` members at a time.

    The chunks advance the progress bar by `bar_share` in all.
    """
    size, mapped = len(jax.tree.leaves(stacked)[0]), jax.vmap(function, (0, None))
    if size == 0:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, stacked, shared))
    # Equal chunks compile once, and evenly filled ones need the least padding.
    chunks = math.ceil(size / limit)
    chunk = math.ceil(size / chunks)

    def run_chunk(members: PyTree) -> PyTree:
        result = (function if chunk == 1 else mapped)(members, shared)
        if bar_share:
            jax.debug.callback(advance_bar, bar_share / chunks, jax.tree.leaves(result)[-1])
        return result

    if chunk == 1:
        return lax.map(run_chunk, stacked)
    if chunks == 1:
        return run_chunk(stacked)
    padded = _padded(stacked, chunks * chunk)
    results = lax.map(
        run_chunk, jax.tree.map(lambda v: v.reshape(chunks, chunk, *v.shape[1:]), padded)
    )
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], results)


def _padded(stacked: PyTree, size: int) -> PyTree:
    """Filled up with copies of the last member, which take no longer than it does."""

    def pad(stack: Array) -> Array:
        if len(stack) == size:
            return stack
        copies = jnp.broadcast_to(stack[-1:], (size - len(stack), *stack.shape[1:]))
        return jnp.concatenate([stack, lax.stop_gradient(copies)])

    return jax.tree.map(pad, stacked)
