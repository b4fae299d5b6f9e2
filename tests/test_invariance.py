"""A success stays right when a problem is disguised. The sizes lie on both sides of each switch."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxhcp import LCP, MCP, Status, solve

ACCURACY = {np.float64: 1e-6, np.float32: 1e-3}
# The last tenth of the unknowns is a block of its own, which a disguise may make huge.
SHARE_APART = 10


def chain(x, data, xp=jnp):
    """A monotone function of x in the units `columns`. Unless `lifted`, it is undefined at zero."""
    rows, columns, links, cubic, lifted, q = data
    u = x / columns
    coupling = links * xp.roll(u, 1) + 0.5 * xp.roll(links * u, -1) * xp.roll(links, -1)
    barrier = (1 - lifted) * xp.log(u[:1] + lifted)
    return rows * (3 * u - coupling + cubic * u**3 + q + xp.pad(barrier, (0, u.size - 1)))


def disguised(name, n, seed, cubic):
    """The data, the bounds, a start, the solution, and the size that each unknown's error is of."""
    rng, one, apart = np.random.default_rng(seed), np.ones(n), n - n // SHARE_APART
    links = np.where((np.arange(n) > 0) & (np.arange(n) < apart), 1.0, 0)
    is_free = (rng.uniform(size=n) < 0.6) | (np.arange(n) == 0) | (np.arange(n) >= apart)
    x, w = (np.where(on, rng.uniform(0.5, 2, n), 0) for on in (is_free, ~is_free))
    rows, columns, upper, start, lifted = one, one.copy(), np.full(n, np.inf), one, 1.0
    if name == "units":
        rows, columns = 10 ** rng.uniform(-4, 4, (2, n))
    elif name == "huge bound":
        upper[rng.integers(n)] = 1e15
    elif name == "prohibitive cost":
        w[np.flatnonzero(~is_free)[:2]] = 1e15
    elif name == "huge block":
        columns[apart:] = 1e12
        rows = columns
    elif name == "far start":
        start = 1e3 * one
    elif name == "undefined at the origin":
        lifted = 0.0
    q = w - chain(x, (one, one, links, cubic, lifted, 0), np)
    return (rows, columns, links, cubic, lifted, q), upper, start * columns, x * columns, columns


DISGUISES = ["units", "huge bound", "prohibitive cost", "huge block", "far start"]


def as_function(data, upper):
    return MCP(chain, 0, upper, data)


def as_matrix(data, upper, store):
    rows, columns, links, _, _, q = data
    below, above = -links[1:], -0.5 * links[1:] ** 2
    M = scipy.sparse.diags_array([below, 3 + 0 * links, above], offsets=[-1, 0, 1]).tocoo()
    M.data *= rows[M.row] / columns[M.col]
    return LCP(store(M), rows * q, 0, upper)


dense = functools.partial(as_matrix, store=lambda M: M.toarray())
sparse = functools.partial(as_matrix, store=lambda M: M)


@pytest.mark.parametrize("dtype", ACCURACY)
@pytest.mark.parametrize(
    ("pose", "n", "seeds"),
    [
        (as_function, 20, 10),
        (as_function, 600, 3),
        (as_function, 2400, 2),
        (dense, 10, 10),
        (dense, 20, 10),
        (sparse, 600, 3),
    ],
    ids=["dense function", "Krylov", "Krylov beyond dense", "tiny LCP", "LCP", "sparse LCP"],
)
def test_a_disguise_changes_no_answer(pose, n, seeds, dtype):
    is_function = pose is as_function
    for name in DISGUISES + ["undefined at the origin"] * is_function:
        for seed in range(seeds):
            data, upper, start, x, sizes = disguised(name, n, seed, 0.3 * is_function)
            problem = pose(tuple(np.asarray(v, dtype) for v in data), dtype(upper))
            solution = solve(problem, dtype(start), throw=False)
            assert solution.success, (name, seed, solution)
            assert solution.x.dtype == dtype and solution.residual <= solution.tol
            assert np.abs((solution.x - x) / sizes).max() <= ACCURACY[dtype], (name, seed)


def _beside_a_huge_block(x, offset):
    return jnp.stack([x[0] - 1e12, x[1] ** 2 + offset])


@pytest.mark.parametrize("dtype", ACCURACY)
def test_a_huge_block_lends_no_success_to_a_small_one_without_a_solution(dtype):
    def run(offset):
        problem = MCP(_beside_a_huge_block, -np.inf, np.inf, dtype(offset))
        return solve(problem, np.ones(2, dtype), throw=False)

    assert run(1e-3).status not in (Status.SUCCESS, Status.PRECISION_LIMIT)
    np.testing.assert_allclose(np.abs(run(-4).x), [1e12, 2], rtol=ACCURACY[dtype])
