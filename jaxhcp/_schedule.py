"""How the members of a batch are dealt out: to devices, and on each device to chunks."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from ._progress import advance_bar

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


def map_members(
    function: Callable[[list[Array], PyTree], PyTree],
    stacked: list[Array],
    shared: PyTree,
    chunk_limit: int,
    mesh: Any,
    progress: bool,
    extend: Callable[[list[Array], PyTree], list] | None = None,
) -> PyTree:
    """`vmap(function, (0, None))(stacked, shared)`, in chunks on each of the mesh's devices.

    `extend` first adds stacks that it computes from a device's whole share.
    """
    size, devices = len(stacked[0]), 1 if mesh is None else mesh.size
    mapped = jax.vmap(function, (0, None))
    if size == 0:
        assert extend is None
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, stacked, shared))
    # Equal chunks compile once, and evenly filled ones need the least padding.
    chunks = math.ceil(size / (devices * chunk_limit))
    chunk = math.ceil(size / (devices * chunks))

    def on_device(stacked: list[Array], shared: PyTree) -> PyTree:
        def run_chunk(members: list[Array]) -> PyTree:
            result = (function if chunk == 1 else mapped)(members, shared)
            if progress:
                share = jax.process_count() / (chunks * devices)
                jax.debug.callback(advance_bar, share, jax.tree.leaves(result)[-1])
            return result

        if extend is not None:
            stacked = extend(stacked, shared)
        if chunk == 1:
            return lax.map(run_chunk, stacked)
        if chunks == 1:
            return run_chunk(stacked)
        results = lax.map(
            run_chunk, jax.tree.map(lambda v: v.reshape(chunks, chunk, *v.shape[1:]), stacked)
        )
        return jax.tree.map(lambda v: lax.collapse(v, 0, 2), results)

    run = on_device
    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        specs = (split, PartitionSpec())
        run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    results = run([_padded(v, devices * chunks * chunk) for v in stacked], shared)
    return jax.tree.map(lambda v: v[:size], results)


def _padded(stack: Array, size: int) -> Array:
    """Filled up with copies of the last member, which take no longer than it does."""
    if len(stack) == size:
        return stack
    copies = jnp.broadcast_to(stack[-1:], (size - len(stack), *stack.shape[1:]))
    return jnp.concatenate([stack, lax.stop_gradient(copies)])
