"""Ways to run one member's function on a stack of members."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import Array, PyTree

from .arrays import Count, Flag, Tree, count, is_traced, when

# From one member's arrays or a stack of them, and the arrays that all members share.
OnArrays: TypeAlias = Callable[[PyTree, PyTree], PyTree]


def size_of(stacked: PyTree) -> int:
    return len(jax.tree.leaves(stacked)[0])


def merged(own: list, shared: list) -> list:
    """A member's arrays, from two lists that have None in each other's places."""
    return [b if a is None else a for a, b in zip(own, shared, strict=True)]


def with_batch_rule(function: Callable[[list], PyTree], on_stack: OnArrays) -> Callable:
    """`function`, for which `vmap` calls `on_stack`. Nested maps make one stack."""

    def parted(is_batched: list[bool], arrays: list) -> list[list]:
        pairs = list(zip(is_batched, arrays, strict=True))
        return [[v if batched == side else None for batched, v in pairs] for side in (True, False)]

    def all_batched(results: PyTree) -> tuple[PyTree, PyTree]:
        return results, jax.tree.map(lambda _: True, results)

    on_one = jax.custom_batching.custom_vmap(function)
    on_many = jax.custom_batching.custom_vmap(lambda own, shared: on_stack(own, shared))

    @on_one.def_vmap
    def stack(size: int, is_batched: list, arrays: list) -> tuple[PyTree, PyTree]:
        return all_batched(on_many(*parted(is_batched[0], arrays)))

    @on_many.def_vmap
    def stack_stacks(size: int, is_batched: list, own: list, shared: list) -> tuple[PyTree, PyTree]:
        own = jax.tree.map(lambda v, b: v if b else lax.broadcast(v, (size,)), own, is_batched[0])
        inner = jax.tree.leaves(own)[0].shape[1]
        varied, shared = parted(list(map(bool, is_batched[1])), shared)
        varied = jax.tree.map(lambda v: jnp.repeat(v[:, None], inner, axis=1), varied)
        flat = jax.tree.map(lambda v: lax.collapse(v, 0, 2), merged(own, varied))
        results = on_many(flat, shared)
        return all_batched(jax.tree.map(lambda v: v.reshape(size, inner, *v.shape[1:]), results))

    return on_one


def in_chunks(
    function: OnArrays,
    stacked: PyTree,
    shared: PyTree,
    limit: int,
    after_each: Callable[[float, PyTree], None] = lambda share, result: None,
) -> PyTree:
    """`vmap(function, (0, None))(stacked, shared)`, on at most `limit` members at a time."""
    size, mapped = size_of(stacked), jax.vmap(function, (0, None))
    if size == 0:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(mapped, stacked, shared))
    # Equal chunks compile once, and evenly filled ones need the least padding.
    chunks = math.ceil(size / limit)
    chunk = math.ceil(size / chunks)

    def run_chunk(members: PyTree) -> PyTree:
        result = (function if chunk == 1 else mapped)(members, shared)
        after_each(1 / chunks, result)
        return result

    if chunk == 1:
        return lax.map(run_chunk, stacked)
    return run_chunk(stacked) if chunks == 1 else _chunk_by_chunk(run_chunk, stacked, chunk)


class Program:
    """A function of a list of arrays, traced once. What it closes over joins the list's end."""

    def __init__(self, function: Callable[[list], Any], like: list) -> None:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(like)
        self.closed_over = [v for v in program.consts if is_traced(v)]
        self._program, self._structure = program, jax.tree.structure(shapes)
        if self.closed_over:
            self._program = _with_tracers_as_inputs(program, like)

    def __call__(self, arrays: list) -> Any:
        return jax.tree.unflatten(self._structure, jaxpr_as_fun(self._program)(*arrays))

    @property
    def has_effects(self) -> bool:
        return bool(self._program.effects)

    def stacked_results(self, size: int) -> Any:
        results = [aval.update(shape=(size, *aval.shape)) for aval in self._program.out_avals]
        return jax.tree.unflatten(self._structure, results)

    def in_chunks(self, own: list, shared: list, limit: int) -> Any:
        return in_chunks(lambda own, shared: self(merged(own, shared)), own, shared, limit)


def _with_tracers_as_inputs(program: ClosedJaxpr, like: list) -> ClosedJaxpr:
    def evaluate(arrays: list, closed_over: list) -> list:
        given = iter(closed_over)
        consts = [next(given) if is_traced(v) else v for v in program.consts]
        return jax.core.eval_jaxpr(program.jaxpr, consts, *arrays)

    return jax.make_jaxpr(evaluate)(like, [v for v in program.consts if is_traced(v)])


def one_by_one(needed: Flag, update: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """As `when`, but under `vmap` only the members that need it run, in turn in the same memory."""
    leaves, structure = jax.tree.flatten(carry)
    updated = Program(jax.jit(lambda leaves: update(jax.tree.unflatten(structure, leaves))), leaves)

    def on_member(arrays: list) -> Tree:
        carry = jax.tree.unflatten(structure, arrays[1 : 1 + len(leaves)])
        return when(arrays[0], lambda _: updated(arrays[1:]), carry)

    def on_stack(own: list, shared: list) -> Tree:
        size = size_of(own)
        wanted, *stacks = (
            lax.broadcast(common, (size,)) if stack is None else stack
            for stack, common in zip(own[: 1 + len(leaves)], shared, strict=False)
        )
        (queue,) = jnp.nonzero(wanted, size=size)

        def serve(k: Count, stacks: list) -> list:
            new = updated(merged(jax.tree.map(lambda v: v[queue[k]], own), shared)[1:])
            return [
                v.at[queue[k]].set(u) for v, u in zip(stacks, jax.tree.leaves(new), strict=True)
            ]

        return jax.tree.unflatten(
            structure, lax.fori_loop(count(0), count(wanted.sum()), serve, stacks)
        )

    return with_batch_rule(on_member, on_stack)([needed, *leaves, *updated.closed_over])


def _chunk_by_chunk(run_chunk: Callable[[PyTree], Any], stacked: PyTree, chunk: int) -> Any:
    size = size_of(stacked)
    chunks = math.ceil(size / chunk)
    filled = padded(stacked, chunks * chunk)
    results = lax.map(
        run_chunk, jax.tree.map(lambda v: v.reshape(chunks, chunk, *v.shape[1:]), filled)
    )
    return jax.tree.map(lambda v: lax.collapse(v, 0, 2)[:size], results)


def padded(stacked: PyTree, size: int) -> PyTree:
    """Filled up with copies of the last member, which take no longer than it does."""

    def pad(stack: Array) -> Array:
        if len(stack) == size:
            return stack
        copies = jnp.broadcast_to(stack[-1:], (size - len(stack), *stack.shape[1:]))
        return jnp.concatenate([stack, lax.stop_gradient(copies)])

    return jax.tree.map(pad, stacked)
