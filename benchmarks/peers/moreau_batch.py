"""moreau over a batch of dense QPs. Importing it turns on float64 for the whole process."""

import jax
import moreau
import numpy as np
from moreau.jax import Solver


def solver(n: int, equalities: int, rows: int):
    """From stacks of P, q, A and b to x, where Ax = b in the first rows and Ax ≤ b after."""

    def full(height: int):
        return n * np.arange(height + 1), np.tile(np.arange(n), height)

    cones = moreau.Cones(num_zero_cones=equalities, num_nonneg_cones=rows - equalities)
    one = Solver(n, rows, *full(n), *full(rows), cones)
    return jax.vmap(lambda P, q, A, b: one.solve(P.ravel(), A.ravel(), q, b).x)
