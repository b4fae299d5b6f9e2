"""QuantEcon's Lemke method over a batch of dense LCPs, in a compiled loop on one core."""

import numba
import numpy as np
from quantecon.optimize import lcp_lemke


@numba.njit
def solve_batch(M, q):
    """Solutions x for NumPy arrays M (batch, n, n) and q (batch, n). The first call compiles."""
    count, n = q.shape
    x = np.empty((count, n))
    # Shared work arrays keep allocation out of the loop.
    tableau, basis = np.empty((n, 2 * n + 2)), np.empty(n, np.int_)
    covering = np.ones(n)
    for i in range(count):
        lcp_lemke(M[i], q[i], d=covering, tableau=tableau, basis=basis, z=x[i])
    return x
