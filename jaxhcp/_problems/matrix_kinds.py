"""Problems given by matrices: LCP, HLCP and QP."""

import math
from typing import Any

import jax.numpy as jnp

from .._backend.arrays import Vector
from .._core.box import Bound, Box
from .._core.form import Affine, Form, Quadratic
from .._core.layout import Layout, Posed
from .._core.matrices import alike
from .._core.saddle import saddle
from .._solution import Point
from . import data
from .base import Problem


def _check_early(q: Any, square: dict[str, Any]) -> None:
    """Raise at construction where the data is plainly not a stack of problems."""
    q_shape = data.shape_of(q) or ()
    for name, matrix in square.items():
        shape = data.shape_of(matrix)
        if shape is not None and len(shape) <= 2 and len(q_shape) == 1:
            data.require_shape(name, shape, q_shape[0], q_shape[0])


def _flat_q(q: Any, *matrices: Any) -> Vector:
    stored = [matrix for matrix in matrices if not callable(matrix)]
    q = data.cast(q, data.own_dtype(q, stored) or data.default_dtype())
    if q.ndim != 1:
        raise ValueError(
            f"q must be a vector, but has shape {q.shape}. Flatten a row or column with "
            "q.ravel(), and use solve_batch for stacked problems."
        )
    return q


def _flat_start(start: Point | None, part: str, like: Vector) -> Vector | None:
    given = None if start is None else getattr(start, part)
    if given is None:
        return None
    given = data.cast(given, like.dtype)
    if Layout.of(given).shapes == ((),):
        return jnp.full_like(like, given)
    return Layout.of(like).conform(given, f"start has for {part}", "to match the problem")


def _pose_pairs(form: Form, start: Point | None, like: Vector) -> Posed:
    x, layout = _flat_start(start, "x", like), Layout.of(like)
    x = form.box.clip(jnp.zeros_like(like)) if x is None else x
    w = _flat_start(start, "w", like)
    return Posed(form, x, w, layout, layout, lambda x, w: Point(x, None, w))


class LCP(Problem):
    """lower ≤ x ≤ upper ⊥ Mx + q. In the solution, w = Mx + q."""

    M: Any
    q: Any
    lower: Any
    upper: Any

    def __init__(self, M: Any, q: Any, lower: Any = 0, upper: Any = math.inf) -> None:
        dtype = data.shared_dtype(M, q)
        self.M, self.q = data.as_matrix("M", M, dtype), data.as_array("q", q, dtype)
        self.lower = data.as_bound("lower", lower, -math.inf)
        self.upper = data.as_bound("upper", upper, math.inf)
        _check_early(self.q, {"M": self.M})

    def _pose(self, start: Point | None) -> Posed:
        q = _flat_q(self.q, self.M)
        M, _ = data.flat_matrix("M", self.M, q.size, q.size, q.dtype)
        box = data.flat_box(self.lower, self.upper, Layout.of(q), q.dtype)
        return _pose_pairs(Form(Affine((M,), q), box, is_explicit=True), start, q)


class HLCP(Problem):
    """Ax − Bw + q = 0 and 0 ≤ x ⊥ w ≥ 0."""

    A: Any
    B: Any
    q: Any

    def __init__(self, A: Any, B: Any, q: Any) -> None:
        dtype = data.shared_dtype(A, B, q)
        self.A, self.B = data.as_matrix("A", A, dtype), data.as_matrix("B", B, dtype)
        self.q = data.as_array("q", q, dtype)
        _check_early(self.q, {"A": self.A, "B": self.B})

    def _pose(self, start: Point | None) -> Posed:
        q = _flat_q(self.q, self.A, self.B)
        A, _ = data.flat_matrix("A", self.A, q.size, q.size, q.dtype)
        B, _ = data.flat_matrix("B", self.B, q.size, q.size, q.dtype)
        function = Affine(tuple(alike([A, B.scale(-jnp.ones((), q.dtype))])), q)
        return _pose_pairs(Form(function, Box(0.0, math.inf), is_explicit=False), start, q)


class QP(Problem):
    """Minimise ½xᵀPx + qᵀx subject to lower ≤ Ax ≤ upper.

    In the solution Px + q + Aᵀy = 0, so y is positive at an upper bound and negative at a lower.
    """

    P: Any
    q: Any
    A: Any
    lower: Any
    upper: Any

    def __init__(self, P: Any, q: Any, A: Any = None, lower: Any = None, upper: Any = None) -> None:
        if A is None and (lower is not None or upper is not None):
            raise ValueError(
                "lower and upper bound Ax, but A is None. To bound x, pass the identity as A."
            )
        dtype = data.shared_dtype(P, q, A)
        self.P, self.q = data.as_matrix("P", P, dtype), data.as_array("q", q, dtype)
        self.A = None if A is None else data.as_matrix("A", A, dtype)
        self.lower = data.as_bound("lower", lower, -math.inf)
        self.upper = data.as_bound("upper", upper, math.inf)
        _check_early(self.q, {"P": self.P})

    def _pose(self, start: Point | None) -> Posed:
        q = _flat_q(self.q, self.P, self.A)
        n, dtype = q.size, q.dtype
        P, _ = data.flat_matrix("P", self.P, n, n, dtype)
        no_rows = jnp.zeros((0, n), dtype)
        A, m = data.flat_matrix("A", no_rows if self.A is None else self.A, None, n, dtype)
        per_row = jnp.zeros(m, dtype)
        rows = data.flat_box(self.lower, self.upper, Layout.of(per_row), dtype)

        def after_free(bound: Bound, free: float) -> Vector:
            return jnp.concatenate([jnp.full_like(q, free), per_row + bound])

        # The pairs are (x, 0) and (Ax, −y), and a constraint's row defines the first member.
        is_constraint, P = jnp.arange(n + m) >= n, P.symmetric_part()
        form = Form(
            Affine((saddle(P, A, n, m),), jnp.concatenate([q, per_row])),
            Box(after_free(rows.lower, -math.inf), after_free(rows.upper, math.inf)),
            is_explicit=True,
            swapped=is_constraint,
            constraints=is_constraint,
            objective=Quadratic(P, q),
        )
        x, y = _flat_start(start, "x", q), _flat_start(start, "y", per_row)
        x = jnp.zeros_like(q) if x is None else x
        layout = Layout.of((q, per_row))
        return Posed(
            form,
            jnp.concatenate([x, rows.clip(A @ x)]),
            None if y is None else jnp.concatenate([jnp.zeros_like(q), -y]),
            layout,
            layout,
            lambda x, w: Point(x[:n], 0 - w[n:], None),
        )
