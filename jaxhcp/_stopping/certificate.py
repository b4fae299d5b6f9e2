"""Farkas certificates, which prove that an affine problem has no solution."""

import jax
import jax.numpy as jnp

from .._backend.arrays import Count, Scalar, Vector, by_precision, count, dot, largest, positive_or
from .._core.box import Box
from .._core.form import Form, Iterate
from .._status import Status


def _lowest(box: Box, slope: Vector) -> tuple[Scalar, Scalar, Scalar]:
    """The least slope·v over the box's finite sides, its terms' size, and the slope left over."""
    side = jnp.where(slope > 0, box.lower, box.upper)
    is_finite = jnp.isfinite(side)
    terms = slope * jnp.where(is_finite, side, 0)
    return jnp.sum(terms), jnp.sum(jnp.abs(terms)), jnp.sum(jnp.where(is_finite, 0, jnp.abs(slope)))


def certified_status(form: Form, iterate: Iterate, otherwise: Count) -> Count:
    """INFEASIBLE or UNBOUNDED, if the iterate of a run that is stuck yields a proof.

    A proof is a weighting v of the rows with v·H > 0 on all of Ω. `form` is scaled, and the proof
    may lean on rounding error only so far that it still rules out every point of plausible size.
    """
    zero = jnp.zeros_like(iterate.x)
    offset = form.evaluate(zero, zero).value
    pull_back = jax.vjp(form.jacobian().product, zero, zero)[1]
    radius = by_precision(zero, double=1e8, single=1e5)
    rounding = by_precision(zero, double=1e-9, single=1e-4)

    def proves(v: Vector) -> Scalar:
        v = v / positive_or(largest(v), 1)
        # Entries this small are the part of the iterate that did not run away.
        v = jnp.where(jnp.abs(v) > 100 / radius, v, 0)
        boxes = form.box, form.box.multiplier_box(zero)
        least, size, leak = (
            sum(parts) for parts in zip(*map(_lowest, boxes, pull_back(v)), strict=True)
        )
        margin = dot(v, offset) + least
        return margin > radius * leak + rounding * (size + dot(jnp.abs(v), jnp.abs(offset)))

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
