"""The linear algebra that a problem's structure calls for."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.form import Affine
from .._core.layout import Posed
from .._core.matrices import FullMatrix, SparseMatrix
from .._methods.base import Method, Solver
from ..linear import GMRES, Dense, SparseLU
from ..linear._adaptive import Adaptive
from ..linear._condensed import Condensed
from ..linear._dense import MAX_SIZE
from ..linear._sparse_lu import Structured
from ..linear._structure import Structure
from ..linear._system import LinearSolver
from .inspection import Inspection

# Up to this many unknowns, a dense factorisation costs milliseconds whatever the storage.
SMALL = 400
# Up to this many, it is affordable where nothing better is at hand.
MEDIUM = 2000
# Up to this many, ten of them take no longer than compiling a second program.
_QUICKER_THAN_COMPILING = 1500
# Beyond this many, a pattern is not looked for until a matrix-free solve has failed.
LARGE = 100_000
# Probing for a pattern takes a product for each unknown.
_LARGEST_PROBED = 30_000
# A sparse matrix with a larger share of its entries filled is dense in all but name.
_CROWDED = 0.1
_WORKING_BYTES = 2**31
# How many matrices and vectors a solve holds at once, roughly.
_MATRICES, _VECTORS = 8, 80


class Algebra(NamedTuple):
    """The opening's linear solver, and the way to find the fallbacks' if that is another."""

    first: LinearSolver
    second: Callable[[], LinearSolver] | None = None


def choose_algebra(solver: Solver, problem: Inspection, is_one_program: bool) -> Algebra:
    """`is_one_program` if the fallbacks are compiled whether or not they will be needed."""
    if isinstance(solver.linear, SparseLU):
        return Algebra(_as_asked(solver.linear, problem))
    if solver.linear is not None:
        return Algebra(solver.linear)
    if problem.size <= SMALL:
        # A dense Jacobian takes a product for each unknown. Only the fallbacks' pivoting needs one.
        if 2 * problem.size > SMALL and not (is_one_program or problem.form.is_affine):
            first = _factorisation(problem, is_one_program)
            if isinstance(first, Structured):
                return Algebra(first, Dense)
        return Algebra(Dense())
    if stored := _for_stored_matrices(problem, is_one_program):
        return stored
    if problem.shards > 1:
        return Algebra(Adaptive(), _gmres)  # a factorisation would gather it on one device
    has_fallbacks = not isinstance(solver, Method)
    second = functools.partial(_once_krylov_fails, problem, is_one_program)
    if problem.size > LARGE:
        return Algebra(Adaptive(impatient=has_fallbacks), second)
    direct = _factorisation(problem, is_one_program)
    if direct is None:
        is_final = is_one_program and not problem.findings().lacks_values
        return Algebra(Adaptive(impatient=has_fallbacks and not is_final), second)
    if _defeats_krylov(problem) or (problem.size <= MEDIUM and not has_fallbacks):
        return Algebra(direct)
    return Algebra(Adaptive(impatient=has_fallbacks), lambda: direct)


def for_a_batch(linears: tuple[LinearSolver, ...], posed: Posed) -> tuple[LinearSolver, ...]:
    """For a batch of dense QPs, whose fallbacks only a few members need."""
    (variables,), (constraints,) = posed.unknowns.shapes
    return (Condensed(variables), *linears) if variables and constraints else linears


def largest_chunk(unknowns: int, itemsize: int, is_dense: bool) -> int:
    """How many members of a batch fit in memory at once."""
    n = max(unknowns, 1)
    return max(1, _WORKING_BYTES // (itemsize * n * (_VECTORS + is_dense * _MATRICES * n)))


def _gmres() -> LinearSolver:
    """BiCGStab breaks down where the Jacobian is mostly skew, as in a game or a KKT system."""
    return GMRES(restart=20)


def _defeats_krylov(problem: Inspection) -> bool:
    """Whether a factorisation is the better first try.

    Where rows do not read their own unknowns, as with prices and multipliers, the eigenvalues
    surround zero. And a function that holds a full matrix makes every product dear.
    """
    if problem.form.constraints is not None or not problem.findings().has_diagonal:
        return True
    return problem.size <= _QUICKER_THAN_COMPILING and problem.holds_full_matrix


def _for_stored_matrices(problem: Inspection, is_one_program: bool) -> Algebra | None:
    n, function = problem.size, problem.form.function
    blocks = function.blocks if isinstance(function, Affine) else ()
    if blocks and all(isinstance(block, FullMatrix) for block in blocks):
        return Algebra(Dense()) if n <= MAX_SIZE else Algebra(Adaptive(), GMRES)
    entries = [block.values.size for block in blocks if isinstance(block, SparseMatrix)]
    if not entries:
        return None
    is_crowded = sum(entries) > _CROWDED * n * n and n <= MAX_SIZE
    return Algebra(Dense() if is_crowded else Structured(None, is_portable=is_one_program))


def _factorisation(problem: Inspection, is_one_program: bool) -> LinearSolver | None:
    """A direct solver, if the function's program shows that one is affordable."""
    n, found = problem.size, problem.findings()
    if found.pattern is not None and (n > MEDIUM or found.pattern.nnz <= _CROWDED * n * n):
        return Structured(found.structure, is_portable=is_one_program)
    return Dense() if n <= MEDIUM else None


def _once_krylov_fails(problem: Inspection, is_one_program: bool) -> LinearSolver:
    n = problem.size
    if is_one_program and n > LARGE:
        return _deferred(is_portable=True)
    found = _factorisation(problem, is_one_program) or _by_any_means(problem, is_one_program)
    return found or (Dense() if n <= MAX_SIZE and not is_one_program else _gmres())


def _by_any_means(problem: Inspection, is_portable: bool) -> LinearSolver | None:
    """For a pattern that rests on the data's values, or on a primitive that is not understood."""
    if problem.findings().lacks_values:
        return _deferred(is_portable)
    found = problem.findings(read_floats=True)
    if found.pattern is not None:
        return Structured(found.structure, is_portable=is_portable)
    probed = problem.probed() if problem.size <= _LARGEST_PROBED else None
    return None if probed is None else Structured(probed, is_exact=False, is_portable=is_portable)


def _deferred(is_portable: bool) -> LinearSolver:
    return Structured(None, is_exact=False, is_portable=is_portable, is_deferred=True)


def _as_asked(linear: SparseLU, problem: Inspection) -> LinearSolver:
    n, function = problem.size, problem.form.function
    if isinstance(function, Affine) and isinstance(function.blocks[0], FullMatrix | SparseMatrix):
        return Structured(None)
    if linear.pattern is not None:
        if linear.pattern.size != n:
            raise ValueError(
                f"pattern must have shape ({n}, {n}), a row and a column for each unknown, but "
                f"has shape ({linear.pattern.size}, {linear.pattern.size})."
            )
        return Structured(linear.pattern.structure, is_exact=False)
    if problem.findings().pattern is not None:
        return Structured(problem.findings().structure)
    if found := _by_any_means(problem, is_portable=False):
        return found
    if n <= MEDIUM:
        return Structured(Structure.of(np.ones((n, n), bool)))
    raise ValueError(
        "The Jacobian's sparsity pattern is nearly full, or could not be detected. Pass its main "
        "entries as SparseLU(pattern=...), or use a matrix-free solver such as linear.GMRES()."
    )
