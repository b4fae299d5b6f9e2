"""Derivatives of a solution by the implicit function theorem, for every kind, method and mode."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ._arrays import Flag, Vector, by_precision, constant, norm
from ._box import Pairs
from ._form import Form
from ._scaling import equilibrate, scale_uniformly
from .linear._iterative import Iterative
from .linear._system import LinearSolver, PairSystem


@eqx.filter_custom_jvp
def differentiable(
    form: Form, linear: LinearSolver, point: tuple[Vector, Vector], success: Flag, *, throw: bool
) -> tuple[Vector, Vector]:
    """`point` itself, with the derivative that it has as a solution of `form`."""
    return point


def _pair_equations(form: Form, x: Vector, w: Vector) -> Pairs:
    if form.box.smoothing is not None:
        return form.box.product(x, w)
    lower, upper, _ = form.box
    at_lower, at_upper = x - lower < w, x - upper > w
    held = at_lower | at_upper | jnp.equal(lower, upper)
    a = held.astype(x.dtype)
    return Pairs(jnp.where(held, x - jnp.where(at_upper, upper, lower), w), a, 1 - a)


@differentiable.def_jvp
def _differentiable_jvp(primals: tuple, tangents: tuple, *, throw: bool) -> tuple[Any, Any]:
    form, linear, point, success = primals
    point = differentiable(*primals, throw=throw)
    with jax.default_matmul_precision("highest"):
        frozen, linear = constant((form, linear))
        at = frozen.evaluate(*constant(point))
        if isinstance(linear, Iterative):
            units = scale_uniformly(frozen, at).units
        else:
            units = equilibrate(frozen, at, linear._store).units
        scaled = form.in_units(units)
        x, w = scaled.from_user(*point)

        def equations(form: Form) -> tuple[Vector, Vector]:
            form = form.in_units(units)
            return form.evaluate(x, w).value, _pair_equations(form, x, w).r

        h, r = eqx.filter_jvp(equations, (form,), (tangents[0],))[1]
        h, r = (jnp.zeros_like(x) if v is None else v for v in (h, r))
        _, a, b = _pair_equations(scaled, x, w)
        system = PairSystem(scaled, (x, w), a, b)
        fixed = PairSystem(constant(scaled), constant((x, w)), *constant((a, b)))
        inverse = linear._prepare(fixed.matrix, fixed.site)
        rtol = by_precision(x, double=1e-10, single=1e-5)
        u = lax.custom_linear_solve(
            lambda u: system.matrix @ u,
            system.right_side(h, r),
            lambda _, rhs: inverse(rhs, rtol * norm(rhs))[0],
            lambda _, rhs: inverse(rhs, rtol * norm(rhs), True)[0],
        )
        return point, scaled.to_user(*system.direction(u, r))
