"""A QP's blocks act as the whole matrix does."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxhcp._core.matrices import DenseMatrix
from jaxhcp._core.saddle import saddle

RNG = np.random.default_rng(0)
R, A = RNG.normal(size=(4, 4)), RNG.normal(size=(3, 4))
ROWS, COLUMNS, DIAGONAL, V = jnp.asarray(RNG.normal(size=(4, 7)))

CHANGES = {
    "none": lambda matrix: matrix,
    "scaled": lambda matrix: matrix.scale(ROWS, COLUMNS).scale(2.0).transpose(),
    "shifted": lambda matrix: matrix.plus_diagonal(DIAGONAL).scale(columns=COLUMNS).transpose(),
    "shifted twice": lambda matrix: matrix.plus_diagonal(DIAGONAL).plus_diagonal(ROWS),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_blocks_agree_with_the_whole(change):
    blocks = change(saddle(DenseMatrix(R + R.T), DenseMatrix(A), 4, 3))
    whole = change(DenseMatrix(jnp.block([[R + R.T, -A.T], [A, np.zeros((3, 3))]]))).array
    np.testing.assert_allclose(blocks.to_array(), whole)
    np.testing.assert_allclose(blocks @ V, whole @ V)
    value, terms, entries = blocks.itemised(V)
    np.testing.assert_allclose([value, terms], [whole @ V, abs(whole) @ abs(V)])
    np.testing.assert_array_equal(entries == 0, ~whole.any(axis=1))
    np.testing.assert_allclose(blocks.row_sizes(), abs(whole).max(axis=1))
