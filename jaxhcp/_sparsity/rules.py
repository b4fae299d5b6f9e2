"""How dependence passes through each primitive that holds no program of its own.

A rule takes the walk, the primitive's parameters, its first result's shape and its operands. It
returns the nodes of the results, or None if it cannot tell.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import primitives
from .graph import Graph, Nodes, compact, nothing
from .primitives import Parameters
from .values import Value

Shape = tuple[int, ...]

# Past this length a running sum's triangle is too full anyway.
_LONGEST_RUNNING_SUM = 4096


class Walk(Protocol):
    graph: Graph

    def read(self, *values: Value, needed: bool = True) -> list[np.ndarray] | None: ...

    def support(self, value: Value) -> np.ndarray | None: ...


def _elementwise(walk: Walk, p: Parameters, shape: Shape, *operands: Value) -> Nodes:
    live = [v.nodes for v in operands if v.nodes is not None]
    return live[0] if len(live) == 1 else walk.graph.union(*live)


def _multiply(walk: Walk, p: Parameters, shape: Shape, a: Value, b: Value) -> Nodes:
    nodes = _elementwise(walk, p, shape, a, b)
    support = walk.support(a if a.nodes is None else b)
    return nodes if support is None else compact(nodes) * compact(support)


def _select(walk: Walk, p: Parameters, shape: Shape, which: Value, *cases: Value) -> Nodes:
    if known := walk.read(which, needed=False):
        return primitives.select(compact(known[0]), *(compact(v.all_nodes) for v in cases))
    return _elementwise(walk, p, shape, *cases)


def _along(walk: Walk, axes: Sequence[int], *operands: Value) -> Nodes:
    return walk.graph.union(
        *(walk.graph.reduce(v.nodes, axes) for v in operands if v.nodes is not None)
    )


def _reduce(walk: Walk, p: Parameters, shape: Shape, x: Value) -> Nodes:
    return _along(walk, p["axes"], x).squeeze(tuple(p["axes"]))


def _running(walk: Walk, p: Parameters, shape: Shape, x: Value) -> Nodes:
    axis, step = p["axis"], -1 if p["reverse"] else 1
    if shape[axis] > _LONGEST_RUNNING_SUM:
        return _along(walk, [axis], x)
    nodes = x.all_nodes.copy()
    line = np.moveaxis(nodes, axis, 0)[::step]
    for power in range(max(shape[axis] - 1, 0).bit_length()):
        line[2**power :] = walk.graph.union(line[2**power :], line[: -(2**power)])
    return nodes


def _matrices(walk: Walk, p: Parameters, shape: Shape, *operands: Value) -> Any:
    """A factorisation or a solve: within each matrix of a stack, all depends on all."""
    return _along(walk, [len(operands[0].shape) - 2, len(operands[0].shape) - 1], *operands)


def _grouped(array: np.ndarray, batch: Sequence[int], summed: Sequence[int]) -> np.ndarray:
    """The axes in a product's order: batch, free, summed."""
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *summed)]
    return array.transpose(*batch, *free, *summed)


def _dot(walk: Walk, p: Parameters, shape: Shape, *operands: Value) -> Nodes:
    summed, batch = p["dimension_numbers"]
    sides = [_grouped(v.all_nodes, batch[k], summed[k]) for k, v in enumerate(operands)]
    lead, tail = len(batch[0]), len(summed[0])
    free = [side.shape[lead : side.ndim - tail] for side in sides]
    stack, inner = math.prod(shape[:lead]), math.prod(sides[0].shape[sides[0].ndim - tail :])
    parts = []
    for k, side in enumerate(sides):
        if operands[k].nodes is None:
            continue
        support = walk.support(operands[1 - k])
        if support is None:
            nodes = walk.graph.reduce(side, range(side.ndim - tail, side.ndim))
            nodes = nodes.reshape(nodes.shape[: side.ndim - tail])
            start = lead if k else nodes.ndim
            parts.append(np.expand_dims(nodes, tuple(range(start, start + len(free[1 - k])))))
        else:
            own, other = math.prod(free[k]), math.prod(free[1 - k])
            support = _grouped(support, batch[1 - k], summed[1 - k]).reshape(stack, other, inner)
            member, row, column = np.nonzero(support)
            columns = side.reshape(stack, own, inner).swapaxes(1, 2).reshape(stack * inner, own)
            nodes = _product(
                walk, member * other + row, member * inner + column, stack * other, columns
            )
            parts.append(nodes.reshape(stack, other, own).swapaxes(1, 2 - k).reshape(shape))
    return walk.graph.union(*parts)


