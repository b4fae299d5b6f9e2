"""Failures name their rows."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxhcp
from jaxhcp import HCP, HLCP, LCP, MCP, NCP, NLP, QP, Game, Point, SolveError, report, solve
from jaxhcp._cli import ampl, app
from jaxhcp._report import report as module


def stopped_at(problem, x, y=None, w=None):
    """The report of a solve that failed at this point."""
    zero, figures = np.int32(0), (np.False_, np.float64(1), np.float64(1e-8))
    status = np.int32(jaxhcp.Status.STALLED)
    return report(problem, jaxhcp.Solution(x, y, w, *figures, *[zero] * 4, None, status, zero))


def test_rows_of_a_pytree_come_worst_first_with_partner_and_bounds():
    def F(v, _):
        return {"p": v["p"] - jnp.arange(6.0).reshape(2, 3), "r": 7 + v["p"][0, 0]}

    x = {"p": np.ones((2, 3)), "r": np.float64(0)}
    found = stopped_at(MCP(F, 0, {"p": 3.5, "r": np.inf}), x)
    assert [(row.name, row.value, row.error) for row in found.worst] == [
        ("F['p'][1, 1]", -3, 2.5),
        ("F['p'][1, 2]", -4, 2.5),
        ("F['p'][1, 0]", -2, 2),
        ("F['p'][0, 0]", 1, 1),
        ("F['p'][0, 2]", -1, 1),
    ]
    assert "F['p'][1, 0] = -2, paired with x['p'][1, 0] = 1 with bounds [0, 3.5]" in str(found)
    assert found.flat_unknowns.names == ("x['r']",) and not found.flat_rows


ONES, EYE = np.ones(2), np.eye(2)
KINDS = {
    "LCP": (
        (LCP(EYE, [-1, -4]), ONES),
        "(Mx + q)[1] = -3, paired with x[1] = 1 with bounds [0, inf]",
    ),
    "HLCP": (
        (HLCP(EYE, EYE, [0, 5]), np.array([2.0, 0]), None, np.array([2.0, 0])),
        "(Ax - Bw + q)[1] = 5, which should be 0\n  w[0] = 2, paired with x[0] = 2 with",
    ),
    "HCP": (
        (HCP(lambda x, y, w, _: {"a": x - w - 1, "b": x[0] + 2}), ONES, np.ones(1), 0 * ONES),
        "Unknowns in which every slope is zero at this point: y[0].\nWorst rows:\n"
        "  H['b'] = 3, which should be 0",
    ),
    "QP": (
        (QP(EYE, [-1, -1], [[1, 1], [0, 0]], [5, -1], [6, 1]), ONES, np.array([-0.5, 0])),
        "(Ax)[0] = 2 with bounds [5, 6], paired with y[0] = -0.5\n  (Px + q + A'y)[0] = -0.5,",
    ),
    "NLP": (
        (NLP(lambda x, _: x[0], None, lambda x, _: {"cap": x - 4 * EYE[1]}), ONES, (None, None)),
        "inequality['cap'][1] = -3, paired with y.inequality['cap'][1] = 0 with bounds [0, inf]\n"
        "  the Lagrangian's slope in x[0] = 1, paired with x[0] = 1 with bounds [-inf, inf]",
    ),
    "Game": (
        (Game([lambda x, _: 0 * x[0], lambda x, _: x[1] ** 2], lambda x, _: x[0] - 2), (1.0, 1.0)),
        "slope in x[1] = 2, paired with x[1] = 1 with bounds [-inf, inf]\n  equality = -1, paired",
    ),
}


@pytest.mark.parametrize(("case", "expected"), KINDS.values(), ids=KINDS)
def test_every_kind_speaks_in_its_own_terms(case, expected):
    assert expected in str(stopped_at(*case))


def test_a_large_problem_needs_no_matrix():
    n = 300_000
    weight = (np.arange(n) % 1000 != 7).astype(float)
    # Each row's slopes add up to zero, which a probe of ones would take for flat.
    found = stopped_at(NCP(lambda x, a: a * (x - jnp.roll(x, 1)) - 1, weight), np.ones(n))
    assert (found.flat_rows.count, found.flat_unknowns.count) == (300, 0)
    assert "F[7], F[1007], F[2007], F[3007], F[4007] and 295 more." in str(found)


def test_slopes_of_a_function_without_reverse_mode():
    def F(x, _):
        return jax.lax.while_loop(lambda v: v[0] < 8, lambda v: 2 * v, x * jnp.array([1, 0, 0]))

    found = stopped_at(MCP(F, np.array([0, 0, 1]), np.array([9, 9, 1])), np.ones(3))
    assert (found.flat_rows.names, found.flat_unknowns.names) == (("F[1]",), ("x[1]",))


def failure(call):
    with pytest.raises(SolveError) as caught:
        call()
    return caught.value


def test_an_error_reports_when_read_and_pickles(monkeypatch):
    def run(shift):
        problem = NCP(lambda x, shift: jnp.log(x) - shift, shift)
        return solve(problem, Point(np.array([1.0, 0, 2])), jaxhcp.NIDP(), max_steps=0).x.sum()

    calls, measure = [], module.call_compiled
    monkeypatch.setattr(module, "call_compiled", lambda *a: calls.append(1) or measure(*a))
    error = failure(lambda: run(np.ones(3)))
    assert not calls
    copy = pickle.loads(pickle.dumps(error))
    assert "Rows that are not finite at the start: F[1]." in str(error)
    assert (str(copy), type(copy), len(calls)) == (str(error), type(error), 1)
    assert str(failure(lambda: jax.grad(run)(np.ones(3)))) == str(error)

    def closing_over(shift):
        problem = NCP(lambda x, _: jnp.log(x) - shift)
        return solve(problem, np.array([1.0, 0, 2]), jaxhcp.NIDP(), max_steps=0).x.sum()

    assert str(failure(lambda: jax.grad(closing_over)(np.ones(3)))) == str(error)

    monkeypatch.setattr(module, "call_compiled", lambda *a: 1 / 0)
    message = str(failure(lambda: run(np.ones(3))))
    assert "UNDEFINED_START" in message and "could not be examined (ZeroDivisionError)" in message


def test_crossed_bounds_and_mistaken_calls():
    problem = LCP(EYE, ONES, 0, [1, -1])
    solution = solve(problem, solver=jaxhcp.NIDP(), throw=False)
    assert report(problem, solution).crossed.names == ("x[1]",)
    with pytest.raises(ValueError, match=r"solution\[i\]"):
        report(problem, jax.tree.map(lambda v: np.stack([v, v]), solution))
    with pytest.raises(TypeError, match="needs values"):
        jax.jit(lambda solution: report(problem, solution))(solution)


def test_the_command_and_the_solver_protocol_use_the_models_names(tmp_path, capsys):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(initialize=1)
    model.cost = pyo.Objective(expr=model.flow**2)
    model.demand = pyo.Constraint(expr=model.flow >= 9)
    path = str(tmp_path / "model.nl")
    model.write(path, io_options={"symbolic_solver_labels": True})
    expected = "demand = -8, paired with the multiplier of demand = 0 with bounds [0, inf]"
    result = CliRunner().invoke(app, ["solve", path, "--max-steps", "0", "--solver", "semismooth"])
    assert result.exit_code == 1 and expected in result.output
    assert ampl.main([path, "-AMPL", "max_steps=0", "method=semismooth"]) == 0
    assert expected in (tmp_path / "model.sol").read_text()
    assert "slope in flow = 2" in capsys.readouterr().out
