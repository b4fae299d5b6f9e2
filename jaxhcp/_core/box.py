"""The pair conditions lower ≤ x ≤ upper ⊥ w, and the functions whose zeros state them."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._backend.arrays import Mask, Vector, epsilon

# A Python float is known while tracing, so work on an absent bound is never compiled.
Bound: TypeAlias = Array | float


class Pairs(NamedTuple):
    """A pair function's value `r`, and its slopes `a` in x and `b` in w."""

    r: Vector
    a: Vector
    b: Vector


def is_absent(bound: Bound) -> bool:
    return isinstance(bound, float) and math.isinf(bound)


class Box(NamedTuple):
    lower: Bound
    upper: Bound
    smoothing: Array | None = None

    @property
    def is_one_sided(self) -> bool:
        """Whether it is known while tracing that every x has a lower bound and no other."""
        known_lower = isinstance(self.lower, float) and math.isfinite(self.lower)
        return known_lower and is_absent(self.upper)

    def scale(self, x_unit: Array, w_unit: Array) -> "Box":
        def divide(bound: Bound) -> Bound:
            keeps_value = isinstance(bound, float) and (bound == 0 or math.isinf(bound))
            return bound if keeps_value else bound / x_unit

        smoothing = None if self.smoothing is None else self.smoothing / x_unit / w_unit
        return Box(divide(self.lower), divide(self.upper), smoothing)

    def clip(self, x: Vector) -> Vector:
        x = x if is_absent(self.lower) else jnp.maximum(x, self.lower)
        return x if is_absent(self.upper) else jnp.minimum(x, self.upper)

    def inset(self, x: Vector, margin: ArrayLike) -> Vector:
        """Keep x at `margin` from each bound, or in the middle half of a narrower box."""
        if not (is_absent(self.lower) or is_absent(self.upper)):
            margin = jnp.minimum(margin, (self.upper - self.lower) / 4)
        x = x if is_absent(self.lower) else jnp.maximum(x, self.lower + margin)
        return x if is_absent(self.upper) else jnp.minimum(x, self.upper - margin)

    def hair_inside(self, x: Vector) -> Vector:
        """x, off its bounds by its last bits: there a slope such as that of √x is finite."""
        return self.inset(x, epsilon(x) * (2 * jnp.abs(x) + epsilon(x)))

    def faced(self, w: Vector) -> Vector:
        """The bound that each w pushes against."""
        return jnp.where(w > 0, self.lower, self.upper).astype(w.dtype)

    def is_held(self, x: Vector, w: Vector) -> Mask:
        """Where the gap to a bound is no larger than the push against it."""
        return (x - self.lower <= w) | (x - self.upper >= w)

    def unmet(self, x: Vector, w: Vector) -> Vector:
        """w, with zeros where x is on the bound that w pushes it against."""
        return jnp.where(jnp.where(w > 0, x <= self.lower, x >= self.upper), 0, w)

    def multiplier_box(self, like: Vector) -> "Box":
        """The values that w can take: only a finite bound can push."""
        if self.is_one_sided:
            return Box(0.0, math.inf)
        zero = jnp.zeros_like(like)
        return Box(
            jnp.where(self.upper < math.inf, -math.inf, zero),
            jnp.where(self.lower > -math.inf, math.inf, zero),
        )

    def break_step(self, x: Vector, dx: Vector) -> Array:
        """The largest α for which x + α dx stays inside; it can be infinite."""
        if is_absent(self.upper):
            room, moves = self.lower - x, dx < 0
        else:
            room, moves = jnp.where(dx < 0, self.lower - x, self.upper - x), dx != 0
        return jnp.min(jnp.where(moves, room / dx, jnp.inf), initial=jnp.inf)

    def natural(self, x: Vector, w: Vector) -> Vector:
        """x − clip(x − w), written without cancellation; a smoothed minimum under smoothing."""
        if self.smoothing is not None:
            return self._pairs(_smoothed_minimum, x, w).r
        w = w if is_absent(self.upper) else jnp.maximum(w, x - self.upper)
        return w if is_absent(self.lower) else jnp.minimum(w, x - self.lower)

    def product(self, x: Vector, w: Vector) -> Pairs:
        """x∘w − κ, the paper's pair function."""
        return self._pairs(_product, x, w)

    def fischer_burmeister(self, x: Vector, w: Vector) -> Pairs:
        function = _fischer_burmeister if self.smoothing is None else _smoothed_fischer_burmeister
        return self._pairs(function, x, w)

    def _pairs(self, function: Callable[..., Pairs], x: Vector, w: Vector) -> Pairs:
        """Apply a function of (gap ≥ 0, push ≥ 0, κ) to each pair, at the bound that it faces."""
        kappa = 0.0 if self.smoothing is None else self.smoothing
        if self.is_one_sided:
            return function(x - self.lower, w, kappa)
        has_lower, has_upper = self.lower > -math.inf, self.upper < math.inf
        free = ~jnp.logical_or(has_lower, has_upper)
        fixed = jnp.equal(self.lower, self.upper)
        # Infinite bounds are masked before any arithmetic, which keeps derivatives finite.
        lower, upper = jnp.where(has_lower, self.lower, x), jnp.where(has_upper, self.upper, x)
        nearer_upper = (w < 0) | ((w == 0) & (upper - x < x - lower))
        faces_upper = has_upper & (
            jnp.logical_not(has_lower) | (x > upper) | (nearer_upper & (x >= lower))
        )
        gap = jnp.where(free, 1, jnp.where(faces_upper, upper - x, x - lower))
        push, push_slope = jnp.where(faces_upper, -w, w), jnp.ones_like(w)
        if self.smoothing is not None:
            # Between two bounds, w = κ/(x − lower) − κ/(upper − x). This is the faced bound's term.
            two_sided = has_lower & has_upper & ~fixed
            half = kappa / jnp.where(two_sided, upper - lower, 1)
            root = jnp.sqrt(push**2 + 4 * half**2 + jnp.where(kappa > 0, 0, push == 0))
            push_slope = jnp.where(two_sided & (kappa > 0), (1 + push / root) / 2, 1)
            push = jnp.where(two_sided & (kappa > 0), half + (push + root) / 2, push)
        r, a, b = function(gap, push, kappa)
        return Pairs(
            jnp.where(free, w, jnp.where(fixed, x - lower, jnp.where(faces_upper, -r, r))),
            jnp.where(free, 0, jnp.where(fixed, 1, a)),
            jnp.where(free, 1, jnp.where(fixed, 0, b * push_slope)),
        )


