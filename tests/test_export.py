"""Programs for GPUs and TPUs, which JAX can lower on any host."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxhcp import LCP, MCP, NCP, QP, InteriorPoint, Semismooth, Status, linear, solve
from jaxhcp._backend import loops
from jaxhcp._core.matrices import FunctionMatrix, SparseMatrix
from jaxhcp._status import GAVE_UP
from jaxhcp.linear import _adaptive
from jaxhcp.linear._in_program import Places, solve_in_program

CALLS_THE_HOST = r"custom_call @\w*callback|stablehlo\.(send|recv)"
WIDE_BITCAST = r"bitcast_convert.*[fi]64"  # which a TPU refuses


def dense(q):
    return solve(LCP(jnp.outer(q, q) + jnp.eye(q.size, dtype=q.dtype), q), throw=False).x


def matrix_free(q):
    def F(x, q):
        return 3 * x - jnp.roll(x, 1) + q * jnp.tanh(q @ x)

    return solve(NCP(F, q), jnp.ones_like(q), throw=False).x


TRANSFORMS = {
    "solve": (lambda f: f, ()),
    "vmap": (jax.vmap, (4,)),
    "grad": (lambda f: jax.grad(lambda q: f(q).sum()), ()),
}


@pytest.mark.parametrize(("transform", "batch"), TRANSFORMS.values(), ids=TRANSFORMS)
@pytest.mark.parametrize(("function", "n"), [(dense, 40), (matrix_free, 1000)])
def test_lowers_in_float32_at_full_precision_without_callbacks(function, n, transform, batch):
    q = jax.ShapeDtypeStruct((*batch, n), jnp.float32)
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(transform(function)), platforms=("cuda", "tpu"))(q)
    text = exported.mlir_module()
    assert not re.search(CALLS_THE_HOST + "|xf64>|<f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(("function", "n"), [(dense, 40), (matrix_free, 1000)])
def test_a_float64_solve_and_gradient_for_a_tpu_hold_no_wide_bitcast(function, n):
    program = jax.jit(jax.value_and_grad(lambda q: function(q).sum()))
    text = jax.export.export(program, platforms=["tpu"])(np.ones(n)).mlir_module()
    assert "xf64>" in text and not re.search(WIDE_BITCAST, text)


# Too many unknowns for the dense factorisation that stands in where there is no band.
PERIODS = 1600
DIFFERENCES = scipy.sparse.eye_array(PERIODS) - scipy.sparse.eye_array(PERIODS, k=-1)
TARGETS = np.sin(np.arange(PERIODS) / 30) * np.array([[1.0], [2.0]])


def tracking_qp(target):
    """Follow a target by steps of at most 0.04."""
    P = scipy.sparse.eye_array(PERIODS)
    return solve(QP(P, -target, DIFFERENCES, -0.04, 0.04), solver=InteriorPoint(), throw=False)


def banded_function(target):
    """Rows that do not read their own unknowns, so that Krylov methods are not tried."""

    def F(v, target):
        before, after = jnp.pad(v["x"], (1, 0))[:-1], jnp.pad(v["y"], (0, 1))[1:]
        return {"x": v["x"] + v["x"] ** 3 - v["y"] + after / 2, "y": v["x"] - before / 2 - target}

    start = {"x": jnp.ones(PERIODS), "y": jnp.ones(PERIODS)}
    return solve(MCP(F, {"x": None, "y": 0.0}, None, target), start, throw=False)


@pytest.mark.parametrize("model", [banded_function, tracking_qp])
def test_a_banded_model_is_solved_batched_and_differentiated_without_the_host(model):
    def loss(target):
        solution = model(target)
        x = solution.x if model is tracking_qp else solution.x["x"]
        return x @ x, (solution.success, x, solution.y if model is tracking_qp else solution.x["y"])

    program = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))
    text = jax.export.export(program, platforms=("cuda", "tpu"))(TARGETS).mlir_module()
    assert not re.search(CALLS_THE_HOST, text)
    assert not re.search(WIDE_BITCAST, text)
    assert "getrf" in text and not re.search(r"\d{4}x\d{4}xf", text), "factors, and no dense matrix"

    call = jax.export.export(program)(TARGETS).call
    (_, (success, x, y)), gradient = call(TARGETS)
    assert success.all()
    for target, path, price in zip(TARGETS, np.asarray(x), np.asarray(y), strict=True):
        if model is tracking_qp:
            steps = DIFFERENCES @ path
            errors = (
                path - target + DIFFERENCES.T @ price,
                steps - np.clip(steps + price, -0.04, 0.04),
            )
        else:
            decay = (DIFFERENCES + scipy.sparse.eye_array(PERIODS)) / 2
            errors = path + path**3 - decay.T @ price, np.minimum(price, decay @ path - target)
        assert np.abs(errors).max() < 1e-6
    change = 1e-4 * np.cos(np.arange(PERIODS) / 50)
    up, down = (call(TARGETS + sign * change)[0][0] for sign in (1, -1))
    np.testing.assert_allclose(gradient @ change, (up - down) / 2, rtol=2e-3)


@pytest.mark.parametrize("doubled", [False, True])
def test_a_band_takes_entries_in_any_order_and_loses_none(doubled):
    rng, n = np.random.default_rng(0), 60
    S = scipy.sparse.diags_array(rng.normal(size=(3, n)), offsets=[-2, 0, 1], shape=(n, n))
    order = rng.permutation(n)
    S = S.tocsr()[order][:, order]
    places, one = Places("band", lambda: S), scipy.sparse.eye_array(n)
    matrix = (scipy.sparse.block_array([[one, S], [S.T, -one]]) if doubled else S).tocoo()
    assert places.layout(matrix.shape[0])
    twice = rng.permutation(2 * matrix.nnz) % matrix.nnz
    rows, columns, values = matrix.row[twice], matrix.col[twice], matrix.data[twice] / 2
    rhs = rng.normal(size=matrix.shape[0])

    @jax.jit
    def run(columns):
        stored = SparseMatrix(jnp.asarray(rows), columns, values, matrix.shape)
        return solve_in_program(places, stored, rhs, 0.0, doubled)

    np.testing.assert_allclose(matrix @ np.asarray(run(columns)), rhs, atol=1e-7)
    assert np.isnan(run(np.roll(columns, 1))).any()


def test_a_failure_that_linear_algebra_may_cause_names_the_sparse_solver():
    for status in {Status.MAX_STEPS, *map(Status, GAVE_UP)} - {Status.STATIONARY}:
        assert "SparseLU" in status.advice


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    def switch():
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda *v, default, **_: default(*v))
        jax.clear_caches()

    yield switch
    jax.clear_caches()


def test_krylov_steps_in_blocks_give_the_same_answers(as_on_an_accelerator):
    def product(v):
        return 2.3 * v - 1.2 * jnp.roll(v, 1) - 0.8 * jnp.roll(v, -1)

    def systems(method, rhs, atol):
        return method._prepare(FunctionMatrix(product, rhs), None)(rhs, atol)

    def run():
        rhs, atol = np.random.default_rng(0).normal(size=200), np.array([1e-9, 1e-3, np.inf])
        found = [
            jax.jit(jax.vmap(functools.partial(systems, method, rhs)))(atol)
            for method in (linear.BiCGStab(), linear.CGS(), linear.GMRES(restart=11))
        ]
        chain = NCP(lambda x, q: 2.5 * x - jnp.roll(x, 1) - jnp.roll(x, -1) + q, rhs)
        solution = solve(chain, np.ones(200), Semismooth(linear=_adaptive.Adaptive()))
        return [*found, (solution.x, solution.linear_steps)]

    plain = run()
    as_on_an_accelerator()
    for (u, steps), (blocked, blocked_steps) in zip(plain, run(), strict=True):
        np.testing.assert_allclose(blocked, u, atol=1e-8)
        np.testing.assert_array_equal(blocked_steps, steps)
        assert np.max(steps) > loops.BLOCK


def test_a_batch_of_qps_on_an_accelerators_schedule(as_on_an_accelerator):
    rng = np.random.default_rng(0)
    q, A = rng.normal(size=(5, 3)), rng.normal(size=(5, 4, 3))

    def member(q, A):
        return solve(QP(np.eye(3), 3 * q, A, None, 1.0), solver=InteriorPoint())

    as_on_an_accelerator()
    batch = jax.vmap(member)(q, A)
    np.testing.assert_allclose(batch.x + 3 * q + np.einsum("bij,bi->bj", A, batch.y), 0, atol=1e-7)
    slack = 1 - np.einsum("bij,bj->bi", A, batch.x)
    np.testing.assert_allclose(np.minimum(slack, batch.y), 0, atol=1e-7)
    assert (batch.y > 0).any()


def test_a_block_is_chosen_when_lowering_and_leaves_no_trace_on_a_cpu():
    def halve(loop, v):
        return loop(lambda v: v.sum() > 1, lambda v: jnp.sin(v) / 2, v)

    plain, blocked = (
        jax.jit(functools.partial(halve, loop))
        for loop in (jax.lax.while_loop, loops.while_in_blocks)
    )
    v = np.ones(5000)
    texts = [program.lower(v).compile().as_text() for program in (plain, blocked)]
    for operation in (" while(", " select(", " sine("):
        assert texts[0].count(operation) == texts[1].count(operation)
    for platform, is_blocked in (("cpu", "false"), ("cuda", "true"), ("tpu", "true")):
        exported = jax.export.export(jax.jit(loops.on_accelerator), platforms=[platform])()
        assert f"dense<{is_blocked}>" in exported.mlir_module()


def _projections(members, n=3):
    rng = np.random.default_rng(0)
    return rng.normal(size=(members, n)), rng.normal(size=(members, 4, n))


def _project(q, A, throw=False):
    return solve(QP(np.eye(len(q)), 3 * q, A, None, 1.0), throw=throw).x


def _factorised_on_a_gpu(function, *arguments):
    """The shapes that each of cuSOLVER's routines is given."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    calls = re.findall(r"custom_call @cusolver_([a-z]+)_ffi.*: \(tensor<(\w+)xf64>", text)
    return {name: {shape for other, shape in calls if other == name} for name, _ in calls}, text


