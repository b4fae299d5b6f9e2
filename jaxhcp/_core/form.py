"""The horizontal form that every problem kind maps itself to, and every method works on.

Find flat vectors x and w with H(x, w) = 0 and lower ≤ x ≤ upper ⊥ w. A free variable is an x with
infinite bounds, whose w is therefore zero. H is `function − defined`: where a row of the function
defines one member of its pair, as F(x) defines w in an NCP, methods may set that member directly.
"""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._backend.arrays import Mask, Scalar, Vector, written_out
from .box import Box
from .matrices import Approximated, FunctionMatrix, Matrix, add


class Iterate(NamedTuple):
    x: Vector
    w: Vector
    value: Vector  # the form's function at (x, w)


class Jacobian(NamedTuple):
    """H′ at a point: applied to (dx, dw), or as the square matrix Hₓ diag(sx) + H_w diag(sw)."""

    product: Callable[[Vector, Vector], Vector]
    matrix: Callable[[Vector, Vector], Matrix]

    @staticmethod
    def from_product(product: Callable[[Vector, Vector], Vector]) -> "Jacobian":
        return Jacobian(
            product, lambda sx, sw: FunctionMatrix(lambda u: product(sx * u, sw * u), sx)
        )


class Affine(eqx.Module):
    """offset + Σ blocks[k] @ inputs[k]"""

    blocks: tuple[Matrix, ...]
    offset: Vector

    def linear_part(self, *inputs: Vector) -> Vector:
        products = (block @ v for block, v in zip(self.blocks, inputs, strict=True))
        return functools.reduce(operator.add, products)

    def __call__(self, *inputs: Vector) -> Vector:
        return self.linear_part(*inputs) + self.offset


class Quadratic(eqx.Module):
    """½xᵀPx + qᵀx, for the x that a longer vector begins with."""

    P: Matrix
    q: Vector

    def __call__(self, inputs: Vector) -> Scalar:
        x = inputs[: self.q.size]
        return jnp.sum(x * (self.P @ x / 2 + self.q))


class Slopes(NamedTuple):
    """The function's derivative in the user's units: a product, and any matrices behind it."""

    product: Callable[..., Vector]
    blocks: tuple[Matrix, ...] | None = None


class Units(NamedTuple):
    """What 1 in a scaled form stands for in the user's. Powers of two, so that nothing rounds."""

    x: Array
    w: Array
    rows: Array