def _product(walk: Walk, rows: np.ndarray, columns: np.ndarray, size: int, right: Nodes) -> Nodes:
    """A matrix with these entries and `size` rows, times the matrix `right`."""
    width = right.shape[1]
    walk.graph.afford(rows.size * width)
    targets = np.add.outer(rows.astype(np.int64) * width, np.arange(width))
    return walk.graph.link(targets, right[columns], size * width).reshape(size, width)


def _sparse_dot(walk: Walk, p: Parameters, shape: Shape, data: Value, *others: Value) -> Any:
    """A BCOO or BCSR matrix times a dense array."""
    *index, right = others
    (summed, right_summed), (batch, _) = p["dimension_numbers"]
    known = None if batch or len(data.shape) != 1 else walk.read(*index)
    if not known:
        return None
    sizes, places = np.array(p["lhs_spinfo"].shape), known[0]
    if len(known) == 2:
        places = np.c_[np.searchsorted(known[1], np.arange(len(places)), "right") - 1, places]
    places = np.where(places < 0, places + sizes, places)
    is_inside = ((places >= 0) & (places < sizes)).all(1)
    free = [axis for axis in range(len(sizes)) if axis not in summed]
    rows, columns = np.zeros((2, is_inside.sum()), np.int64)
    for flat, axes in ((rows, free), (columns, summed)):
        for axis in axes:
            flat[:] = flat * sizes[axis] + places[is_inside, axis]
    size, inner = sizes[free].prod(), sizes[list(summed)].prod()
    matrix = np.moveaxis(right.all_nodes, right_summed, range(len(summed))).reshape(inner, -1)
    own = walk.graph.link(rows, data.all_nodes[is_inside], size)[:, None]
    nodes = walk.graph.union(own, _product(walk, rows, columns, size, matrix))
    return np.broadcast_to(nodes, (size, matrix.shape[1])).reshape(shape)


def _starts(walk: Walk, starts: Sequence[Value]) -> tuple[list, list[int]]:
    """The starts of a dynamic slice, 0 for those unknown, and the axes of those."""
    known = [walk.read(start) for start in starts]
    return [v[0] if v else 0 for v in known], [axis for axis, v in enumerate(known) if not v]


def _dynamic_slice(walk: Walk, p: Parameters, shape: Shape, x: Value, *starts: Value) -> Nodes:
    known, lost = _starts(walk, starts)
    lost = [axis for axis in lost if shape[axis] < x.shape[axis]]
    sizes = [x.shape[axis] if axis in lost else size for axis, size in enumerate(shape)]
    return walk.graph.reduce(x.all_nodes[primitives.window(x.shape, known, sizes)], lost)


def _update_slice(
    walk: Walk, p: Parameters, shape: Shape, x: Value, new: Value, *starts: Value
) -> Nodes:
    known, lost = _starts(walk, starts)
    lost = [axis for axis in lost if new.shape[axis] < shape[axis]]
    if not lost:
        return primitives.update_slice(x.all_nodes, new.all_nodes, *known)
    placed = primitives.update_slice(nothing(shape), new.all_nodes, *known)
    return walk.graph.union(x.all_nodes, walk.graph.reduce(placed, lost))


def _gather(walk: Walk, p: Parameters, shape: Shape, x: Value, indices: Value) -> Nodes:
    if known := walk.read(indices):
        return primitives.gather(p, x.all_nodes, known[0], np.int32(0))
    # Any one entry then stands for all of those along the indexed axes.
    nodes = np.broadcast_to(_along(walk, p["dimension_numbers"].start_index_map, x), x.shape)
    return primitives.gather(p, nodes, nothing(indices.shape), np.int32(0))


def _scatter(
    walk: Walk, p: Parameters, shape: Shape, x: Value, indices: Value, new: Value
) -> Nodes:
    known = walk.read(indices)
    places = known[0] if known else nothing(indices.shape)
    targets, updates = primitives.scattered(p, shape, places, new.all_nodes)
    placed, kept = walk.graph.link(targets, updates, math.prod(shape)).reshape(shape), x.all_nodes
    if not known:
        placed = walk.graph.reduce(placed, p["dimension_numbers"].scatter_dims_to_operand_dims)
    elif p["update_jaxpr"] is None:
        kept = kept.copy()
        kept.put(targets, 0)
    return walk.graph.union(kept, placed)


