"""The sparsity pattern of a Jacobian: read off the function's program, or probed."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr
from scipy.sparse import csr_array

from .graph import Graph, TooCostly
from .values import FIRST_INPUT, given, varying
from .walk import Walk

PROBES = 64


class Detected(NamedTuple):
    """`pattern` is None if it is too full to store sparsely, or cannot be told.

    It holds while the inputs numbered in `read` keep their values. Those in `lacks` were not
    given, and could have made it sparser.
    """

    pattern: csr_array | None
    read: tuple[int, ...]
    lacks: tuple[int, ...]


def most_entries(n: int) -> int:
    """How many entries a pattern may have and still be worth storing sparsely."""
    return max(4096, min(n * n // 4, 4_000_000 + 40 * n))


def detect(
    jaxpr: ClosedJaxpr,
    inputs: Sequence[np.ndarray | None],
    varied: int,
    *,
    read_floats: bool = False,
) -> Detected:
    """Where the derivative of the first output can be nonzero, at any point.

    The last `varied` inputs are vectors, and entry j of each is column j. `inputs` holds the
    values of the others, or None. Floating-point data are looked at only with `read_floats`.
    """
    avals = jaxpr.in_avals
    n, bits = avals[-1].size, [1 << (FIRST_INPUT + k) for k in range(len(inputs))]
    unknown = sum(bit for bit, value in zip(bits, inputs, strict=True) if value is None)
    data = [given(*parts) for parts in zip(avals[:-varied], inputs, bits, strict=True)]
    unknowns = [varying(aval, np.arange(1, n + 1, dtype=np.int32)) for aval in avals[-varied:]]
    walk = Walk(Graph(n, most_entries(n)), unknown, read_floats)
    try:
        rows = walk.run(jaxpr, data + unknowns)[0]
        found = walk.graph.pattern(rows.all_nodes.ravel())
        pattern = found if found.nnz <= most_entries(n) else None
    except TooCostly:
        pattern = None
    if pattern is not None:
        pattern.sort_indices()
    lacking = unknown & (walk.wished if pattern is None else walk.needed)
    read, lacks = (tuple(k for k, bit in enumerate(bits) if bit & v) for v in (walk.used, lacking))
    return Detected(pattern, read, lacks)


def probe_pattern(product: Callable[[np.ndarray], Any], n: int, dtype: Any) -> csr_array | None:
    """The Jacobian's nonzeros at one point, or None if they are too many.

    `product` maps `PROBES` vectors, the rows of a matrix, to their products with the Jacobian.
    """
    # In a random order, the first columns tell how full the rest will be.
    order, rows, columns, count = np.random.default_rng(0).permutation(n), [], [], 0
    for start in range(0, n, PROBES):
        chosen = order[start : start + PROBES]
        seeds = np.zeros((PROBES, n), dtype)
        seeds[np.arange(chosen.size), chosen] = 1
        probe, row = np.divmod(np.flatnonzero(np.asarray(product(seeds))[: chosen.size] != 0), n)
        rows.append(row.astype(np.int32))
        columns.append(chosen[probe].astype(np.int32))
        count += row.size
        # There is room for a few full columns among the first.
        if count > min(most_entries(n), 2 * most_entries(n) * (start + PROBES) / n + 4 * n):
            return None
    return csr_array(
        (np.ones(count, bool), (np.concatenate(rows), np.concatenate(columns))), (n, n)
    )
