"""Errors that a small residual can hide, because the unknowns differ in size by many orders."""

import jax.numpy as jnp

from ._arrays import Flag, Vector, by_precision, finite_or, largest
from ._box import Box
from ._form import Form, Iterate
from ._gauge import Gauge, by_group, groups

# Up to this many unknowns, the default solver's steps are exact, and so mend rows of any size.
_FEW = 400


def hides_an_error(form: Form, gauge: Gauge, settled: Iterate, rounding: Vector) -> Flag:
    """`rounding` is each row's rounding error."""
    if form.swapped is not None:
        return _objective_is_off(form, gauge, settled, rounding)
    if settled.x.size <= _FEW:
        resolution = by_precision(rounding, double=1e-13, single=1e-8)
    elif len(gauge.lengths) > 1:
        resolution = by_precision(rounding, double=1e-13, single=1e-6)
    else:
        # A long vector is a field in one unit, whose small entries are of no account.
        return jnp.array(False)
    return _small_row_is_off(form, gauge, settled, resolution)


def _objective_is_off(form: Form, gauge: Gauge, settled: Iterate, rounding: Vector) -> Flag:
    """A QP's constraint errors cost their multipliers times as much, and those can be huge."""
    x, w, _ = settled
    assert form.swapped is not None
    errors = jnp.abs(form.box.natural(x, w))
    costs = jnp.where(form.swapped & (errors > rounding), errors * jnp.abs(w), 0)
    # At a solution xᵀPx = −qᵀx − yᵀAx, so these terms give the objective's size.
    terms = jnp.abs(x) * jnp.where(form.swapped, jnp.abs(w), gauge.offsets)
    size = jnp.sum(terms) + gauge.scale * gauge.lengths[0]
    return jnp.sum(costs) > by_precision(x, double=1e-7, single=2e-4) * size


def _small_row_is_off(form: Form, gauge: Gauge, settled: Iterate, resolution: float) -> Flag:
    """Whether a row fails by a share of its own terms once every pair is made exact.

    Units do not affect the test, but no unknown need be right to `resolution` of the largest.
    """
    x, w, _ = settled
    jacobian = form.function_jacobian(x, w)
    extents = by_group(form, [jnp.full_like(x, largest(part)) for part in groups(form, x, w)])
    terms, reach = (
        finite_or(jacobian.matrix(*spans).row_sizes(probes=1), 0) for spans in ((x, w), extents)
    )
    floor = resolution * reach
    share = by_precision(x, double=1e-6, single=1e-3)
    allowed = jnp.maximum(share * (terms + gauge.offsets), floor)
    # Without a constant term, all of a row's terms may vanish at the solution.
    is_tested = (gauge.offsets > floor) | (terms > 0.01 * gauge.least_scale)

    dx, dw = _excesses(form.box, x, w)
    is_held = jnp.abs(dx) < jnp.abs(dw)
    if form.is_explicit:
        # Here w is a row's value, whose rounding error may exceed an x in other units.
        is_held = jnp.isfinite(dx) & (jnp.abs(dw) > allowed) & (is_held | is_tested)
    change = form.jacobian(x, w).product(jnp.where(is_held, dx, 0), jnp.where(is_held, 0, dw))
    mismatch = form.settled_mismatch(settled)
    errors = jnp.abs(change if mismatch is None else change - mismatch)
    return jnp.any(is_tested & (errors > allowed))


def _excesses(box: Box, x: Vector, w: Vector) -> tuple[Vector, Vector]:
    """How far x alone, or w alone, is from making each pair exact."""
    if box.smoothing is None:
        return x - jnp.where(w > 0, box.lower, box.upper), w
    r, a, b = box.product(x, w)
    return jnp.where(r == 0, 0, r / a), jnp.where(r == 0, 0, r / b)
