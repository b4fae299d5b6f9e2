"""The keys that were not read. To skip a constraint would solve a looser problem than was meant."""

import math
import re

from .._problems.matrix_kinds import HLCP, LCP, QP
from .errors import InputError
from .keys import Keys, listed

# These are matched against a name in small letters, without underscores and trailing digits.
_CONSTRAINT = re.compile(
    r".*(lower|upper|bound(?!ar)|bnd|constr(?!uct)|ineq|equalit).*"
    r"|[abcdgh](eq|in|ub|lb|leq|geq)"
    r"|[xzw]?(lb|ub|lo|hi|low|high)|(lb|ub|min|max)[xzw]|(lb|ub)[agy]|[xzw](l|u|up|min|max)"
    r"|amat|bvec|lhs|rhs|sense|intcon|integrality|vtype|nonlcon|cones?"
)
_NO_CONSTRAINT = re.compile(r".*(tol|viol|dual|mult).*|(n|num)(constr|ineq|eq|bound).*")
# MATLAB's solvers take and return these structs, whose fields are named after constraints.
_SOLVER_STRUCTS = ("options", "opts", "output", "lambda")
_PART = re.compile(r"_(data|indices|indptr|shape|row|col|coords|offsets|format)$")

_Shapes = dict[str, tuple[int, ...] | None]


def account_for_skipped(keys: Keys, problem: LCP | HLCP | QP) -> list[str]:
    """A note that lists them, or a refusal if any looks like a part of the problem."""
    shapes = {key: keys.entries[key].shape for key in keys.unread()}
    shapes = {key: shape for key, shape in shapes.items() if not keys.entries[key].is_empty}
    n, suspects = problem.q.size, list(filter(_is_named_as_constraint, shapes))
    if isinstance(problem, QP):
        suspects += _shaped_as_constraints(shapes, n, _is_linear(problem))
        known = "l <= Ax <= u, A_ub x <= b_ub, A_eq x = b_eq and lb <= x <= ub"
    else:
        pairs = (keys.exact(*pair) for pair in ("Ab", "Gh", "Cd"))
        suspects += [key for pair in pairs if _are_rows(pair, shapes, n) for key in pair]
        known = "lower <= x <= upper" if isinstance(problem, LCP) else "none"
    if suspects:
        raise InputError(
            f"{listed(key for key in shapes if key in suspects)} may belong to the problem, and "
            f"would be skipped. The constraints that this {type(problem).__name__} takes are "
            f"{known}. Rename or remove those keys."
        )
    return [f"Skipped {listed(shapes)}."] if shapes else []


def _is_named_as_constraint(key: str) -> bool:
    names = [re.sub(r"[_\s]|\d+$", "", name.lower()) for name in _PART.sub("", key).split(".")]
    if names[0] in _SOLVER_STRUCTS:
        return False
    return any(_CONSTRAINT.fullmatch(n) and not _NO_CONSTRAINT.fullmatch(n) for n in names)


def _are_rows(pair: list[str], shapes: _Shapes, n: int) -> bool:
    """Whether these are a matrix with a column for each unknown, and a limit for each row."""
    if len(pair) < 2:
        return False
    matrix, limits = (shapes.get(key) for key in sorted(pair))
    return matrix == (_length(limits), n)


def _is_linear(problem: QP) -> bool:
    return not getattr(problem.P, "values", problem.P).any()


def _shaped_as_constraints(shapes: _Shapes, n: int, is_linear: bool) -> list[str]:
    """Matrices with a column for each unknown, and the vectors that could be their limits."""
    suspects = []
    for key, shape in shapes.items():
        name = key.rpartition(".")[2]
        has_usual_name = re.fullmatch(r"[AGC]_?\d*", _PART.sub("", name))
        if shape is None or _PART.search(name):
            suspects += [key] if has_usual_name else []
            continue
        rows = math.prod(shape[:-1])
        if shape[-1:] != (n,) and not (has_usual_name and shape[:-1] == (n,)):
            continue
        limits = [k for k, s in shapes.items() if k != key and _length(s) == rows]
        # A square matrix is more often a covariance or the like, but may be the P that an LP lacks.
        is_suspect = rows > 1 and (is_linear if rows == n else limits)
        if has_usual_name or is_suspect:
            suspects += [key, *limits]
    return suspects


def _length(shape: tuple[int, ...] | None) -> int | None:
    """None unless the shape is a vector's."""
    is_vector = shape is not None and sum(length > 1 for length in shape) <= 1
    return math.prod(shape or ()) if is_vector else None
