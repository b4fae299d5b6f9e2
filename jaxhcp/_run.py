"""One solve from start to end: enter Ω, check the data, run the solver, name the outcome."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ._arrays import Count, count
from ._driver import Solver, Tally, Task, close_tally, open_tally
from ._form import Form, Iterate
from ._layout import Posed
from ._status import RUNNING, Status


def run_solver(task: Task, solver: Solver, posed: Posed, history_length: int | None) -> Tally:
    form = task.form
    first = form.evaluate(*_inside(form, posed))
    tally = open_tally(task, first, _input_fault(form, posed, first), history_length)
    return close_tally(task, solver._run(task, first, tally)) if posed.x.size else tally


def _inside(form: Form, posed: Posed) -> tuple[Any, Any]:
    """The start, moved into Ω."""
    x = form.box.clip(posed.x)
    if not form.is_affine:
        # A function is often undefined on its bounds, so an x beyond one lands a little within.
        x = form.box.inset(x, jnp.minimum(0.01 * jnp.abs(x - posed.x), 1))
    w = jnp.ones_like(x) if posed.w is None else posed.w
    if posed.w is None and not form.box.is_one_sided:
        w = jnp.where(form.box.upper - x < x - form.box.lower, -w, w)
    return x, form.box.multiplier_box(x).clip(w)


def _input_fault(form: Form, posed: Posed, first: Iterate) -> Count:
    lower, upper, smoothing = form.box
    status = jnp.where(jnp.isfinite(first.value).all(), RUNNING, int(Status.UNDEFINED_START))
    has_nan = ~(jnp.isfinite(posed.x).all() & jnp.isfinite(first.w).all())
    has_nan = has_nan | jnp.isnan(lower).any() | jnp.isnan(upper).any()
    if smoothing is not None:
        has_nan = has_nan | ~(smoothing >= 0)
    arrays = [leaf for leaf in jax.tree.leaves(form.function) if eqx.is_inexact_array(leaf)]
    # NaN in the data that does not reach the function's value does no harm.
    nan_in_data = form.is_affine or sum((jnp.isnan(leaf).any() for leaf in arrays), False)
    status = jnp.where((status != RUNNING) & (nan_in_data > 0), int(Status.INVALID_DATA), status)
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    status = jnp.where(crossed, int(Status.CROSSED_BOUNDS), status)
    return count(jnp.where(has_nan, int(Status.INVALID_DATA), status))
