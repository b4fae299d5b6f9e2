"""An exact solution that moves as the smoothed problem's does, as qpax gives."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp

from .._backend.arrays import Flag, Scalar, Vector, constant
from .._backend.errors import raise_if
from .._derivative.implicit import differentiable
from .._methods.tally import Tally
from .._status import Status
from .plan import Auto
from .search import Flags, Part, Setup, search

Pair: TypeAlias = tuple[Vector, Vector]

_FAILURE = (
    "The solve succeeded, but the smoothed problem for its derivative was not solved. It has a "
    "solution only if some point is strictly inside all bounds and inequalities. Write two "
    "opposite inequalities as one equation, or leave out gradient_smoothing. With throw=False "
    "such a derivative is NaN."
)


def with_smoothed_derivative(setup: Setup, tally: Tally, kappa: Scalar, throw: bool) -> Pair:
    """The tally's point. Only a derivative reads the second solve, so a value compiles none."""
    success, (x, w) = tally.status == int(Status.SUCCESS), tally.best[:2]
    kappa = constant(kappa).astype(x.dtype)
    form = setup.posed.form
    form = form._replace(box=form.box._replace(smoothing=jnp.abs(kappa)))
    smoothed = setup._replace(
        posed=setup.posed._replace(form=form, x=x, w=w),
        solver=Auto(),  # the paper's methods could not leave the bounds that the point is on
        max_steps=jnp.where(success, Auto._default_max_steps, 0),
    )
    flags = Flags("natural", None, progress=False, throw=throw, is_warm=True)
    found = search(constant(smoothed), flags, Part.WHOLE).tally
    moving = differentiable(form, setup.linears, found.best, None, success, setup.tol, throw)
    # A traced κ that is negative could not be refused earlier.
    has_failed = success & ((found.status != int(Status.SUCCESS)) | (kappa < 0))
    return _moving_as(constant((x, w)), moving, has_failed, throw=throw)


@eqx.filter_custom_jvp
def _moving_as(point: Pair, other: Pair, has_failed: Flag, *, throw: bool) -> Pair:
    return point


@_moving_as.def_jvp
def _moving_as_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Pair, Pair]:
    (x, _), _, has_failed = primals
    factor = jnp.where(has_failed, jnp.nan, 1).astype(x.dtype)
    if throw:
        factor = raise_if(factor, has_failed, [_FAILURE])
    dx, dw = (jnp.zeros_like(x) if change is None else factor * change for change in tangents[1])
    return _moving_as(*primals, throw=throw), (dx, dw)
