"""The matrix-free default: conjugate gradients where they apply, and BiCGStab otherwise."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from .._backend.arrays import (
    Count,
    Flag,
    Scalar,
    Vector,
    computed_once,
    count,
    dot,
    explicit_closure,
    finite_or,
    norm,
    probe,
    when,
)
from .._core.form import Form, Jacobian
from .._core.matrices import FunctionMatrix, Matrix
from ._bicgstab import BiCGStab
from ._gmres import GMRES
from ._iterative import Iterative
from ._system import Inverse, LinearSolver, Site

_MOST_CG_STEPS = 20_000


class Adaptive(BiCGStab):
    """A system that defeats both goes to `rescue`, if there is one."""

    is_symmetric: Flag | None
    rescue: LinearSolver | None

    def __init__(self, rescue: LinearSolver | None = None) -> None:
        super().__init__()
        self.is_symmetric, self.rescue = None, rescue

    def _for_fallbacks(self) -> "Adaptive":
        # BiCGStab breaks down where the Jacobian is mostly skew, as in a game or a KKT system.
        return Adaptive(self.rescue or GMRES(restart=20))

    def _suited_to(self, form: Form, x: Vector, w: Vector) -> "Adaptive":
        if not form.is_explicit or form.swapped is not None:
            return self
        product = form.function_jacobian(x, w).product
        # For a symmetric J, vᵀJ(Jv) = ‖Jv‖², and otherwise it falls short by the skew part.
        v = probe(x, 0)
        image = computed_once(product(v, v))
        size = dot(image, image)
        returned = jnp.sum(computed_once(v * product(image, image)))
        is_symmetric = jnp.abs(returned - size) < 1e-4 * size
        return eqx.tree_at(
            lambda s: s.is_symmetric, self, is_symmetric, is_leaf=lambda v: v is None
        )

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        is_symmetric = self.is_symmetric
        if is_symmetric is None:
            return self._general(matrix, site)
        factored = _Factored.at(site)
        # In this form the fallback needs no vectors written out for it alone.
        general = self._general(FunctionMatrix(factored.product, site.x), site)

        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            if transposed:
                return general(rhs, atol, True)
            u, steps, converged = _conjugate_gradients(
                factored, rhs, jnp.where(is_symmetric, atol, jnp.inf), site.needs_dw
            )
            converged = converged & is_symmetric
            bound = jnp.where(converged, jnp.inf, atol)
            u, more = when(~converged, lambda _: general(rhs, bound), (u, count(0)))
            return u, steps + more

        return inverse

    def _general(self, matrix: Matrix, site: Site) -> Inverse:
        inverse = super()._prepare(matrix, site)
        return inverse if self.rescue is None else _rescued(inverse, self.rescue, matrix, site)


def _rescued(iterative: Inverse, rescue: LinearSolver, matrix: Matrix, site: Site) -> Inverse:
    def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
        operator = matrix.transpose() if transposed else matrix
        u, steps = iterative(rhs, atol, transposed)
        failed = ~(norm(operator @ u - rhs) <= 2 * atol) & (atol < jnp.inf)

        def solve_again(_: tuple[Vector, Count]) -> tuple[Vector, Count]:
            # A factorisation needs a flat vector, but a flattened grid may lose its sharding.
            shape = u.shape if isinstance(rescue, Iterative) else (u.size,)
            reshaped = FunctionMatrix(
                lambda v: (operator @ v.reshape(u.shape)).reshape(shape), u.reshape(shape)
            )
            again, more = rescue._prepare(reshaped, site)(rhs.reshape(shape), atol)
            return again.reshape(u.shape), steps + more

        # Member by member, or else a large batch would reserve room for a matrix each.
        closure = explicit_closure(lambda: when(failed, solve_again, (u, steps)))
        arrays, rest = eqx.partition(closure, eqx.is_array)
        one_by_one = jax.custom_batching.sequential_vmap(lambda arrays: eqx.combine(arrays, rest)())
        return when(failed, lambda _: one_by_one(arrays), (u, steps))

    return inverse


class _Factored(NamedTuple):
    """An explicit form's matrix F′ diag(b) + diag(a), in terms of √b."""

    jacobian: Jacobian
    root: Vector
    diagonal: Vector

    @staticmethod
    def at(site: Site) -> "_Factored":
        return _Factored(
            site.form.function_jacobian(site.x, site.w),
            jnp.sqrt(jnp.maximum(site.b, 0)),
            site.a + site.proximal * site.b,
        )

    def slope(self, v: Vector) -> Vector:
        return self.jacobian.product(self.root * v, v)

    def product(self, u: Vector) -> Vector:
        return self.slope(self.root * u) + self.diagonal * u


class _State(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    rho: Scalar
    beta: Scalar
    k: Count
    is_definite: Flag


def _conjugate_gradients(
    matrix: _Factored, rhs: Vector, atol: Scalar, needs_dw: bool
) -> tuple[Vector, Count, Flag]:
    """Solve for u by way of the unknown √b∘u, for which the system is symmetric."""
    slope, root, diagonal = matrix.slope, matrix.root, matrix.diagonal
    limit = min(_MOST_CG_STEPS, 4 * rhs.size + 20)

    def goes_on(state: _State) -> Flag:
        return (state.rho > atol**2) & state.is_definite & (state.k < limit)

    def step(state: _State) -> _State:
        p = state.r + state.beta * state.p
        v = root * slope(p) + diagonal * p
        alpha = finite_or(state.rho / dot(p, v), 0)
        r = state.r - alpha * v
        rho = dot(r, r)
        return _State(state.u + alpha * p, r, p, rho, rho / state.rho, state.k + 1, alpha > 0)

    zero, r = jnp.zeros_like(rhs), root * rhs
    rho = dot(r, r)
    first = _State(zero, r, zero, rho, jnp.zeros_like(rho), count(0), jnp.array(True))
    last = lax.while_loop(goes_on, step, first)
    if needs_dw:
        # Where b is small, √b∘u says little about u, and the row itself gives it.
        is_faint = root < 0.1
        u = jnp.where(is_faint, rhs - slope(last.u), last.u) / jnp.where(is_faint, diagonal, root)
    else:
        u = last.u / jnp.where(root > 0, root, 1)
    return u, last.k, last.rho <= atol**2