def _windows(nodes: Nodes, p: Parameters, sizes: Shape, spacing: Shape, dilation: Shape) -> Nodes:
    """A view of the windows over the last axes, with the axes within a window added at the end."""
    lead = nodes.ndim - len(sizes)
    config = [(low, high, gap - 1) for (low, high), gap in zip(p["padding"], spacing, strict=True)]
    padded = primitives.pad(nodes, 0, [(0, 0, 0)] * lead + config)
    spans = [(size - 1) * gap + 1 for size, gap in zip(sizes, dilation, strict=True)]
    view: Any = sliding_window_view(padded, spans, tuple(range(lead, nodes.ndim)))
    return view[..., *(slice(None, None, step) for step in (*p["window_strides"], *dilation))]


def _reduce_window(walk: Walk, p: Parameters, shape: Shape, x: Value) -> Nodes:
    windows = _windows(
        x.all_nodes, p, p["window_dimensions"], p["base_dilation"], p["window_dilation"]
    )
    within = tuple(range(len(shape), windows.ndim))
    return walk.graph.reduce(windows, within).squeeze(within)


def _convolve(walk: Walk, p: Parameters, shape: Shape, x: Value, kernel: Value) -> Any:
    if p["batch_group_count"] != 1:
        return None
    image_axes, kernel_axes, result_axes = p["dimension_numbers"]
    image, weights = x.all_nodes.transpose(image_axes), kernel.all_nodes.transpose(kernel_axes)
    groups, taps = p["feature_group_count"], weights.shape[2:]
    image = image.reshape(len(image), groups, -1, *image.shape[2:])
    image = np.broadcast_to(walk.graph.reduce(image, [2]), image.shape)[:, :, 0]
    windows = _windows(image, p, taps, p["lhs_dilation"], p["rhs_dilation"])
    walk.graph.afford(windows.size)
    if (support := walk.support(kernel)) is not None:
        windows = windows * support.transpose(kernel_axes).any((0, 1))
    within = tuple(range(len(shape), windows.ndim))
    nodes = np.broadcast_to(
        walk.graph.reduce(windows, within).squeeze(within), windows.shape[: len(shape)]
    )
    own = walk.graph.reduce(weights, range(1, weights.ndim)).swapaxes(0, 1)
    nodes = walk.graph.union(nodes.repeat(len(weights) // groups, 1), own)
    return nodes.transpose(np.argsort(result_axes))


def _named(names: str, rule: Callable) -> dict[str, Callable]:
    return dict.fromkeys(names.split(), rule)


# Their derivative is zero.
FLAT = frozenset(["ceil", "floor", "round", "sign"])

RULES: dict[str, Callable] = {
    **_named(
        """abs acos acosh acospi add add_any asin asinh asinpi atan atan2 atan2pi atanh atanpi
        bessel_i0e bessel_i1e cbrt clamp complex conj convert_element_type cos cosh cospi digamma
        div erf erf_inv erfc exp exp2 exp2m1 expm1 fma fmuladd igamma igamma_grad_a igammac imag
        integer_pow lgamma log log1p log2 log2p1 logistic max min neg nextafter one_minus_square
        polygamma pow real reduce_precision regularized_incomplete_beta rem rsqrt sin sinh sinpi
        sqrt square stop_gradient sub tan tanh tanpi zeta""",
        _elementwise,
    ),
    **_named("reduce_max reduce_min reduce_prod reduce_sum", _reduce),
    **_named("reduce_window_max reduce_window_min reduce_window_sum", _reduce_window),
    **_named("cumlogsumexp cummax cummin cumprod cumsum", _running),
    **_named("scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max", _scatter),
    **_named("cholesky lu triangular_solve", _matrices),
    **_named("bcoo_dot_general bcsr_dot_general", _sparse_dot),
    "mul": _multiply,
    "select_n": _select,
    "dot_general": _dot,
    "conv_general_dilated": _convolve,
    "gather": _gather,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _update_slice,
    "sort": lambda walk, p, _, *operands: _along(walk, [p["dimension"]], *operands),
    "top_k": lambda walk, p, _, x: _along(walk, [p["axis"]], x),
    "fft": lambda walk, p, shape, x: _along(walk, range(len(shape))[-len(p["fft_lengths"]) :], x),
}
