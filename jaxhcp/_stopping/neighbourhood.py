"""A problem's sizes around an iterate, which the default tolerance is a share of.

A function such as x⁻⁸ or exp(x) can be larger near the origin, by any factor, than anywhere near
its solution. So a nonlinear problem's gauge is cut down to how much the function varies here.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._backend.arrays import Scalar, Vector, finite_or, largest, noise, positive_or
from .._core.form import Form, Iterate
from .gauge import Gauge, by_group, groups

# How far a scale may exceed the function's variation.
_MARGIN = 10


class Neighbourhood(NamedTuple):
    gauge: Gauge
    x_size: Array
    w_size: Array
    terms: Vector  # each row's slopes, times the sizes of the unknowns
    row_limit: Array | float  # the most that a row's own scale can be


def measure_neighbourhood(form: Form, gauge: Gauge, settled: Iterate) -> Neighbourhood:
    x, w, _ = settled
    extents = [largest(part) for part in groups(form, x, w)]
    sizes = list(map(jnp.maximum, extents, gauge.lengths))
    if form.is_affine:
        return Neighbourhood(gauge, *by_group(form, sizes), _terms(form, settled, sizes), jnp.inf)

    secants = [_secant(form, settled, sizes, group) for group in range(len(sizes))]
    if len(sizes) > 1:
        # Steepness in one group inflates the other's length, which shows in their secants.
        shared = True if form.constraints is None else ~form.constraints
        # A secant can round to zero beside its row's value, so that counts too.
        changes = [jnp.where(shared, v + jnp.abs(settled.value), 0) for v in secants]
        reaches = [positive_or(largest(change), jnp.inf) for change in changes]
        allowed = _MARGIN * jnp.minimum(*reaches)
        shares = [positive_or(jnp.fmin(allowed / reach, 1), 1) for reach in reaches]
        sizes = list(map(jnp.maximum, extents, map(jnp.multiply, shares, sizes)))
        secants = list(map(jnp.multiply, shares, secants))
    terms = _terms(form, settled, sizes)
    variation = functools.reduce(jnp.maximum, secants, finite_or(terms, 0))

    def limit_among(rows: Array | bool) -> Scalar:
        return _MARGIN * positive_or(largest(jnp.where(rows, variation, 0)), jnp.inf)

    row_limit = least = most = limit_among(True)
    if form.constraints is not None:
        limits = limit_among(form.constraints), limit_among(~form.constraints)
        row_limit, least = jnp.where(form.constraints, *limits), jnp.minimum(*limits)
    gauge = gauge._replace(
        scale=jnp.minimum(gauge.scale, most),
        data_scale=jnp.minimum(gauge.data_scale, _MARGIN * most),
        least_scale=jnp.minimum(gauge.least_scale, least),
        offsets=jnp.minimum(gauge.offsets, _MARGIN * row_limit),
    )
    return Neighbourhood(gauge, *by_group(form, sizes), terms, row_limit)


def _terms(form: Form, settled: Iterate, sizes: list[Scalar]) -> Vector:
    x, w, _ = settled
    x_size, w_size = by_group(form, sizes)
    # An unknown near zero still has a share of the others' size to be measured against.
    spans = jnp.abs(x) + 0.01 * x_size, jnp.abs(w) + 0.01 * w_size
    return form.function_jacobian(x, w).matrix(*spans).row_sizes()


def _secant(form: Form, settled: Iterate, sizes: list[Scalar], group: int) -> Vector:
    """Each row's change over one group's size. Unlike a slope, it survives a multiple root."""
    x, w, value = settled
    moves = by_group(form, [size if k == group else 0 * size for k, size in enumerate(sizes)])
    share = 0.005 * (1 + noise(x, 0))
    # Away from the nearer bound, where a pole may be.
    inward = jnp.where(x - form.box.lower <= form.box.upper - x, share, -share)
    nearby = form.evaluate(*form.project(x + inward * moves[0], w + share * moves[1]))
    return 100 * finite_or(jnp.abs(nearby.value - value), 0)
