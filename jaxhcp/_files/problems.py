"""From a file's keys to an LCP, an HLCP or a QP."""

from typing import NamedTuple

from .._problems.matrix_kinds import HLCP, LCP, QP
from . import qp
from .errors import InputError
from .keys import Keys
from .reading import Reading
from .skipped import account_for_skipped


class _Kind(NamedTuple):
    """The names of a problem's square matrices, and of its vector."""

    matrices: tuple[str, ...]
    vector: str

    def __str__(self) -> str:
        return " with ".join([*self.matrices, self.vector])


_LCP, _HLCP = _Kind(("M",), "q"), _Kind(("A", "B"), "q")
_OWN = [_Kind(("P",), "q"), _LCP, _HLCP]
_OTHER_QPS = [_Kind((P,), q) for P, q in ("Hf", "Hg", "Hc", "Hq", "Qc", "Qf", "Qq", "Pc")]
_LPS = [_Kind((), "c"), _Kind((), "f")]
_ALL = _OWN + _OTHER_QPS + _LPS


def read_problem(keys: Keys) -> Reading:
    if not _named(keys, _ALL):
        keys = _only_struct(keys)
    kind = _choose(keys)
    keys.forget()
    if kind == _LCP:
        reading = _read_lcp(keys)
    elif kind == _HLCP:
        reading = _read_hlcp(keys)
    else:
        reading = qp.read_qp(keys, next(iter(kind.matrices), None), kind.vector)
    assert isinstance(reading.problem, LCP | HLCP | QP)
    skipped = account_for_skipped(keys, reading.problem)
    return reading._replace(notes=[*dict.fromkeys(keys.notes), *skipped])


def _named(keys: Keys, kinds: list[_Kind]) -> list[_Kind]:
    def is_named(kind: _Kind) -> bool:
        names = *kind.matrices, kind.vector
        is_exact = all(keys.find(name) == keys.exact(name) for name in names)
        # Beside P, be it empty as in an LP, b is the right side of A and no B.
        is_right_side = kind == _HLCP and not is_exact and len(keys.exact("P", "A", "b")) == 3
        return all(map(keys.has, names)) and (is_exact or kind in _OWN) and not is_right_side

    return list(filter(is_named, kinds))


def _only_struct(keys: Keys) -> Keys:
    """The struct that holds the problem, in a file where nothing else does."""
    found = {name: fields for name, fields in keys.structs().items() if _named(fields, _ALL)}
    if len(found) > 1:
        raise InputError(f"the structs {' and '.join(found)} each hold a problem. Keep only one.")
    if found:
        return found.popitem()[1]
    if keys.is_saved_sparse():
        raise InputError("this is one sparse matrix. For an LCP, name the file of q after it.")
    has_matrices = any(all(map(keys.has, kind.matrices)) for kind in _OWN)
    raise InputError(
        f"{'the key q is missing' if has_matrices else 'no key M, P, or A with B'}; the file holds "
        f"{keys}. Save M and q (LCP), A, B and q (HLCP), P and q or H and f (QP), or c (LP), each "
        "under its own name."
    )


def _choose(keys: Keys) -> _Kind:
    """Tell a problem's matrices from extra keys, such as the m that counts a QP's rows."""

    def fits(kind: _Kind) -> bool:
        try:
            n = keys.required(kind.vector).size
            for name in kind.matrices:
                keys.square(name, kind.vector, n)
        except InputError:
            return False
        return True

    def likeliest(kinds: list[_Kind]) -> list[_Kind]:
        return [kind for kind in kinds if all(map(keys.exact, kind.matrices))] or kinds

    for group in (_OWN, _OTHER_QPS):
        if kinds := likeliest(list(filter(fits, _named(keys, group)))):
            return _alone(kinds)
    # A misshapen matrix is reported as such, and never taken to be absent.
    misfits = likeliest(_named(keys, _OWN + _OTHER_QPS))
    return misfits[0] if misfits else _alone(_named(keys, _LPS))


def _alone(kinds: list[_Kind]) -> _Kind:
    if len(kinds) > 1:
        choices = " or by ".join(map(str, kinds))
        raise InputError(f"the problem could be given by {choices}. Keep only one of them.")
    return kinds[0]


def _read_lcp(keys: Keys) -> Reading:
    q = keys.required("q")
    M = keys.square("M", "q", q.size)
    names = ("lower", "l", *qp.X_LOWER), ("upper", "u", *qp.X_UPPER)
    lower, upper = (keys.bound(q.size, *side) for side in names)
    bounds = "0" if lower is None else keys.spelling(*names[0])
    bounds += " <= x" if upper is None else f" <= x <= {keys.spelling(*names[1])}"
    function = f"{keys.spelling('M')} x + {keys.spelling('q')}"
    account = f"Read as the LCP {bounds}, complementary to {function}."
    return Reading(LCP(M, q, 0 if lower is None else lower, upper), account=account)


def _read_hlcp(keys: Keys) -> Reading:
    q = keys.required("q")
    bounds = [*keys.find("lower", "upper", *qp.X_LOWER, *qp.X_UPPER), *keys.exact("l", "u")]
    for key in (key for key in bounds if not keys.entries[key].is_empty):
        raise InputError(f"an HLCP has no bounds but x, w >= 0. Remove the key {key}.")
    A, B = (keys.square(name, "q", q.size) for name in "AB")
    account = "Read as the HLCP {} x - {} w + {} = 0.".format(*map(keys.spelling, "ABq"))
    return Reading(HLCP(A, B, q), account=account)
