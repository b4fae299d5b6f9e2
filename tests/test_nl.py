"""Reading .nl files."""

import json
import math
import struct
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhcp
from benchmarks.nl_problems import Interpreted, cases
from jaxhcp._cli import app
from jaxhcp._files.errors import InputError
from jaxhcp._files.nl import read_nl, segments
from jaxhcp._files.nl.graph import MAX_LEVELS
from jaxhcp._files.nl.sol import write_sol


def header(variables, rows, objectives=0, terms=0, defined=0, first="g3 1 1 0", **lines):
    usual = {
        "sizes": f"{variables} {rows} {objectives} 0 0",
        "nonlinear": "0 0",
        "network": "0 0",
        "nonlinear_variables": "0 0 0",
        "functions": "0 0 0 1",
        "discrete": "0 0 0 0 0",
        "terms": f"{terms} 0",
        "names": "0 0",
        "defined": f"{defined} 0 0 0 0",
    }
    return first + "".join(f"\n {line}\t# {key}" for key, line in (usual | lines).items()) + "\n"


def text(body, *sizes, **lines):
    """Records are parted by spaces here, and a record's fields by commas."""
    return header(*sizes, **lines) + "".join(f"{r.replace(',', ' ')}\n" for r in body.split())


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "model.nl"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_nl(path)

    return read


def objective(expression, variables=2, before="", **lines):
    return text(f"{before} O0,0 {expression} b {'3 ' * variables}", variables, 0, 1, **lines)


def cost(model):
    return lambda x: model.problem.objective(x, None)


def on_host(model, x):
    return model.objective(SimpleNamespace(x=np.array(x, float)))


_UNARY = {13: math.floor, 14: math.ceil, 15: abs, 37: math.tanh, 38: math.tan, 39: math.sqrt}
_UNARY |= {40: math.sinh, 41: math.sin, 42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh}
_UNARY |= {46: math.cos, 47: math.atanh, 49: math.atan, 50: math.asinh, 51: math.asin}
_UNARY |= {53: math.acos, 16: lambda a: -a, 77: lambda a: a * a}
EXPRESSIONS = {
    **{f"o{code} v0": lambda a, b, f=f: f(a) for code, f in _UNARY.items()},
    "o52 o16 v1": lambda a, b: math.acosh(-b),
    "o1 v0 o1 v1 n2": lambda a, b: a - (b - 2),
    "o2 o2 v0 l3 o2 v1 o0 v0 s1": lambda a, b: 3 * a * b * (a + 1),
    "o3 v0 v1": lambda a, b: a / b,
    "o3 v0 o44 n2": lambda a, b: a / math.exp(2),
    "o3 n2 v1": lambda a, b: 2 / b,
    "o4 v1 v0": lambda a, b: math.fmod(b, a),
    "o5 v0 v1": lambda a, b: a**b,
    "o5 v1 n3": lambda a, b: b**3,
    "o76 v1 n-2": lambda a, b: b**-2,
    "o78 n2 v1": lambda a, b: 2**b,
    "o0 o5 v1 n1 o5 v1 n0": lambda a, b: b + 1,
    "o0 o6 v0 v1 o6 v1 v0": lambda a, b: a - b,
    "o11 3 v0 v1 n0": lambda a, b: b,
    "o12 3 v1 n0 o12 1 v0": lambda a, b: a,
    "o48 v0 v1": math.atan2,
    "o54 3 v0 o54 3 v0 v1 n1 v1": lambda a, b: 2 * a + 2 * b + 1,
    "o55 v1 v0": lambda a, b: math.trunc(b / a),
    "o57 v1 n1": lambda a, b: round(b, 1),
    "o58 v1 n1": lambda a, b: math.trunc(10 * b) / 10,
    "o64 3 n1 n-1 n2 n0.25 n5 v0": lambda a, b: 0.5 + 5 * (a - 0.25),
    "o64 3 n1 n-1 n2 n0.25 n5 v1": lambda a, b: -2 + (b + 1),
    "o35 o21 o22 v1 v0 o28 v0 n0 v0 v1": lambda a, b: a,
    "o35 o20 o23 v0 v1 o24 v0 v1 v0 v1": lambda a, b: b,
    "o35 o70 3 o29 v0 v1 o30 v0 v1 o34 o22 v0 v1 v0 v1": lambda a, b: a,
    "o35 o71 3 n0 o73 o22 v0 v1 n1 o72 o22 v1 v0 n0 n1 v0 v1": lambda a, b: b,
    "o35 n0 v0 v1": lambda a, b: b,
}


