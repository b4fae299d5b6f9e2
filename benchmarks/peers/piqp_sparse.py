"""PIQP's sparse solver on min ½xᵀPx + qᵀx with lower ≤ Ax ≤ upper."""

import numpy as np
import piqp
import scipy.sparse


def prepare(P, q, A, lower, upper, **settings):
    """Convert a problem to PIQP's form, and return the function to time.

    That function returns (x, whether PIQP reports success). It includes PIQP's scaling and
    symbolic analysis. `settings` are PIQP's own, such as `eps_abs`.
    """
    P, A = scipy.sparse.csc_matrix(P, dtype=float), scipy.sparse.csr_matrix(A, dtype=float)
    q, lower, upper = (np.asarray(v, dtype=float) for v in (q, lower, upper))

    # PIQP keeps bounds on single variables out of the matrix it factorises.
    is_bound = (A.count_nonzero(axis=1) == 1) & (lower != upper)
    rows, columns, weights = scipy.sparse.find(A[is_bound])
    ends = np.sort([lower[is_bound][rows] / weights, upper[is_bound][rows] / weights], axis=0)
    x_lower, x_upper = np.full(len(q), -np.inf), np.full(len(q), np.inf)
    np.maximum.at(x_lower, columns, ends[0])
    np.minimum.at(x_upper, columns, ends[1])

    is_equality = lower == upper
    is_range = ~is_equality & ~is_bound & (np.isfinite(lower) | np.isfinite(upper))
    equalities = A[is_equality].tocsc(), upper[is_equality]
    ranges = A[is_range].tocsc(), lower[is_range], upper[is_range]

    def solve():
        solver = piqp.SparseSolver()
        # The default stops short of 1e-6 where a constant term cancels most of the objective.
        solver.settings.eps_duality_gap_rel = 1e-11
        for name, value in settings.items():
            setattr(solver.settings, name, value)
        solver.setup(P, q, *equalities, *ranges, x_lower, x_upper)
        status = solver.solve()
        return np.array(solver.result.x), status == piqp.PIQP_SOLVED

    return solve
