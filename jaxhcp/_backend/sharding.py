"""Meshes of devices: the one that the inputs live on, and the one that a batch spreads over."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .arrays import is_traced
from .settings import integer_setting


def ambient_mesh(tree: PyTree) -> Any:
    """The abstract mesh that is set, else the one that the tree's arrays live on, else None."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in _arrays(tree)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if not m.empty), None)


def shard_count() -> int:
    """Into how many shards the compiler may split an array that is being traced."""
    mesh = jax.sharding.get_abstract_mesh()
    return math.prod(mesh.shape[axis] for axis in mesh.auto_axes)


def _arrays(tree: PyTree) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def batch_mesh(devices: Any, tree: PyTree) -> Mesh | None:
    """A mesh of the devices asked for. None leaves the batch where its inputs are."""
    if devices is None:
        if jax.device_count() == 1 or ambient_mesh(tree) is not None:
            return None
        devices = jax.devices()
    elif not isinstance(devices, Sequence | np.ndarray):
        count = integer_setting("devices", devices)
        if count > jax.device_count():
            raise ValueError(f"devices is {count}, but JAX has only {jax.device_count()}.")
        devices = jax.devices()[:count]
    devices = list(np.ravel(devices))
    is_valid = all(isinstance(device, jax.Device) for device in devices)
    if not (devices and is_valid and len(set(devices)) == len(devices)):
        raise ValueError(
            "devices must be a number, or a list of different devices from jax.devices(), but "
            f"got {devices}."
        )
    return Mesh(np.array(devices), ("batch",), axis_types=(AxisType.Auto,))


def move_to(mesh: Mesh, tree: PyTree) -> PyTree:
    """Bring over the arrays that are committed to other devices, which `jit` would refuse."""
    everywhere = NamedSharding(mesh, PartitionSpec())

    def move(leaf: Any) -> Any:
        # A tracer does not say where it is.
        may_be_elsewhere = is_traced(leaf) or (
            getattr(leaf, "committed", False) and getattr(leaf.sharding, "mesh", None) != mesh
        )
        return jax.device_put(leaf, everywhere) if may_be_elsewhere else leaf

    return jax.tree.map(move, tree)


def with_inferred_sharding(
    function: Callable[..., PyTree], trees: tuple, spec_of: Callable[[Any], PartitionSpec]
) -> PyTree:
    """`function(*trees)` on the ambient mesh, with the compiler left to shard what is inside.

    On explicit axes, each loop's carry and each reshape would otherwise have to name its sharding.
    `spec_of` gives an output's from its shape.
    """
    mesh = ambient_mesh(trees)
    if mesh is None:
        return function(*trees)
    with jax.sharding.use_abstract_mesh(mesh):
        if not mesh.explicit_axes:
            return function(*trees)
        arrays, others = eqx.partition(trees, eqx.is_array)
        traced_once = jax.jit(lambda arrays: function(*eqx.combine(arrays, others)))
        inferred = jax.sharding.auto_axes(traced_once, axes=mesh.explicit_axes)
        shapes = jax.eval_shape(lambda v: inferred(v, out_sharding=PartitionSpec()), arrays)
        return inferred(arrays, out_sharding=jax.tree.map(spec_of, shapes))


def spec_among(tree: PyTree, like: Any) -> PartitionSpec:
    """How the first sharded array of the tree that is shaped as `like` is split, if any is."""
    specs = (jax.typeof(leaf).sharding.spec for leaf in _arrays(tree) if leaf.shape == like.shape)
    return next((spec for spec in specs if any(spec)), PartitionSpec())