def test_every_operator_has_its_value_and_slopes(read):
    rows = len(EXPRESSIONS)
    body = " ".join(f"C{k} {expression}" for k, expression in enumerate(EXPRESSIONS))
    model = read(text(f"{body} O0,0 n0 r {'4,0 ' * rows} b 3 3", 2, rows, 1))
    function, x = lambda x: model.problem.equality(x, None), np.array([0.4, -1.77])

    def expected(x):
        return np.array([f(*x) for f in EXPRESSIONS.values()])

    slopes = np.transpose([expected(x + h) - expected(x - h) for h in 1e-6 * np.eye(2)]) / 2e-6
    found = jax.jit(lambda x: (function(x), jax.jacfwd(function)(x), jax.jacrev(function)(x)))(x)
    np.testing.assert_allclose(found[0], expected(x), rtol=1e-13)
    np.testing.assert_allclose(model.problem.equality.program.on_host(x), expected(x), rtol=1e-13)
    np.testing.assert_allclose(found[1], slopes, atol=1e-7)
    np.testing.assert_allclose(found[2], slopes, atol=1e-7)


def test_a_branch_not_taken_has_no_part_in_any_slope(read):
    # With r = √x₀ as a defined variable: if x₀ > 0 then (if r > 1 then r·x₁ else log r) else x₁².
    expression = "o35 o29 v0 n0 o35 o29 v2 n1 o2 v2 v1 o43 v2 o77 v1"
    f = cost(read(objective(expression, before="V2,0,0 o39 v0", defined=1)))
    slopes = jax.jit(lambda x: (jax.grad(f)(x), jax.hessian(f)(x), jax.jacrev(jax.grad(f))(x)))
    for x, gradient, hessian in [
        ([-1.0, 3], [0, 6], [[0, 0], [0, 2]]),
        ([0.0, 3], [0, 6], [[0, 0], [0, 2]]),
        ([0.25, 3], [2, 0], [[-8, 0], [0, 0]]),
        ([4.0, 3], [0.75, 2], [[-3 / 32, 0.25], [0.25, 0]]),
    ]:
        for found, expected in zip(slopes(np.array(x)), (gradient, hessian, hessian), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-14)


def test_defined_variables_may_be_long_and_chained(read):
    n = 3 * MAX_LEVELS
    totals = " ".join(f"V{n + k},1,0 {k},2 {f'v{n + k - 1}' if k else 'n1'}" for k in range(n))
    model = read(objective(f"o2 v{2 * n - 1} v{n + 1}", n, before=totals, defined=n))
    x = np.random.default_rng(0).normal(size=n)
    assert on_host(model, x) == pytest.approx((1 + 2 * x.sum()) * (1 + 2 * x[:2].sum()))


def test_deep_sums_and_products_do_not_overflow_the_stack(read):
    n = 20_000
    x, names = 1 + np.arange(n) / n**2, [f"v{k}" for k in range(n)]
    assert on_host(read(objective("o0 " * (n - 1) + " ".join(names), n)), x) == pytest.approx(
        x.sum()
    )
    product = read(objective(" ".join(f"o2 {name}" for name in names) + " n1", n))
    assert on_host(product, x) == pytest.approx(x.prod())
    assert on_host(read(objective("o16 " * (n + 1) + "v0")), [3, 0]) == -3


