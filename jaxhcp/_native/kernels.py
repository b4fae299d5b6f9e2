"""The custom calls, for one member each. Only the first function of `natively` may make them."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.backend import get_backend
from jaxtyping import Array, Float, Int

from .._backend.arrays import Count, Scalar, Vector
from . import library

Square = Float[Array, "n n"]
Order = Int[Array, " n"]

# Beyond this order, LAPACK's blocked factorisation is the faster.
LARGEST_FACTORED = 128


@functools.cache
def register() -> str | None:
    """Hand the kernels to JAX, or say why that cannot be done."""
    found = library.load()
    if isinstance(found, str):
        return found
    try:
        # Until the back end has started, JAX would put off a refusal until the user's next call.
        get_backend("cpu")
        for name in ("jaxhcp_affine", "jaxhcp_lu", "jaxhcp_lu_solve", "jaxhcp_least_squares"):
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(found.handle, name)))
    except (RuntimeError, AttributeError) as error:
        return f"JAX {jax.__version__} refused them ({error})"
    return None


def _call(name: str, results: list, *arrays: Array, **attributes: Any) -> Any:
    # With this method, data that members share is not copied: a kernel reads it with stride 0.
    shapes = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in results]
    return jax.ffi.ffi_call(name, shapes, vmap_method="expand_dims")(*arrays, **attributes)


class Precision(NamedTuple):
    """As in kernels/problem.h."""

    share: float
    floor: float
    ceiling: float
    rounding: float
    flatness: float


class Proposal(NamedTuple):
    inputs: Vector  # x, and then a QP's w
    input_units: Vector
    row_units: Vector
    status: Count  # SUCCESS only says that the kernel expects it
    method: Count
    steps: Count
    linear_steps: Count
    restarts: Count
    may_be_saddle: Count


def solve_affine(
    data: tuple[Square, Float[Array, "constraints n"], Vector],
    bounds: tuple[Vector, Vector],
    start: tuple[Vector, Vector],
    tol: Scalar,
    max_steps: Count,
    is_qp: bool,
    precision: Precision,
) -> Proposal:
    """`data` is P, A and q, or an LCP's M, no rows, and q. The bounds are on Ax, or an LCP's x.

    `start` is x and the constraints' w. A `tol` of NaN stands for the default rule.
    """
    results = [((sum(data[1].shape),), tol.dtype)] * 3 + [((), np.int32)] * 6
    arrays = *data, *bounds, *start, tol, max_steps
    return Proposal(
        *_call("jaxhcp_affine", results, *arrays, is_qp=is_qp, precision=np.array(precision))
    )


def lu(matrix: Square) -> tuple[Square, Order]:
    """L and a unit U in one array, and the order of the rows."""
    results = [(matrix.shape, matrix.dtype), (matrix.shape[:1], np.int32)]
    return tuple(_call("jaxhcp_lu", results, matrix))


def lu_solve(factors: Square, order: Order, rhs: Vector, transposed: bool) -> Vector:
    results = [(rhs.shape, rhs.dtype)]
    return _call("jaxhcp_lu_solve", results, factors, order, rhs, transposed=transposed)[0]


def least_squares(
    matrix: Square, rhs: Vector, transposed: bool, cutoff: float
) -> tuple[Vector, Scalar]:
    """The solution of least norm, and the size of a typical row, of which `cutoff` is a share."""
    results = [(rhs.shape, rhs.dtype), ((), rhs.dtype)]
    settings = {"transposed": transposed, "cutoff": np.float64(cutoff)}
    return tuple(_call("jaxhcp_least_squares", results, matrix, rhs, **settings))
