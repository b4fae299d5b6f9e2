"""The solver protocol, driven by the real Pyomo."""

import contextlib
import io
import os
import sysconfig
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pyomo.opt import TerminationCondition
from pyomo.solvers.plugins.solvers.ASL import ASL

import jaxhcp
from benchmarks import pyomo_growth
from jaxhcp._cli import ampl
from jaxhcp._cli.keywords import read_keywords
from jaxhcp._files.errors import InputError
from jaxhcp._files.nl import read_nl, verdict


class InProcess(ASL):
    """Pyomo's interface to a solver's command, without the seconds that a new process costs."""

    def __init__(self):
        super().__init__(options={"solver": "jaxhcp"})

    def executable(self):
        return "jaxhcp"

    def version(self):
        return (0, 1)

    def _execute_command(self, command):
        self._last_solve_time = 0
        arguments = command.cmd[command.cmd.index("jaxhcp") + 1 :]
        with contextlib.redirect_stdout(io.StringIO()) as log:
            return ampl.main(arguments), log.getvalue()


def solved(model, **options):
    pyo.assert_optimal_termination(InProcess().solve(model, options=options))
    return model


def outcome(model, **options):
    return InProcess().solve(model, load_solutions=False, options=options).solver


def written(model, folder):
    pyo.TransformationFactory("mpec.nl").apply_to(model)
    model.write(str(folder / "model.nl"), io_options={"symbolic_solver_labels": True})
    return folder / "model.nl"


def plane(*constraints, objective=None, sense=pyo.minimize, bounds=(None, None)):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=0.5, bounds=bounds), pyo.Var(initialize=0.5, bounds=bounds)
    m.c = pyo.Constraint(range(len(constraints)), rule=lambda m, k: constraints[k](m.x, m.y))
    if objective:
        m.cost = pyo.Objective(expr=objective(m.x, m.y), sense=sense)
    return m


def test_solver_factory_finds_the_command_and_solves_the_growth_model(monkeypatch):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(Path(jaxhcp.__file__).parents[1]))
    solver, model = pyo.SolverFactory("jaxhcp"), pyomo_growth.growth_model(10)
    assert solver.available()
    pyo.assert_optimal_termination(solver.solve(model))
    assert pyomo_growth.natural_residual(model) < 1e-7
    assert model.i[0].value == pytest.approx(pyomo_growth.LOWER["i"])


def test_every_form_of_condition():
    m = pyo.ConcreteModel()
    m.v = pyo.Var(["low", "high", "free", "inner", "box", "rent"], initialize=1)
    m.positive = pyo.Var(within=pyo.NonNegativeReals, initialize=1)
    low, high, free, inner, box, rent = m.v.values()
    m.shared = pyo.Expression(expr=low + free**3)
    m.lower = Complementarity(expr=complements(low >= 2, m.shared >= 1))
    m.upper = Complementarity(expr=complements(high <= 3, high - 5 <= 0))
    m.opposed = Complementarity(expr=complements(pyo.exp(inner) <= 4, 2 * inner - 4 <= 0))
    m.equation = Complementarity(expr=complements(m.shared + free == 12, free))
    m.floor = Complementarity(expr=complements(box >= 0, box - 7 + rent >= 0))
    m.ceiling = Complementarity(expr=complements(rent >= 0, 4 - box >= 0))
    m.plain = pyo.Constraint(expr=m.positive**2 == high + 6)
    solved(m)
    values = [v.value for v in (*m.v.values(), m.positive)]
    np.testing.assert_allclose(values, [2, 3, 2, np.log(4), 4, 3, 3], atol=1e-6)
    # Pyomo's own variables, which the solve did without, get their values too.
    assert m.lower.bv.value == pytest.approx(9)
    assert m.upper.bv.value == pytest.approx(-2)


def test_pyomos_added_variables_are_taken_out(tmp_path):
    model = read_nl(written(pyomo_growth.growth_model(3), tmp_path))
    assert sorted(model.names) == [f"{name}[{t}]" for name in "cikpq" for t in range(3)]
    assert list(model.row_names) == [f"conditions[{n[0]},{n[2]}].c" for n in model.names]
    x = np.random.default_rng(0).uniform(1, 2, 15)
    v = {name: [x[model.names.index(f"{name}[{t}]")] for t in range(3)] for name in "cikpq"}
    tfp = pyomo_growth.productivity(3)
    expected = [pyomo_growth.conditions(v, tfp, int(n[2]))[n[0]] for n in model.names]
    np.testing.assert_allclose(model.problem.F(x, None), expected)


def test_an_equation_must_hold_even_where_its_variable_is_at_a_bound():
    result = outcome(plane(lambda x, y: x + y == 1, lambda x, y: x - y == 3, bounds=(0, None)))
    assert result.termination_condition == TerminationCondition.infeasible


