"""How the members of a batch are dealt out to devices."""

import math
from typing import Any

import jax
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from .._backend.stacks import OnArrays, padded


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
