"""The barrier problem of a scaled form: its cost, its conditions, and a point to start from."""

from typing import NamedTuple

import jax.numpy as jnp

from .._backend.arrays import Scalar, Vector, epsilon, largest, norm, positive_or
from .._core.form import Form, Iterate
from .interior_point import Sides, _Bounds, _floor
from .lagrangian import Lagrangian

_FIRST_MU = 0.1


class Inside(NamedTuple):
    """A point's gaps and pushes, which are all positive, and the barrier's weight."""

    gaps: Sides
    pushes: Sides
    mu: Scalar


class Height(NamedTuple):
    cost: Scalar  # with the barrier
    infeasibility: Scalar
    error: Scalar  # in all of the barrier problem's conditions


class Barrier(Lagrangian):
    def __init__(self, form: Form, like: Vector) -> None:
        super().__init__(form, like)
        self.bounds = _Bounds.of(form, like)

    def slacks_first(self, gaps: Sides, pushes: Sides) -> tuple[Sides, Sides]:
        """The slacks and then their multipliers. The exchange is its own inverse."""
        is_dual = self.x_is_multiplier
        return jnp.where(is_dual, pushes, gaps), jnp.where(is_dual, gaps, pushes)

    def goals(self, mu: Scalar) -> Sides:
        """What each gap times its push is on the central path."""
        return jnp.where(self.bounds.finite, mu / self.worth, 0) + _floor(self.form, self.bounds)

    def errors(self, iterate: Iterate, at: Inside) -> tuple[Vector, Sides]:
        return self.form.mismatch(iterate), at.gaps * at.pushes - self.goals(at.mu)

    def height(self, iterate: Iterate, cost: Scalar, at: Inside) -> Height:
        logs = jnp.log(jnp.where(self.bounds.finite, self.slacks_first(*at[:2])[0], 1))
        h, off_path = self.errors(iterate, at)
        cost = cost / self.unit - jnp.sum(self.worth * self.goals(at.mu) * logs)
        return Height(cost, norm(self.in_constraints(h)), norm(h, off_path))

    def lowered(self, iterate: Iterate, at: Inside) -> Inside:
        """The weight falls superlinearly, each time that its own problem is about solved."""
        error, mu = jnp.maximum(*map(largest, self.errors(iterate, at))), at.mu
        lower = jnp.maximum(jnp.minimum(mu / 5, mu**1.5), epsilon(mu) ** 3)
        is_solved = (error <= 10 * mu + 100 * epsilon(mu)) & self.bounds.finite.any()
        return at._replace(mu=jnp.where(is_solved, lower, mu))

    def placed(self, start: Iterate, depth: Scalar | None) -> tuple[Vector, Vector, Inside]:
        """A point near the central path, as near to the start as that is to a solution.

        The barrier is too weak to lift the start back to a saddle that is `depth` above it.
        """
        form, bounds, (x, w, _) = self.form, self.bounds, self.form.settle(start)
        mu = _FIRST_MU * jnp.minimum(largest(form.box.natural(x, w)), 1) ** 2
        if depth is not None:
            mu = jnp.minimum(mu, 1e-3 * depth / (1 + jnp.sum(bounds.finite.astype(x.dtype))))
        mu = jnp.maximum(mu, 1e3 * epsilon(x) ** 2)
        x, w = form.project(x, w)
        pushes = jnp.where(bounds.finite, jnp.maximum(bounds.signs * w, 0), 0)
        goals, (slacks, multipliers) = self.goals(mu), self.slacks_first(bounds.gaps(x), pushes)
        least = jnp.minimum(0.1 * jnp.sqrt(goals), goals / positive_or(multipliers, epsilon(x)))
        x = form.box.inset(x, jnp.max(least, axis=0))
        slacks = jnp.where(self.x_is_multiplier, jnp.maximum(slacks, least), bounds.gaps(x))
        slacks = jnp.where(bounds.finite, positive_or(slacks, least), 1)
        gaps, pushes = self.slacks_first(slacks, jnp.maximum(multipliers, goals / slacks))
        gaps, pushes = jnp.where(bounds.finite, gaps, 1), jnp.where(bounds.finite, pushes, 0)
        return *self.pair(x, w, gaps, pushes), Inside(gaps, pushes, mu)

    def pair(self, x: Vector, w: Vector, gaps: Sides, pushes: Sides) -> tuple[Vector, Vector]:
        """x and w, or their changes, with the multipliers that these gaps and pushes hold."""
        is_gap = self.x_is_multiplier & self.bounds.finite[0]
        return jnp.where(is_gap, gaps[0], x), self.bounds.multipliers(pushes, w)
