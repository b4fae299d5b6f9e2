"""What the user calls each row and each unknown of a problem's horizontal form."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from .._core.layout import Layout, Posed
from .._problems.base import Problem
from .._problems.function_kinds import HCP
from .._problems.matrix_kinds import HLCP, LCP, QP
from .._problems.models import Model

# Names are made only for the few entries that are shown.
Namer: TypeAlias = Callable[[int], str]


class Part(NamedTuple):
    size: int
    name: Namer


class Names(NamedTuple):
    row: Namer
    unknown: Namer
    partner: Namer | None = None  # of each x, where no row defines it


def names_of(problem: Problem, posed: Posed) -> Names:
    unknowns = _shapes(posed.unknowns)
    if isinstance(problem, Model):
        return _of_model(problem, *unknowns)
    if isinstance(problem, QP):
        x, y = unknowns
        rows = _joined(_paths("(Px + q + A'y)", x), _paths("(Ax)", y))
        return Names(rows, _joined(_paths("x", x), _paths("y", y)))
    if isinstance(problem, HCP | HLCP):
        point = jax.eval_shape(posed.answer, posed.x, posed.x)
        root = "H" if isinstance(problem, HCP) else "(Ax - Bw + q)"
        both = _joined(_paths("x", point.x), _paths("y", point.y))
        return Names(_paths(root, _shapes(posed.rows)).name, both, _paths("w", point.w).name)
    F = getattr(problem, "F", None)
    root = "(Mx + q)" if isinstance(problem, LCP) else "F"
    row = _own(F, "names", _paths(root, unknowns))
    return Names(row.name, _own(F, "unknown_names", _paths("x", unknowns)).name)


def _of_model(model: Model, x: Any, y: Any) -> Names:
    primal = _own(getattr(model, "objective", None), "unknown_names", _paths("x", x))
    rows, unknowns = [_prefixed("the Lagrangian's slope in ", primal)], [primal]
    for kind, values in y._asdict().items():
        by_path = _paths(kind, values)
        rows.append(_own(getattr(model, kind), "names", by_path))
        unknowns.append(_prefixed("y." if rows[-1] is by_path else "the multiplier of ", rows[-1]))
    return Names(_joined(*rows), _joined(*unknowns))


def _shapes(layout: Layout) -> Any:
    leaves = [jax.ShapeDtypeStruct(shape, np.float32) for shape in layout.shapes]
    return jax.tree.unflatten(layout.structure, leaves)


def _paths(root: str, tree: Any) -> Part:
    def entries(path: tuple, shape: tuple[int, ...]) -> Part:
        def name(k: int) -> str:
            index = ", ".join(map(str, np.unravel_index(k, shape)))
            return root + jax.tree_util.keystr(path) + (f"[{index}]" if shape else "")

        return Part(math.prod(shape), name)

    parts = [entries(path, leaf.shape) for path, leaf in jax.tree.leaves_with_path(tree)]
    return Part(sum(part.size for part in parts), _joined(*parts))


def _own(function: Any, attribute: str, otherwise: Part) -> Part:
    """The names that a function object carries, as one read from an .nl file does."""
    names = getattr(function, attribute, None)
    if not isinstance(names, tuple | list) or len(names) != otherwise.size:
        return otherwise
    return Part(len(names), lambda k: str(names[k]))


def _prefixed(prefix: str, part: Part) -> Part:
    return Part(part.size, lambda k: prefix + part.name(k))


def _joined(*parts: Part) -> Namer:
    starts = np.cumsum([0, *(part.size for part in parts)])

    def name(k: int) -> str:
        which = int(np.searchsorted(starts, k, side="right")) - 1
        return parts[which].name(k - starts[which])

    return name
