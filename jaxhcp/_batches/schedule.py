"""How the members of a batch are dealt out: to devices, and to chunks that fit in memory."""

import math
from typing import Any

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from .._backend.stacks import OnArrays, padded

_WORKING_BYTES = 2**31
# How many matrices and vectors a solve holds at once, roughly.
_MATRICES, _VECTORS = 8, 80


def largest_chunk(unknowns: int, itemsize: int, is_dense: bool) -> int:
    n = max(unknowns, 1)
    return max(1, _WORKING_BYTES // (itemsize * n * (_VECTORS + is_dense * _MATRICES * n)))


def over_devices(function: OnArrays, stacked: list[Array], shared: PyTree, mesh: Any) -> PyTree:
    """`function(stacked, shared)`, with each of the mesh's devices given a share of the stacks."""
    size = len(stacked[0])
    if mesh is None or size == 0:
        return function(stacked, shared)
    split = PartitionSpec(mesh.axis_names)
    specs = split, PartitionSpec()
    run = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    results = run(padded(stacked, mesh.size * math.ceil(size / mesh.size)), shared)
    return jax.tree.map(lambda v: v[:size], results)
