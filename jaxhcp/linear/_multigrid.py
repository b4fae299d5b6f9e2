"""Geometric multigrid for problems on a regular grid, built from products with the Jacobian."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._backend import lapack
from .._backend.arrays import Vector, epsilon, finite_or
from .._backend.fusion import apart
from .._backend.settings import integer_setting
from .._core.layout import Posed
from .._core.matrices import FunctionMatrix, Matrix
from ._jacobi import diagonal_of
from ._preconditioner import Preconditioner
from ._system import Site

Grid: TypeAlias = Float[Array, "*grid"]
Operator: TypeAlias = Callable[[Grid], Grid]

_COARSEST_SIZE = 100
_DAMPING = 0.8


class Multigrid(Preconditioner):
    """One V-cycle, for one unknown at each node of a line, plane or box grid.

    Each row of the Jacobian should couple a node only with those around it. The grid is the shape
    of x, unless `shape` gives it for a flat x. Coarse operators are derived from the Jacobian at
    each step, so varying coefficients and the contact set need no code.
    """

    shape: tuple[int, ...] | None

    def __init__(self, shape: Sequence[int] | None = None) -> None:
        if shape is not None and not isinstance(shape, Sequence):
            raise TypeError(f"shape must be a tuple such as (64, 64), but got {shape!r}.")
        self.shape = None if shape is None else tuple(integer_setting("shape", n) for n in shape)

    def _bind(self, posed: Posed) -> "Multigrid":
        shape, *others = posed.unknowns.shapes if self.shape is None else [self.shape]
        if others or math.prod(shape) != posed.x.size or not 1 <= len(shape) <= 3:
            raise ValueError(
                "Multigrid needs one unknown at each node of a grid of 1 to 3 dimensions, but the "
                f"unknowns have {posed.unknowns} and shape is {self.shape}. Make x one array, or "
                f"pass a shape with {posed.x.size} nodes."
            )
        return Multigrid(shape)

    def _build(self, matrix: Matrix, site: Site) -> Callable[[Vector], Vector]:
        assert self.shape is not None
        shape, flat = self.shape, site.x.shape

        def product(u: Grid) -> Grid:
            return (matrix @ u.reshape(flat)).reshape(shape)

        like = site.x.reshape(shape)
        diagonal = diagonal_of(FunctionMatrix(product, like), like, 2 ** len(shape))
        to_fine, to_coarse = (v.reshape(shape) for v in _truncation(site, diagonal.reshape(flat)))
        cycle = _v_cycle(product, diagonal, to_fine, to_coarse)
        return lambda v: cycle(v.reshape(shape)).reshape(flat)


def _truncation(site: Site, diagonal: Vector) -> tuple[Vector, Vector]:
    """Weights for corrections and residuals, which keep coarse grids off the nodes in contact."""
    form, one = site.form, jnp.ones_like(diagonal)
    if not form.is_explicit:
        return one, one
    # The share of the diagonal that comes from F′ is 1 at a free node and 0 at one held fast.
    share = jnp.clip(finite_or(1 - site.a / diagonal, 0), 0, 1)
    share = jnp.where(share > epsilon(share) ** 0.5, share, 0)
    to_fine = finite_or(share / site.b, 0)
    if form.units is None:
        return to_fine, share
    # It is in the user's units that a correction is smooth.
    x_units, row_units = form.units.x, form.units.rows
    return to_fine * (jnp.max(x_units) / x_units), share * (row_units / jnp.max(row_units))


def _v_cycle(
    product: Operator, diagonal: Grid, to_fine: Grid | float, to_coarse: Grid | float
) -> Operator:
    shape = diagonal.shape
    if diagonal.size <= _COARSEST_SIZE:
        return _direct_inverse(product, diagonal)
    coarse_shape = tuple(n // 2 if n > 2 else n for n in shape)

    def prolong(e: Grid) -> Grid:
        return to_fine * _interpolate(e, shape)

    def restrict(r: Grid) -> Grid:
        return apart(functools.partial(_gather, shape=coarse_shape), to_coarse * r)

    stencil = _stencil_of(lambda e: restrict(product(prolong(e))), coarse_shape, diagonal)
    coarse = _v_cycle(
        functools.partial(apart, _apply, stencil), stencil[len(stencil) // 2], 1.0, 1.0
    )
    relaxation = finite_or(_DAMPING / diagonal, 0)

    def cycle(r: Grid) -> Grid:
        u = relaxation * r
        u = u + prolong(coarse(restrict(r - product(u))))
        return u + relaxation * (r - product(u))

    return cycle


def _direct_inverse(product: Operator, diagonal: Grid) -> Operator:
    shape, entries = diagonal.shape, diagonal.ravel()
    array = FunctionMatrix(lambda u: product(u.reshape(shape)).ravel(), entries).to_array()
    # Coarse nodes inside the contact set have empty rows, and those at its edge can be dependent.
    shift = jnp.where(entries == 0, 1, epsilon(entries) ** 0.5 * entries)
    inverse = lapack.inverse(array + jnp.diag(shift))
    return lambda r: (inverse @ r.ravel()).reshape(shape)


def _interpolate(e: Grid, shape: tuple[int, ...]) -> Grid:
    """Linearly, from coarse nodes that sit on the odd fine ones, with zeros beyond the edges."""
    for axis, n in enumerate(shape):
        if n != e.shape[axis]:
            padded = jnp.pad(e, [(int(k == axis),) * 2 for k in range(e.ndim)])
            before = lax.slice_in_dim(padded, 0, -1, axis=axis)
            own = lax.slice_in_dim(padded, 1, None, axis=axis)
            pairs = jnp.stack([(before + own) / 2, own], axis=axis + 1)
            e = lax.slice_in_dim(lax.collapse(pairs, axis, axis + 2), 0, n, axis=axis)
    return e


def _gather(r: Grid, shape: tuple[int, ...]) -> Grid:
    """The transpose of `_interpolate`."""
    for axis, n in enumerate(shape):
        if n != r.shape[axis]:
            left, own = (lax.slice_in_dim(r, k, k + 2 * n - 1, 2, axis) for k in range(2))
            right = lax.slice_in_dim(r, 2, None, 2, axis)
            right = jnp.pad(right, [(0, own.shape[k] - right.shape[k]) for k in range(r.ndim)])
            r = own + (left + right) / 2
    return r


def _offsets(dimensions: int) -> list[tuple[int, ...]]:
    return list(itertools.product((-1, 0, 1), repeat=dimensions))


def _stencil_of(
    product: Operator, shape: tuple[int, ...], like: Array
) -> Float[Array, "offsets *grid"]:
    """Each node's coefficients for the nodes around it, from exciting every third node."""
    place = jnp.indices(shape, dtype=jnp.int32)
    digits = 3 ** np.arange(len(shape), dtype=np.int32)

    def colours_at(offset: Array) -> Array:
        return functools.reduce(
            operator.add, ((place[k] + offset[k]) % 3 * digits[k] for k in range(len(shape)))
        )

    offsets = jnp.array(_offsets(len(shape)), jnp.int32)
    colours = colours_at(jnp.zeros_like(offsets[0]))
    images = lax.map(
        lambda colour: product((colours == colour).astype(like.dtype)),
        jnp.arange(len(offsets), dtype=jnp.int32),
    )
    return jnp.take_along_axis(images, jax.vmap(colours_at)(offsets), axis=0, mode="clip")


def _apply(stencil: Float[Array, "offsets *grid"], u: Grid) -> Grid:
    padded = jnp.pad(u, 1)
    neighbours = (
        padded[tuple(slice(1 + k, 1 + k + n) for k, n in zip(offset, u.shape, strict=True))]
        for offset in _offsets(u.ndim)
    )
    return functools.reduce(operator.add, map(operator.mul, stencil, neighbours))
