"""`solve_batch`: many solves of one shape, as one compiled program."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._auto.algebra import largest_chunk
from .._auto.inspection import Inspection
from .._auto.program import Inputs, Linears, linears_for, traced_solve
from .._auto.search import Flags
from .._backend.arrays import constant
from .._backend.compile import call_compiled
from .._backend.sharding import ambient_mesh, batch_mesh, move_to, with_inferred_sharding
from .._backend.stacks import OnArrays, in_chunks
from .._display.progress import advance_bar, batch_display
from .._methods.base import Solver
from .._problems.base import Problem
from .._solution import Point, Solution
from .._solve import raise_on_failure, read_call, with_defaults
from ..linear import Dense
from .axes import Axis, batch_axes
from .schedule import over_devices

_BAR_STEPS = 20


def solve_batch(
    problem: Problem,
    start: Point | Solution | PyTree = None,
    solver: Solver | None = None,
    *,
    in_axes: Any = (0, 0),
    devices: int | Sequence[jax.Device] | None = None,
    **options: Any,
) -> Solution:
    """Solve stacked problems, as `jax.vmap(solve)` would, over the devices and in bounded memory.

    Args:
        problem: A problem whose arrays are stacked, such as `LCP(Ms, qs)`.
        start: Stacked starts, or the `Solution` of an earlier batch.
        solver: `Auto()` unless given.
        in_axes: As for `jax.vmap`, for (problem, start). Scalars are always shared. Under a plain
            integer, so is a matrix, vector or bound that has the shape that one problem needs.
        devices: The devices to spread over, or their number. The default is the mesh that the
            inputs live on, or else every device.
        **options: Those of `solve`, but `throw` is false unless given, and `progress` shows a bar.

    Returns:
        A `Solution` whose arrays have a leading axis for the members, each with its own status.
    """
    options = with_defaults({"throw": False} | options)
    call, flags = read_call(problem, start, solver, **options)
    axes, size = batch_axes(problem, start, call.start, in_axes)
    linears, limit = _inspect_member(constant(call), axes)
    inputs = call, linears
    mesh = batch_mesh(devices, inputs)
    if mesh is not None:
        inputs = move_to(mesh, inputs)
    with batch_display(flags.progress, size):
        solutions = call_compiled(_spread_over_devices, inputs, flags, axes, limit, size, mesh)
    return raise_on_failure(solutions) if flags.throw else solutions


def _spread_over_devices(*arguments: Any) -> Solution:
    *inputs, flags, axes, limit, size, mesh = arguments

    def run(*inputs: Any) -> Solution:
        solutions = _solve_members(inputs, flags, axes, limit, mesh)
        if mesh is None or not mesh.is_multi_process:
            return solutions
        # A process can read only an array that it holds in full.
        return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))

    def spec_of(_: Any) -> PartitionSpec:
        ambient = ambient_mesh(inputs)
        return PartitionSpec(None if size % ambient.size else ambient.explicit_axes)

    return with_inferred_sharding(run, tuple(inputs), spec_of)


def _solve_members(
    inputs: tuple, flags: Flags, axes: tuple[Axis, ...], limit: int, mesh: Mesh | None
) -> Solution:
    stacked, shared, assemble = _part(inputs, axes)
    spread = ambient_mesh(inputs) if mesh is None else mesh
    if spread is not None and spread.manual_axes:
        spread = None  # the caller's own shard_map has dealt the members out already
    devices = 1 if spread is None else spread.size
    # An error raised on one device would leave the others waiting.
    member_flags = flags._replace(progress=False, throw=flags.throw and devices == 1)

    def solve_member(own: list[Array], shared: list) -> Solution:
        inputs, linears = assemble(own, shared)
        return traced_solve(inputs, linears, member_flags)

    def show_done(share: float, solutions: Solution) -> None:
        jax.debug.callback(advance_bar, share * jax.process_count() / devices, solutions.steps)

    def solve_share(stacked: list[Array], shared: list) -> Solution:
        if not flags.progress:
            return in_chunks(solve_member, stacked, shared, limit)
        chunk = min(limit, len(stacked[0]) // _BAR_STEPS + 1)
        return in_chunks(solve_member, stacked, shared, chunk, show_done)

    return over_devices(solve_share, stacked, shared, spread)


def _part(inputs: tuple, axes: tuple[Axis, ...]) -> tuple[list[Array], list, OnArrays]:
    """The stacked arrays, the shared ones, and the way back to one member's inputs."""
    leaves, structure = jax.tree.flatten(inputs)
    mapped = {k: axis for k, axis in enumerate(axes) if axis is not None}
    stacked = [jnp.moveaxis(leaves[k], axis, 0) for k, axis in mapped.items()]
    unmapped = [None if k in mapped else leaf for k, leaf in enumerate(leaves)]
    shared, static = eqx.partition(unmapped, eqx.is_array)

    def assemble(own: list[Array], shared: list) -> tuple:
        leaves = eqx.combine(shared, static)
        for k, leaf in zip(mapped, own, strict=True):
            leaves[k] = leaf
        return jax.tree.unflatten(structure, leaves)

    return stacked, shared, assemble


def _inspect_member(inputs: Inputs, axes: tuple[Axis, ...]) -> tuple[Linears, int]:
    """The linear solvers, and how many members fit in memory at once."""
    leaves, structure = jax.tree.flatten((inputs.problem, inputs.start))
    for k, axis in enumerate(axes):
        if axis is not None:
            shape = list(leaves[k].shape)
            del shape[axis]
            leaves[k] = jax.ShapeDtypeStruct(tuple(shape), leaves[k].dtype)
    member = Inspection(*jax.tree.unflatten(structure, leaves))
    linears = linears_for(inputs.solver, member)
    is_dense = isinstance(linears[0], Dense)
    return linears, largest_chunk(member.size, member.like.dtype.itemsize, is_dense)
