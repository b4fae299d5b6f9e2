"""A QP or an LP in the names of OSQP, qpsolvers, MATLAB's quadprog or SciPy's linprog."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .._problems.matrix_kinds import QP
from .arrays import Stored
from .errors import InputError
from .keys import Keys, dense, with_infinity
from .reading import Reading, qp_objective
from .sparse import is_symmetric

X_LOWER = ("lb", "lo", "xl", "x_l", "lbx", "xmin", "x_min")
X_UPPER = ("ub", "hi", "xu", "x_u", "ubx", "xmax", "x_max")
_ROW_LOWER, _ROW_UPPER = ("lower", "l", "lba"), ("upper", "u", "uba")
_INEQUALITIES = {"G": "h", "A_ub": "b_ub", "Aineq": "bineq", "A_ineq": "b_ineq", "Ain": "bin"}
_EQUATIONS = {"Aeq": "beq", "A_eq": "b_eq"}
# An LP's P and the rows of its bounds are in no file, so past this size they are made sparse.
_MOST_DENSE_UNKNOWNS = 1000


class _Rows(NamedTuple):
    """lower ≤ matrix · x ≤ upper, where None is the identity or no bound."""

    matrix: Stored | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    text: str


def read_qp(keys: Keys, quadratic: str | None, linear: str) -> Reading:
    q = keys.required(linear)
    n, terms = q.size, f"{keys.spelling(linear)}'x"
    if quadratic is not None and (keys.holds(quadratic) or not n):
        P = keys.square(quadratic, linear, n)
        terms = f"x'{keys.spelling(quadratic)} x/2 + {terms}"
    else:
        P = np.zeros((n, n)) if n <= _MOST_DENSE_UNKNOWNS else scipy.sparse.coo_array((n, n))
    blocks = [*_rows_of_a(keys, n, linear), *_named_rows(keys, n), *_bounds(keys, n)]
    is_linprog = (quadratic, linear) == (None, "c") and any(map(keys.has, ("A_ub", "A_eq")))
    if is_linprog and all(block.matrix is not None for block in blocks):
        keys.notes.append("There are no bounds, so x >= 0 as in linprog. Save bounds to free x.")
        blocks.append(_Rows(None, np.zeros(n), None, "0 <= x"))
    if not is_symmetric(P):
        is_osqp = quadratic == "P" and len(blocks) == 1 and keys.holds("A") and not keys.holds("b")
        P = _completed(keys, P, str(quadratic), is_osqp)
    constant, plus = _constant(keys)
    problem = QP(P, q, *_stacked(blocks, n, scipy.sparse.issparse(P)))
    constraints = ", ".join(block.text for block in blocks) or "no constraint"
    account = f"Read as the QP: minimise {terms}{plus} subject to {constraints}."
    return Reading(problem, objective=qp_objective(problem, constant), account=account)


def _matrix(keys: Keys, name: str, n: int) -> Stored | None:
    matrix = keys.matrix(name) if keys.holds(name) else None
    if matrix is None or 0 in matrix.shape:
        return None
    if matrix.shape[1:] != (n,):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {n} unknowns. Give {name} a column "
            "for each."
        )
    return matrix


def _between(
    keys: Keys, matrix: Stored | None, n: int, names: tuple[tuple[str, ...], ...]
) -> Iterator[_Rows]:
    lower, upper = (keys.bound(n if matrix is None else matrix.shape[0], *side) for side in names)
    if lower is not None or upper is not None:
        below = "" if lower is None else f"{keys.spelling(*names[0])} <= "
        above = "" if upper is None else f" <= {keys.spelling(*names[1])}"
        middle = "x" if matrix is None else f"{keys.spelling('A')} x"
        yield _Rows(matrix, lower, upper, below + middle + above)


def _rows_of_a(keys: Keys, n: int, linear: str) -> list[_Rows]:
    """A with l and u, A with b, or l and u alone."""
    A = _matrix(keys, "A", n)
    rows = list(_between(keys, A, n, (_ROW_LOWER, _ROW_UPPER)))
    if A is None:
        keys.notes += ["There is no A, so the bounds apply to x."] * len(rows)
    elif rows and keys.holds("b"):
        raise InputError(
            f"A has both b and the limits in {rows[0].text}. Remove b, or name the bounds of x "
            "lb and ub."
        )
    elif keys.holds("b"):
        return list(_one_sided(keys, "A", "b", n, _is_equation(keys, linear)))
    elif not rows:
        raise InputError(
            f"the keys l and u (or lower and upper) are missing, so A constrains nothing; the "
            f"file holds {keys}. Save the bounds of Ax, with l = u for an equation."
        )
    return rows


def _is_equation(keys: Keys, linear: str) -> bool:
    """A and b are equations to qpsolvers and inequalities to MATLAB. The other keys tell which."""
    has_inequalities = any(map(keys.has, _INEQUALITIES))
    is_matlab = linear == "f" or any(map(keys.has, _EQUATIONS))
    if has_inequalities == is_matlab:
        raise InputError(
            "do A and b mean Ax = b, as in qpsolvers, or Ax <= b, as in quadprog? Name them A_eq "
            "and b_eq, or A_ub and b_ub."
        )
    return has_inequalities


def _named_rows(keys: Keys, n: int) -> Iterator[_Rows]:
    for matrix, side in (_INEQUALITIES | _EQUATIONS).items():
        # Half of a pair is left unread, and judged with the other skipped keys.
        if keys.holds(matrix) and keys.holds(side):
            yield from _one_sided(keys, matrix, side, n, matrix in _EQUATIONS)


def _one_sided(keys: Keys, name: str, side: str, n: int, is_equation: bool) -> Iterator[_Rows]:
    if (matrix := _matrix(keys, name, n)) is not None:
        limit = keys.bound(matrix.shape[0], side)
        text = f"{keys.spelling(name)} x {'=' if is_equation else '<='} {keys.spelling(side)}"
        yield _Rows(matrix, limit if is_equation else None, limit, text)


def _bounds(keys: Keys, n: int) -> Iterator[_Rows]:
    yield from _between(keys, None, n, (X_LOWER, X_UPPER))
    if keys.holds("bounds"):
        pairs, key = dense(keys.array("bounds")), keys.spelling("bounds")
        if pairs.shape not in ((2,), (1, 2), (2, 1), (n, 2)):
            raise InputError(
                f"{key} has shape {pairs.shape}. Save one (lower, upper) pair, or {n} rows of them."
            )
        # As in linprog, None and NaN are no bound.
        pairs = np.broadcast_to(with_infinity(pairs).reshape(-1, 2), (n, 2))
        lower, upper = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T
        yield _Rows(None, lower, upper, f"x within {key}")


def _stacked(blocks: list[_Rows], n: int, is_sparse: bool) -> tuple:
    """A, lower and upper of all the blocks together."""
    if not blocks:
        return ()
    is_sparse = is_sparse or any(scipy.sparse.issparse(block.matrix) for block in blocks)
    identity = scipy.sparse.eye_array if is_sparse else np.eye
    matrices = [identity(n) if block.matrix is None else block.matrix for block in blocks]
    if len(blocks) == 1:
        return matrices[0], blocks[0].lower, blocks[0].upper

    def side(limits: list[np.ndarray | None], absent: float) -> np.ndarray:
        pairs = zip(matrices, limits, strict=True)
        return np.concatenate([np.full(m.shape[0], absent) if v is None else v for m, v in pairs])

    if is_sparse:
        A = scipy.sparse.vstack([scipy.sparse.coo_array(matrix) for matrix in matrices])
    else:
        A = np.vstack(matrices)
    return A, side([b.lower for b in blocks], -np.inf), side([b.upper for b in blocks], np.inf)


def _completed(keys: Keys, P: Stored, name: str, is_osqp: bool) -> Stored:
    """What a P that is not symmetric stands for."""
    rows, columns = P.nonzero()
    if is_osqp and (rows <= columns).all():
        keys.notes.append("P holds only its upper triangle, which was mirrored, as OSQP does.")
        return P + (scipy.sparse.triu if scipy.sparse.issparse(P) else np.triu)(P, 1).T
    if (rows <= columns).all() or (rows >= columns).all():
        raise InputError(
            f"{name} holds only one triangle, which has two readings. Save {name} + {name}' - "
            f"diag({name}) if the other triangle was left out, or ({name} + {name}')/2 if "
            f"x'{name}x is meant as it stands."
        )
    keys.notes.append(f"{name} is not symmetric. Only ({name} + {name}')/2 counts.")
    return P


def _constant(keys: Keys) -> tuple[float, str]:
    """It does not move the solution, so an `r` that is no single number is just an extra key."""
    for name in ("constant", "r"):
        shapes = [keys.entries[key].shape for key in keys.find(name)]
        if len(shapes) == 1 and shapes[0] in ((), (1,), (1, 1)):
            return float(keys.required(name)[0]), f" + {keys.spelling(name)}"
    return 0.0, ""