def test_a_bound_that_the_condition_leaves_out_is_reported():
    m = plane(bounds=(0, 1))
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x - 2 >= 0))
    result = outcome(m)
    assert result.id == 100 and "does not hold" in result.message


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_objectives_slopes_in_the_right_sides(sense):
    m = pyo.ConcreteModel()
    m.x = x = pyo.Var(range(6), initialize=1)
    m.cost = pyo.Objective(expr=int(sense) * sum((x[k] - 3) ** 2 for k in x), sense=sense)
    rows = [x[0] == 1, x[1] >= 5, x[2] ** 2 <= 4, (4, x[3], 9), (-9, x[4], 0), x[5] <= 8]
    m.c = pyo.Constraint(range(6), rule=lambda _, k: rows[k])
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    solved(m)
    np.testing.assert_allclose([x[k].value for k in x], [1, 5, 2, 4, 0, 3], atol=1e-6)
    slopes = int(sense) * np.array([-4, 4, -0.5, 2, -6, 0])
    np.testing.assert_allclose([m.dual[row] for row in m.c.values()], slopes, atol=1e-6)
    # The values and duals that Pyomo sends back are a start that needs no step.
    solved(m, max_steps=0, tol=1e-6)


def test_limit_failure_and_unbounded_are_told_apart():
    def model(start):
        m = plane(lambda x, y: pyo.log(x) == y, lambda x, y: x * y == 10)
        m.x.value = start
        return m

    limited = outcome(model(1), major_iteration_limit=1, crash_method="none")
    assert limited.termination_condition == TerminationCondition.maxIterations
    assert limited.message.count("crash_method is unknown") == 1
    failed = outcome(model(-1))
    assert failed.id >= 500 and "initial values" in failed.message
    unbounded = outcome(plane(lambda x, y: x >= y, objective=lambda x, y: (y - 1) ** 2 - x))
    assert unbounded.termination_condition == TerminationCondition.unbounded


def disc(x, y):
    return x**2 + y**2 <= 1


@pytest.mark.parametrize(
    ("constraints", "infeasible", "unbounded"),
    [
        ([lambda x, y: x + y >= 2, lambda x, y: x + y <= 1], True, False),
        ([disc, lambda x, y: x + y >= 1.5], True, False),
        ([disc, lambda x, y: x + y >= 1.414], False, False),
        ([lambda x, y: pyo.exp(x) + abs(y) == -1], True, False),
        ([lambda x, y: x**2 + y**2 >= 4, lambda x, y: x == y], False, False),
        ([lambda x, y: x + 1e-12 * y >= 1, lambda x, y: x <= 0], False, False),
        ([lambda x, y: y + 1e-12 * x <= 1, lambda x, y: y >= 0], False, False),
        ([lambda x, y: x >= y**2], False, True),
        ([lambda x, y: x <= y**2, lambda x, y: y**2 <= 1], False, False),
    ],
)
def test_verdicts_are_given_only_with_a_proof(tmp_path, constraints, infeasible, unbounded):
    model = plane(*constraints, objective=lambda x, y: x, sense=pyo.maximize)
    contents = read_nl(written(model, tmp_path)).contents
    assert verdict.is_infeasible(contents) == infeasible
    assert verdict.is_unbounded(contents, contents.start) == unbounded


def test_a_stub_may_have_dots_and_options_may_come_from_the_environment(tmp_path, monkeypatch):
    model = plane(lambda x, y: pyo.log(x) == y, lambda x, y: x * y == 10)
    written(model, tmp_path).rename(tmp_path / "a.b.nl")
    monkeypatch.setenv("jaxhcp_options", "major_iteration_limit=0")
    assert ampl.main([str(tmp_path / "a.b"), "-AMPL"]) == 0
    ending = (tmp_path / "a.b.sol").read_text().partition("\n\n")[2]
    assert ending.split() == "Options 3 1 1 0 2 0 2 2 0.5 0.5 objno 0 400".split()  # noqa: SIM905


def test_a_refusal_is_one_line_and_leaves_no_answer(tmp_path, capsys):
    model = plane(objective=lambda x, y: x)
    model.x.domain = pyo.Binary
    (tmp_path / "model.sol").write_text("an earlier answer")
    assert ampl.main([str(written(model, tmp_path)), "-AMPL"]) == 2
    assert not (tmp_path / "model.sol").exists()
    (line,) = capsys.readouterr().err.splitlines()
    assert "integer" in line
    assert ampl.main(["-AMPL"]) == ampl.main([str(tmp_path / "absent"), "-AMPL"]) == 2


def test_keywords():
    environment = 'convergence_tolerance 1e-3 log="a b" METHOD = NIDP max_iter=5 quiet'
    options, notes = read_keywords(environment, ["major_iteration_limit=1e2", "log=a b"])
    assert options == {"tol": 1e-3, "method": "nidp", "max_steps": 100}
    assert [note.split()[2] for note in notes] == ["log", "quiet"]
    for word in ("tol=-1", "tol=nan", "tol", "max_steps=1.5", "max_steps=1e10", "linear=lu"):
        with pytest.raises(InputError, match="is not valid. Give"):
            read_keywords("", [word])
