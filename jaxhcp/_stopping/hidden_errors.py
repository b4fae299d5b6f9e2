"""Errors that a small residual can hide, because the unknowns differ in size by many orders."""

import jax.numpy as jnp

from .._backend.arrays import Flag, Mask, Vector, by_precision, finite_or, largest, probe
from .._core.box import Box
from .._core.form import Form, Iterate
from ..linear._choice import SMALL
from .gauge import Gauge, by_group, groups


def hides_an_error(form: Form, gauge: Gauge, settled: Iterate, rounding: Vector) -> Flag:
    """`rounding` is each row's rounding error."""
    # With few unknowns, the default solver's steps are exact, and so mend rows of any size.
    is_qp, is_few = form.swapped is not None, settled.x.size <= SMALL
    is_off = _objective_is_off(form, gauge, settled, rounding) if is_qp else jnp.array(False)
    # One long vector is a field in one unit, whose small entries are of no account.
    if is_few or (len(gauge.lengths) > 1 and not is_qp):
        resolution = by_precision(rounding, double=1e-13, single=1e-8 if is_few else 1e-6)
        allowed, is_tested = _allowances(form, gauge, settled, resolution)
        is_off = is_off | _small_row_is_off(form, settled, allowed, is_tested)
    return is_off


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


def _allowances(
    form: Form, gauge: Gauge, settled: Iterate, resolution: float
) -> tuple[Vector, Mask]:
    """Each row's share of its own terms, and which rows can be held to it.

    Units do not affect it, but no unknown need be right to `resolution` of the largest.
    """
    x, w, value = settled
    share = by_precision(x, double=1e-6, single=1e-3)
    jacobian = form.function_jacobian(x, w)
    extents = by_group(form, [jnp.full_like(x, largest(part)) for part in groups(form, x, w)])
    floor = resolution * finite_or(jacobian.matrix(*extents).row_sizes(probes=1), 0)
    if form.is_affine:
        terms = jacobian.matrix(x, w).row_sizes(probes=1)
        allowed = share * (terms + gauge.offsets)
    else:
        nudge = 4 * share * probe(x, 0)
        to_x, to_w = form.project(x + nudge * x, w + nudge * w)
        predicted = finite_or(jacobian.product(to_x - x, to_w - w), 0)
        terms = jnp.abs(predicted) / (4 * share)
        # The value at the origin is no term of the row here, if there is a pole between.
        most = by_precision(x, double=1e3, single=3) * terms + jnp.abs(value)
        # A row that adds x to a far larger number rounds the nudge away, and can do no better.
        surprise = form.evaluate(to_x, to_w).value - value - predicted
        is_coarse = jnp.abs(surprise) > 0.3 * jnp.abs(predicted)
        allowed = share * (terms + jnp.minimum(gauge.offsets, most))
        allowed = jnp.where(is_coarse, 100 * terms, allowed)
    # Without a constant term, all of a row's terms may vanish at the solution.
    is_tested = (gauge.offsets > floor) | (terms > 0.01 * gauge.least_scale)
    return jnp.maximum(allowed, floor), is_tested


def _small_row_is_off(form: Form, settled: Iterate, allowed: Vector, is_tested: Mask) -> Flag:
    """Whether a row exceeds its allowance once every pair is made exact."""
    x, w, _ = settled
    dx, dw = _excesses(form.box, x, w)
    read, defined = form.swap(dx, dw)
    moves_read = jnp.abs(read) < jnp.abs(defined)
    if form.is_explicit:
        # The defined member is a row's value, whose rounding may exceed an unknown in other units.
        moves_read = jnp.isfinite(read) & (jnp.abs(defined) > allowed) & (moves_read | is_tested)
    moves = form.swap(jnp.where(moves_read, read, 0), jnp.where(moves_read, 0, defined))
    change, mismatch = form.jacobian(x, w).product(*moves), form.settled_mismatch(settled)
    errors = jnp.abs(change if mismatch is None else change - mismatch)
    if form.swapped is not None:
        errors = errors + jnp.abs(x - form.box.clip(x))
    return jnp.any(is_tested & (errors > allowed))


def _excesses(box: Box, x: Vector, w: Vector) -> tuple[Vector, Vector]:
    """How far x alone, or w alone, is from making each pair exact."""
    if box.smoothing is None:
        return x - jnp.where(w > 0, box.lower, box.upper), w
    r, a, b = box.product(x, w)
    return jnp.where(r == 0, 0, r / a), jnp.where(r == 0, 0, r / b)
