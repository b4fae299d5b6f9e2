"""A model's expressions as a graph in which all that is linear has been collected.

An expression is a linear combination of the variables and the nodes, which are numbered after
them. A node applies one nonlinear operator to such combinations. Equal nodes are stored once.
"""

import array
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..errors import InputError
from .operators import OPERATORS

# Each level adds to the compiled program. At twice this depth, compiling takes minutes.
MAX_LEVELS = 100


class Linear:
    """constant + Σ terms[k]·(variable or node k). `Graph`'s methods use up those they are given."""

    __slots__ = ("constant", "terms")

    def __init__(self, terms: dict[int, float], constant: float = 0.0) -> None:
        self.terms, self.constant = terms, constant


class Affine(NamedTuple):
    """Stacked linear combinations."""

    matrix: scipy.sparse.csr_array
    offset: np.ndarray

    def take(self, rows: np.ndarray) -> "Affine":
        return Affine(self.matrix[rows], self.offset[rows])

    def scaled(self, factors: np.ndarray) -> "Affine":
        return Affine(scipy.sparse.diags_array(factors) @ self.matrix, factors * self.offset)

    def minus(self, constants: np.ndarray) -> "Affine":
        return Affine(self.matrix, self.offset - constants)


class Stack:
    """Linear combinations, gathered one by one into an `Affine`."""

    def __init__(self) -> None:
        self._columns, self._ends = array.array("q"), array.array("q", [0])
        self._values, self._offset = array.array("d"), array.array("d")

    def __len__(self) -> int:
        return len(self._offset)

    def append(self, linear: Linear) -> None:
        self._columns.extend(linear.terms)
        self._values.extend(linear.terms.values())
        self._ends.append(len(self._columns))
        self._offset.append(linear.constant)

    def affine(self, width: int) -> Affine:
        parts = tuple(np.array(part) for part in (self._values, self._columns, self._ends))
        matrix = scipy.sparse.csr_array(parts, shape=(len(self), width))
        matrix.eliminate_zeros()
        return Affine(matrix, np.array(self._offset))


class Nodes(NamedTuple):
    operators: np.ndarray  # positions in OPERATORS
    levels: np.ndarray  # one more than the highest level among the operands; variables have 0
    first_operands: np.ndarray  # a node's operands are consecutive rows of `operands`
    operands: Affine


_CODES = {name: code for code, name in enumerate(OPERATORS)}


class Graph:
    def __init__(self, variables: int, allowance: int) -> None:
        """`allowance` caps the terms copied, which can grow as the square of a file's length."""
        self.variables, self._allowance = variables, allowance
        self._levels = [0] * variables
        self._operators: list[int] = []
        self._first_operands: list[int] = []
        self._operands = Stack()
        self._known: dict[tuple, int] = {}

    @property
    def width(self) -> int:
        return len(self._levels)

    def nodes(self) -> Nodes:
        lists = self._operators, self._levels[self.variables :], self._first_operands
        operators, levels, first_operands = (np.array(part, int) for part in lists)
        return Nodes(operators, levels, first_operands, self._operands.affine(self.width))

    def scaled(self, linear: Linear, factor: float) -> Linear:
        """A multiple, which leaves `linear` as it is."""
        self._allowance -= len(linear.terms)
        if self._allowance < 0:
            raise InputError(
                "the model's sums are nested too deeply to be multiplied out. Give the partial "
                "sums variables and equations of their own."
            )
        terms = {k: factor * value for k, value in linear.terms.items()} if factor else {}
        return Linear(terms, factor * linear.constant)

    def sum(self, parts: list[Linear]) -> Linear:
        # Adding to the longest keeps a chain of additions linear in time.
        total = max(parts, key=lambda part: len(part.terms))
        terms = total.terms
        for part in parts:
            if part is not total:
                total.constant += part.constant
                for k, value in part.terms.items():
                    terms[k] = terms.get(k, 0.0) + value
        return total

    def product(self, factors: list[Linear]) -> Linear:
        scale, varying = 1.0, []
        for factor in factors:
            if factor.terms:
                varying.append(factor)
            else:
                scale *= factor.constant
        result = self.reduce("multiply", varying) if varying else Linear({}, 1.0)
        return result if scale == 1 else self.scaled(result, scale)

    def reduce(self, name: str, parts: list[Linear]) -> Linear:
        """An associative operator over many parts, as a balanced tree."""
        while len(parts) > 1:
            pairs = [self.apply(name, parts[k : k + 2]) for k in range(0, len(parts) - 1, 2)]
            parts = pairs + parts[2 * len(pairs) :]
        return parts[0]

    def apply(self, name: str, operands: list[Linear]) -> Linear:
        first, last = operands[0], operands[-1]
        if name == "if" and not first.terms:
            return operands[1] if first.constant else last
        if not any(operand.terms for operand in operands):
            with np.errstate(all="ignore"):
                value = OPERATORS[name].apply(np, *(np.float64(a.constant) for a in operands))
            return Linear({}, float(value))
        if name == "divide" and not last.terms and last.constant:
            return self.scaled(first, 1 / last.constant)
        if name == "multiply" and (first.terms, first.constant) == (last.terms, last.constant):
            name, operands = "square", [first]
        if name == "power" and not last.terms:
            if last.constant in (0, 1):
                return first if last.constant else Linear({}, 1.0)
            name, operands = (
                ("square", [first]) if last.constant == 2 else ("fixed_power", operands)
            )
        return Linear({self._node(name, operands): 1.0})

    def _node(self, name: str, operands: list[Linear]) -> int:
        key = (name, *[(a.constant, *a.terms, *a.terms.values()) for a in operands])
        node = self._known.setdefault(key, self.width)
        if node == self.width:
            level = 1 + max(self._levels[k] for operand in operands for k in operand.terms)
            if level > MAX_LEVELS:
                raise InputError(
                    f"nonlinear operations are nested more than {MAX_LEVELS} deep. Give some "
                    "inner expressions variables and equations of their own."
                )
            self._levels.append(level)
            self._operators.append(_CODES[name])
            self._first_operands.append(len(self._operands))
            for operand in operands:
                self._operands.append(operand)
        return node
