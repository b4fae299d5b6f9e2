"""Evaluating expressions as arrays.

The nodes of one level form a layer. One sparse product gives all of a layer's operands, and each
operator then acts once, on a slice of them. So the traced program grows with the depth of the
expressions and with the operators that they use, and not with their number. It gathers and adds
only the terms that the file has, which keeps the file's sparsity plain to see.
"""

import hashlib
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from .graph import Affine, Nodes
from .operators import OPERATORS, Operator

_OPERATORS = tuple(OPERATORS.values())
_ARITIES = np.array([operator.arity for operator in _OPERATORS])
# Checks on constant indices would be folded by XLA, which takes seconds for a large model.
_TRUSTED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class _Product(NamedTuple):
    """matrix @ values + offset"""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, affine: Affine, positions: np.ndarray) -> "_Product":
        entries = affine.matrix.tocoo()
        rows, columns = entries.row.astype(np.int32), positions[entries.col].astype(np.int32)
        return cls(rows, columns, entries.data, affine.offset)

    def __call__(self, xp: Any, values: Any) -> Any:
        if xp is np:
            terms = self.weights * values[self.columns]
            return self.offset + np.bincount(self.rows, terms, self.offset.size)
        offset = jnp.asarray(self.offset, values.dtype)
        if not self.rows.size:
            return offset
        terms = jnp.asarray(self.weights, values.dtype) * values.at[self.columns].get(**_TRUSTED)
        if np.array_equal(self.rows, np.arange(offset.size)):
            return offset + terms
        return offset.at[self.rows].add(terms, **_TRUSTED)


class _Layer(NamedTuple):
    operands: _Product
    runs: tuple[tuple[int, int], ...]  # an operator's code, and how many nodes apply it

    def split(self, operands: Any) -> Iterator[tuple[Operator, list]]:
        start = 0
        for code, count in self.runs:
            starts = start + count * np.arange(_ARITIES[code])
            yield _OPERATORS[code], [operands[k : k + count] for k in starts.tolist()]
            start += count * _ARITIES[code]


class Program:
    """Some linear combinations of variables and nodes, as a function of x.

    Programs are equal if their contents are, so a file that is read again is not compiled again.
    """

    def __init__(self, nodes: Nodes, outputs: Affine, columns: np.ndarray) -> None:
        """x gives the values of these `columns` of the outputs."""
        first_node, size = nodes.operands.matrix.shape[1] - nodes.levels.size, columns.size
        positions = np.full(outputs.matrix.shape[1], -1)
        positions[columns] = np.arange(size)
        levels = _needed_levels(nodes, outputs, first_node)
        for members, _, _ in levels:
            positions[first_node + members] = size + np.arange(members.size)
            size += members.size
        self._layers = [_Layer(_Product.of(affine, positions), runs) for _, affine, runs in levels]
        self._outputs = _Product.of(outputs, positions)
        self._size, self._width = columns.size, size
        self._digest = hashlib.sha256(pickle.dumps((size, self._layers, self._outputs))).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Program({self._outputs.offset.size} values, {len(self._layers)} layers)"

    def __call__(self, x: Any) -> Any:
        x = jnp.asarray(x)
        if x.shape != (self._size,):
            raise ValueError(f"The model has {self._size} unknowns, but x has shape {x.shape}.")
        x = x.astype(jnp.result_type(x, float))
        branches = any(_OPERATORS[code].uses_slopes for _, runs in self._layers for code, _ in runs)
        return self._run(jnp, x, self._used_slopes(x) if branches else None)[0]

    def on_host(self, x: Any) -> np.ndarray:
        """The values in NumPy, with nothing to compile."""
        with np.errstate(all="ignore"):
            return self._run(np, np.asarray(x, float))[0]

    def _run(self, xp: Any, values: Any, used_slopes: list | None = None) -> tuple[Any, list]:
        """The outputs, and the operands of each layer."""
        history = []
        for k, layer in enumerate(self._layers):
            operands = layer.operands(xp, values)
            if used_slopes:
                operands = jnp.where(used_slopes[k], operands, lax.stop_gradient(operands))
            history.append(operands)
            results = [operator.apply(xp, *parts) for operator, parts in layer.split(operands)]
            values = xp.concatenate([values, *results])
        return self._outputs(xp, values), history

    def _used_slopes(self, x: Any) -> list:
        """For each layer, the operands whose slopes reach an output through the branches taken.

        The others must be cut off, or reverse mode would multiply their slopes by 0, and a branch
        that is not taken is often undefined.
        """
        history = self._run(jnp, lax.stop_gradient(x))[1]
        uses = jnp.asarray(np.bincount(self._outputs.columns, minlength=self._width), jnp.int32)
        end, result = self._width, []
        for layer, operands in zip(self._layers[::-1], history[::-1], strict=True):
            start = end = end - sum(count for _, count in layer.runs)
            masks = []
            for operator, parts in layer.split(operands):
                is_used = uses[start : start + parts[0].size] > 0
                passes = operator.uses_slopes or (lambda *parts: [True] * len(parts))
                masks += [is_used & passed for passed in passes(*parts)]
                start += parts[0].size
            result.append(jnp.concatenate(masks))
            rows, columns = layer.operands[:2]
            reached = result[-1].at[rows].get(**_TRUSTED).astype(jnp.int32)
            uses = uses.at[columns].add(reached, **_TRUSTED)
        return result[::-1]


def _needed_levels(
    nodes: Nodes, outputs: Affine, first_node: int
) -> list[tuple[np.ndarray, Affine, tuple[tuple[int, int], ...]]]:
    """For each level that the outputs need: its nodes by operator, their operands, and the runs."""
    is_needed = np.zeros(outputs.matrix.shape[1], bool)
    is_needed[outputs.matrix.indices] = True
    levels = []
    for level in range(nodes.levels.max(initial=0), 0, -1):
        members = np.flatnonzero(
            is_needed[first_node:][: nodes.levels.size] & (nodes.levels == level)
        )
        if not members.size:
            continue
        codes = np.unique(nodes.operators[members]).tolist()
        runs = {code: members[nodes.operators[members] == code] for code in codes}
        rows = [nodes.first_operands[runs[c]] + k for c in codes for k in range(_ARITIES[c])]
        operands = nodes.operands.take(np.concatenate(rows))
        is_needed[operands.matrix.indices] = True
        counts = tuple((code, run.size) for code, run in runs.items())
        levels.append((np.concatenate(list(runs.values())), operands, counts))
    return levels[::-1]
