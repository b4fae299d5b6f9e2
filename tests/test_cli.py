"""The `solve` and `sweep` commands, called in this process. Most share one compiled program."""

import collections
import importlib.metadata
import json
import re
import sys

import jax
import numpy as np
import pytest
import scipy.io
from typer.testing import CliRunner

from jaxhcp import Point, Status
from jaxhcp._cli import app, inputs, outputs
from jaxhcp._cli.advice import advice
from jaxhcp._native import library

M = np.array([[2.0, 1], [0, 3]])
q = np.array([-4.0, 3])
SOLUTION = [2, 0]

MODEL = """
import jax.numpy as jnp
import jaxhcp
from neighbour_of_model import M

print("loading")
problem = jaxhcp.LCP(M, [-4.0, 3.0])
pair = problem, jaxhcp.Point([1.0, 1.0], w=[1.0, 1.0])
no_start = jaxhcp.NCP(lambda x, args: x - 1)

def scaled(factor=1.0):
    return jaxhcp.LCP(M, [-4.0 * factor, 3.0])

def named():
    def F(x, args):
        return {"price": x["price"] - 2, "stock level": x["stock level"] + 1}
    return jaxhcp.NCP(F), {"price": jnp.ones(()), "stock level": jnp.ones(2)}

broken = jaxhcp.NCP(lambda x, args: x + undefined), jnp.ones(2)

def leaves():
    raise SystemExit(0)

if __name__ == "__main__":
    raise RuntimeError("run as a program")
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    np.savez("lcp.npz", M=M, q=q)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "neighbour_of_model.py").write_text(f"M = {M.tolist()}")
    return tmp_path


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def solve(line):
    """With one method, which compiles faster than the default."""
    return run(f"solve {line} --solver semismooth")


def record_of(result, code=0):
    assert result.exit_code == code, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


def assert_bad_input(result, cause):
    assert (result.exit_code, result.stdout) == (2, "")
    (line,) = result.stderr.replace("loading\n", "").splitlines()
    assert line.startswith("error: ") and cause in line


def test_version_and_help():
    version = f"jaxhcp {importlib.metadata.version('jaxhcp')}\n{library.describe()}\n"
    assert run("--version").stdout == run("-v").stdout == version
    assert all(command in run("--help").stdout for command in ("solve", "sweep", "paper"))


def test_summary():
    result = solve("lcp.npz")
    assert result.exit_code == 0
    assert "lcp.npz: LCP with 2 unknowns, in float64" in result.stdout
    assert "SUCCESS" in result.stdout and "x = [2. 0.]" in result.stdout


@pytest.mark.parametrize("source", ["lcp.npz", "lcp.mat", "M.mtx q.mtx", "M.npy q.csv"])
def test_json(source):
    scipy.io.savemat("lcp.mat", {"M": M.astype(np.uint8), "q": q.astype(np.int8)})
    scipy.io.mmwrite("M.mtx", M)
    scipy.io.mmwrite("q.mtx", q[:, None])
    np.save("M.npy", M)
    np.savetxt("q.csv", q)
    record = record_of(solve(f"{source} --json"))
    assert (record["success"], record["status"], record["y"]) == (True, "SUCCESS", None)
    x, w = np.array(record["x"]), np.array(record["w"])
    np.testing.assert_allclose(w, M @ x + q, atol=1e-12)
    assert np.abs(np.minimum(x, w)).max() <= record["tol"] < 1e-6


def test_json_has_null_for_what_is_not_finite():
    record = {"x": {"a": np.array([[1.5, np.nan]])}, "residual": np.float32(np.inf)}
    assert outputs._plain(record) == {"x": {"a": [[1.5, None]]}, "residual": None}


def test_json_names_the_fields_of_tuples_and_modules():
    pair = collections.namedtuple("Pair", "first second")(np.ones(1), None)
    plain = outputs._plain({"x": Point(np.zeros(1)), "y": pair})
    assert plain == {"x": {"x": [0]}, "y": {"first": [1], "second": None}}


def test_a_qp_with_the_default_solver():
    np.savez("qp.npz", P=2 * np.eye(2), q=[-2, -2], A=[[1, 1]], l=-1e20, u=1, r=10)
    record = record_of(run("solve qp.npz --json"))
    assert record["w"] is None
    found = [*record["x"], *record["y"], record["objective"]]
    np.testing.assert_allclose(found, [0.5, 0.5, 1, 8.5], atol=1e-6)


def test_an_nl_model_has_its_objective_and_names(folder):
    """Maximise 5 − (price − 2)²."""
    header = ["g3 1 1 0", "1 0 1 0 0", "0 1", "0 0", "0 1 0", "0 0 0 1", "0 0 0 0 0", "0 1", "0 0"]
    body = ["0 0 0 0 0", "O0 1", "o1", "n5", "o5", "o1", "v0", "n2", "n2", "b", "3", "G0 1", "0 0"]
    (folder / "peak.nl").write_text("\n".join(header + body) + "\n")
    (folder / "peak.col").write_text("price\n")
    (folder / "peak.row").write_text("too\nmany\n")
    result = solve("peak.nl --json --out x.mat")
    record = record_of(result)
    assert (record["x"], record["objective"]) == (pytest.approx([2]), pytest.approx(5))
    assert record["names"] == ["price"] and "peak.row is ignored" in result.stderr
    assert scipy.io.loadmat("x.mat")["names"] == ["price"]


def test_an_unsolved_problem_exits_with_1_and_is_still_saved():
    result = solve("lcp.npz --max-steps 0 --out best.npz")
    assert result.exit_code == 1 and "--max-steps" in result.stdout
    assert np.load("best.npz")["status"] == "MAX_STEPS"
    np.savez("none.npz", M=-M, q=q)
    assert record_of(solve("none.npz --json"), code=1)["success"] is False


@pytest.mark.parametrize("status", Status)
def test_advice_names_flags_and_no_python(status):
    assert not re.search(r"\w\(|\w[._]\w|=\w", advice(status))
    usage = re.sub(r"\x1b\[.*?m", "", run("solve --help").stdout)
    assert all(flag in usage for flag in re.findall(r"--[\w-]+", advice(status)))


def test_a_linear_solver_that_refuses_names_flags():
    n = 20000
    np.savez("big.npz", M_data=[1], M_row=[0], M_col=[0], M_shape=(n, n), q=np.ones(n))
    result = solve("big.npz --linear dense")
    assert_bad_input(result, "--linear sparse-lu")
    assert "linear." not in result.stderr


def test_bad_values_are_bad_input():
    np.savez("nan.npz", M=M, q=[np.nan, 1])
    assert_bad_input(solve("nan.npz --json --out x.npz"), "nan.npz: INVALID_DATA")


@pytest.mark.parametrize("name", ["x.npz", "X.MAT"])
def test_a_saved_result_is_a_start(folder, name):
    before = set(folder.iterdir())
    assert solve(f"lcp.npz --out {name}").exit_code == 0
    assert set(folder.iterdir()) - before == {folder / name}
    saved = np.load(name) if name == "x.npz" else scipy.io.loadmat(name, appendmat=False)
    np.testing.assert_allclose(saved["x"].ravel(), SOLUTION, atol=1e-7)
    assert record_of(solve(f"lcp.npz --start {name} --json"))["steps"] == 0


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_a_result_does_not_replace_other_variables_of_its_start(folder, command):
    scipy.io.savemat("a.mat", {"x": [1, 1], "notes": M})
    before = (folder / "a.mat").read_bytes()
    assert_bad_input(run(f"{command} lcp.npz --start a.mat --out ./a.mat"), "another name")
    assert (folder / "a.mat").read_bytes() == before


def test_a_solve_goes_on_from_its_own_result_in_place():
    assert solve("lcp.npz --max-steps 1 --out x.npz").exit_code == 1
    np.savez("x.npz", **np.load("x.npz"), objective=0, names=["a", "b"])
    assert solve("lcp.npz --start x.npz --out x.npz").exit_code == 0
    saved = dict(np.load("x.npz"))
    np.testing.assert_allclose(saved["x"], SOLUTION, atol=1e-7)
    np.savez("x.npz", **saved, x_true=SOLUTION)
    assert_bad_input(solve("lcp.npz --start x.npz --out x.npz"), "x_true")


def test_the_command_says_what_it_read_and_skipped():
    scipy.io.savemat("work.mat", {"M": M, "q": q, "age": 3})
    said = solve("work.mat --json").stderr
    assert "Skipped age" in said and "LCP 0 <= x, complementary to M x + q" in said


def test_a_failed_write_keeps_the_old_file_and_prints_the_result(folder, monkeypatch):
    def fill_the_disk(stream, **arrays):
        stream.write(b"partial")
        raise OSError(28, "No space left on device")

    (folder / "x.npz").write_text("old")
    before = set(folder.iterdir())
    monkeypatch.setattr(np, "savez", fill_the_disk)
    result = solve("lcp.npz --out x.npz")
    assert result.exit_code == 2 and "x.npz: No space" in result.stderr
    assert "SUCCESS" in result.stdout
    assert (folder / "x.npz").read_text() == "old" and set(folder.iterdir()) == before


@pytest.mark.parametrize("command", ["solve", "sweep"])
@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--out nowhere/x.npz", "nowhere/x.npz: No such file"),
        ("--out x.csv", "End the name in .npz or .mat"),
        ("--out ./lcp.npz", "this is the input"),
        ("--out link.npz", "this is the input"),
        ("--out folder.npz", "no file that can be written"),
        ("--plot x.txt", "End the name in .png"),
    ],
)
def test_outputs_are_checked_before_any_work(folder, monkeypatch, command, option, cause):
    (folder / "link.npz").symlink_to("lcp.npz")
    (folder / "folder.npz").mkdir()
    monkeypatch.delattr(inputs, "load")
    assert_bad_input(run(f"{command} lcp.npz {option}"), cause)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.npz", "absent.npz: No such file"),
        ("absent.py:problem", "No such file"),
        ("obstacel", "The gallery has"),
        ("murty --set size=3", "Its arguments are (n)"),
        ("murty --set n=0", "n must be at least 1"),
        ("murty --set 3", "NAME=VALUE"),
        ("lcp.npz --set n=3", "Leave out --set"),
        ("lcp.npz --start 1,2,3", "Give 2, or just one"),
        ("lcp.npz --start one", "--start takes a number"),
        ("lcp.npz --start lcp.npz", "the key x is missing"),
        ("model.py", "It has: problem, pair, no_start, scaled"),
        ("model.py:M", "it gives a list"),
        ("model.py:no_start", "--start"),
        ("model.py:broken", "line 19: NameError"),
        ("model.py:leaves", "SystemExit"),
    ],
)
def test_bad_input(line, cause):
    assert_bad_input(solve(line), cause)


@pytest.mark.parametrize("option", ["--tol nan", "--tol -1", "--solver path", "--max-steps -1"])
def test_bad_options(option):
    result = run(f"solve lcp.npz {option}")
    assert result.exit_code == 2 and "Invalid value" in result.stderr


@pytest.mark.parametrize(
    ("model", "x"),
    [
        ("model.py:problem", SOLUTION),
        ("model.py:pair", SOLUTION),
        ("model.py:scaled --set factor=3", [6, 0]),
        ("murty --set n=2", [1, 0]),
    ],
)
def test_models(model, x):
    np.testing.assert_allclose(record_of(solve(f"{model} --json"))["x"], x, atol=1e-6)


def test_a_pytree_is_printed_saved_and_read_back():
    record = record_of(solve("model.py:named --json --out x.mat"))
    assert record["x"]["price"] == pytest.approx(2)
    assert record["w"]["stock level"] == pytest.approx([1, 1])
    assert scipy.io.loadmat("x.mat")["w_stock_level"].ravel() == pytest.approx([1, 1])
    source = inputs.Source.parse("model.py:named", None)
    start = inputs.load(source, [], "x.mat", float32=False).start
    assert jax.tree.map(lambda leaf: leaf.tolist(), start.x) == record["x"]


def test_float32_with_a_tolerance_and_a_picture(folder):
    result = solve("lcp.npz --float32 --tol 1e-3 --out x.npz --plot x.PNG")
    assert result.exit_code == 0 and "in float32" in result.stdout
    saved = np.load("x.npz")
    assert saved["x"].dtype == np.float32 and saved["tol"] == np.float32(1e-3)
    assert (folder / "x.PNG").read_bytes().startswith(b"\x89PNG")
    assert jax.config.read("jax_enable_x64")


def test_sweep_finds_every_solution(folder):
    rivals = np.array([[1.0, 2], [2, 1]])
    np.savez("rivals.npz", M=rivals, q=[-1, -1])
    line = "sweep rivals.npz --solver semismooth --count 60 --low 0.1 --high 1.5"
    record = record_of(run(f"{line} --json --out all.mat --plot basins.svg"))
    assert sorted(np.round(record["distinct"], 3).tolist()) == [[0, 1], [0.333, 0.333], [1, 0]]
    assert sum(record["counts"]) == sum(record["success"]) == round(60 * record["success_rate"])
    starts, x = np.array(record["starts"]), np.array(record["x"])[record["success"]]
    assert starts.shape == (60, 2) and 0.1 <= starts.min() < starts.max() <= 1.5
    assert np.abs(np.minimum(x, x @ rivals - 1)).max() < 1e-6
    np.testing.assert_array_equal(scipy.io.loadmat("all.mat")["starts"], starts)
    assert "<svg" in (folder / "basins.svg").read_text()
    assert record_of(run(f"{line} --json --seed 1"))["starts"] != record["starts"]
    assert "solution 3: x = " in run(line).stdout


def test_sweep_exit_codes():
    options = "--solver semismooth --count 60"
    np.savez("none.npz", M=-M, q=q)
    np.savez("nan.npz", M=M * np.nan, q=q)
    assert record_of(run(f"sweep none.npz {options} --json"), code=1)["distinct"] == []
    assert_bad_input(run(f"sweep nan.npz {options}"), "INVALID_DATA")
    assert_bad_input(run("sweep lcp.npz --low 11"), "Raise --high")
    assert_bad_input(run("sweep lcp.npz --count 999999999"), "Lower --count")