class Form(NamedTuple):
    """A problem in horizontal form.

    An explicit form's function takes one vector and each row defines the other member of its pair:
    w from x, or x from w in the rows marked `swapped`. Otherwise the function takes x and w, and
    only the rows marked `free_rows`, those of the free variables, define their w. In an
    optimisation problem, the rows marked `constraints` read multipliers, which have other units.
    It has an `objective` of what the function reads, or in a game each unknown has its `owners`.
    """

    function: Callable[..., Vector]
    box: Box
    is_explicit: bool
    swapped: Mask | None = None
    free_rows: Mask | None = None
    constraints: Mask | None = None
    units: Units | None = None
    slopes: Slopes | None = None
    objective: Callable[[Vector], Scalar] | None = None
    owners: Int[Array, " n"] | None = None

    @property
    def is_affine(self) -> bool:
        return isinstance(self.function, Affine)

    def swap(self, x: Array, w: Array) -> tuple[Array, Array]:
        """Exchange x and w in the swapped rows."""
        if self.swapped is None:
            return x, w
        return jnp.where(self.swapped, w, x), jnp.where(self.swapped, x, w)

    def inputs(self, x: Array, w: Array) -> tuple[Array, ...]:
        return self.swap(x, w)[:1] if self.is_explicit else (x, w)

    def defined(self, x: Array, w: Array) -> Array:
        """The member of each pair that its row defines, and zero where it defines none."""
        if self.is_explicit:
            return self.swap(x, w)[1]
        return jnp.zeros_like(w) if self.free_rows is None else jnp.where(self.free_rows, w, 0)

    def evaluate(self, x: Vector, w: Vector) -> Iterate:
        value = self.function(*self.inputs(*self.to_user(x, w)))
        return Iterate(x, w, value if self.units is None else value * (1 / self.units.rows))

    def sample(self, x: Vector, w: Vector) -> Iterate:
        """`evaluate`, with the model kept apart from the solver's own formulas as it compiles."""
        if self.is_affine:
            return self.evaluate(x, w)
        value = self.function(*map(written_out, self.inputs(*self.to_user(x, w))))
        value = value if self.units is None else value * (1 / self.units.rows)
        return Iterate(x, w, written_out(value))

    def cost(self, x: Vector, w: Vector) -> Scalar | None:
        """The objective, in the user's units."""
        if self.objective is None:
            return None
        return self.objective(written_out(self.inputs(*self.to_user(x, w))[0]).ravel())

    def mismatch(self, iterate: Iterate) -> Vector:
        """H at the iterate."""
        return iterate.value - self.defined(iterate.x, iterate.w)

    def settle(self, iterate: Iterate) -> Iterate:
        """Give each defined member the value of its row."""
        x, w, value = iterate
        if self.is_explicit:
            x, w = self.swap(self.swap(x, w)[0], value)
        elif self.free_rows is not None:
            w = jnp.where(self.free_rows, value, w)
        return Iterate(x, w, value)

    def settled_mismatch(self, iterate: Iterate) -> Vector | None:
        """What `settle` leaves of H: nothing in an explicit form."""
        return None if self.is_explicit else self.mismatch(self.settle(iterate))

    def violation(self, settled: Iterate) -> Vector:
        """Each row's value, as far as it breaks a condition: a slack row counts for nothing."""
        x, w, value = settled
        if not self.is_explicit:
            return value
        if self.swapped is None:
            return self.box.unmet(x, w)
        return jnp.where(self.swapped, x - self.box.clip(x), w)

    def project(self, x: Vector, w: Vector) -> tuple[Vector, Vector]:
        """The nearest point of Ω: x within its bounds, and w of a sign that they allow."""
        return self.box.clip(x), self.box.multiplier_box(w).clip(w)

    def to_user(self, x: Vector, w: Vector) -> tuple[Vector, Vector]:
        return (x, w) if self.units is None else (x * self.units.x, w * self.units.w)

    def from_user(self, x: Vector, w: Vector) -> tuple[Vector, Vector]:
        return (x, w) if self.units is None else (x * (1 / self.units.x), w * (1 / self.units.w))

    def iterate_to_user(self, iterate: Iterate) -> Iterate:
        value = iterate.value if self.units is None else iterate.value * self.units.rows
        return Iterate(*self.to_user(iterate.x, iterate.w), value)

    def iterate_from_user(self, iterate: Iterate) -> Iterate:
        value = iterate.value if self.units is None else iterate.value * (1 / self.units.rows)
        return Iterate(*self.from_user(iterate.x, iterate.w), value)

    def in_units(self, units: Units) -> "Form":
        """This unscaled form, measured in other units."""
        return self._replace(box=self.box.scale(units.x, units.w), units=units)

    def linearised(self, x: Vector, w: Vector) -> "Form":
        """This form with its slopes at a point. Nothing else differentiates the function."""
        function = self.function
        if isinstance(function, Affine):
            return self._replace(slopes=Slopes(function.linear_part, function.blocks))
        inputs = self.inputs(*self.to_user(x, w))
        return self._replace(slopes=Slopes(jax.linearize(function, *inputs)[1]))

    def stored(self, store: Callable[[Matrix], Matrix], like: Vector) -> "Form":
        """This linearised form, with its slopes in the storage that `store` gives a matrix."""
        assert self.slopes is not None
        (product, blocks), zero = self.slopes, jnp.zeros_like(like)
        parts = [product]
        if not self.is_explicit:
            parts = [lambda v: product(v, zero), lambda v: product(zero, v)]
        given = blocks or tuple(FunctionMatrix(part, like) for part in parts)
        kept = tuple(map(store, given))
        if all(map(operator.is_, kept, given)):
            return self
        if all(isinstance(block, Approximated) for block in kept):
            return self._replace(slopes=Slopes(product, kept))
        return self._replace(slopes=Slopes(Affine(kept, zero).linear_part, kept))

    def function_jacobian(self) -> Jacobian:
        """The Jacobian of the function alone, without the defined members."""
        assert self.slopes is not None
        linear, blocks = self.slopes
        row_factor = None if self.units is None else 1 / self.units.rows

        def product(dx: Vector, dw: Vector) -> Vector:
            change = linear(*self.inputs(*self.to_user(dx, dw)))
            return change if row_factor is None else row_factor * change

        def matrix(sx: Vector, sw: Vector) -> Matrix:
            assert blocks is not None
            columns = self.inputs(*self.to_user(sx, sw))
            return add([m.scale(row_factor, c) for m, c in zip(blocks, columns, strict=True)])

        return Jacobian.from_product(product) if blocks is None else Jacobian(product, matrix)

    def jacobian(self) -> Jacobian:
        inner = self.function_jacobian()
        if not self.is_explicit and self.free_rows is None:
            return inner
        return Jacobian(
            lambda dx, dw: inner.product(dx, dw) - self.defined(dx, dw),
            lambda sx, sw: inner.matrix(sx, sw).plus_diagonal(-self.defined(sx, sw)),
        )
