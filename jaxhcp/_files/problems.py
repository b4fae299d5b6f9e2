"""From a file's keys to an LCP, an HLCP or a QP."""

import re
from collections.abc import Callable

import numpy as np
import scipy.sparse

from .._problems.matrix_kinds import HLCP, LCP, QP
from .arrays import Stored
from .errors import InputError
from .keys import Keys, is_symmetric
from .reading import Reading, qp_objective

# Files hold 1e20 after rounding, and after a right side was subtracted from it.
_NEARLY_INFINITE = 9e19
_LIKE_A_BOUND = re.compile(r"lower|upper|bound|^x_?(lo|up|min|max)$", re.IGNORECASE)


def read_problem(keys: Keys) -> Reading:
    kinds = [matrices for matrices in _READERS if all(map(keys.has_matrix, matrices))]
    q = keys.vector("q") if kinds else None
    if q is None:
        missing = "the key q is missing" if kinds else "no key M, P, or A with B"
        raise InputError(
            f"{missing}; the file holds {keys}. Save M and q (LCP), A, B and q (HLCP), or P and q "
            "(QP), each under its own name."
        )
    reading = _READERS[_choose(kinds, keys, q.size)](keys, q)
    for key in keys.unread():
        if _LIKE_A_BOUND.search(key):
            keys.notes.append(f"The key {key} was skipped. Bounds are named lower and upper.")
    return reading


def _choose(kinds: list[tuple[str, ...]], keys: Keys, n: int) -> tuple[str, ...]:
    """Tell a problem's matrices from extra keys, such as the m that counts a QP's rows."""

    def is_square(name: str) -> bool:
        try:
            _square(keys, name, n)
        except InputError:
            return False
        return True

    fitting = [kind for kind in kinds if all(map(is_square, kind))]
    kinds = fitting or kinds
    kinds = [kind for kind in kinds if len(keys.exact(*kind)) == len(kind)] or kinds
    if fitting and len(kinds) > 1:
        choices = " or by ".join(" with ".join(kind) for kind in kinds)
        raise InputError(f"the problem could be given by {choices}. Keep only one of them.")
    return kinds[0]


def _read_lcp(keys: Keys, q: np.ndarray) -> Reading:
    M = _square(keys, "M", q.size)
    lower = _bound(keys, q.size, "lower", "l", "lb")
    upper = _bound(keys, q.size, "upper", "u", "ub")
    return Reading(LCP(M, q, 0 if lower is None else lower, upper), notes=keys.notes)


def _read_hlcp(keys: Keys, q: np.ndarray) -> Reading:
    if bounds := keys.find("lower", "upper"):
        raise InputError(f"an HLCP has no bounds but x, w >= 0. Remove the key {bounds[0]}.")
    return Reading(
        HLCP(_square(keys, "A", q.size), _square(keys, "B", q.size), q), notes=keys.notes
    )


def _read_qp(keys: Keys, q: np.ndarray) -> Reading:
    P = _square(keys, "P", q.size)
    _check_symmetry(keys, P)
    _refuse_other_constraints(keys)
    A = keys.matrix("A") if keys.has_matrix("A") else None
    if A is not None and 0 in A.shape:
        A = None
    if A is not None and A.shape[1:] != (q.size,):
        raise InputError(
            f"A has shape {A.shape}, but q has {q.size} entries. Give A a column for each."
        )
    rows = q.size if A is None else A.shape[0]
    lower, upper = _bound(keys, rows, "lower", "l"), _bound(keys, rows, "upper", "u")
    if lower is None and upper is None:
        if A is not None:
            raise InputError(
                f"the keys l and u (or lower and upper) are missing, so A constrains nothing; the "
                f"file holds {keys}. Save the bounds of Ax, with l = u for an equation."
            )
    elif A is None:
        A = scipy.sparse.eye_array(q.size) if scipy.sparse.issparse(P) else np.eye(q.size)
        keys.notes.append("There is no A, so the bounds apply to x.")
    problem = QP(P, q, A, lower, upper)
    return Reading(problem, None, qp_objective(problem, _constant(keys)), keys.notes)


_READERS: dict[tuple[str, ...], Callable[[Keys, np.ndarray], Reading]] = {
    ("P",): _read_qp,
    ("M",): _read_lcp,
    ("A", "B"): _read_hlcp,
}


def _square(keys: Keys, name: str, n: int) -> Stored:
    matrix = keys.matrix(name)
    if n == 0 and 0 in matrix.shape:
        return np.zeros((0, 0))
    if matrix.shape != (n, n):
        raise InputError(
            f"{name} has shape {matrix.shape}, but q has {n} entries. Save {name} as {n} by {n}."
        )
    return matrix


def _bound(keys: Keys, size: int, *names: str) -> np.ndarray | None:
    """None if the bound is absent or, as MATLAB users write that, empty."""
    bound = keys.vector(*names)
    if bound is None or not bound.size:
        return None
    if bound.size not in (1, size):
        raise InputError(
            f"{keys.find(*names)[0]} has {bound.size} entries. Give it {size}, or one for all."
        )
    bound = np.where(abs(bound) >= _NEARLY_INFINITE, np.copysign(np.inf, bound), bound)
    return np.broadcast_to(bound, size).copy()


def _check_symmetry(keys: Keys, P: Stored) -> None:
    if is_symmetric(P):
        return
    rows, columns = P.nonzero()
    if (rows <= columns).all() or (rows >= columns).all():
        raise InputError(
            "P holds only one triangle, which has two readings. Save P + P' - diag(P) if the other "
            "triangle was left out, or (P + P')/2 if x'Px is meant as it stands."
        )
    keys.notes.append("P is not symmetric. Only (P + P')/2 counts in the objective.")


def _refuse_other_constraints(keys: Keys) -> None:
    """To skip these as extra keys would solve a looser problem than the one that was meant."""
    for names in (("lb",), ("ub",), ("G", "h"), ("Aeq", "beq"), ("Aineq", "bineq")):
        if all(map(keys.has_matrix, names)) and 0 not in keys.matrix(names[-1]).shape:
            raise InputError(
                f"constraints given as {' and '.join(names)} are not read. Write every constraint "
                "as rows of l <= Ax <= u, and remove the other keys."
            )


def _constant(keys: Keys) -> float:
    """It does not move the solution, so an `r` that is no single number is just an extra key."""
    for name in ("constant", "r"):
        try:
            constant = keys.vector(name)
        except InputError:
            continue
        if constant is not None and constant.size == 1:
            return float(constant[0])
    return 0.0
