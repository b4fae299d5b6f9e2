"""qpax over a batch of symmetric LCPs, each posed as min ½xᵀMx + qᵀx with x ≥ 0."""

import functools

import jax
import jax.numpy as jnp
import qpax

# At tolerances that qpax can meet, it stops with natural residuals near 1e-3. At tighter ones it
# runs to its step limit, so that limit is what sets both its accuracy and its time.
SOLVER_TOLERANCE = 1e-8


def _loss(M, q, steps):
    n = len(q)
    no_equalities = jnp.zeros((0, n), q.dtype), jnp.zeros(0, q.dtype)
    nonnegative = -jnp.eye(n, dtype=q.dtype), jnp.zeros_like(q)
    x = qpax.solve_qp_primal(
        M, q, *no_equalities, *nonnegative, solver_tol=SOLVER_TOLERANCE, max_iter=steps
    )
    return jnp.sum(x**2), x


@functools.partial(jax.jit, static_argnames="steps")
def value_and_grad(M, q, steps=16):
    """((sum(x²), x), (its gradients in M and q)), each with a leading batch axis.

    qpax differentiates at a relaxed point and symmetrises the gradient in M, so its gradients
    only approximate the exact ones. The default `steps` reaches a natural residual of 1e-6 on
    the benchmark batches.
    """
    loss = functools.partial(_loss, steps=steps)
    return jax.vmap(jax.value_and_grad(loss, argnums=(0, 1), has_aux=True))(M, q)


def solver(n: int, equalities: int, rows: int):
    """From stacks of P, q, A and b to x, where Ax = b in the first rows and Ax ≤ b after."""

    def solve(P, q, A, b):
        e = equalities
        return qpax.solve_qp_primal(P, q, A[:e], b[:e], A[e:], b[e:])

    return jax.vmap(solve)
