"""Which linear solver to use when the user names none."""

import jax

from .._backend.sharding import shard_count
from .._core.form import Affine
from .._core.layout import Posed
from .._core.matrices import DenseMatrix, SparseMatrix
from ._adaptive import Adaptive
from ._dense import MAX_SIZE, Dense
from ._sparse_lu import SparseLU
from ._system import LinearSolver

# Up to this many unknowns, a dense factorisation costs milliseconds whatever the storage.
SMALL = 400
# Up to this many, it is still affordable where nothing better is at hand.
MEDIUM = 2000
# A sparse matrix with a larger share of its entries filled is dense in all but name.
_CROWDED = 0.1


def choose_linear(posed: Posed) -> LinearSolver:
    n, function = posed.x.size, posed.form.function
    if n <= SMALL:
        return Dense()
    blocks = function.blocks if isinstance(function, Affine) else ()
    if blocks and all(isinstance(block, DenseMatrix) for block in blocks):
        return Dense() if n <= MAX_SIZE else Adaptive()
    entries = [block.values.size for block in blocks if isinstance(block, SparseMatrix)]
    if not entries:
        # A dense matrix would gather a sharded problem on one device.
        return Adaptive(Dense() if n <= MEDIUM and shard_count() == 1 else None)
    if sum(entries) > _CROWDED * n * n and n <= MAX_SIZE:
        return Dense()
    if jax.default_backend() == "cpu":
        return SparseLU()
    return Dense() if n <= MEDIUM else Adaptive()
