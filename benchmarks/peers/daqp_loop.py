"""DAQP, a dual active-set solver in C, called for one dense QP after another."""

import daqp
import numpy as np

_EQUALITY = 5


def solve_batch(P, q, A, b, equalities: int):
    """x, and the seconds on DAQP's own clock, which leaves out Python's share."""
    is_equality = np.arange(b.shape[1]) < equalities
    sense, lower = (_EQUALITY * is_equality).astype(np.intc), np.where(is_equality, b, -1e30)
    runs = [daqp.solve(*member, sense.copy()) for member in zip(P, q, A, b, lower, strict=True)]
    assert all(flag > 0 for _, _, flag, _ in runs)
    seconds = sum(info["setup_time"] + info["solve_time"] for *_, info in runs)
    return np.array([x for x, *_ in runs]), seconds
