"""Derivatives of a solution by the implicit function theorem, for every kind, method and mode.

A solution is a zero of H and of a pair function r. So its tangent solves the methods' own linear
system, with the tangents of H and r in the problem's data as the right side.
"""

import math
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._backend.arrays import Flag, Scalar, Vector, by_precision, constant, epsilon, select
from .._core.box import Box, Pairs
from .._core.form import Form, Units
from .._core.scaling import equilibrate, scale_uniformly
from .._solution import is_traced
from ..linear._iterative import Iterative
from ..linear._system import LinearSolver, PairSystem
from .checked_inverse import CheckedInverse

Pair: TypeAlias = tuple[Vector, Vector]


def differentiable(
    form: Form, linear: LinearSolver, point: Pair, success: Flag, tol: Scalar | None, throw: bool
) -> Pair:
    """`point` itself, with the derivative that it has as a solution of `form`; zero if it is none.

    `tol` is the user's own, if any.
    """
    if not point[0].size:
        return point

    def cut_off_on_failure(leaf: Any) -> Any:
        # A zero cotangent would not do: times a NaN slope, it spoils the data that a batch shares.
        is_varied = is_traced(leaf) and eqx.is_inexact_array(leaf)
        return jnp.where(success, leaf, lax.stop_gradient(leaf)) if is_varied else leaf

    form = jax.tree.map(cut_off_on_failure, form)
    settings = constant((linear, _relative_tol(point[0], tol)))
    return _as_solution(form, point, success, *settings, throw=throw)


def _relative_tol(like: Vector, tol: Scalar | None) -> Scalar:
    """As many digits as the solve was asked for, so that the derivative costs no more."""
    if tol is None:
        return jnp.asarray(by_precision(like, double=1e-8, single=1e-5), like.dtype)
    least = by_precision(like, double=1e-12, single=1e-6)
    return jnp.clip(tol, least, by_precision(like, double=1e-6, single=1e-4))


@eqx.filter_custom_jvp
def _as_solution(
    form: Form, point: Pair, success: Flag, linear: LinearSolver, rtol: Scalar, *, throw: bool
) -> Pair:
    return point


@_as_solution.def_jvp
def _as_solution_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Pair, Pair]:
    form, _, success, linear, rtol = primals
    # Through this call, higher derivatives see the point move.
    point = _as_solution(*primals, throw=throw)

    def tangent() -> Pair:
        return _tangent(form, tangents[0], point, success, linear, rtol, throw)

    # Reverse mode then keeps only the point, and not the factors, of each solve in a scan or batch.
    with jax.default_matmul_precision("highest"):
        return point, jax.checkpoint(tangent, prevent_cse=False)()


def _tangent(
    form: Form,
    form_tangent: Form,
    point: Pair,
    success: Flag,
    linear: LinearSolver,
    rtol: Scalar,
    throw: bool,
) -> Pair:
    units = _units(*constant((form, point)), linear)
    scaled = form.in_units(units)
    x, w = scaled.from_user(*point)
    inside = _off_bounds(scaled, x, w)

    def equations(form: Form) -> Pair:
        form = form.in_units(units)
        return form.evaluate(*inside).value, _pair_function(form.box, x, w).r

    changes = eqx.filter_jvp(equations, (form,), (form_tangent,))[1]
    h, r = (jnp.zeros_like(x) if change is None else change for change in changes)
    _, a, b = _pair_function(scaled.box, x, w)
    system = _system(scaled, inside, a, b)
    fixed = _system(*constant((scaled, inside, a, b)))
    linear = linear._suited_to(*fixed.site[:3])
    inverse = CheckedInverse(linear, fixed.matrix, fixed.site, rtol, throw)
    u = lax.custom_linear_solve(
        lambda u: system.matrix @ u,
        jnp.where(success, system.right_side(h, r), 0),
        solve=lambda _, rhs: inverse(jnp.where(success, rhs, 0), transposed=False),
        transpose_solve=lambda _, rhs: inverse(jnp.where(success, rhs, 0), transposed=True),
    )
    dx, dw = scaled.to_user(*system.direction(u, r))
    return jnp.where(success, dx, 0), jnp.where(success, dw, 0)


def _units(form: Form, point: Pair, linear: LinearSolver) -> Units:
    """Units in which a gap can be compared with its multiplier."""
    at = form.evaluate(*point)
    if isinstance(linear, Iterative):
        units = scale_uniformly(form, at).units
    else:
        units = equilibrate(form, at, linear._store).units
    assert units is not None
    return units


def _pair_function(box: Box, x: Vector, w: Vector) -> Pairs:
    """x − bound where the gap is no larger than the multiplier, and w elsewhere; or x∘w − κ."""
    at_lower, at_upper = x - box.lower <= w, x - box.upper >= w
    held = at_lower | at_upper
    a = held.astype(x.dtype)
    exact = Pairs(jnp.where(held, x - jnp.where(at_lower, box.lower, box.upper), w), a, 1 - a)
    return exact if box.smoothing is None else select(box.smoothing > 0, box.product(x, w), exact)


def _off_bounds(form: Form, x: Vector, w: Vector) -> Pair:
    """The point a hair inside Ω, where a slope such as that of √x is still finite."""

    def nudge(v: Vector, box: Box) -> Vector:
        margin = epsilon(v) * (2 * jnp.abs(v) + epsilon(v))
        # Unlike a clip, this moves as v does, which second derivatives rely on.
        return lax.stop_gradient(box.inset(v, margin)) + (v - lax.stop_gradient(v))

    if form.is_affine:
        return x, w
    return nudge(x, form.box), w if form.is_explicit else nudge(w, form.box.multiplier_box(w))


def _system(form: Form, inside: Pair, a: Vector, b: Vector) -> PairSystem:
    unclipped = form._replace(box=Box(-math.inf, math.inf))
    return PairSystem(form, inside, a, b, jacobian=unclipped.jacobian(*inside))
