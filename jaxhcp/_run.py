"""One solve from start to end: enter Ω, check the data, run the solver, name the outcome."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._backend.arrays import Count, Vector, all_finite, count
from ._core.form import Form, Iterate
from ._core.layout import Posed
from ._methods.driver import Solver, Tally, Task, close_tally, open_tally
from ._status import RUNNING, Status
from .linear._iterative import Iterative


def run_solver(task: Task, solver: Solver, posed: Posed, history_length: int | None) -> Tally:
    if isinstance(task.linear, Iterative) and not task.form.is_affine:
        task, posed = _in_own_shape(task, posed)
    form = task.form
    first = form.evaluate(*_inside(form, posed))
    tally = open_tally(task, first, _input_fault(form, posed, first), history_length)
    if posed.x.size:
        tally = close_tally(task, solver._run(task, first, tally))
    return tally._replace(best=tally.best._replace(x=tally.best.x.ravel(), w=tally.best.w.ravel()))


class _OnGrid(eqx.Module):
    function: Callable[..., Vector]

    def __call__(self, *inputs: Array) -> Array:
        return self.function(*(v.ravel() for v in inputs)).reshape(inputs[0].shape)


def _in_own_shape(task: Task, posed: Posed) -> tuple[Task, Posed]:
    """Iterate on a grid as a grid: a stencil on a flattened one compiles to code half as fast."""
    shape, *others = posed.unknowns.shapes
    if others or len(shape) < 2:
        return task, posed

    def reshape(leaf: Any) -> Any:
        return leaf.reshape(shape) if jnp.ndim(leaf) else leaf

    box, gauge, x, w = jax.tree.map(reshape, (task.form.box, task.target.gauge, posed.x, posed.w))
    form = task.form._replace(function=_OnGrid(task.form.function), box=box)
    target = task.target._replace(form=form, gauge=gauge)
    return task._replace(target=target), posed._replace(x=x, w=w)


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
    status = jnp.where(all_finite(first.value), RUNNING, int(Status.UNDEFINED_START))
    has_nan = ~all_finite(posed.x + first.w)
    has_nan = has_nan | jnp.isnan(lower).any() | jnp.isnan(upper).any()
    if smoothing is not None:
        has_nan = has_nan | ~(smoothing >= 0)
    arrays = [leaf for leaf in jax.tree.leaves(form.function) if eqx.is_inexact_array(leaf)]
    # NaN in the data that does not reach the function's value does no harm.
    nan_in_data = form.is_affine or jnp.array([jnp.isnan(v).any() for v in arrays], bool).any()
    status = jnp.where((status != RUNNING) & nan_in_data, int(Status.INVALID_DATA), status)
    crossed = jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))
    status = jnp.where(crossed, int(Status.CROSSED_BOUNDS), status)
    return count(jnp.where(has_nan, int(Status.INVALID_DATA), status))
