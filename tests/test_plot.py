"""What the pictures and the Jupyter tables show, read back from their artists and their markup."""

import sys
from xml.etree import ElementTree

import equinox as eqx
import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import jaxhcp
from jaxhcp import plot

matplotlib.use("agg")

SOLVER = jaxhcp.Semismooth()
TARGET = np.array([-1.0, 0.2, 0.5, 2.0, 0.7, 3.0])
# Its solution is TARGET clipped to [0, 1].
CLIP = jaxhcp.LCP(np.eye(6), -TARGET, upper=np.ones(6))
RIVALS = jaxhcp.LCP([[1.0, 2.0], [2.0, 1.0]], [-1.0, -1.0])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def solve(start=5.0):
    start = np.full(6, start)
    return jaxhcp.solve(CLIP, start, SOLVER, max_steps=30, history=True, throw=False)


@pytest.fixture(scope="module")
def solution():
    return solve()


@pytest.fixture(scope="module")
def failure():
    return solve(start=np.nan)


@pytest.fixture(scope="module")
def sweep():
    starts = np.random.default_rng(0).uniform(0, 1.5, (60, 2))
    starts[0] = np.nan
    return jaxhcp.sweep(RIVALS, starts, SOLVER)


def artists(ax):
    ax.figure.canvas.draw()
    handles, labels = ax.get_legend_handles_labels()
    return dict(zip(labels, handles, strict=True))


def text_of(shown):
    return " ".join(ElementTree.fromstring(shown._repr_html_()).itertext())


def test_a_missing_matplotlib_names_the_extra(solution, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxhcp\[plot\]"):
        plot.convergence(solution)


def test_convergence_draws_the_steps_taken(solution):
    ax = pyplot.subplots()[1]
    assert plot.convergence({"ours": solution}, ax=ax) is ax
    steps, residual = artists(ax)["ours"].get_data()
    assert list(steps) == list(range(1, int(solution.steps) + 1)) and 1 < len(steps) < 30
    np.testing.assert_array_equal(residual[:-1], solution.history.residual[: len(steps) - 1])
    assert artists(ax)["tolerance"].get_ydata()[0] == solution.tol


def test_convergence_marks_projections_and_zeros(solution):
    def edit(get, values):
        return eqx.tree_at(get, edited, np.resize(values, 30))

    edited = eqx.tree_at(lambda s: s.steps, solution, np.array(3))
    edited = edit(lambda s: s.history.residual, [1.0, 0.5, 0.0])
    edited = edit(lambda s: s.history.projected, [False, True, False])
    edited = edit(lambda s: s.history.linear_steps, [4, 5, 6])
    drawn = artists(plot.convergence(edited, against="linear_steps"))
    assert drawn["projected step"].get_xydata().tolist() == [[9, 0.5]]
    ((work, height),) = drawn["exactly 0"].get_xydata()
    assert work == 15 and 0 < height < solution.tol


def test_labels_are_shown_as_typed(solution):
    labels = ["$a_$", "cost $5 to $10", "_baseline"]
    ax = plot.convergence(dict.fromkeys(labels, solution))
    ax.plot([1], [1], label="$x^2$")
    plot.convergence({"later": solution}, ax=ax).figure.canvas.draw()
    is_math = {text.get_text(): text.get_parse_math() for text in ax.get_legend().get_texts()}
    assert list(is_math)[:4] == [*labels, "later"]
    assert is_math["$x^2$"] and not any(map(is_math.get, labels))


def test_a_failure_is_labelled(solution, failure):
    ax = plot.convergence({"good": solution, "bad": failure})
    assert {"good", "bad (INVALID_DATA)"} <= set(artists(ax))
    assert artists(plot.convergence(failure)) and plot.convergence(failure).texts
    assert "INVALID_DATA" in plot.contact(CLIP, failure).get_legend().get_title().get_text()


def test_contact_on_a_line(solution):
    drawn = artists(plot.contact(CLIP, solution, extent=(0, 10), offset=np.arange(6)))
    heights = np.clip(TARGET, 0, 1) + np.arange(6)
    np.testing.assert_allclose(drawn["solution"].get_ydata(), heights, atol=1e-7)
    np.testing.assert_array_equal(drawn["upper bound"].get_ydata(), 1 + np.arange(6))
    assert drawn["contact"].get_xdata().tolist() == [0, 6, 10]


def test_contact_on_a_grid(solution):
    ax = plot.contact(CLIP, solution, shape=(2, 3))
    mesh, region = ax.collections
    np.testing.assert_allclose(mesh.get_array(), np.clip(TARGET, 0, 1).reshape(2, 3), atol=1e-7)
    near_nodes = [(0.01, 0.01), (1, 0.01), (1.99, 0.01), (0.01, 0.99), (1, 0.99), (1.99, 0.99)]
    inside = region.get_paths()[0].contains_points(near_nodes)
    assert inside.tolist() == [True, False, False, True, False, True] and "contact" in artists(ax)


def test_basins_colour_starts_by_their_solution(sweep):
    drawn = artists(plot.basins(sweep, entries=(1, 0)))
    starts, x = sweep.starts.x, np.asarray(sweep.solutions.x)
    assert len(sweep.distinct()) == 3 and any(label.startswith("not solved") for label in drawn)
    for number, basin in enumerate(sweep.distinct(), 1):
        reached = np.asarray(sweep.solutions.success) & (np.abs(x - basin.x).max(axis=1) < 1e-4)
        points = drawn[f"solution {number} ({reached.sum()})"].get_offsets()
        np.testing.assert_array_equal(points, starts[reached, ::-1])


def test_basins_of_one_unknown_show_the_steps(sweep):
    first = eqx.tree_at(lambda s: (s.starts.x, s.solutions.x), sweep, replace_fn=lambda x: x[:, :1])
    ax = plot.basins(first)
    steps = np.asarray(first.solutions.steps)[first.distinct()[0].members]
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], steps)


