"""Derivatives of a solution by the implicit function theorem, for every kind, method and mode.

A solution is a zero of H and of a pair function r. So its tangent solves the methods' own linear
system, with the tangents of H and r in the problem's data as the right side.
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Flag, Scalar, Vector, by_precision, constant, is_traced, select
from .._backend.compile import own_settings
from .._core.box import Box, Pairs
from .._core.form import Form, Iterate, Units
from .._core.scaling import ruiz_units, uniform_units
from .._stopping.tolerance import Verdict
from ..linear._system import LinearSolver, PairSystem
from .checked_inverse import checked_inverse

Pair: TypeAlias = tuple[Vector, Vector]


class _Settings(NamedTuple):
    success: Flag
    is_exact: Flag
    linears: tuple[LinearSolver, ...]
    rtol: Scalar
    units: Units | None


def differentiable(
    form: Form,
    linears: tuple[LinearSolver, ...],
    found: Verdict,
    units: Units | None,
    success: Flag,
    tol: Scalar | None,
    throw: bool,
) -> Pair:
    """The point, with the derivative that it has as a solution of `form`; zero if it is none.

    Each of `linears` takes the systems that defeat the one before. `tol` is the user's own, if any,
    and `units` are any that the search found for the form's matrix.
    """
    point = found.x, found.w
    if not found.x.size:
        return point

    def cut_off_on_failure(leaf: Any) -> Any:
        # A zero cotangent would not do: times a NaN slope, it spoils the data that a batch shares.
        is_varied = is_traced(leaf) and eqx.is_inexact_array(leaf)
        return jnp.where(success, leaf, lax.stop_gradient(leaf)) if is_varied else leaf

    form = jax.tree.map(cut_off_on_failure, form)
    settings = _Settings(success, found.is_exact, linears, _relative_tol(found.x, tol), units)
    return _as_solution(form, point, constant(settings), throw=throw)


def _relative_tol(like: Vector, tol: Scalar | None) -> Scalar:
    """As many digits as the solve was asked for, so that the derivative costs no more."""
    if tol is None:
        return jnp.asarray(by_precision(like, double=1e-8, single=1e-5), like.dtype)
    least = by_precision(like, double=1e-12, single=1e-6)
    return jnp.clip(tol, least, by_precision(like, double=1e-6, single=1e-4))


@eqx.filter_custom_jvp
def _as_solution(form: Form, point: Pair, settings: _Settings, *, throw: bool) -> Pair:
    return point


@_as_solution.def_jvp
def _as_solution_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Pair, Pair]:
    form, _, settings = primals
    # Through this call, higher derivatives see the point move.
    point = _as_solution(*primals, throw=throw)

    def tangent() -> Pair:
        return _tangent(form, tangents[0], point, settings, throw)

    # Reverse mode then keeps only the point, and not the factors, of each solve in a scan or batch.
    with own_settings():
        return point, jax.checkpoint(tangent, prevent_cse=False)()


def _tangent(form: Form, form_tangent: Form, point: Pair, settings: _Settings, throw: bool) -> Pair:
    success, is_exact, (linear, *others), rtol, units = settings
    inside = _off_bounds(form, *point)
    moving = form.linearised(*inside)
    linear = linear._suited_to(*constant((form, point[0])))
    fixed = constant(moving).stored(linear._store, constant(point[0]))
    units = units or units_at(fixed, constant(point), linear)
    moving, fixed = moving.in_units(units), fixed.in_units(units)
    x, w = moving.from_user(*point)
    sides = _sides(fixed, *constant((x, w)), is_exact)

    def equations(form: Form) -> Pair:
        value = form.evaluate(*inside).value / units.rows
        return value, _pair_function(form.box.scale(units.x, units.w), x, w, sides).r

    changes = eqx.filter_jvp(equations, (form,), (form_tangent,))[1]
    h, r = (jnp.zeros_like(x) if change is None else change for change in changes)
    _, a, b = _pair_function(moving.box, x, w, sides)
    is_balanced = form.box.smoothing is None  # since each weight is then 0 or 1
    system = PairSystem(moving, (x, w), a, b, balanced=is_balanced)
    inverse = checked_inverse(
        (linear, *others),
        PairSystem(fixed, *constant(((x, w), a, b)), balanced=is_balanced),
        rtol,
        throw,
    )
    u = lax.custom_linear_solve(
        lambda u: system.matrix @ u,
        jnp.where(success, system.right_side(h, r), 0),
        solve=lambda _, rhs: inverse(jnp.where(success, rhs, 0), False),
        transpose_solve=lambda _, rhs: inverse(jnp.where(success, rhs, 0), True),
    )
    dx, dw = moving.to_user(*system.direction(u, r))
    return jnp.where(success, dx, 0), jnp.where(success, dw, 0)


def units_at(form: Form, point: Pair, linear: LinearSolver) -> Units:
    """Units from the slopes and the data. The residual is only rounding error here."""
    at = Iterate(*point, form.defined(*point))
    if form.is_affine and form.constraints is not None:
        at = at._replace(value=form.function.offset)  # type: ignore[attr-defined]
    return (ruiz_units if linear._is_direct else uniform_units)(form, at)


def _sides(form: Form, x: Vector, w: Vector, is_exact: Flag) -> tuple[Vector, Vector]:
    """Which x are held at their lower bounds, and which at their upper.

    The member that the function reads tells, where the pairs are exact. Its partner has the
    function's rounding error. Otherwise the gap is compared with the multiplier.
    """
    lower, upper, _ = form.box
    told = jnp.where(w == 0, x, form.box.faced(w)), jnp.where((x > lower) & (x < upper), 0, w)
    if form.is_explicit:
        x, w = select(is_exact, form.swap(form.swap(x, w)[0], form.swap(*told)[1]), (x, w))
    return (x - lower <= w) | jnp.equal(lower, upper), x - upper >= w


def _pair_function(box: Box, x: Vector, w: Vector, sides: tuple[Vector, Vector]) -> Pairs:
    """x − bound where x is held, and w elsewhere; or x∘w − κ."""
    at_lower, at_upper = sides
    # A fixed x follows the bound that it pushes against.
    held, at_lower = at_lower | at_upper, at_lower & ~(at_upper & (w < 0))
    a = held.astype(x.dtype)
    exact = Pairs(jnp.where(held, x - jnp.where(at_lower, box.lower, box.upper), w), a, 1 - a)
    return exact if box.smoothing is None else select(box.smoothing > 0, box.product(x, w), exact)


def _off_bounds(form: Form, x: Vector, w: Vector) -> Pair:
    def nudge(v: Vector, box: Box) -> Vector:
        # Unlike a clip, this moves as v does, which second derivatives rely on.
        return lax.stop_gradient(box.hair_inside(v)) + (v - lax.stop_gradient(v))

    if form.is_affine:
        return x, w
    return nudge(x, form.box), w if form.is_explicit else nudge(w, form.box.multiplier_box(w))
