"""Looking for a direction of negative curvature, by conjugate gradients from a random start.

While every curvature that they meet is positive, the residual keeps all that it has of each
eigenvector of negative curvature. So a residual that vanishes shows that there is none.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from .._backend import lapack
from .._backend.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    all_finite,
    by_precision,
    count,
    dot,
    largest,
    norm,
    positive_or,
    probe,
)
from .._core.matrices import DenseMatrix, Matrix
from ..linear._system import PairSystem
from .base import Stage
from .lagrangian import Lagrangian

_MOST_PRODUCTS = 200
_MOST_FACES = 8
# A proximal weight that dwarfs the Hessian turns a Newton system into a projection.
_DWARFING = 1e4


def flatness(like: Vector) -> float:
    """Curvature counts as negative beyond this share of the Hessian's entries."""
    return by_precision(like, double=1e-6, single=1e-4)


class _Gradients(NamedTuple):
    residual: Vector
    direction: Vector
    size: Scalar
    products: Count
    is_negative: Flag
    goes_on: Flag


def _negative_direction(
    hessian: Callable[[Vector], Vector],
    project: Callable[[Vector], Vector],
    sizes: Vector,
    start: Vector,
    active: Flag,
) -> tuple[Vector, Flag]:
    """`project` takes a gradient to the nearest tangent, in the metric of the rows' `sizes`."""
    enough = by_precision(start, double=1e-10, single=1e-6) * dot(start, sizes * start)

    def step(last: _Gradients) -> _Gradients:
        tangent = project(last.residual)
        size = dot(tangent, sizes * tangent)
        direction = tangent + size / last.size * last.direction
        image = hessian(direction) + flatness(start) * sizes * direction
        curvature, is_left = dot(direction, image), size > enough
        # What the projection removed stays out, or its rounding error would swamp the rest.
        residual = sizes * tangent - size / curvature * image
        goes_on = is_left & (curvature > 0) & (last.products < min(2 * start.size, _MOST_PRODUCTS))
        return _Gradients(
            residual, direction, size, last.products + 1, is_left & (curvature < 0), goes_on
        )

    first = _Gradients(
        sizes * start, 0 * start, jnp.ones_like(enough), count(0), jnp.array(False), active
    )
    last = lax.while_loop(lambda state: state.goes_on, step, first)
    return last.direction, last.is_negative


def is_indefinite(matrix: Matrix, like: Vector) -> Flag:
    """Whether a symmetric matrix has negative curvature."""
    if not like.size:
        return jnp.array(False)
    sizes = positive_or(matrix.row_sizes(), 1)
    if isinstance(matrix, DenseMatrix):
        shifted = matrix.plus_diagonal(flatness(like) * sizes).to_array()
        return ~all_finite(lapack.cholesky(shifted))
    start = probe(like, 0) * lax.rsqrt(sizes)
    return _negative_direction(
        matrix.__matmul__, lambda v: v / sizes, sizes, start, jnp.array(True)
    )[1]


class _Face(NamedTuple):
    player: Count
    tries: Count
    pinned: Mask  # the weakly active pairs that earlier directions broke
    move: Vector
    is_found: Flag


def way_down(stage: Stage, x: Vector, w: Vector) -> Vector:
    """A move of one player from a first-order point, along which their cost curves downwards.

    It is tangent to the constraints and bounds that have multipliers, and leaves any others that
    are active on their feasible side. Its largest entry is 1, or 0 if none was found.
    """
    form = stage.form
    lagrangian, box, one = Lagrangian(form, x), form.box, jnp.ones_like(x)
    is_constraint, is_dual = lagrangian.is_constraint, lagrangian.x_is_multiplier
    small = flatness(x)
    at_lower, at_upper = x - box.lower <= small, box.upper - x <= small
    is_held = box.is_held(x, w)
    is_pushed = (is_held & (jnp.abs(w) > small)) | (box.upper - box.lower <= small)
    is_firm = jnp.where(is_dual, ~is_held & ~at_lower, is_pushed)
    # The side to which each weakly active unknown, or constraint's value, is free to move.
    inward = jnp.where(is_dual, w <= small, at_lower.astype(x.dtype) - at_upper) * ~is_firm
    owners = jnp.zeros(x.shape, jnp.int32) if form.owners is None else form.owners.reshape(x.shape)
    free = jnp.where(is_constraint | is_firm, 0, one)
    sizes = form.function_jacobian().matrix(free, 0 * one).row_sizes()
    sizes = jnp.where(is_constraint, 1, jnp.maximum(sizes, 1e-3))

    def search(face: _Face) -> _Face:
        holds = is_firm | face.pinned
        moves = ~is_constraint & ~holds & (owners == face.player)
        project = _projection(stage, lagrangian, (x, w), moves, holds, sizes)
        random = probe(x, face.player) * lax.rsqrt(sizes)
        start = jnp.where(
            face.tries > 0, face.move, jnp.where(inward == 0, random, inward * jnp.abs(random))
        )

        def hessian(move: Vector) -> Vector:
            return jnp.where(moves, lagrangian.worth * lagrangian.change(move), 0)

        move, is_negative = _negative_direction(
            hessian, project, lagrangian.worth * sizes, jnp.where(moves, start, 0), stage.active
        )
        move = move / positive_or(largest(move), 1)
        entering = inward * move
        if form.constraints is not None:
            entering = jnp.where(is_constraint, inward * lagrangian.change(move), entering)
        sign = jnp.where(jnp.sum(entering) < 0, -1, 1).astype(x.dtype)
        breaks = (sign * entering < -small) & ~holds
        again = is_negative & breaks.any() & (face.tries < _MOST_FACES)
        return _Face(
            face.player + count(~again),
            jnp.where(again, face.tries + 1, 0),
            again & (face.pinned | breaks),
            sign * move,
            is_negative & ~breaks.any(),
        )

    first = _Face(count(0), count(0), jnp.zeros(x.shape, bool), 0 * one, jnp.array(False))
    last = lax.while_loop(
        lambda face: stage.active & ~face.is_found & (face.player <= owners.max()), search, first
    )
    return jnp.where(last.is_found, last.move, 0)


def _projection(
    stage: Stage,
    lagrangian: Lagrangian,
    point: tuple[Vector, Vector],
    moves: Mask,
    holds: Mask,
    sizes: Vector,
) -> Callable[[Vector], Vector]:
    form = stage.form
    if form.constraints is None:
        return lambda gradient: jnp.where(moves, gradient / (lagrangian.worth * sizes), 0)
    x_moves = jnp.where(lagrangian.is_constraint, holds == lagrangian.x_is_multiplier, moves)
    b = x_moves.astype(sizes.dtype)
    # Active constraints can be redundant, and many have no slope in one player's unknowns.
    softening = by_precision(sizes, double=1e-12, single=1e-6) / _DWARFING
    proximal = jnp.where(lagrangian.is_constraint, softening, _DWARFING * sizes)
    solve = PairSystem(form, point, 1 - b, b, proximal, balanced=True).factor(
        stage.linear, stage.active
    )

    def project(gradient: Vector) -> Vector:
        rows = -_DWARFING * gradient / lagrangian.worth
        accuracy = by_precision(rows, double=1e-11, single=1e-6) * norm(rows)
        return jnp.where(moves, solve(rows, 0 * rows, accuracy).dx, 0)

    return project
