"""What an .nl file says, segment by segment. The format is that of Gay, "Writing .nl Files"."""

import array
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..errors import InputError
from .expressions import Expressions
from .graph import Affine, Graph, Nodes, Stack
from .header import Header, read_header
from .records import BinaryRecords, Records, TextRecords, cut_short, index_below

MAX_BYTES = 2**30
_SPARE_TERMS = 10**7
_INFINITE = 1e20
_SOS_SUFFIXES = ("sos", "sosno")


class Bounds(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray


class Contents(NamedTuple):
    header: Header
    nodes: Nodes
    rows: Affine
    pattern: scipy.sparse.csr_array  # which variables each row holds
    ranges: Bounds  # of the rows; a complementarity row has the signs that its flags allow
    partners: np.ndarray  # the variable that each row complements, or −1
    objectives: Affine
    senses: np.ndarray  # 1 to minimise, −1 to maximise
    bounds: Bounds
    start: np.ndarray
    dual_start: np.ndarray | None


def read_contents(path: Path) -> Contents:
    size = path.stat().st_size
    if size > MAX_BYTES:
        raise InputError(
            f"the file has {size:,} bytes, and the limit is {MAX_BYTES:,}. Write a model of this "
            "size as a JAX function."
        )
    with path.open("rb") as stream:
        header, body = read_header(stream), stream.read()
    if header.variables + header.rows + header.objectives > len(body):
        raise cut_short("it cannot hold the variables and rows that its header declares")
    order = header.byte_order
    records = TextRecords(body) if order is None else BinaryRecords(body, order)
    try:
        return _Reader(header, records, Graph(header.variables, _SPARE_TERMS + size)).read()
    except EOFError:
        raise cut_short(f"it ends within a segment, at {records.place()}") from None
    except InputError:
        raise
    except (ValueError, LookupError):
        raise InputError(
            f"{records.place()} is not what the .nl format has there. Write the file again."
        ) from None


class _Reader:
    def __init__(self, header: Header, records: Records, graph: Graph) -> None:
        self.header, self.records, self.graph = header, records, graph
        self.expressions = Expressions(records, graph)
        # Rows and objectives are numbered together, the objectives last.
        self.bodies = Stack()
        self.positions = np.full(header.rows + header.objectives, -1)
        self.term_rows, self.term_columns = array.array("q"), array.array("q")
        self.term_values = array.array("d")
        self.senses = np.ones(header.objectives)
        self.partners = np.full(header.rows, -1)
        self.limits = {} if header.rows else {"r": Bounds(np.zeros(0), np.zeros(0))}
        self.starts: dict[str, np.ndarray] = {}

    def read(self) -> Contents:
        segments = {
            **dict.fromkeys("CO", self._body),
            **dict.fromkeys("JG", self._linear_part),
            **dict.fromkeys("br", self._limits),
            **dict.fromkeys("xd", self._start),
            **dict.fromkeys("kK", self._column_lengths),
            "V": self._definition,
            "S": self._suffix,
        }
        while key := self.records.key():
            segments[key](key)
        if len(self.limits) < 2 or (self.positions < 0).any():
            raise cut_short("some of its rows or bounds are missing")
        if len(self.term_values) < self.header.linear_terms:
            raise cut_short("some of its linear terms are missing")
        return self._contents()

    def _contents(self) -> Contents:
        header, width = self.header, self.graph.width
        places = np.array(self.term_rows), np.array(self.term_columns)
        shape, values = (self.positions.size, width), np.array(self.term_values)
        bodies = self.bodies.affine(width).take(self.positions)
        linear = scipy.sparse.csr_array((values, places), shape=shape)
        bodies = bodies._replace(matrix=bodies.matrix + linear)
        pattern = scipy.sparse.csr_array((np.ones(values.size, bool), places), shape=shape)
        return Contents(
            header,
            self.graph.nodes(),
            bodies.take(np.arange(header.rows)),
            pattern[: header.rows, : header.variables],
            self.limits["r"],
            self.partners,
            bodies.take(header.rows + np.arange(header.objectives)),
            self.senses,
            self.limits["b"],
            self.starts.get("x", np.zeros(header.variables)),
            self.starts.get("d"),
        )

    def _row(self, key: str, index: int) -> int:
        if key in "CJ":
            return index_below(index, self.header.rows)
        return self.header.rows + index_below(index, self.header.objectives)

    def _pairs(self, count: int, size: int) -> dict[int, float]:
        pairs = dict([self.records.line("id") for _ in range(index_below(count, size + 1))])
        if pairs and (len(pairs) < count or min(pairs) < 0 or max(pairs) >= size):
            raise IndexError
        return pairs

    def _body(self, key: str) -> None:
        index, *maximises = self.records.fields("i" if key == "C" else "ii")
        row = self._row(key, index)
        if self.positions[row] >= 0:
            raise ValueError
        if any(maximises):
            self.senses[index] = -1
        self.positions[row] = len(self.bodies)
        self.bodies.append(self.expressions.read())

    def _linear_part(self, key: str) -> None:
        index, count = self.records.fields("ii")
        row, terms = self._row(key, index), self._pairs(count, self.header.variables)
        self.term_rows.extend([row] * count)
        self.term_columns.extend(terms)
        self.term_values.extend(terms.values())

    def _definition(self, key: str) -> None:
        index, count, _ = self.records.fields("iii")
        index_below(index - self.header.variables, self.header.defined_variables)
        known = self.header.variables + self.header.defined_variables
        self.expressions.define(index, self._pairs(count, known))

    def _limits(self, key: str) -> None:
        count = self.header.rows if key == "r" else self.header.variables
        limits = np.array([self._limit(key, k) for k in range(count)]).reshape(count, 2)
        if np.isnan(limits).any():
            raise InputError("a bound is NaN. Mend the data that it is computed from.")
        limits = np.where(np.abs(limits) >= _INFINITE, np.copysign(np.inf, limits), limits)
        self.limits[key] = Bounds(*limits.T.copy())

    def _limit(self, key: str, index: int) -> tuple[float, float]:
        fields = self.records.fields
        match self.records.key():
            case "0":
                return fields("dd")
            case "1":
                return -math.inf, fields("d")[0]
            case "2":
                return fields("d")[0], math.inf
            case "3":
                return -math.inf, math.inf
            case "4":
                return fields("d") * 2
            case "5" if key == "r":
                flags, variable = fields("ii")
                self.partners[index] = index_below(variable - 1, self.header.variables)
                has_lower, has_upper = flags & 1, flags & 2
                return -math.inf if has_upper else 0.0, math.inf if has_lower else 0.0
            case "":
                raise EOFError
        raise ValueError

    def _start(self, key: str) -> None:
        size = self.header.variables if key == "x" else self.header.rows
        if given := self._pairs(self.records.fields("i")[0], size):
            self.starts.setdefault(key, np.zeros(size))[list(given)] = list(given.values())

    def _column_lengths(self, key: str) -> None:
        for _ in range(*self.records.fields("i")):
            self.records.line("i")

    def _suffix(self, key: str) -> None:
        kind, count, name = self.records.suffix_heading()
        if name in _SOS_SUFFIXES:
            raise InputError(
                "the model has special ordered sets, which are discrete choices. Write them as "
                "complementarity conditions, or use a mixed-integer solver."
            )
        for _ in range(count):
            self.records.line("id" if kind & 4 else "ii")
