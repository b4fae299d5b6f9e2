"""The ten lines of text that open an .nl file, and the models that they already rule out."""

from typing import BinaryIO, NamedTuple

from ..errors import InputError
from .records import HEADER_LINES, cut_short

MAX_COUNT = 10**7
_MAX_LINE = 4096
# The fewest numbers on each line after the first.
_REQUIRED = (3, 2, 2, 2, 2, 2, 2, 2, 5)
# By the header's code for the arithmetic of the machine that wrote the file.
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


class Header(NamedTuple):
    byte_order: str | None  # as `struct` spells it; None for text
    options: tuple[int, ...]  # AMPL's own, which it wants back with the solution
    bound_tolerance: float | None  # likewise
    variables: int
    rows: int
    objectives: int
    defined_variables: int
    linear_terms: int  # in all rows and objectives


def read_header(stream: BinaryIO) -> Header:
    lines = [stream.readline(_MAX_LINE) for _ in range(HEADER_LINES)]
    encoding = lines[0][:1]
    if not encoding:
        raise InputError("the file is empty. Write or copy it again.")
    if encoding in (b"g", b"b") and not lines[-1].endswith(b"\n"):
        raise cut_short("it ends within the header")
    try:
        if encoding not in (b"g", b"b"):
            raise ValueError
        first, *rest = (line.partition(b"#")[0].split() for line in [lines[0][1:], *lines[1:]])
        options, bound_tolerance = _options(first)
        counts = [[int(word) for word in words] for words in rest]
        if any(len(c) < n or min(c) < 0 for c, n in zip(counts, _REQUIRED, strict=True)):
            raise ValueError
        sizes, _, _, _, (_, functions, *machine), discrete, terms, _, defined = counts
        byte_order = _BYTE_ORDERS[machine[0] if machine else 0] if encoding == b"b" else None
    except (ValueError, LookupError):
        raise InputError(
            "this does not begin as an .nl file does. Write one with Pyomo's "
            'model.write("model.nl") or AMPL\'s "write gmodel;".'
        ) from None
    _refuse_unsupported(sum(discrete), functions, logical_rows=sum(sizes[5:6]))
    variables, rows, objectives = sizes[:3]
    if not variables:
        raise InputError("the model has no variables. Unfix some, or turn the presolve off.")
    if (largest := max(variables, rows, objectives, sum(defined))) > MAX_COUNT:
        raise InputError(
            f"the model declares {largest:,} variables or rows, and the limit is {MAX_COUNT:,}. "
            "Write a model of this size as a JAX function."
        )
    return Header(
        byte_order, options, bound_tolerance, variables, rows, objectives, sum(defined), sum(terms)
    )


def _options(words: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    count = int(words[0]) if words else 0
    options = tuple(map(int, words[1 : count + 1]))
    return options, float(words[count + 1]) if options[1:2] == (3,) else None


def _refuse_unsupported(integers: int, functions: int, logical_rows: int) -> None:
    if integers:
        raise InputError(
            f"the model has integer or binary variables ({integers}), and jaxhcp solves continuous "
            "problems. Relax or fix them, or use a mixed-integer solver."
        )
    if functions:
        raise InputError(
            "the model calls external functions, which jaxhcp cannot differentiate. Write them "
            "out as expressions."
        )
    if logical_rows:
        raise InputError(
            "the model has logical constraints. Write them as complementarity conditions, or use "
            "a mixed-integer solver."
        )
