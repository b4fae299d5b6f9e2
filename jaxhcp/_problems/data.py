"""Reading what users pass as data: arrays, lists, matrices, bounds and functions.

Host arrays stay on the host until the compiled solve takes them, which keeps a call cheap.
"""

import contextlib
import inspect
import math
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import PyTree

from .._backend.arrays import Vector, is_traced, traced_once
from .._core.box import Bound, Box
from .._core.layout import Layout
from .._core.matrices import DenseMatrix, FunctionMatrix, Matrix, SparseMatrix

# Modelling systems and their file formats write infinity as 1e20.
_INFINITE_BOUND = 1e20


@jax.tree_util.register_static
class Constant(float):
    """A default or infinite bound. It is no leaf, so `vmap` shares it and `jit` folds it."""


class Function(eqx.Module):
    """A plain function, as no leaf, so that a problem can be an argument of `jax.jit`."""

    function: Callable = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def as_function(name: str, function: Any, signature: str) -> Callable:
    if not callable(function):
        kind = type(function).__name__
        raise TypeError(f"{name} must be a function {name}{signature}, but got {kind}.")
    _require_arity(name, function, signature)
    is_leaf = jax.tree_util.all_leaves([function])
    return Function(function) if is_leaf else function


def _require_arity(name: str, function: Callable, signature: str) -> None:
    code, wanted = getattr(function, "__code__", None), signature.count(",") + 1
    if not inspect.isfunction(function) or code is None or code.co_flags & inspect.CO_VARARGS:
        return
    if not code.co_argcount - len(function.__defaults__ or ()) <= wanted <= code.co_argcount:
        raise TypeError(
            f"{name} must take {wanted} argument{'s' * (wanted > 1)}, as in {name}{signature}, "
            f"but takes {code.co_argcount}."
        )


@contextlib.contextmanager
def explaining_mistakes(lacks_args: bool = False) -> Iterator[None]:
    """Add the remedy to what a user's function raises when it is first traced."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            "jaxhcp traces the problem's functions, so they must be pure JAX: use jax.numpy in "
            "place of NumPy, SciPy and math, and jnp.where in place of an `if` on the unknowns."
        )
        raise
    except (TypeError, AttributeError) as error:
        if lacks_args and "None" in str(error):
            error.add_note("The problem has no args, so its functions got None. Pass args=...")
        raise


def _is_numeric_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Number) or _is_numeric_list(item) for item in value
    )


def as_array(name: str, value: Any, dtype: Any = float) -> Any:
    """A real array. Lists and Python numbers, which have no dtype of their own, get `dtype`."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, jax.Array):
        _require_real(name, value, value)
        # Otherwise jnp.full(n, 2.0) would compile again after jnp.ones(n).
        return jnp.asarray(value, value.dtype) if value.weak_type else value
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        return as_array(name, jnp.asarray(value))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ: {error}") from None
    _require_real(name, array, value)
    # Without float64, JAX would wrap large integers to 32 bits.
    keeps_dtype = hasattr(value, "dtype") and array.dtype.kind not in "biu"
    return array if keeps_dtype else array.astype(dtype)


def shared_dtype(*values: Any) -> Any:
    """The dtype for lists among these values: that of the arrays beside them."""
    dtypes = [value.dtype for value in values if hasattr(value, "dtype")]
    return np.float32 if np.float32 in dtypes and np.float64 not in dtypes else float


def _require_real(name: str, array: Any, given: Any) -> None:
    if array.dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, but complementarity needs real numbers. Pass its real part, or "
            "split each complex unknown in two."
        )
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but got {type(given).__name__}.")


def as_arrays(name: str, tree: PyTree, dtype: Any = float) -> PyTree:
    """An array, a list of numbers, or a pytree of those."""
    return jax.tree.map(lambda leaf: as_array(name, leaf, dtype), tree, is_leaf=_is_numeric_list)


def as_args(args: PyTree) -> PyTree:
    """Make Python floats arrays, so that new values do not compile again. Modules keep theirs."""

    def read(leaf: Any) -> Any:
        if scipy.sparse.issparse(leaf):
            from jax.experimental.sparse import BCOO  # slow to import, and seldom needed

            return BCOO.from_scipy_sparse(leaf)
        if not (eqx.is_array(leaf) or isinstance(leaf, Hashable)):
            raise TypeError(
                f"args holds a {type(leaf).__name__}, which JAX can neither trace nor hash. Pass "
                "arrays, in tuples, dictionaries or an Equinox module."
            )
        return jnp.asarray(leaf) if type(leaf) is float else leaf

    return jax.tree.map(read, args, is_leaf=lambda node: isinstance(node, eqx.Module))


def as_bound(name: str, bound: PyTree, absent: float) -> PyTree:
    def read(part: Any) -> Any:
        if part is None:
            return Constant(absent)
        is_known = (type(part) is float and math.isinf(part)) or (type(part) is int and part == 0)
        return Constant(part) if is_known else as_array(name, part)

    return jax.tree.map(read, bound, is_leaf=lambda node: node is None or _is_numeric_list(node))