def _product(gap: Vector, push: Vector, kappa: ArrayLike) -> Pairs:
    return Pairs(gap * push - kappa, push, gap)


def _root_form(gap: Vector, push: Vector, kappa: ArrayLike, coupling: float) -> Pairs:
    """gap + push − √(gap² + push² − 2·coupling·gap·push + 2(1 + coupling)κ), with its slopes."""
    weight = 2 * (1 + coupling)
    # Dividing by the larger entry keeps the squares from overflowing.
    size = jnp.maximum(jnp.maximum(jnp.abs(gap), jnp.abs(push)), jnp.sqrt(kappa))
    at_corner = size == 0
    inverse = 1 / jnp.where(at_corner, 1, size)
    g, p = gap * inverse, push * inverse
    k = kappa * inverse * inverse
    square = (g - p) ** 2 if coupling else g * g + p * p
    root = jnp.sqrt(square + weight * k)
    total = g + p
    r = size * jnp.where(total > 0, weight * (g * p - k) / (total + root), total - root)
    root = jnp.where(root > 0, root, 1)
    return Pairs(r, 1 - (g - coupling * p) / root, 1 - (p - coupling * g) / root)


def _fischer_burmeister(gap: Vector, push: Vector, kappa: ArrayLike) -> Pairs:
    """`_root_form` for κ = 0 with one root and no division: each is a pass over memory to XLA."""
    info = jnp.finfo(gap.dtype)
    gap, push = (jnp.minimum(v, float(info.max) ** 0.5 / 2) for v in (gap, push))
    inverse = lax.rsqrt(gap * gap + push * push + float(info.tiny))
    a, b = 1 - gap * inverse, 1 - push * inverse
    least = jnp.minimum(gap, push)
    # Where the formula would cancel, the function is the smaller member to first order.
    cancels = jnp.abs(least) <= float(info.eps) ** 0.5 * (gap + push)
    return Pairs(jnp.where(cancels, least, a * gap + b * push), a, b)


def _smoothed_fischer_burmeister(gap: Vector, push: Vector, kappa: ArrayLike) -> Pairs:
    return _root_form(gap, push, kappa, coupling=0.0)


def _smoothed_minimum(gap: Vector, push: Vector, kappa: ArrayLike) -> Pairs:
    r, a, b = _root_form(gap, push, kappa, coupling=1.0)
    return Pairs(r / 2, a / 2, b / 2)
