"""Direct solves with the whole matrix."""

from collections.abc import Callable
from typing import Any

from .._backend import lapack
from .._backend.arrays import Count, Scalar, Vector, count
from .._backend.settings import integer_setting
from .._core.layout import Posed
from .._core.matrices import DenseMatrix, FullMatrix, Matrix
from .._native import kernels
from .._native.choice import natively
from ._system import Inverse, LinearSolver, Site

MAX_SIZE = 12_000


class Dense(LinearSolver):
    """LU factorisation of the whole matrix, formed by forward differentiation if need be.

    A problem with more than `max_size` unknowns is refused before anything is allocated.
    """

    max_size: int

    def __init__(self, *, max_size: int = MAX_SIZE) -> None:
        self.max_size = integer_setting("max_size", max_size)

    def _bind(self, posed: Posed) -> "Dense":
        n = posed.x.size
        if n > self.max_size:
            gigabytes = n * n * posed.x.dtype.itemsize / 1e9
            raise ValueError(
                f"A dense Jacobian for {n} unknowns takes {gigabytes:.3g} GB a copy, and the limit "
                f"is {self.max_size} unknowns. Use a matrix-free solver such as linear.GMRES(), "
                f"or linear.SparseLU(), or raise the limit with linear.Dense(max_size={n})."
            )
        return self

    def _store(self, matrix: Matrix) -> FullMatrix:
        return matrix if isinstance(matrix, FullMatrix) else DenseMatrix(matrix.to_array())

    def _prepare(self, matrix: Matrix, site: Site) -> Inverse:
        array = matrix.to_array()
        factors = _either(len(array), kernels.lu, lapack.lu, array)

        def inverse(rhs: Vector, atol: Scalar, transposed: bool = False) -> tuple[Vector, Count]:
            return _either(
                rhs.size, kernels.lu_solve, lapack.lu_solve, *factors, rhs, transposed
            ), count(1)

        return inverse


def _either(size: int, native: Callable, portable: Callable, *arguments: Any) -> Any:
    if 0 < size <= kernels.LARGEST_FACTORED:
        return natively(native, portable, *arguments)
    return portable(*arguments)
