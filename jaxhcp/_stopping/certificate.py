"""Farkas certificates, which prove that an affine problem has no solution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.arrays import (
    Count,
    Flag,
    Vector,
    by_precision,
    count,
    dot,
    epsilon,
    largest,
    positive_or,
    probe,
)
from .._core.form import Form, Iterate
from .._status import Status
from .terms import rounding_of_terms, share_of_terms

# The slopes of v·H in x and in w.
Slopes = Float[Array, "2 n"]

_PROBES = 4
_MOST_PROJECTIONS = 2
_MOST_ITERATIONS = 40


class _Weighting(NamedTuple):
    v: Vector
    is_proof: Flag
    is_promising: Flag
    looks: Count


def _projected(
    pull_back: Callable[[Vector], Slopes], push: Callable, v: Vector, due: Flag
) -> Vector:
    """The nearest weighting of the same rows that `pull_back` takes to zero, by CGLS."""

    def descent(v_now: Vector) -> Vector:
        return jnp.where(v != 0, -push(pull_back(v_now)), 0)

    def step(state: tuple) -> tuple:
        v_now, direction, before, k, _ = state
        slope = descent(v_now)
        squared = dot(slope, slope)
        direction = slope + squared / before * direction
        image = pull_back(direction)
        move = positive_or(dot(slope, direction) / dot(image, image), 0) * direction
        goes_on = (largest(move) > epsilon(v) / 4) & (k < _MOST_ITERATIONS)
        return v_now + move, direction, squared, k + 1, goes_on

    first = v, jnp.zeros_like(v), jnp.ones((), v.dtype), count(0), due
    return lax.while_loop(lambda state: state[-1], step, first)[0]


def certified_status(form: Form, iterate: Iterate, otherwise: Count) -> Count:
    """INFEASIBLE or UNBOUNDED, if the iterate of a run that is stuck yields a proof.

    A proof is a weighting v of the rows with v·H > 0 on all of Ω. A slope of v·H towards an
    infinite bound is a leak. It must be no more than the rounding error of its own terms, or so
    slight that the proof still rules out every point of plausible size. `form` is scaled.
    """
    zero = jnp.zeros_like(iterate.x)
    offset, product = form.evaluate(zero, zero).value, form.jacobian().product
    transposed = jax.vjp(product, zero, zero)[1]
    # A prohibitive cost sets no unit, but its row's slack is as large.
    radius = by_precision(zero, double=1e12, single=1e7) * jnp.maximum(largest(offset), 1)
    boxes = form.box, form.box.multiplier_box(zero)
    lower = jnp.stack([zero + box.lower for box in boxes])
    upper = jnp.stack([zero + box.upper for box in boxes])

    def pull_back(v: Vector) -> Slopes:
        return jnp.stack(transposed(v))

    def look(state: _Weighting) -> _Weighting:
        v = state.v / positive_or(largest(state.v), 1)
        # Entries this small are the part of the iterate that did not run away.
        v = jnp.where(jnp.abs(v) > by_precision(v, double=1e-6, single=1e-3), v, 0)
        # The first factor is 1. Random signs keep the terms from cancelling in the others.
        shaken = jax.vmap(lambda k: pull_back(v * jnp.where(k, probe(v, k), 1)))(
            jnp.arange(_PROBES + 1)
        )
        slopes, terms = shaken[0], jnp.max(jnp.abs(shaken), axis=0)
        side = jnp.where(slopes > 0, lower, upper)
        leaks = jnp.where(jnp.isfinite(side), 0, jnp.abs(slopes))
        least = slopes * jnp.where(jnp.isfinite(side), side, 0)
        margin = jnp.sum(least) + dot(v, offset)
        margin -= share_of_terms(v) * (jnp.sum(jnp.abs(least)) + dot(jnp.abs(v), jnp.abs(offset)))
        reach = jnp.where(leaks <= rounding_of_terms(v) * terms, 4, radius)
        is_proof = margin > jnp.sum(reach * leaks)
        # An iterate only points roughly along a proof, and what leaks can be taken out of it.
        is_rough = jnp.sum(leaks) < 0.1 * jnp.sum(jnp.where(leaks > 0, terms, 0))
        is_promising = ~is_proof & is_rough & (margin > 0) & (state.looks < _MOST_PROJECTIONS)
        is_promising &= state.is_promising
        may_leak = jnp.isinf(upper - lower) & (jnp.abs(slopes) <= largest(leaks))
        may_leak &= (leaks > 0) | (jnp.abs(slopes) < 0.1 * terms)
        v = _projected(
            lambda v: jnp.where(may_leak, pull_back(v), 0), lambda s: product(*s), v, is_promising
        )
        return _Weighting(v, is_proof, is_promising, state.looks + 1)

    def proves(v: Vector) -> Flag:
        first = _Weighting(v, jnp.array(False), jnp.array(True), count(0))
        return lax.while_loop(lambda state: state.is_promising, look, first).is_proof

    # Iterates run away along a certificate, and a residual that cannot shrink is one too.
    x, w = form.project(iterate.x, iterate.w)
    assert form.units is not None
    runaway = -form.inputs(*form.to_user(x, w))[0] * form.units.rows
    stuck = form.mismatch(Iterate(x, w, iterate.value))
    candidates = jnp.stack([runaway, stuck])
    if form.swapped is None:
        found = jax.vmap(proves)(candidates).any()
        return count(jnp.where(found, int(Status.INFEASIBLE), otherwise))
    candidates = jnp.concatenate(
        [jnp.where(m, candidates, 0) for m in (form.swapped, ~form.swapped)]
    )
    infeasible, unbounded = jax.vmap(proves)(candidates).reshape(2, -1).any(axis=1)
    status = jnp.where(unbounded, int(Status.UNBOUNDED), otherwise)
    return count(jnp.where(infeasible, int(Status.INFEASIBLE), status))
