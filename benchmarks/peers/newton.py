"""A textbook method: Newton on the Fischer-Burmeister equations, with SciPy's SuperLU."""

import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.flatten_util import ravel_pytree
from scipy.sparse.linalg import splu


def _flat_bound(bound, like):
    def spread(value, part):
        return jax.tree.map(lambda v: np.broadcast_to(value, np.shape(v)), part)

    leaves = jax.tree.leaves(jax.tree.map(spread, bound, like))
    return np.concatenate([np.ravel(v) for v in leaves]).astype(float)


def _plain_mcp(F, lower, upper, args):
    def pose(start):
        z, unflatten = ravel_pytree(start)
        data = jax.tree.map(jnp.asarray, args)
        bounds = _flat_bound(lower, start), _flat_bound(upper, start)
        return lambda z: ravel_pytree(F(unflatten(z), data))[0], *bounds, z

    return pose


def _plain_game(costs, equality, inequality, lower, upper, args):
    data = jax.tree.map(jnp.asarray, args)

    def constraints(x):
        return equality(x, data), inequality(x, data)

    def lagrangian(x, y, cost):
        return cost(x, data) - ravel_pytree(y)[0] @ ravel_pytree(constraints(x))[0]

    def pose(start):
        y = jax.tree.map(lambda v: np.zeros(v.shape), jax.eval_shape(constraints, start))
        z, unflatten = ravel_pytree((start, y))

        def F(z):
            x, y = unflatten(z)
            slopes = [jax.grad(lagrangian)(x, y, cost)[i] for i, cost in enumerate(costs)]
            return ravel_pytree((slopes, constraints(x)))[0]

        below = _flat_bound((lower, (-np.inf, 0.0)), (start, y))
        return F, below, _flat_bound((upper, (np.inf, np.inf)), (start, y)), z

    return pose


# For a model's `build`, whose problem is then a function from the start to (F, lower, upper, z).
LIBRARY = SimpleNamespace(MCP=_plain_mcp, Game=_plain_game)


def coloured_jacobian(F, pattern):
    """A function from z to the sparse Jacobian, which takes a product for each colour."""
    n, pattern = pattern.shape[0], sp.csc_array(pattern, dtype=np.float32)
    clashes, colours = sp.csr_array(pattern.T @ pattern), np.full(n, -1)
    for j in range(n):
        used = colours[clashes.indices[clashes.indptr[j] : clashes.indptr[j + 1]]]
        colours[j] = np.setdiff1d(np.arange(used.size + 1), used)[0]
    seeds = jnp.asarray(colours == np.arange(colours.max() + 1)[:, None], float)
    rows, columns = pattern.tocoo().coords

    @jax.jit
    def values(z, seeds, *args):
        return jax.vmap(jax.linearize(lambda z: F(z, *args), z)[1])(seeds)[colours[columns], rows]

    def jacobian(z, *args):
        return sp.csc_array((np.asarray(values(z, seeds, *args)), (rows, columns)), pattern.shape)

    return jacobian


def _pair(a, b):
    r = np.sqrt(a * a + b * b + 1e-300)
    return np.where(a + b > 0, 2 * a * b / (abs(a + b) + r), a + b - r), 1 - a / r, 1 - b / r


@np.errstate(all="ignore")
def newton(F, J, lower, upper, z, seconds=30) -> bool:
    """Whether a nonmonotone Armijo search reaches a natural residual of 1e-8 in time."""
    below, above, fixed = np.isfinite(lower), np.isfinite(upper), lower == upper

    def equations(z):
        f = np.asarray(F(z))
        p, pa, pb = _pair(np.where(above, upper - z, 0), -f)
        g, gz, gf = np.where(above, -p, f), np.where(above, pa, 0), np.where(above, pb, 1)
        p, pa, pb = _pair(np.where(below, z - lower, 0), g)
        r, dz = np.where(below, p, g), np.where(below, pa + pb * gz, gz)
        df = np.where(below, pb * gf, gf)
        return np.where(fixed, z - lower, r), np.where(fixed, 1, dz), np.where(fixed, 0, df), f

    z, norms, end = np.clip(z, lower, upper), [], time.perf_counter() + seconds
    while len(norms) < 300 and time.perf_counter() < end:
        r, dz, df, f = equations(z)
        if abs(z - np.clip(z - f, lower, upper)).max() < 1e-8:
            return True
        norms.append(np.linalg.norm(r))
        matrix = sp.diags_array(df) @ J(z) + sp.diags_array(dz + 1e-10 * df)
        try:
            d = splu(sp.csc_array(matrix)).solve(-r)
        except RuntimeError:
            break
        t, worst = 1.0, max(norms[-5:])
        while t > 1e-12 and not np.linalg.norm(equations(z + t * d)[0]) <= (1 - 1e-4 * t) * worst:
            t /= 2
        z = z + t * d
    return False
