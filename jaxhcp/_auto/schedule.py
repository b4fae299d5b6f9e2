"""The search in JAX under `vmap`: how many members run together, chosen when lowering.

A CPU runs small ones in short chunks and large ones in turn, so that an easy member does not wait
long for a hard one. An accelerator runs as many as fit in its memory.
"""

import equinox as eqx
import jax
from jax import lax

from .._backend.arrays import is_traced
from .._backend.compile import own_settings
from .._backend.lazy import traced_when_lowered
from .._backend.sharding import ambient_mesh
from .._backend.stacks import Program, size_of, with_batch_rule
from .._methods.tally import Tally
from ..linear import Dense
from .algebra import for_a_batch, largest_chunk
from .plan import Auto
from .search import Flags, Part, Setup, search

# On a CPU, members share the loops' overhead for as long as that is much of their cost.
_CPU_CHUNK, _LARGEST_IN_CPU_CHUNK = 64, 48


def scheduled_search(setup: Setup, flags: Flags) -> Tally:
    """The whole search, which knows how to run on a batch."""
    mesh = ambient_mesh(setup)
    if mesh is not None and len(mesh.manual_axes) < len(mesh.axis_names):
        return search(setup, flags, Part.WHOLE).tally  # the batch may be spread over the mesh
    traced, fixed = eqx.partition(setup, is_traced)
    arrays, structure = jax.tree.flatten(traced)
    like, is_dense = setup.posed.x, isinstance(setup.linears[0], Dense)

    def program(is_condensed: bool) -> Program:
        def whole(given: list) -> Tally:
            setup = eqx.combine(jax.tree.unflatten(structure, given), fixed)
            if is_condensed:
                setup = setup._replace(linears=for_a_batch(setup.linears, setup.posed))
            with own_settings():
                return search(setup, flags, Part.WHOLE).tally

        return Program(jax.jit(whole), arrays)

    single, form = program(False), setup.posed.form
    is_qp = form.is_affine and form.swapped is not None
    # What a function closes over could not be traced again.
    condenses = is_qp and is_dense and not flags.is_warm and not single.closed_over
    condenses = condenses and isinstance(setup.solver, Auto)
    cpu_chunk = _CPU_CHUNK if like.size <= _LARGEST_IN_CPU_CHUNK else 1
    chunk = largest_chunk(like.size, like.dtype.itemsize, is_dense)

    def on_stack(own: list, shared: list) -> Tally:
        member = program(True) if condenses else single

        def on_cpu(own: list, shared: list) -> Tally:
            return member.in_chunks(own, shared, cpu_chunk)

        def elsewhere(own: list, shared: list) -> Tally:
            if member.has_effects:
                return member.in_chunks(own, shared, chunk)
            types = member.stacked_results(size_of(own))
            return traced_when_lowered(
                lambda _, own, shared: member.in_chunks(own, shared, chunk), types, own, shared
            )

        return lax.platform_dependent(own, shared, cpu=on_cpu, default=elsewhere)

    return with_batch_rule(single, on_stack)([*arrays, *single.closed_over])