def test_mistakes_are_explained(solution, sweep):
    no_history = eqx.tree_at(lambda s: s.history, solution, None)
    for draw, message in [
        (lambda: plot.convergence(no_history), "history=True"),
        (lambda: plot.convergence(sweep.solutions), "batch"),
        (lambda: plot.convergence({}), "empty"),
        (lambda: plot.convergence(solution, against="time"), "against must be"),
        (lambda: jax.eval_shape(plot.convergence, solution), "outside jit"),
        (lambda: plot.contact(solution, CLIP), "problem must be"),
        (lambda: plot.contact(CLIP, solution, shape=(4, 2)), "with 6 entries"),
        (lambda: plot.contact(CLIP, solution, extent=(0, 1, 0, 1)), "2 numbers"),
        (lambda: plot.contact(CLIP, solution, offset=[1, 2]), "offset must"),
        (lambda: plot.basins(sweep, entries=(0, 2)), "entries must"),
        (lambda: plot.basins(solution), "sweep must be"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            draw()
    assert not pyplot.get_fignums()


def test_jupyter_tables(solution, failure, sweep):
    assert "SUCCESS" in text_of(solution) and f"{solution.residual:.2e}" in text_of(solution)
    assert failure.status.advice in text_of(failure)
    solved = f"{np.sum(sweep.solutions.success)} of 60 solved"
    assert solved in text_of(sweep.solutions) and "1 INVALID_DATA" in text_of(sweep.solutions)
    assert solved in text_of(sweep) and "solution 3" in text_of(sweep)


def test_jupyter_tables_escape_names_and_skip_what_has_no_values(solution):
    named = eqx.tree_at(lambda s: s.x, solution, {"<b>": solution.x})
    assert "<b>" in text_of(named)
    assert jax.eval_shape(lambda: solution)._repr_html_() is None
