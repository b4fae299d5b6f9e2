"""JAX's primitives in NumPy, by name, since each one that JAX ran by itself would compile.

Every function takes the primitive's parameters and then its operands.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from numpy import ndarray

Parameters = dict[str, Any]


def _broadcast(p: Parameters, x: ndarray) -> ndarray:
    sizes = dict(zip(p["broadcast_dimensions"], x.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(p["shape"]))]
    return np.broadcast_to(x.transpose(np.argsort(list(sizes))).reshape(shape), p["shape"])


def _reshape(p: Parameters, x: ndarray) -> ndarray:
    return (x if p["dimensions"] is None else x.transpose(p["dimensions"])).reshape(p["new_sizes"])


def _slice(p: Parameters, x: ndarray) -> ndarray:
    return x[
        tuple(map(slice, p["start_indices"], p["limit_indices"], p["strides"] or [1] * x.ndim))
    ]


def pad(x: ndarray, fill: Any, config: Sequence[tuple[int, int, int]]) -> ndarray:
    """Each axis gets (before, after, between) entries. Negative numbers cut."""
    shape, place, kept = [], [], []
    for size, (before, after, between) in zip(x.shape, config, strict=True):
        start, span = max(before, 0), size + between * max(size - 1, 0)
        shape.append(start + span + max(after, 0))
        place.append(slice(start, start + span, between + 1))
        kept.append(slice(max(-before, 0), shape[-1] + min(after, 0)))
    padded = np.full(shape, fill, x.dtype)
    padded[tuple(place)] = x
    return padded[tuple(kept)]


def window(shape: Sequence[int], starts: Sequence[ndarray], sizes: Sequence[int]) -> tuple:
    """The slices of a dynamic slice, which is moved as far as it must be to fit."""
    firsts = [
        min(max(int(i), 0), n - size) for i, n, size in zip(starts, shape, sizes, strict=True)
    ]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def update_slice(x: ndarray, update: ndarray, *starts: ndarray) -> ndarray:
    result = x.copy()
    result[window(x.shape, starts, update.shape)] = update
    return result


def _positions(
    shape: Sequence[int],
    indices: ndarray,
    numbers: lax.GatherDimensionNumbers,
    sizes: Sequence[int],
) -> tuple[ndarray, ndarray]:
    """The flat positions that a gather reads, moved to fit, and whether each fitted as it was."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    batch = indices.shape[:-1]
    positions, fits = np.zeros(batch, np.int64), np.ones(batch, bool)
    for k, axis in enumerate(numbers.start_index_map):
        start = np.clip(indices[..., k].astype(np.int64), 0, shape[axis] - sizes[axis])
        positions, fits = positions + start * strides[axis], fits & (start == indices[..., k])
    for axis, k in zip(
        numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True
    ):
        positions = positions + np.indices(batch, sparse=True)[k] * strides[axis]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    for axis in range(len(shape)):
        if axis not in dropped:
            positions = np.add.outer(positions, np.arange(sizes[axis]) * strides[axis])
            fits = fits[..., None]
    offsets = range(len(batch), np.ndim(positions))
    positions = np.moveaxis(positions, offsets, numbers.offset_dims)
    return positions, np.broadcast_to(
        np.moveaxis(fits, offsets, numbers.offset_dims), positions.shape
    )


def gather(p: Parameters, x: ndarray, indices: ndarray, fill: Any) -> ndarray:
    positions, fits = _positions(x.shape, indices, p["dimension_numbers"], p["slice_sizes"])
    taken = x.ravel()[positions]
    return np.where(fits, taken, fill) if p["mode"] == lax.GatherScatterMode.FILL_OR_DROP else taken


def scattered(
    p: Parameters, shape: Sequence[int], indices: ndarray, updates: ndarray
) -> tuple[ndarray, ndarray]:
    """The flat positions that a scatter writes to, and the update for each."""
    d = p["dimension_numbers"]
    numbers = lax.GatherDimensionNumbers(
        d.update_window_dims,
        d.inserted_window_dims,
        d.scatter_dims_to_operand_dims,
        d.operand_batching_dims,
        d.scatter_indices_batching_dims,
    )
    lengths = iter(updates.shape[axis] for axis in d.update_window_dims)
    single = (*d.inserted_window_dims, *d.operand_batching_dims)
    sizes = [1 if axis in single else next(lengths) for axis in range(len(shape))]
    positions, fits = _positions(shape, indices, numbers, sizes)
    fits = fits | (p["mode"] == lax.GatherScatterMode.CLIP)
    return positions[fits], updates[fits]


def _scatter(
    combine: Callable, p: Parameters, x: ndarray, indices: ndarray, new: ndarray
) -> ndarray:
    result = x.flatten()
    combine(result, *scattered(p, x.shape, indices, new))
    return result.reshape(x.shape)


def select(which: ndarray, first: ndarray, *others: ndarray) -> ndarray:
    for k, case in enumerate(others, 1):
        first = np.where(which == k, case, first)
    return first


def _divide(a: ndarray, b: ndarray) -> ndarray:
    # Integers round towards zero.
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


def _iota(p: Parameters) -> ndarray:
    return np.broadcast_to(np.indices(p["shape"], p["dtype"], True)[p["dimension"]], p["shape"])


def _cumsum(p: Parameters, x: ndarray) -> ndarray:
    turned = (p["axis"],) if p["reverse"] else ()
    return np.flip(np.flip(x, turned).cumsum(p["axis"]), turned)


def _plain(function: Callable) -> Callable:
    return lambda _, *operands: function(*operands)


def _reduction(function: np.ufunc) -> Callable:
    return lambda p, x: function.reduce(x, tuple(p["axes"]))


# These only move entries, so they serve for arrays of nodes too.
MOVES: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda p, x: x.squeeze(tuple(p["dimensions"])),
    "transpose": lambda p, x: x.transpose(p["permutation"]),
    "rev": lambda p, x: np.flip(x, tuple(p["dimensions"])),
    "pad": lambda p, x, fill: pad(x, fill, p["padding_config"]),
    "tile": lambda p, x: np.tile(x, p["reps"]),
    "concatenate": lambda p, *parts: np.concatenate(parts, p["dimension"]),
    "stack": lambda p, *parts: np.stack(parts, p["axis"]),
    "unstack": lambda p, x: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda p, x: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
    **dict.fromkeys(["device_put", "optimization_barrier"], lambda _, *arrays: list(arrays)),
    **dict.fromkeys(["copy", "name", "pvary", "reshard", "sharding_constraint"], lambda _, x: x),
}

_SAME_NAME = "abs ceil cos exp floor log log1p sign sin sqrt square tanh add"
_ARITHMETIC: dict[str, Callable] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "select_n": select},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "dynamic_update_slice": update_slice},
    # The caller casts each result to its type.
    **dict.fromkeys(["convert_element_type", "stop_gradient"], np.asarray),
    **{"pow": np.power, "is_finite": np.isfinite},
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}

EVALUATORS: dict[str, Callable] = {
    **MOVES,
    **{name: _plain(function) for name, function in _ARITHMETIC.items()},
    "iota": _iota,
    "cumsum": _cumsum,
    "integer_pow": lambda p, x: x ** p["y"],
    "reduce_sum": _reduction(np.add),
    "reduce_max": _reduction(np.maximum),
    "reduce_min": _reduction(np.minimum),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "dynamic_slice": lambda p, x, *starts: x[window(x.shape, starts, p["slice_sizes"])],
    "gather": lambda p, x, indices: gather(p, x, indices, p["fill_value"]),
    "scatter-add": functools.partial(_scatter, np.add.at),
}
