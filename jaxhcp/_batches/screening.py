"""The CPU's schedule for dense LCPs: `Auto`'s opening on every member, then all of it on the rest.

Most members need no more than the opening, whose loops are small enough to run as one kernel.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

from .._auto.program import traced_search, traced_solution
from .._auto.search import Flags, Part
from .._backend.arrays import Count, constant, count, when
from .._methods.tally import Tally
from .._solution import Solution
from .._status import Status
from ..linear._elimination import TINY
from .schedule import Member, OnArrays, in_chunks, largest_chunk

# From a member's arrays, the shared ones, and whether to stop after the opening.
Search: TypeAlias = Callable[[list[Array], PyTree, bool], Tally]

# XLA hands a reduction of 4096 entries or more to a library, which one kernel cannot call.
_LARGEST_IN_ONE_KERNEL = 48
# The request for one kernel is not a stable interface, so it is made only where it is tested.
_HAS_ONE_KERNEL = jax.__version_info__ < (0, 13)
_CACHE_BYTES = 2**19


def solve_screened(
    assemble: OnArrays, stacked: list[Array], shared: PyTree, member: Member, flags: Flags
) -> Solution:
    def search(own: list[Array], shared: PyTree, is_opening: bool) -> Tally:
        # The opening's second round calls a library, beyond tiny sizes.
        opening = Part.OPENING if member.unknowns <= TINY else Part.FIRST_ROUND
        inputs, linears = assemble(own, shared)
        return traced_search(inputs, linears, flags, opening if is_opening else Part.WHOLE)

    def present(found: tuple[list[Array], Tally], shared: PyTree) -> Solution:
        own, tally = found
        inputs, linears = assemble(own, shared)
        return traced_solution(inputs, linears, tally, flags)

    tallies = _screen(search, *constant((stacked, shared)), member)
    # All members' derivatives cost the same, so they run as many at once as the cache holds.
    limit = max(1, _CACHE_BYTES // (member.itemsize * member.unknowns**2))
    return in_chunks(present, (stacked, tallies), shared, limit)


def _screen(search: Search, stacked: list[Array], shared: PyTree, member: Member) -> Tally:
    def open_all(stacked: list[Array], shared: PyTree) -> Tally:
        return lax.map(lambda own: search(own, shared, True), stacked)

    if _HAS_ONE_KERNEL and member.unknowns <= _LARGEST_IN_ONE_KERNEL:
        open_all = _as_one_kernel(open_all)
    tallies = open_all(stacked, shared)
    unsolved = tallies.status != int(Status.SUCCESS)
    size = len(unsolved)
    chunk = min(largest_chunk(member, "cpu"), size)

    def finish(tallies: Tally) -> Tally:
        # The filling repeats the first member that is unsolved.
        (queue,) = jnp.nonzero(unsolved, size=size + chunk, fill_value=jnp.argmax(unsolved))

        def finish_chunk(k: Count, tallies: Tally) -> Tally:
            index = lax.dynamic_slice_in_dim(queue, k * chunk, chunk)
            if chunk == 1:
                index = index[0]
            run = search if chunk == 1 else jax.vmap(search, (0, None, None))
            found = run([stack[index] for stack in stacked], shared, False)
            return jax.tree.map(lambda column, new: column.at[index].set(new), tallies, found)

        return lax.fori_loop(count(0), -(-count(unsolved.sum()) // chunk), finish_chunk, tallies)

    return when(unsolved.any(), finish, tallies)


def _as_one_kernel(function: Callable[..., Tally]) -> Callable[..., Tally]:
    """XLA otherwise dispatches each operation of a loop on its own, at several times its cost."""

    @jax.custom_batching.sequential_vmap
    def fused(*arguments: PyTree) -> Tally:
        # A closure passes only what is read. XLA aborts on a kernel with an unused argument.
        result = jax.jit(lambda: function(*arguments))()
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return fused
