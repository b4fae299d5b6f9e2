"""What a solve learns before its first step: the start's value, and the size of the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Scalar, Vector, finite_or, largest, probe
from .._core.form import Affine, Form, Iterate

_NUDGE = 2.0**-10


class Survey(NamedTuple):
    start: Iterate
    constants: Vector  # each row's size at the origin, or NaN where it is undefined there
    data: Vector  # the same, but finite, and for a function no less than its terms at the start
    extent: Scalar  # of the start


def start_alone(form: Form, x: Vector, w: Vector) -> Survey:
    """For Krylov steps towards an absolute tolerance, which ask nothing of the data's size."""
    zero = jnp.zeros_like(x)
    return Survey(form.evaluate(x, w), zero, zero, largest(x))


def take_survey(form: Form, x: Vector, w: Vector) -> Survey:
    def evaluate(k: Scalar) -> Vector:
        """At the start, at the origin, and beside the start."""
        factor = jnp.where(k == 1, 0, 1 + jnp.where(k == 2, _NUDGE * probe(x, 0), 0))
        return form.sample(*form.project(factor * x, factor * w)).value

    if isinstance(form.function, Affine):
        # A QP's function reads free variables, and multipliers.
        is_zero = form.swapped is not None or (form.box.is_one_sided and form.box.lower == 0)
        value = form.evaluate(x, w).value
        at_origin = form.function.offset if is_zero else evaluate(jnp.ones((), x.dtype))
    else:
        # One loop compiles the model once.
        def shift_in(k: Scalar, values: tuple) -> tuple:
            return *values[1:], evaluate(k)

        value, at_origin, beside = lax.fori_loop(0, 3, shift_in, (jnp.zeros_like(x),) * 3)
    if form.swapped is not None:
        at_origin = jnp.where(form.swapped, form.box.clip(at_origin), at_origin)
    constants = jnp.where(jnp.isfinite(at_origin), jnp.abs(at_origin), jnp.nan)
    data = finite_or(constants, 0)
    if not form.is_affine:
        terms = jnp.abs(value) + finite_or(jnp.abs(beside - value), 0) / _NUDGE
        data = jnp.fmax(data, terms)
    return Survey(Iterate(x, w, value), constants, data, largest(x))
