"""The Krylov solvers of jax.scipy, with the checks that they leave out."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import lax

from .._backend.arrays import Count, Flag, Scalar, Vector, count, norm, positive_or, select
from .._backend.settings import choice_setting
from .._core.matrices import Matrix
from ._iterative import Iterative, Linear
from ._system import Inverse, Site

_CALLS = 3
_GMRES_RESTART = 20


class _Round(NamedTuple):
    u: Vector
    r: Vector
    error: Scalar
    calls: Count
    advancing: Flag


class JaxScipy(Iterative):
    """`"bicgstab"`, `"gmres"` or `"cg"` from `jax.scipy.sparse.linalg`.

    They report neither failure nor counts. So the true residual is checked, a solve that falls
    short is resumed, and each call counts as one linear step. `"cg"` needs a box problem whose
    Jacobian is symmetric and positive definite.
    """

    method: str

    def __init__(
        self, method: str = "bicgstab", *, preconditioner: Any = None, max_steps: int = 1000
    ) -> None:
        super().__init__(preconditioner=preconditioner, max_steps=max_steps)
        self.method = choice_setting("method", method, ("bicgstab", "gmres", "cg"))

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        if self.method != "cg":
            return super()._prepare(matrix, site)
        # For a symmetric F′, the matrix F′ diag(b) + diag(a) times diag(b) on the left is
        # symmetric too, once the scaling is undone. The floor keeps it definite.
        weight = jnp.maximum(site.b, jnp.finfo(site.b.dtype).eps)
        if site.form.units is not None:
            balance = site.form.units.x * site.form.units.rows
            weight = weight * balance / jnp.max(balance)
        precondition: Linear = lambda v: v  # noqa: E731
        if self.preconditioner is not None:
            precondition = self.preconditioner._build(matrix, site)
        root = jnp.sqrt(weight)

        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            def once(r: Vector, tol: Scalar) -> Vector:
                u = jax.scipy.sparse.linalg.cg(
                    lambda v: root * (matrix @ (v / root)),
                    root * r,
                    M=lambda v: root * precondition(v / root),
                    tol=tol,
                    maxiter=self._step_limit(rhs),
                )[0]
                # A row of no weight is the identity's, and the rest of u decides its entry.
                u = jnp.where(site.b < 1e-3, 0, u / root)
                return jnp.where(site.b < 1e-3, (r - matrix @ u) / site.a, u)

            if transposed:
                return JaxScipy(
                    preconditioner=self.preconditioner, max_steps=self.max_steps
                )._prepare(matrix, site)(rhs, atol, True)
            return _checked(once, matrix.__matmul__, rhs, atol)

        return inverse

    def _iterate(
        self, product: Linear, precondition: Linear, rhs: Vector, atol: Scalar
    ) -> tuple[Vector, Count]:
        options: dict[str, Any] = {"maxiter": self._step_limit(rhs)}
        if self.method == "gmres":
            cycles = -(-self._step_limit(rhs) // _GMRES_RESTART)
            options = {"maxiter": cycles, "restart": _GMRES_RESTART, "solve_method": "incremental"}
        krylov = getattr(jax.scipy.sparse.linalg, self.method)

        def once(r: Vector, tol: Scalar) -> Vector:
            return precondition(
                krylov(lambda v: product(precondition(v)), r, tol=tol, **options)[0]
            )

        return _checked(once, product, rhs, atol)


def _checked(once: Any, product: Linear, rhs: Vector, atol: Scalar) -> tuple[Vector, Count]:
    """Call `once(unit residual, relative tolerance)` until the true residual is within `atol`."""

    def goes_on(state: _Round) -> Flag:
        return (state.error > atol) & state.advancing & (state.calls < _CALLS)

    def resume(state: _Round) -> _Round:
        size = positive_or(state.error, 1)
        u = state.u + size * once(state.r / size, jnp.minimum(atol / size, 2))
        r = rhs - product(u)
        error = norm(r)
        kept = select(error < state.error, (u, r, error), (state.u, state.r, state.error))
        return _Round(*kept, state.calls + 1, error < state.error)

    first = _Round(jnp.zeros_like(rhs), rhs, norm(rhs), count(0), jnp.array(True))
    last = lax.while_loop(goes_on, resume, first)
    return last.u, last.calls