def as_matrix(name: str, matrix: Any, dtype: Any) -> Any:
    """An array, a `SparseMatrix` or a function."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if scipy.sparse.issparse(matrix):
        coordinates = matrix.tocoo()
        if coordinates.ndim != 2:
            raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
        rows, columns = (index.astype(np.int32) for index in coordinates.coords)
        return SparseMatrix(rows, columns, as_array(name, coordinates.data, dtype), matrix.shape)
    if type(matrix).__module__.startswith("jax.experimental.sparse"):
        return _from_jax_sparse(name, matrix)
    if callable(matrix):
        return as_function(name, matrix, "(v)")
    return as_array(name, matrix, dtype)


def _from_jax_sparse(name: str, matrix: Any) -> Any:
    if hasattr(matrix, "to_bcoo"):
        matrix = matrix.to_bcoo()
    if getattr(matrix, "n_sparse", None) != 2 or matrix.n_dense:
        return as_array(name, matrix.todense())
    *batch, height, width = matrix.shape
    indices = jnp.broadcast_to(matrix.indices, (*batch, *matrix.indices.shape[-2:]))
    rows, columns = indices[..., 0].astype(jnp.int32), indices[..., 1].astype(jnp.int32)
    # BCOO pads with entries beyond its shape.
    inside = (rows < height) & (columns < width)
    rows, columns, values = (
        jnp.where(inside, part, 0) for part in (rows, columns, as_array(name, matrix.data))
    )
    return SparseMatrix(rows, columns, values, (height, width))


def shape_of(value: Any) -> tuple[int, ...] | None:
    """None for a function, whose shape shows only when it is called."""
    return None if callable(value) else tuple(getattr(value, "shape", ()))


def own_dtype(*trees: PyTree) -> Any:
    """The dtype that the floating-point arrays among these call for, or None if there are none."""
    dtypes = [
        leaf.dtype
        for leaf in jax.tree.leaves(trees)
        if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
    ]
    return supported(max(dtypes, key=lambda dtype: dtype.itemsize)) if dtypes else None


def default_dtype() -> Any:
    return jax.dtypes.canonicalize_dtype(float)


def supported(dtype: Any) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype.kind == "c":
        raise TypeError("The problem is complex, but complementarity needs real numbers.")
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"Solves run in float32 or float64, not {dtype}. Cast the inputs first.")
    return dtype


def cast(tree: PyTree, dtype: Any) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(dtype), tree)


def flat_box(lower: PyTree, upper: PyTree, unknowns: Layout, dtype: Any) -> Box:
    return Box(
        _flat_bound("lower", lower, unknowns, dtype), _flat_bound("upper", upper, unknowns, dtype)
    )


def _flat_bound(name: str, bound: PyTree, unknowns: Layout, dtype: Any) -> Bound:
    """A scalar, or a vector with an entry for each unknown. `bound` may be a prefix of them."""
    if isinstance(bound, Constant):
        return float(bound)
    bound = jax.tree.map(
        lambda leaf: cast(float(leaf) if isinstance(leaf, Constant) else leaf, dtype),
        bound,
        is_leaf=lambda node: isinstance(node, Constant),
    )
    if not (eqx.is_array(bound) and bound.ndim == 0):
        template = unknowns.unflatten(jnp.zeros(unknowns.size, dtype))
        # `conform` accepts the same entries in another shape, or else explains.
        with contextlib.suppress(ValueError):
            bound = jax.tree.map(
                lambda part, like: jax.tree.map(lambda leaf: _spread(part, leaf), like),
                bound,
                template,
            )
        bound = unknowns.conform(bound, f"{name} has", "one for each entry that it bounds")
    return jnp.where(
        bound >= _INFINITE_BOUND, jnp.inf, jnp.where(bound <= -_INFINITE_BOUND, -jnp.inf, bound)
    )


def _spread(part: Any, like: Any) -> Any:
    return jnp.broadcast_to(part, like.shape)


def flat_matrix(
    name: str, matrix: Any, rows: int | None, columns: int, dtype: Any
) -> tuple[Matrix, int]:
    """The matrix as the form stores it, and its number of rows."""
    shape = shape_of(matrix)
    if shape is not None:
        require_shape(name, shape, rows, columns)
        if isinstance(matrix, SparseMatrix):
            return matrix.with_values(cast(matrix.values, dtype)), shape[0]
        array = cast(matrix, dtype)
        return DenseMatrix(
            array.reshape(-1, columns) if array.size == 0 and columns else array
        ), shape[0]

    def product(v: Vector) -> Vector:
        with explaining_mistakes():
            image = matrix(v)
        if not eqx.is_array(image) or image.ndim != 1 or rows not in (None, image.size):
            raise ValueError(
                f"{name}(v) must return a vector of {'any' if rows is None else rows} entries for "
                f"a v of {columns}, but returned {Layout.of(image)}."
            )
        return as_array(f"{name}(v)", image).astype(dtype)

    like = jnp.zeros(columns, dtype)
    closure = traced_once(product, like)
    return FunctionMatrix(closure, like), jax.eval_shape(closure, like).size


def require_shape(name: str, shape: tuple[int, ...], rows: int | None, columns: int) -> None:
    if shape == (0,) and rows in (None, 0):
        return
    if len(shape) != 2 or shape[1] != columns or rows not in (None, shape[0]):
        hint = " To solve stacked problems, use solve_batch." if len(shape) > 2 else ""
        raise ValueError(
            f"{name} must have shape ({'m' if rows is None else rows}, {columns}) to match the "
            f"{columns} entries of q, but has shape {shape}.{hint}"
        )
