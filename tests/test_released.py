"""What released versions stored must still open. Each folder of released/ is named after a commit.

Every file comes from the LCP below, in float64.
"""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

import jaxhcp
from jaxhcp._cli import app

M, q, SOLUTION = np.array([[2.0, 1], [1, 2]]), np.array([-5.0, -6]), [4 / 3, 7 / 3]
ROOT = Path(__file__).parents[1]


@pytest.fixture(params=sorted((ROOT / "tests" / "released").iterdir()), ids=lambda path: path.name)
def folder(request):
    return request.param


def assert_is_the_solution(solution):
    assert solution.success and solution.status is jaxhcp.Status.SUCCESS
    np.testing.assert_allclose(solution.x, SOLUTION, atol=1e-7)
    np.testing.assert_allclose(solution.w, M @ solution.x + q, atol=1e-7)


def arrays(path):
    stored = np.load(path) if path.suffix == ".npz" else scipy.io.loadmat(path)
    return {key: value for key, value in stored.items() if not key.startswith("__")}


@pytest.mark.parametrize("name", ["answer.npz", "answer.mat"])
def test_an_answer_is_a_start_and_new_answers_keep_its_keys(folder, tmp_path, name):
    line = ["solve", folder / "problem.npz", "--start", folder / name, "--out", tmp_path / name]
    result = CliRunner().invoke(
        app, [*map(str, line), "--json", "--solver", "semismooth"], catch_exceptions=False
    )
    assert result.exit_code == 0 and json.loads(result.stdout)["steps"] == 0
    old, new = arrays(folder / name), arrays(tmp_path / name)
    for key, value in old.items():
        assert (new[key].shape, new[key].dtype.kind) == (value.shape, value.dtype.kind), key
    np.testing.assert_allclose(new["x"].ravel(), SOLUTION)


def test_a_pickled_solution_prints_and_is_a_warm_start(folder):
    solution = pickle.loads((folder / "solution.pickle").read_bytes())
    assert_is_the_solution(solution)
    assert "SUCCESS after 4 steps (ActiveSet)" in str(solution)
    assert "SUCCESS" in solution._repr_html_()
    again = jaxhcp.solve(jaxhcp.LCP(M, q), solution)
    assert_is_the_solution(again)
    assert again.steps == 0


def test_a_pickled_solution_loads_before_anything_is_imported(folder):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer))"
    with (folder / "solution.pickle").open("rb") as stream:
        printed = subprocess.check_output(
            [sys.executable, "-c", code], stdin=stream, cwd=ROOT, timeout=120
        )
    assert b"x = [1.333333 2.333333]" in printed


def test_serialised_leaves_load_into_another_solution(folder):
    other = jaxhcp.LCP(M, -q), None, jaxhcp.Semismooth()
    shapes = jax.eval_shape(lambda: jaxhcp.solve(*other, throw=False))
    solution = eqx.tree_deserialise_leaves(folder / "solution.eqx", shapes)
    assert_is_the_solution(solution)
    assert (solution.steps, solution.method) == (4, "ActiveSet")


class Market(eqx.Module):
    costs: jax.Array

    def __call__(self, demand):
        return jaxhcp.LCP(M, self.costs - demand)


def test_a_serialised_layer_solves(folder):
    blank = jaxhcp.Layer(Market(jnp.zeros(2)), jnp.zeros(2))
    layer = eqx.tree_deserialise_leaves(folder / "layer.eqx", blank)
    assert layer.start.tolist() == [1, 1]
    assert_is_the_solution(layer(6.0))
