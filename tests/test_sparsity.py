"""Detected patterns against JAX's own Jacobians, and colourings against their definition."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental import sparse

from jaxhcp._sparsity.colouring import colour
from jaxhcp._sparsity.detect import PROBES, detect, probe_pattern

N = 12
INDEX = np.array([3, 3, 0, 11, -2, 5])
OUTSIDE = np.array([1, 40, 7, -30])
BAND = np.eye(N) + 2 * np.eye(N, k=2)
BCOO = sparse.BCOO.from_scipy_sparse(scipy.sparse.coo_array(BAND))
BCSR = sparse.BCSR.from_scipy_sparse(scipy.sparse.csr_array(BAND))


@jax.custom_jvp
def shifted_derivative(x):
    return jnp.sin(x)


shifted_derivative.defjvp(lambda x, dx: (shifted_derivative(*x), jnp.roll(dx[0], 1) * x[0].sum()))


@jax.custom_vjp
def shifted_gradient(x):
    return jnp.sin(x)


shifted_gradient.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (jnp.roll(g, 2) * x.sum(),))


def grid(x):
    return x.reshape(3, 4)


def convolved(x, **options):
    image = x.reshape(1, 2, 6)
    kernel = np.arange(1.0, 9).reshape(2, 2, 2)[:, : 2 // options.get("feature_group_count", 1)]
    return lax.conv_general_dilated(image, kernel, (2,), [(1, 2)], **options)


def written_in_turn(x):
    return lax.fori_loop(1, N, lambda i, y: y.at[i].set(x[i] * x[i - 1]), x)


def counted(x):
    return lax.while_loop(
        lambda c: c[0] < 2, lambda c: (c[0] + 1, jnp.diff(c[1], append=0)), (0, x)
    )


def converged(x):
    def step(y):
        return (y + jnp.roll(y, 1, 1) * grid(x)[:, :1]) / 4

    return lax.while_loop(lambda y: jnp.abs(y).max() > 0.01, step, grid(x))


# The pattern of each is exactly where its Jacobian is nonzero at some point.
EXACT = {
    "elementwise": lambda x: jnp.exp(x) * jnp.roll(x, 1) / (2 + x[::-1] ** 2) + jnp.floor(x.sum()),
    "moves": lambda x: (jnp.tile(x[1:6:2], 2), grid(x).T, jnp.stack(jnp.split(x, 3), 1)[1]),
    "unstack": lambda x: jnp.unstack(grid(x), axis=1)[2],
    "pad": lambda x: lax.pad(x[:6], x[11], [(-1, 2, 1)]),
    "reductions": lambda x: (grid(x).sum(0), grid(x).prod(1), jnp.broadcast_to(x[0], 5).sum()),
    "einsum": lambda x: jnp.einsum("bij,bjk->kbi", x[:8].reshape(2, 2, 2), x[4:].reshape(2, 2, 2)),
    "outer": lambda x: jnp.outer(x[:3], x[3:7]) + grid(x) @ np.ones((4, 4)),
    "gather": lambda x: (x[INDEX], grid(x)[:, INDEX[:2]]),
    "gather outside": lambda x: [
        jnp.take(x, OUTSIDE, mode=m, fill_value=0) for m in ("fill", "clip")
    ],
    "gather batched": lambda x: jnp.take_along_axis(grid(x), np.array([[1], [3], [0]]), 1),
    "index arithmetic": lambda x: x[(jnp.arange(N) * 5 - 7) // 2 % N],
    "index by JAX": lambda x: x[jnp.argsort(INDEX)],
    "scatter add": lambda x: x.at[INDEX].add(x[:6]),
    "scatter set": lambda x: grid(x).at[:, np.array([2, 0])].set(x[:6].reshape(3, 2)),
    "scatter outside": lambda x: x.at[OUTSIDE].add(x[4:8]).at[OUTSIDE].add(x[:4], mode="clip"),
    "segments": lambda x: jax.ops.segment_sum(x, np.arange(N) // 5, 3),
    "dynamic slices": lambda x: lax.dynamic_update_slice(x, lax.dynamic_slice(x, [11], [3]), [1]),
    "running sums": lambda x: (lax.cumsum(grid(x)[:2], 1, reverse=True), x[:3].cumprod()),
    "convolve": lambda x: jnp.convolve(x, np.array([1.0, -2, 1]), "same"),
    "dilated": lambda x: convolved(x, lhs_dilation=(2,), rhs_dilation=(3,)),
    "grouped": lambda x: convolved(x, feature_group_count=2),
    "own kernel": lambda x: jnp.convolve(x[2:], x[:2], "valid"),
    "pooling": lambda x: lax.reduce_window(grid(x), 0.0, lax.add, (2, 2), (1, 2), "SAME"),
    "sort": lambda x: jnp.sort(x.reshape(6, 2)),
    "fft": lambda x: jnp.abs(jnp.fft.fft(grid(x))),
    "known mask": lambda x: jnp.where(np.arange(N) < 5, x, x[::-1]) + (INDEX > 0).repeat(2) * x[0],
    "unknown mask": lambda x: jnp.where(x > 0, x, x[::-1]),
    "triangle": lambda x: jnp.tril(jnp.outer(x, np.ones(N)).T).sum(1),
    "identity matrix": lambda x: jnp.eye(N, k=1) @ x,
    "calls": lambda x: jax.checkpoint(jax.jit(lambda y: y[1:] * y[:-1]))(x),
    "library rules": lambda x: jax.nn.softplus(x) + jax.nn.softmax(grid(x)).ravel(),
    "custom_jvp": shifted_derivative,
    "custom_vjp": shifted_gradient,
    "stop_gradient": lambda x: x * lax.stop_gradient(x.sum()),
    "cond": lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x),
    "known cond": lambda x: lax.switch(jnp.int32(1), [jnp.sin, jnp.flip], x),
    "scan": lambda x: lax.scan(lambda c, y: (c * y, c), x[:4], grid(x), reverse=True)[1],
    "long map": lambda x: lax.map(lambda i: x[i % N] * x[0], jnp.arange(200))[-N:],
    "fori_loop": written_in_turn,
    "counted while": lambda x: counted(x)[1],
    "while": converged,
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 4) + jnp.sum(x[INDEX] ** 3)),
    "small solves": lambda x: jnp.linalg.solve(x.reshape(3, 2, 2), x[:6].reshape(3, 2, 1)),
    "bcoo": lambda x: BCOO @ x + x[::-1] @ BCOO,
    "bcoo transposed": lambda x: BCOO.T @ x,
    "bcoo values": lambda x: sparse.BCOO((x[:3], BCOO.indices[2:5]), shape=(N, N)) @ x,
    "bcsr": lambda x: BCSR @ x,
    "constant": lambda x: jnp.ones(N),
}
# These may come out fuller than they are.
COVERED = {
    "index from x": lambda x: grid(x)[:, jnp.argmax(x[:4])],
    "slice from x": lambda x: lax.dynamic_slice(grid(x), [jnp.argmax(x[:3]), jnp.int64(1)], [2, 2]),
    "scatter from x": lambda x: grid(x).at[jnp.argmax(x[:3]), 1:3].set(x[:2]),
    "update from x": lambda x: lax.dynamic_update_slice(x, x[:2], [jnp.argmax(x)]),
    "interpolation": lambda x: jnp.interp(x, np.linspace(-2, 2, N), x[::-1]),
    "unknown primitive": lambda x: jnp.linalg.svd(grid(x), compute_uv=False),
    "long scan": lambda x: lax.scan(lambda c, _: (jnp.roll(c, 1, 1),) * 2, grid(x), length=10**5)[
        0
    ],
    "top_k": lambda x: lax.top_k(grid(x), 2)[0],
}


def square(function):
    def padded(x):
        rows = jnp.concatenate([jnp.ravel(v) for v in jax.tree.leaves(function(x))])
        return jnp.pad(rows, (0, max(N - rows.size, 0)))

    return padded


def nonzeros(function, mode=jax.jacfwd):
    points = np.random.default_rng(0).normal(size=(16, N))
    return (np.asarray(jax.jit(jax.vmap(mode(function)))(points)) != 0).any(0)


def detected(function, *inputs, known=None, n=N, **options):
    jaxpr = jax.make_jaxpr(function)(*inputs, jax.ShapeDtypeStruct((n,), float))
    return detect(jaxpr, inputs if known is None else known, 1, **options)


@pytest.mark.parametrize("name", EXACT)
def test_pattern_is_the_jacobians(name):
    function = square(EXACT[name])
    expected = nonzeros(function, jax.jacrev if name == "custom_vjp" else jax.jacfwd)
    np.testing.assert_array_equal(detected(function).pattern.toarray(), expected)


@pytest.mark.parametrize("name", COVERED)
def test_pattern_covers_the_jacobian(name):
    function = square(COVERED[name])
    assert (detected(function).pattern.toarray() >= nonzeros(function)).all()


def test_two_vectors_share_their_columns():
    jaxpr = jax.make_jaxpr(lambda x, w: jnp.roll(x, -1) + w)(np.ones(N), np.ones(N))
    expected = np.eye(N) + np.roll(np.eye(N), 1, 1)
    np.testing.assert_array_equal(detect(jaxpr, [], 2).pattern.toarray(), expected)


def test_inputs_that_were_read_or_lacking_are_named():
    def function(scale, unused, first, second, x):
        return scale * x[first] + x[second]

    inputs = np.arange(N), INDEX, np.arange(N)[::-1], np.arange(N)
    found = detected(function, *inputs)
    assert (found.pattern.nnz, found.read, found.lacks) == (2 * N, (2, 3), ())
    found = detected(function, *inputs, known=[None] * 4)
    assert (found.pattern.nnz, found.read, found.lacks) == (N * N, (), (2, 3))


def test_a_traced_constant_counts_as_unknown():
    def outer(index):
        assert detected(lambda x: x[index]).pattern.nnz == N * N

    jax.make_jaxpr(outer)(np.arange(N))


@pytest.mark.parametrize(
    "function", [lambda M, x: M @ x, lambda M, x: x @ M.T, lambda M, x: (M * x).sum(1)]
)
def test_floats_are_read_only_on_request(function):
    n = 100
    matrix = np.eye(n) + np.eye(n, k=3)
    assert detected(function, matrix, n=n) == (None, (), ())
    assert detected(function, matrix, n=n, known=[None], read_floats=True) == (None, (), (0,))
    found = detected(function, matrix, n=n, read_floats=True)
    np.testing.assert_array_equal(found.pattern.toarray(), matrix)
    assert found.read == (0,)


@pytest.mark.parametrize(
    "function", [lambda x: x * x.sum(), jnp.cumsum, jnp.sort, lambda x: (x - x[:, None]).sum(1)]
)
def test_a_full_jacobian_is_given_up_without_being_formed(function):
    assert detected(function, n=200_000).pattern is None


def test_a_few_full_rows_and_columns_are_kept():
    n = 20_000
    pattern = detected(lambda x: (x * x[0]).at[3].set(x.var()), n=n).pattern
    assert pattern.nnz == 3 * n - 3
    assert pattern[[3]].nnz == pattern[:, [0]].nnz == n
    colouring = colour(pattern)
    assert colouring.full_rows.tolist() == [3]
    assert colouring.colours.max() == 1


def test_probing_finds_the_nonzeros():
    matrix = scipy.sparse.random_array((150, 150), density=0.03, rng=0).toarray()
    matrix[:, 7] = 1
    found = probe_pattern(lambda seeds: seeds @ matrix.T, 150, np.float32)
    np.testing.assert_array_equal(found.toarray(), matrix != 0)


def test_probing_a_full_matrix_stops_at_once():
    shapes = []

    def product(seeds):
        shapes.append(seeds.shape)
        return seeds + 1

    assert probe_pattern(product, 5000, np.float32) is None
    assert shapes == [(PROBES, 5000)]


@pytest.mark.parametrize("seed", range(3))
def test_products_by_colour_give_back_the_matrix(seed):
    matrix = scipy.sparse.random_array((400, 400), density=0.01, rng=seed).toarray()
    matrix[:seed] = 1
    rows, columns, colours, full_rows = colour(scipy.sparse.csr_array(matrix != 0))
    images = (colours == np.arange(colours.max() + 1)[:, None]) @ matrix.T
    rebuilt = np.zeros_like(matrix)
    rebuilt[rows, columns], rebuilt[full_rows] = images[colours[columns], rows], matrix[full_rows]
    np.testing.assert_array_equal(rebuilt, matrix)
    assert full_rows[:seed].tolist() == list(range(seed))
    assert full_rows.size <= 2 * seed
    assert (rows == columns).sum() == 400 - full_rows.size
    assert colours.max() < 2 * np.bincount(rows).max()