def test_the_traced_program_does_not_grow_with_the_model(read):
    def operations(n):
        terms = " ".join(f"o5 o0 o2 n{k + 2} v{k} o44 v{(k + 1) % n} n{k + 3}" for k in range(n))
        f = cost(read(objective(f"o54 {n} {terms}", n)))
        return len(jax.make_jaxpr(jax.grad(f))(np.ones(n)).eqns)

    assert operations(500) == operations(5)


# Maximise 7 − (x₀ − 3)² − x₁² + 1.25x₁ with 0 ≤ x₀ + x₁ ≤ 2 and x₁ ≥ 0, from (1, 0.5).
RECORDS = [
    ("S", "ii5s", 4, 1, b"scale"), ("", "id", 0, 2.0), ("S", "ii3s", 1, 1, b"tag"),
    ("", "ii", 0, 1),
    ("V", "iii", 2, 1, 0), ("", "id", 0, 1.0), ("s", "h", -3),
    ("C", "i", 0), ("n", "d", 0.0),
    ("O", "ii", 0, 1), ("o", "i", 1), ("l", "i", 7), ("o", "i", 54), ("", "i", 3),
    ("o", "i", 77), ("v", "i", 2), ("o", "i", 77), ("v", "i", 1), ("n", "d", 0.0),
    ("x", "i", 2), ("", "id", 0, 1.0), ("", "id", 1, 0.5),
    ("r", ""), ("0", "dd", 0.0, 2.0), ("b", ""), ("3", ""), ("2", "d", 0.0),
    ("k", "i", 1), ("", "i", 1),
    ("J", "ii", 0, 2), ("", "id", 0, 1.0), ("", "id", 1, 1.0),
    ("G", "ii", 0, 1), ("", "id", 1, 1.25),
]  # fmt: skip


def encoded(order=None):
    def record(key, kinds, *fields):
        if order is None:
            words = [field.decode() if isinstance(field, bytes) else str(field) for field in fields]
            return f"{key}{' ' * key.isdigit()}{' '.join(words)}\n".encode()
        if key == "S":
            kinds, fields = "i" + kinds, (*fields[:2], len(fields[2]), fields[2])
        return key.encode() + struct.pack(order + kinds, *fields)

    first, machine = ("g", 0) if order is None else ("b", " <>".index(order))
    top = header(2, 1, 1, 3, 1, f"{first}3 1 1 0", functions=f"0 0 {machine} 1")
    return top.encode() + b"".join(record(*fields) for fields in RECORDS)


def test_text_and_binary_files_give_the_same_problem(read):
    model = read(encoded())
    assert on_host(model, [1, 2]) == 7 - 4 - 4 + 2.5
    for content in encoded("<"), encoded(">"), encoded().replace(b"\n", b" # x\r\n") + b"\r\n":
        other = read(content)
        assert jax.tree.structure(other.problem) == jax.tree.structure(model.problem)
        np.testing.assert_array_equal(other.problem.lower, [-np.inf, 0])
        np.testing.assert_array_equal(other.start, [1, 0.5])


def test_a_binary_file_from_ampls_own_writer():
    # By nlwpy: minimise 70000 + a² + 2b² + b + 1.75c² with a + b + c = 1 and a − b ≥ 2.5.
    model = read_nl(Path(__file__).with_name("binary.nl"))
    problem, x = model.problem, np.array([1.0, 2, 4])
    assert on_host(model, x) == 70039
    assert (problem.equality(x, None), problem.inequality(x, None)) == (6, -3.5)
    np.testing.assert_array_equal(problem.lower, [0, -np.inf, -2])
    np.testing.assert_array_equal(problem.upper, [np.inf, np.inf, 5])
    np.testing.assert_array_equal(np.r_[model.start.x, *model.start.y], [5, 0, 4, -12, 0])


@pytest.mark.parametrize("order", [None, "<"])
def test_a_file_cut_anywhere_is_refused(read, order):
    content = encoded(order)
    for length in range(1, len(content)):
        with pytest.raises(InputError, match="cut short"):
            read(content[:length])


