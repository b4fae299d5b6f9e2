"""The size of each row's terms, which is what its error is measured against."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import ClosedJaxpr, Literal
from jaxtyping import Array

from .._backend.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    all_finite,
    by_precision,
    count,
    epsilon,
    finite_or,
    probe,
    written_out,
)
from .._core.form import Affine, Form, Iterate

# A probe moves by this many times the share that it measures, so a pole cannot pass for a root.
_LEVER = 16
_MOST_PROBES = 16


def share_of_terms(like: Array) -> float:
    return by_precision(like, double=5e-9, single=1e-5)


def rounding_of_terms(like: Array) -> float:
    return 8 * epsilon(like)


class Terms(NamedTuple):
    """A point, and two shares of each row's terms there."""

    point: Iterate
    share: Vector
    rounding: Vector
    is_empty: Mask | None = None  # where a stored row has no entry, so that no step can change it


# From terms to the number of rows that they do not excuse, and any other findings.
Assess: TypeAlias = Callable[[Terms], tuple[Count, Any]]


def stored_terms(form: Form, x: Vector, w: Vector) -> Terms | None:
    """The unscaled form's terms at (x, w), if its matrices are stored."""
    if not isinstance(form.function, Affine):
        return None
    pairs = zip(form.function.blocks, form.inputs(x, w), strict=True)
    products = [block.itemised(v) for block, v in pairs]
    if products[0] is None:
        return None
    value, terms, entries = jax.tree.map(lambda first, *others: sum(others, first), *products)
    offset = form.function.offset
    terms = terms + jnp.abs(offset)
    point = Iterate(x, w, value + offset)
    return Terms(point, share_of_terms(x) * terms, rounding_of_terms(x) * terms, entries == 0)


def assess_terms(form: Form, x: Vector, w: Vector, seed: Count, assess: Assess) -> Any:
    """Evaluate the unscaled form at (x, w), and return what `assess` finds from its terms."""
    terms = stored_terms(form, x, w)
    return _by_probing(form, x, w, seed, assess) if terms is None else assess(terms)[1]


class _Probing(NamedTuple):
    terms: Terms
    findings: Any
    failing: Count
    k: Count
    is_inside: Flag
    goes_on: Flag


def _by_probing(form: Form, x: Vector, w: Vector, seed: Count, assess: Assess) -> Any:
    """Shake the unknowns at random, and see how far each row moves.

    Terms can cancel in one probe, so probes go on for as long as they excuse more rows.
    """
    shaken = _with_shaken_sums(form.function, form.inputs(x, w))
    assess = jax.jit(assess)  # so that finding the shapes of its results does not trace it again

    def probe_again(state: _Probing) -> _Probing:
        k, (point, share, rounding, _) = state.k, state.terms
        is_coarse, own_seed = k % 2 == 1, _MOST_PROBES * seed + k
        fine = jnp.where(k > 0, _LEVER * rounding_of_terms(x), 0).astype(x.dtype)
        move = jnp.where(is_coarse, _LEVER * share_of_terms(x), fine)
        at = jnp.where(state.is_inside, form.box.hair_inside(x), x)
        nearby = at * (1 + move * probe(x, 2 * own_seed)), w * (1 + move * probe(x, ~own_seed))
        value = shaken(fine, own_seed, *map(written_out, form.inputs(*form.project(*nearby))))
        value = written_out(value)
        point = Iterate(at, w, jnp.where(k == 0, value, point.value))
        change = finite_or(jnp.abs(value - point.value), 0) / _LEVER
        rounding = jnp.where(is_coarse, rounding, jnp.maximum(rounding, change))
        terms = Terms(point, jnp.maximum(share, change), rounding)
        failing, findings = assess(terms)
        # A function such as x·log(x) is undefined on the bound itself.
        steps_inside = (k == 0) & ~state.is_inside & ~all_finite(value)
        is_helping = (failing > 0) & (failing < state.failing) & (k < _MOST_PROBES)
        ends_pair = (k > 0) & ~is_coarse
        return _Probing(
            terms,
            findings,
            jnp.where(ends_pair, failing, state.failing),
            k + count(~steps_inside),
            state.is_inside | steps_inside,
            ~ends_pair | is_helping,
        )

    zero, no = jnp.zeros_like(x), jnp.array(False)
    blank = Terms(Iterate(x, w, zero), zero, zero)
    findings = jax.tree.map(
        lambda like: zero.astype(like.dtype) if like.ndim else jnp.zeros((), like.dtype),
        assess.eval_shape(blank)[1],
    )
    first = _Probing(blank, findings, count(2**30), count(0), no, ~no)
    return lax.while_loop(lambda state: state.goes_on, probe_again, first).findings


def _with_shaken_sums(function: Callable[..., Vector], like: tuple) -> Callable[..., Vector]:
    """`function`, with a term of each sum off by a given share, as rounding would leave it.

    No slope shows that exp(x) − 1 is the difference of two numbers near 1.
    """
    program = jax.make_jaxpr(function)(*like)

    def shaken(share: Scalar, seed: Count, *inputs: Vector) -> Vector:
        factors = written_out(1 + share * probe(jnp.zeros(_FACTORS, share.dtype), seed))
        return _run(program, inputs, _cycle(factors))[0]

    return shaken


_FACTORS = 7


def _cycle(factors: Vector) -> Iterator[Scalar]:
    scalars = list(factors)
    while True:
        yield from scalars


def _run(program: ClosedJaxpr, inputs: Any, factors: Iterator[Scalar]) -> list:
    jaxpr = program.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*program.consts, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name == "jit":
            results = _run(equation.params["jaxpr"], operands, factors)
        else:
            is_sum = primitive.name in ("add", "sub", "add_any")
            if is_sum and jnp.issubdtype(dtype := equation.outvars[0].aval.dtype, jnp.floating):
                operands[1] = operands[1] * next(factors).astype(dtype)
            with equation.ctx.manager:
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
            results = results if primitive.multiple_results else [results]
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