def test_an_accelerator_condenses_a_batch_of_qps():
    """P is shared, so a Cholesky factor for each member can only be the condensed system's."""
    _, text = _factorised_on_a_gpu(jax.vmap(_project), *_projections(37))
    assert re.search(r"(potrf|cholesky).*tensor<37x3x3xf64>", text)


def test_an_accelerators_batch_is_cut_to_fit_in_memory():
    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in [(500, 500), (1000, 500)])
    function = jax.vmap(lambda M, q: solve(LCP(M, q), throw=False).x, (None, 0))
    assert _factorised_on_a_gpu(function, *shapes)[0]["getrf"] == {"125x500x500"}


def test_an_accelerator_decomposes_only_the_singular_members(as_on_an_accelerator, monkeypatch):
    q, A = _projections(5)
    A[2, :2] = -q[2]  # the same active row twice
    gradient = jax.grad(lambda q: jnp.sum(jax.vmap(_project)(q, A) ** 2))
    calls, _ = _factorised_on_a_gpu(gradient, q)
    assert {shape for name in calls if "svd" in name for shape in calls[name]} == {"7x7"}
    expected = gradient(q)
    monkeypatch.setenv("JAXHCP_NATIVE", "0")
    as_on_an_accelerator()
    np.testing.assert_allclose(gradient(q), expected, atol=1e-6)


def test_a_failure_on_a_tpu_is_nan_and_waits_for_nobody(monkeypatch):
    def loss(q, A):
        return jnp.sum(_project(q, A, throw=True) ** 2)

    arguments = (np.float32(v[0]) for v in _projections(1))
    exported = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["tpu"])(*arguments)
    assert "callback" not in exported.mlir_module()

    chosen = jax.lax.platform_dependent
    monkeypatch.setattr(
        jax.lax,
        "platform_dependent",
        lambda *v, **ways: ways["tpu"](*v) if "tpu" in ways else chosen(*v, **ways),
    )
    batch = jax.vmap(lambda q: solve(LCP(-np.eye(2), q)))(np.array([[1.0, 1], [-1, -1]]))
    assert batch.success.tolist() == [True, False]
    assert np.isnan(batch.x).tolist() == [[False, False], [True, True]]