@pytest.mark.parametrize("order", [None, "<"])
def test_a_damaged_file_is_read_or_refused_in_one_line(read, order):
    random, refusals = np.random.default_rng(0), 0
    for _ in range(300):
        content = bytearray(encoded(order))
        content[random.integers(len(content))] = random.choice(list(b"\0\xff\n -0129eovnCV"))
        try:
            read(bytes(content))
        except InputError as error:
            refusals += 1
            assert "\n" not in str(error)
    assert refusals > 100


PAIR = "C0 v0 r 5,1,1"
REFUSALS = {
    "integer": objective("v0", discrete="0 0 0 0 1"),
    "external functions": objective("v0", functions="0 1 0 1"),
    "logical constraints": objective("v0", sizes="2 0 1 0 0 1"),
    "special ordered sets": objective("v0", before="S0,1,sosno 0,1"),
    "operator o59": objective("o59 1 n1"),
    "objective beside": text(f"{PAIR} O0,0 v0 b 2,0", 1, 1, 1),
    "equations number 0.* conditions 1": text(f"{PAIR} b 2,0 3", 2, 1),
    "equations number 2.*add an objective": text("C0 v0 C1 v0 r 4,0 4,1 b 3", 1, 2),
    r"inequality in _scon\[2\]": text(f"C1 v1 {PAIR} 2,0 b 2,0 3", 2, 2),
    r"several rows complement _svar\[1\]": text(f"C1 v1 {PAIR} 5,1,1 b 2,0 3", 2, 2),
    "limit is 10,000,000": header(10**9, 0),
    "cannot hold": header(10**7, 0),
    "no variables": header(0, 0),
    f"more than {MAX_LEVELS} deep": objective("o41 " * 50_000 + "v0"),
    "line 12 is not": objective("v2"),
    "line 13 is not": objective("o16 v-1"),
    "bound is NaN": text("O0,0 v0 b 2,nan", 1, 0, 1),
    "does not begin": "var x;\nminimize cost: x^2;\n",
    "empty": "",
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_cause(read, cause):
    with pytest.raises(InputError, match=rf"model\.nl: .*{cause}"):
        read(REFUSALS[cause])


def test_limits_on_length_and_work(read, monkeypatch):
    monkeypatch.setattr(segments, "_SPARE_TERMS", 0)
    with pytest.raises(InputError, match="nested too deeply"):
        read(objective(" ".join(f"o1 v{k}" for k in range(200)) + " n0", 200))
    monkeypatch.setattr(segments, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="limit is 100"):
        read(objective("v0"))


# 0 ≤ a ≤ 1 ⊥ a − 2, then c = 3 and b + c = 5; d is fixed, and two rows say nothing.
SYSTEM = text(
    "C0 n-2 C1 n0 C2 n0 C3 v1 C4 n1 r 5,3,1 4,3 4,5 3 4,1 b 0,0,1 3 3 4,8 "
    "J0,1 0,1 J1,1 2,1 J2,2 1,1 2,1",
    4,
    5,
)


def test_equations_are_paired_with_variables_that_they_hold(read, tmp_path):
    (tmp_path / "model.col").write_text("a\nb\nc\nd\n")
    (tmp_path / "model.row").write_text("pair\r\nfirst\r\nsecond\r\nfree\r\ntrue\r\n")
    model = read(SYSTEM)
    assert model.names == model.problem.F.unknown_names == ("a", "b", "c", "d")
    assert model.row_names == model.problem.F.names == ("pair", "second", "first", "bounds of d")
    np.testing.assert_array_equal(model.problem.F(np.array([1, 2, 3, 8]), None), [-1, 0, 0, 0])
    (tmp_path / "model.col").write_text("left\nover\n")
    model = read(SYSTEM)
    assert model.names[0] == "_svar[1]" and "model.col is ignored" in model.notes[0]


def test_a_model_can_be_batched_under_jit_in_float32(tmp_path):
    (tmp_path / "model.nl").write_text(SYSTEM)
    problem, start = jaxhcp.read(tmp_path / "model.nl")
    starts = jnp.stack([start, start + 1]).astype(jnp.float32)
    solutions = jax.jit(jaxhcp.solve_batch, static_argnums=2)(problem, starts, jaxhcp.Semismooth())
    assert solutions.x.dtype == jnp.float32
    np.testing.assert_allclose(solutions.x, [[1, 2, 3, 8]] * 2, atol=1e-3)


def test_the_command_reports_a_maximum_as_such(tmp_path):
    (tmp_path / "model.nl").write_bytes(encoded("<"))
    result = CliRunner().invoke(app, ["solve", str(tmp_path / "model.nl"), "--json"])
    record = json.loads(result.stdout)
    np.testing.assert_allclose(record["x"], [2, 0], atol=1e-6)
    assert record["objective"] == pytest.approx(6)


def test_the_answer_returns_ampls_bound_tolerance(read, tmp_path):
    model = read(objective("v0", first="g3 1 3 0 1e-07"))
    write_sol(tmp_path / "a.sol", model.contents.header, "one\n\ntwo", 0, np.array([0.1, 2]), None)
    lines = ["one", "two", "", "Options", *"5130", *"0022", "1e-07", "0.1", "2.0", "objno 0 0"]
    assert (tmp_path / "a.sol").read_text().splitlines() == lines


def test_public_files_agree_with_an_interpreter(data_folder):
    refused = []
    for path in sorted(data_folder.glob("nl/*.nl")):
        try:
            model = read_nl(path)
        except InputError as error:
            refused.append((path.name, "integer" in str(error)))
            continue
        x = model.start + np.random.default_rng(0).uniform(0, 0.01, model.start.size)
        expected, problem = Interpreted(path, x), model.problem
        lower, upper = expected.ranges.T
        slacks = np.r_[(expected.rows - lower), (upper - expected.rows)[lower != upper]]
        rows = [f.program.on_host(x) for f in (problem.equality, problem.inequality) if f]
        found, slacks = np.concatenate([[], *rows]), slacks[~np.isinf(slacks)]
        np.testing.assert_allclose(np.sort(found), np.sort(slacks), 1e-10, 1e-9, err_msg=path.name)
        np.testing.assert_allclose(on_host(model, x), expected.objective, 1e-10, err_msg=path.name)
        np.testing.assert_array_equal(np.c_[problem.lower, problem.upper], expected.bounds)
    assert refused == [("avgasa.ampl.nl", True)]


def test_ampls_and_pyomos_files_of_a_model_agree_at_its_start(data_folder):
    def values(path):
        model = read_nl(path)
        functions = model.problem.objective, model.problem.equality, model.problem.inequality
        # The two order their rows differently, and may negate an equation.
        return np.concatenate(
            [np.sort(abs(f.program.on_host(model.start))) for f in functions if f]
        )

    # Pyomo's djtl is another function: it has one fixed branch in place of each if-then-else.
    paths = [path for path in data_folder.glob("nl/*.pyomo.nl") if path.name != "djtl.pyomo.nl"]
    assert paths
    for path in paths:
        twin = path.with_name(path.name.replace("pyomo", "ampl"))
        np.testing.assert_allclose(values(path), values(twin), 1e-10, 1e-9, err_msg=path.name)


def test_the_benchmark_judges_ampls_and_pyomos_files_of_a_model_alike(data_folder):
    case = next(case for case in cases(data_folder) if case.name == "hs076")
    ours, theirs = (
        jaxhcp.solve(case.problem, case.start),
        jaxhcp.solve(*jaxhcp.read(data_folder / "nl" / "hs076.pyomo.nl")),
    )
    assert case.is_solved(ours)
    assert not case.is_solved(SimpleNamespace(x=ours.x + 1e-3, success=True))
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-7)
