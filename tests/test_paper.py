"""`jaxhcp paper`, and the page that its tables are written to."""

import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from benchmarks.paper_tables import PAGE, with_tables
from jaxhcp import solve
from jaxhcp._cli.commands import paper
from jaxhcp._cli.paper.display import cells
from jaxhcp._cli.paper.experiments import Case
from jaxhcp._cli.paper.tables import TABLES, FixedStarts, Scope

app = typer.Typer()
app.command()(paper)


def run(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False)


@pytest.fixture(scope="module")
def quick():
    result = run("--quick", "--json", "--starts", "2")
    assert result.exit_code == 0 and "Table 9" in result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)["tables"]


def rows(tables, kind):
    return [row for table in tables if table["kind"] == kind for row in table["rows"]]


def test_a_quick_run_has_every_table_and_the_largest_problems(quick):
    assert {table["number"] for table in quick} == set(range(1, 10))
    solved = {
        (row["method"], row["problem"], row["n"])
        for row in rows(quick, "fixed_starts")
        if row["ours"]["success"]
    }
    assert solved >= {("NIDP", 1, 20000), ("NIDP", 2, 20000), ("NIDP", 3, 5625)}
    assert solved >= {("NE", 1, 1000), ("PGIN", 1, 1000), ("CNIDP", 1, 1000)}
    first = quick[0]["rows"][0]
    assert first["paper"] == {"steps": 7, "linear_steps": 108, "projections": 3, "seconds": 0.1338}


@pytest.mark.parametrize(
    "table", [table for table in TABLES if isinstance(table, FixedStarts)], ids=lambda t: t.title
)
def test_nidp_solves_every_fixed_start_row(table):
    options = {"tol": 1e-6, "criterion": "product", "max_steps": 200, "throw": False}
    for key in table.paper:
        case = table.case._replace(**{table.varied: key})
        problem, start, known = case.example()
        solution = solve(problem, start, case.solver(), history=True, **options)
        x, w = np.asarray(solution.x), np.asarray(solution.w)
        H = problem.H(x, None, w, problem.args) if case.problem == 3 else problem.F(x, None) - w
        assert np.linalg.norm([H, x * w]) <= 1e-6 and min(x.min(), w.min()) >= 0
        np.testing.assert_allclose(x, known, atol=1e-5)


@pytest.mark.parametrize(("number", "theta"), [(3, lambda k: 1 / (k + 1)), (5, lambda k: k**-2)])
def test_the_step_tables_follow_the_papers_schedules_to_a_small_error(quick, number, theta):
    (table,) = (table for table in quick if table["number"] == number)
    ours = {row["k"]: row["ours"] for row in table["rows"] if row["ours"]}
    for k, step in ours.items():
        assert step["theta"] == pytest.approx(min(theta(k), 0.9))
    ratios = [step["error_ratio"] for step in ours.values()]
    assert np.prod(ratios) < 1e-7 and ratios[-1] < 0.1


def test_random_starts_report_their_count_and_rate(quick):
    swept = rows(quick, "random_starts")
    assert [row["paper"]["starts"] for row in swept] == [500, 1000, 500, 500, 500, 500]
    assert {row["ours"]["starts"] for row in swept} == {2}
    assert [row["ours"]["success_rate"] for row in swept[:2]] == [1, 1]
    assert Scope(quick=False, costly=False, most_starts=None).starts(500) == 500


def test_one_table_prints_ours_beside_the_papers(quick):
    result = run("--quick", "--table", "4", "--starts", "2")
    (ours,) = (
        r["ours"] for r in rows(quick, "fixed_starts") if r["problem"] == 2 and r["n"] > 1000
    )
    assert f"{ours['steps']} (9)" in result.stdout and "(27)" in result.stdout
    assert "Table 4" in result.stdout and "Table 1" not in result.stdout


def test_a_costly_row_is_skipped_unless_asked_for():
    table = TABLES[0]._replace(paper={20000: TABLES[0].paper[20000]})
    every_row = table.rows(Scope(quick=False, costly=False, most_starts=None), lambda *_: None)
    nidp, exact = next(every_row), next(every_row)
    assert not nidp["skipped"] and exact["skipped"] and exact["ours"] is None
    shown = cells({"kind": table.kind, "varied": "n", "rows": [exact]})
    assert shown[1][:3] == ["20000", "NE", "skipped (6)"]
    assert not Scope(quick=False, costly=True, most_starts=None).skips(Case("NE", 1, 20000))


@pytest.mark.parametrize("arguments", ["--table 10", "--starts 0", "--quick --costly"])
def test_bad_options_exit_with_2(arguments):
    assert run(*arguments.split()).exit_code == 2


def test_the_page_keeps_its_text_when_its_tables_are_rewritten(quick):
    page = PAGE.read_text("utf-8")
    once = with_tables(page, quick)
    assert once.count("### Table") == len(quick)
    assert with_tables(once, []) == with_tables(page, [])
