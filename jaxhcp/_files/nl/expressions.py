"""Reading one expression, which the file gives in prefix order, without recursion."""

from ..errors import InputError
from .graph import Graph, Linear
from .operators import OPERATORS
from .records import Records, index_below

# fmt: off
_NAMES = {
    0: "add", 1: "subtract", 2: "multiply", 3: "divide", 4: "fmod", 5: "power", 6: "excess",
    11: "minimum", 12: "maximum", 13: "floor", 14: "ceil", 15: "abs", 16: "negate",
    20: "logical_or", 21: "logical_and", 22: "less", 23: "less_equal", 24: "equal",
    28: "greater_equal", 29: "greater", 30: "not_equal", 34: "logical_not", 35: "if",
    37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log", 44: "exp",
    45: "cosh", 46: "cos", 47: "atanh", 48: "atan2", 49: "atan", 50: "asinh", 51: "asin",
    52: "acosh", 53: "acos", 54: "add", 55: "quotient", 57: "round", 58: "trunc",
    64: "piecewise", 70: "logical_and", 71: "logical_or", 72: "if", 73: "equal",
    76: "power", 77: "square", 78: "power",
}
# fmt: on
# These codes are followed by the length of a list.
_LISTS = {11, 12, 54, 64, 70, 71}
_ARITIES = {"add": 2, "subtract": 2, "negate": 1} | {k: op.arity for k, op in OPERATORS.items()}
_ASSOCIATIVE = {"add", "multiply", "minimum", "maximum", "logical_and", "logical_or"}
_NUMBERS = {"n": "d", "l": "i", "s": "h"}
# A defined variable with more terms is computed once, and not copied to where it is used.
_MAX_COPIED_TERMS = 4


class Expressions:
    def __init__(self, records: Records, graph: Graph) -> None:
        self._records, self._graph = records, graph
        self._definitions: dict[int, Linear] = {}
        self._shared: dict[int, Linear] = {}

    def define(self, index: int, linear_part: dict[int, float]) -> None:
        # Definitions are copied into each other, so that a running total does not nest.
        graph = self._graph
        parts = [graph.scaled(self._variable(k, True), a) for k, a in linear_part.items()]
        self._definitions[index] = graph.sum([*parts, self.read(copies=True)])

    def read(self, copies: bool = False) -> Linear:
        records = self._records
        waiting: list[tuple[str, int, list[Linear]]] = []
        name, arity = "", 1  # of the innermost operator that lacks operands
        operands: list[Linear] = []
        while True:
            key = records.key()
            if key == "o":
                inner, count = self._operator()
                if inner == name and inner in _ASSOCIATIVE:
                    arity += count - 1
                else:
                    waiting.append((name, arity, operands))
                    name, arity, operands = inner, count, []
                continue
            value = self._leaf(key, copies)
            while waiting:
                operands.append(value)
                if len(operands) < arity:
                    break
                value = self._combine(name, operands)
                name, arity, operands = waiting.pop()
            else:
                return value

    def _operator(self) -> tuple[str, int]:
        (code,) = self._records.fields("i")
        name = _NAMES.get(code)
        if name is None:
            raise InputError(
                f"{self._records.place()} has the operator o{code}, which jaxhcp does not read. "
                "Write the model without counting, symbolic and precision operators."
            )
        if code not in _LISTS:
            return name, _ARITIES[name]
        (count,) = self._records.line("i")
        if count < 1:
            raise ValueError
        return name, 2 * count if name == "piecewise" else count

    def _leaf(self, key: str, copies: bool) -> Linear:
        if key == "v":
            return self._variable(self._records.fields("i")[0], copies)
        if not key:
            raise EOFError
        return Linear({}, float(self._records.fields(_NUMBERS[key])[0]))

    def _variable(self, index: int, copies: bool) -> Linear:
        definition = self._definitions.get(index)
        if definition is None:
            return Linear({index_below(index, self._graph.variables): 1.0})
        if not copies and len(definition.terms) > _MAX_COPIED_TERMS:
            if index not in self._shared:
                self._shared[index] = self._graph.apply("identity", [definition])
            definition = self._shared[index]
        return self._graph.scaled(definition, 1.0)

    def _combine(self, name: str, operands: list[Linear]) -> Linear:
        graph = self._graph
        if name == "add":
            return graph.sum(operands)
        if name == "multiply":
            return graph.product(operands)
        if name in ("subtract", "negate"):
            return graph.sum([*operands[:-1], graph.scaled(operands[-1], -1.0)])
        if name == "piecewise":
            return self._piecewise([a.constant for a in operands[:-1]], operands[-1])
        return (graph.reduce if name in _ASSOCIATIVE else graph.apply)(name, operands)

    def _piecewise(self, numbers: list[float], argument: Linear) -> Linear:
        """The function that is 0 at 0, and whose slopes and breakpoints alternate in `numbers`."""
        graph, slopes = self._graph, numbers[::2]
        parts = [graph.scaled(argument, slopes[0])]
        for before, point, after in zip(slopes, numbers[1::2], slopes[1:], strict=False):
            hinge = graph.apply("excess", [argument, Linear({}, point)])
            hinge.constant -= max(-point, 0.0)
            parts.append(graph.scaled(hinge, after - before))
        return graph.sum(parts)
