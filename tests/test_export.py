"""Programs for GPUs and TPUs, which JAX can lower on any host."""

import re

import jax
import jax.numpy as jnp
import pytest

from jaxhcp import LCP, NCP, solve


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
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv)|xf64>|<f64>", text)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
