"""A scaled form read as the conditions for a minimum of cost − y·constraints."""

import jax.numpy as jnp

from .._backend.arrays import Vector
from .._core.form import Form, Iterate


class Lagrangian:
    """Rows and unknowns are scaled apart, so each x·w has its own `worth` in the cost's `unit`."""

    def __init__(self, form: Form, like: Vector) -> None:
        assert form.units is not None
        self.form, nowhere = form, jnp.zeros(like.shape, bool)
        self.is_constraint = nowhere if form.constraints is None else form.constraints
        # In an NLP's constraint x is the multiplier and w the slack. A QP has them the other way.
        self.x_is_multiplier = self.is_constraint if form.swapped is None else nowhere
        products = form.units.x * form.units.w
        self.unit = jnp.max(products)
        self.worth = products / self.unit

    def in_unknowns(self, v: Vector) -> Vector:
        return jnp.where(self.is_constraint, 0, v)

    def in_constraints(self, v: Vector) -> Vector:
        return jnp.where(self.is_constraint, v, 0)

    def priced(self, iterate: Iterate, rows: Vector) -> Vector:
        """Each constraint's entry of `rows` times its multiplier, in the cost's unit."""
        (multipliers,) = self.form.inputs(iterate.x, iterate.w)
        return self.in_constraints(self.worth * multipliers * rows)

    def change(self, move: Vector) -> Vector:
        """The Hessian times a move of the unknowns, and in the constraints' rows their change."""
        return self.form.function_jacobian().product(move, jnp.zeros_like(move))
