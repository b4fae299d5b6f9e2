"""Complementary pivoting: Lemke's path, for any bounds, on the problem's linearisation."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend import lapack
from .._backend.arrays import (
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    by_precision,
    count,
    finite_or,
    largest,
    noise,
    positive_or,
    select,
)
from .._core.form import Form, Iterate
from .._status import RUNNING, Status
from .base import Arrival, Candidate, Line, Method, Search, Stage
from .semismooth import merit_of

_PIVOTS_PER_UNKNOWN = 20


class _Basis(NamedTuple):
    """Variables are numbered x first, then w, then the path's parameter t."""

    inverse: Float[Array, "n n"]
    members: Int[Array, " n"]
    values: Float[Array, " 2n+1"]
    entering: Count
    heading: Scalar  # +1 or −1: the way in which the entering variable moves
    pivots: Count
    done: Flag


class _PathEnd(NamedTuple):
    x: Vector
    w: Vector
    pivots: Count
    arrived: Flag
    has_ended: Flag  # within the limit on pivots


def _coupled_pair(matrix: Float[Array, "n n"], among: Mask, seed: Count) -> Mask:
    """Two random unknowns that act on each other."""
    weights = jnp.where(among, noise(matrix[0], seed), 0)
    index, first = jnp.arange(among.size), jnp.argmax(weights)
    coupling = jnp.where(index == first, 0, weights * jnp.abs(matrix[first] * matrix[:, first]))
    return among & ((index == first) | (index == jnp.argmax(coupling)))


def _follow_path(stage: Stage, iterate: Iterate, is_retry: Flag | None = None) -> _PathEnd:
    """Solve H + H′(z − z₀) = t·cover from t = 1, with every x at a bound, to t = 0.

    A retry starts with two of them off their bounds, as Lemke and Howson do. In a bimatrix game,
    every other start ends on a ray at once.
    """
    form, n = stage.form, iterate.x.size
    one, zero = jnp.ones_like(iterate.x), jnp.zeros_like(iterate.x)
    lower, upper = form.box.lower + zero, form.box.upper + zero
    jacobian = form.jacobian()
    tiny = by_precision(one, double=1e-10, single=1e-6)
    # A proximal term keeps the free variables' block invertible.
    in_x = jacobian.matrix(one, -tiny * one).to_array()
    in_w = jacobian.matrix(zero, one).to_array()

    at_lower = jnp.isfinite(lower) & ~(upper - iterate.x < iterate.x - lower)
    at_bound = bounded = at_lower | jnp.isfinite(upper)
    if is_retry is not None:
        one_sided = jnp.isfinite(lower) != jnp.isfinite(upper)
        at_bound = bounded & ~(is_retry & _coupled_pair(in_x, one_sided, stage.seed + 2))
    side = jnp.where(at_lower, 1, -one)
    x = jnp.where(at_lower, lower, jnp.where(bounded, upper, iterate.x))
    first_columns = jnp.where(at_bound, in_w, in_x)
    inverse = lapack.inverse(first_columns)
    offset = form.mismatch(iterate) + in_x @ (x - iterate.x) - in_w @ iterate.w
    goal = -inverse @ offset
    size = positive_or(largest(goal), 1)
    # Random covers differ from try to try, and the slight shift breaks ties between pivots.
    cover = jnp.where(bounded, side * size * (1 + noise(one, stage.seed)), 0)
    basic = goal + cover + jnp.where(bounded, side * size * tiny * noise(one, stage.seed + 1), 0)
    columns = jnp.concatenate([in_x, in_w, -(first_columns @ cover)[:, None]], axis=1).T
    values = jnp.concatenate(
        [jnp.where(at_bound, x, x + basic), jnp.where(at_bound, basic, 0), one[:1]]
    )
    index = jnp.arange(n, dtype=jnp.int32)

    def pivot(basis: _Basis) -> _Basis:
        inverse, members, values, entering, heading = basis[:5]
        x = values[:n]
        lowest = jnp.concatenate([lower, jnp.where(x >= upper, -jnp.inf, zero), zero[:1]])
        highest = jnp.concatenate([upper, jnp.where(x <= lower, jnp.inf, zero), jnp.inf + one[:1]])
        column = inverse @ columns[entering]
        rates = jnp.zeros_like(values).at[members].set(-heading * column).at[entering].set(heading)
        limit = jnp.where(rates > 0, highest, lowest)
        moves = jnp.abs(rates) > tiny * jnp.maximum(1, 1e-2 * largest(column))
        room = jnp.where(moves, jnp.maximum((limit - values) / rates, 0), jnp.inf)
        blocking = count(jnp.argmin(room))
        length = room[blocking]
        values = (values + finite_or(length, 0) * rates).at[blocking].set(limit[blocking])

        # An entering x that crosses to its other bound leaves the basis as it was.
        leaves = members == blocking
        row = jnp.argmax(leaves)
        factors = jnp.where(leaves.any(), (column - leaves.astype(column.dtype)) / column[row], 0)
        # The blocking variable's partner enters, away from the bound that the pair sits at.
        partner, pair = (blocking + n) % (2 * n), blocking % n
        return _Basis(
            inverse - factors[:, None] * inverse[row][None, :],
            jnp.where(leaves, entering, members),
            values,
            partner,
            jnp.where(values[pair] <= lower[pair], 1, -one[0]),
            basis.pivots + 1,
            (blocking == 2 * n) | ~jnp.isfinite(length),
        )

    def goes_on(basis: _Basis) -> Flag:
        return stage.active & ~basis.done & (basis.pivots < _PIVOTS_PER_UNKNOWN * n + 50)

    members = jnp.where(at_bound, index + n, index)
    first = _Basis(inverse, members, values, count(2 * n), -one[0], count(0), jnp.array(False))
    last = lax.while_loop(goes_on, pivot, first)
    x, w, arrived = last.values[:n], last.values[n : 2 * n], last.values[-1] == 0
    x, w = finite_or(x, iterate.x), finite_or(w, iterate.w)
    return _PathEnd(x, w, last.pivots, arrived, last.done)


