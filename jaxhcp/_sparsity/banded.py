"""LU factorisation of a band with partial pivoting, inside the program.

A window slides down the band. Each trip takes in a block of rows, factorises the window as a dense
matrix, and passes on the rows that gave no pivot. The first window starts with rows of the
identity, so that all trips are alike and one loop serves any size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.arrays import Vector
from .band import Band, band_of

__all__ = ["Band", "Factors", "band_of", "factor", "solve"]


class Factors(NamedTuple):
    """Each window's L and U in one array, and the order of its rows."""

    windows: Float[Array, "trips height width"]
    orders: Int[Array, "trips height"]


def factor(band: Band, values: Float[Array, " entries"]) -> Factors:
    """Factorise the matrix with these values at the places that `band_of` was given."""
    return _by_platform(_factor, _factor_in_squares, band, values)


def solve(band: Band, factors: Factors, rhs: Vector, transposed: bool = False) -> Vector:
    """The solution, which is not finite if the matrix is singular."""
    sweeps = jax.jit(_solve_transposed if transposed else _solve, inline=True)
    return _by_platform(sweeps, sweeps, band, factors, rhs)


def _factor_in_squares(band: Band, values: Array) -> Factors:
    """A GPU factorises a batch in one call only if its matrices are square."""
    return _factor_padded(band, values, band.above)


def _factor(band: Band, values: Array) -> Factors:
    return _factor_padded(band, values, 0)


def _factor_padded(band: Band, values: Array, zero_rows: int) -> Factors:
    (height, width), block = band.window, band.block
    entries = jnp.zeros(band.trips * block * width, values.dtype).at[band.slots].add(values)
    entries = entries.at[band.plus].set(1).at[band.minus].set(-1)

    def trip(left: Array, rows: Array) -> tuple[Array, Any]:
        window = jnp.vstack([jnp.pad(left, ((0, 0), (0, block))), rows])
        window, swaps, _ = lax.linalg.lu(jnp.pad(window, ((0, zero_rows), (0, 0))))
        return jnp.triu(window[block:height, block:]), (window[:height], swaps[:height])

    first = jnp.zeros_like(values, shape=(band.below, width - block))
    first += jnp.eye(band.below, width - block, dtype=first.dtype)
    _, (windows, swaps) = lax.scan(trip, first, entries.reshape(band.trips, block, width))
    return Factors(windows, _orders(swaps))


def _orders(swaps: Array) -> Array:
    index = jnp.arange(swaps.shape[1], dtype=swaps.dtype)

    def undo(orders: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        first, second = swap
        return jnp.where(orders == first, second, jnp.where(orders == second, first, orders)), None

    return lax.scan(undo, jnp.zeros_like(swaps.T) + index[:, None], (index, swaps.T), reverse=True)[
        0
    ].T


def _divide(matrix: Array, rhs: Vector, lower: bool, transposed: bool) -> Vector:
    options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
    return lax.linalg.triangular_solve(
        matrix[: rhs.size, : rhs.size], rhs, left_side=True, **options
    )


def _spread(band: Band, places: Any, rhs: Vector) -> Array:
    spread = jnp.zeros(band.trips * band.block, rhs.dtype).at[places].set(rhs, unique_indices=True)
    return spread.reshape(band.trips, band.block)


def _sweep(trip: Callable, size: int, stacks: tuple, reverse: bool = False) -> Array:
    # Under `shard_map` the carry varies over the devices if the factors or the right side do.
    first = jnp.zeros_like(stacks[0], shape=size) + jnp.zeros_like(stacks[-1], shape=size)
    return lax.scan(trip, first, stacks, reverse=reverse)[1]


def _solve(band: Band, factors: Factors, rhs: Vector) -> Vector:
    block, reach = band.block, band.below + band.above

    def down(left: Vector, stacks: tuple) -> tuple[Vector, Vector]:
        window, order, r = stacks
        y = _divide(window, jnp.append(left, r)[order], True, False)
        return y[block:], y[:block]

    def up(later: Vector, stacks: tuple) -> tuple[Vector, Vector]:
        window, y = stacks
        u = _divide(window, y - (window[:block, block:] * later).sum(1), False, False)
        return jnp.append(u, later)[:reach], u

    y = _sweep(down, band.below, (*factors, _spread(band, band.row_places, rhs)))
    return _sweep(up, reach, (factors.windows, y), True).ravel()[band.column_places + band.below]


def _solve_transposed(band: Band, factors: Factors, rhs: Vector) -> Vector:
    block, reach = band.block, band.below + band.above

    def down(owed: Vector, stacks: tuple) -> tuple[Vector, Vector]:
        window, r = stacks
        owed = jnp.pad(owed, (0, block))
        y = _divide(window, r - owed[:block], False, True)
        return owed[block:] + (window[:block, block:] * y[:, None]).sum(0), y

    def up(left: Vector, stacks: tuple) -> tuple[Vector, Vector]:
        window, order, y = stacks
        u = _divide(window, jnp.append(y, left), True, True)
        u = u.at[order].set(u, unique_indices=True)
        return u[: band.below], u[band.below :]

    y = _sweep(down, reach, (factors.windows, _spread(band, band.column_places + band.below, rhs)))
    return _sweep(up, band.below, (*factors, y), True).ravel()[band.row_places]


def _by_platform(on_cpu: Callable, elsewhere: Callable, *arguments: Any) -> Any:
    """Under `vmap`, a CPU takes one member at a time: LAPACK on a batch can deadlock there."""
    in_turn = jax.custom_batching.sequential_vmap(on_cpu)
    return lax.platform_dependent(*arguments, cpu=in_turn, default=elsewhere)