class Pivoting(Method):
    """One step solves an affine problem, up to the path's small perturbations.

    On a nonlinear problem the steps are Josephy's Newton method.
    """

    name: ClassVar[str] = "Pivoting"
    patience: ClassVar[int] = 4

    def init(self, form: Form, like: Vector) -> Scalar:
        """The merit that a step may no more than double."""
        return jnp.full((), jnp.inf, like.dtype)

    def searches(self, form: Form) -> bool:
        return not form.is_affine

    def propose(self, stage: Stage, state: Scalar, arrival: Arrival) -> tuple[Scalar, Line]:
        form, k = stage.form, arrival.k
        x, w, _ = current = form.settle(arrival.iterate)
        if not form.is_affine:
            end, failure = _follow_path(stage, current), int(Status.SEARCH_FAILED)
            status = jnp.where(end.arrived, RUNNING, failure)
            search = Search(smallest=1e-4, failure=failure, status=status, linear_steps=end.pivots)
            merit = jnp.where(arrival.is_first, jnp.inf, merit_of(stage, current))
            return merit, Line(x, w, end.x - x, end.w - w, search)
        end = _follow_path(stage._replace(seed=stage.seed + k - 1), current, is_retry=k > 1)
        reached = form.evaluate(*form.project(end.x, end.w))
        # A path that strays far out can lose its digits, and arrive at no solution.
        is_near = largest(form.box.natural(*form.settle(reached)[:2])) < 1e-3
        may_retry = end.has_ended & ~(end.arrived & is_near)
        status = jnp.where(may_retry, RUNNING, int(Status.STALLED))
        search = Search(failure=int(Status.STALLED), status=status, linear_steps=end.pivots)
        # Even the first ray leaves a new start for the next method, and often a certificate.
        x, w, _ = select(end.arrived | (k == 1), reached, arrival.iterate)
        return state, Line(x, w, None, None, search)

    def assess(self, stage: Stage, state: Scalar, candidate: Candidate) -> tuple[Scalar, Flag]:
        merit = merit_of(stage, stage.form.settle(candidate.iterate))
        return merit, (merit < 2 * state) & (candidate.alpha > 0)
