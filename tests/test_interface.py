"""The public names and signatures. A released one may gain optional arguments, and nothing else."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import jaxhcp

PAPER_SETTINGS = (
    "(*, linear=None, theta=harmonic, tau=0.9995, beta=0.5, decrease=0.0001, c_big=10000.0, "
    "c_small=0.0001)"
)
CONSTRAINTS = "equality=None, inequality=None, lower=None, upper=None, args=None"
DISCS = "position=None, velocity=None, *, friction=0.3, slope=0.0, dt=0.01"
PUT = "*, strike=100.0, rate=0.05, volatility=0.2, maturity=1.0, nodes=201, steps=200"
SIGNATURES = {
    "solve": "(problem, start=None, solver=None, *, tol=None, max_steps=None, criterion='natural', "
    "smoothing=0.0, history=False, progress=False, throw=True, gradient_smoothing=0.0)",
    "solve_batch": "(problem, start=None, solver=None, *, in_axes=(0, 0), devices=None, **options)",
    "sweep": "(problem, starts, solver=None, **options)",
    "random_starts": "(key, like, count, low, high)",
    "report": "(problem, solution, *, smoothing=0.0)",
    "read": "(path, vector=None)",
    "Layer": "(build, start=None, solver=None, **options)",
    "Layer.__call__": "(self, inputs, start=None, *, key=None)",
    "Sweep.distinct": "(self, tol=None)",
    "Point": "(x, y=None, w=None)",
    "HCP": "(H, args=None)",
    "NCP": "(F, args=None)",
    "MCP": "(F, lower, upper, args=None)",
    "LCP": "(M, q, lower=0, upper=inf)",
    "HLCP": "(A, B, q)",
    "QP": "(P, q, A=None, lower=None, upper=None)",
    "NLP": f"(objective, {CONSTRAINTS})",
    "Game": f"(costs, {CONSTRAINTS})",
    **dict.fromkeys(["Auto", "Semismooth", "InteriorPoint"], "(*, linear=None)"),
    **dict.fromkeys(["NIDP", "NE", "PGIN", "CNIDP"], PAPER_SETTINGS),
    "linear.BiCGStab": "(*, preconditioner=None, max_steps=2000)",
    "linear.CGS": "(*, preconditioner=None, max_steps=2000)",
    "linear.GMRES": "(*, preconditioner=None, restart=30, max_steps=1000)",
    "linear.JaxScipy": "(method='bicgstab', *, preconditioner=None, max_steps=1000)",
    "linear.Dense": "(*, max_size=12000)",
    "linear.SparseLU": "(*, pattern=None)",
    "linear.Jacobi": "(*, probes=7)",
    "linear.Multigrid": "(shape=None)",
    "plot.convergence": "(solutions, *, against='steps', ax=None)",
    "plot.contact": "(problem, solution, *, shape=None, extent=None, offset=0.0, ax=None)",
    "plot.basins": "(sweep, *, entries=(0, 1), ax=None)",
    "gallery.Example": "(problem, start, solution)",
    **{f"gallery.problem{name}": "(n=1000)" for name in ("1", "1b", "2")},
    "gallery.problem3": "(n=625, phi=0)",
    **{f"gallery.{name}": "()" for name in ("kojima_shindo", "nash_cournot", "billups")},
    "gallery.murty": "(n=16)",
    "gallery.fathi": "(n=16)",
    "gallery.obstacle": "(m=32)",
    "gallery.braess": "(demand=6.0, toll=0.0)",
    "gallery.growth": "(periods=50, *, shock=-0.04, floor=0.975)",
    "gallery.trade": "(regions=4, sectors=5, *, tariff=0.1, quota=0.85)",
    "gallery.discs": f"({DISCS})",
    "gallery.simulate_discs": f"({DISCS}, steps=100)",
    "gallery.american_put": f"({PUT})",
    "gallery.price_american_put": f"(spot=100.0, {PUT})",
    "gallery.trajectory_game": "(horizon=10, *, separation=1.0, max_acceleration=2.0)",
}
ATTRIBUTES = {
    "Solution": "x y w success status method residual tol steps linear_steps projections restarts "
    "history",
    "History": "merit residual alpha_break alpha_max alpha theta linear_steps projected reflected",
    "Sweep": "solutions starts success_rate distinct",
}
STATUSES = (
    "SUCCESS MAX_STEPS STALLED SEARCH_FAILED BREAKDOWN STATIONARY PRECISION_LIMIT INFEASIBLE "
    "UNBOUNDED INVALID_DATA CROSSED_BOUNDS UNDEFINED_START"
)


def public(names):
    return {name for name in names if not name.startswith("_")}


def exported():
    modules = {"": jaxhcp} | {f"{m}.": getattr(jaxhcp, m) for m in ("linear", "gallery", "plot")}
    return {prefix + name for prefix, module in modules.items() for name in public(vars(module))}


def signature_of(path):
    target = jaxhcp
    for name in path.split("."):
        target = getattr(target, name)
    signature = inspect.signature(target)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"<function (\w+) at \w+>", r"\1", text)


def test_signatures():
    assert {path: signature_of(path) for path in SIGNATURES} == SIGNATURES


def test_nothing_else_is_public():
    others = {"Status", "SolveError", "linear", "gallery", "plot", *ATTRIBUTES}
    assert exported() == SIGNATURES.keys() - {"Layer.__call__", "Sweep.distinct"} | others
    assert set(jaxhcp.__all__) == public(vars(jaxhcp))


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_attributes_of_results(name):
    kind = getattr(jaxhcp, name)
    fields = [field.name for field in dataclasses.fields(kind)]
    assert public([*fields, *vars(kind)]) == set(ATTRIBUTES[name].split())


def test_status_codes():
    assert {s.value: s.name for s in jaxhcp.Status} == dict(enumerate(STATUSES.split()))


def test_the_reference_names_everything():
    page = (Path(__file__).parents[1] / "docs" / "reference.md").read_text("utf-8")
    names = {path.rpartition(".")[2] for path in exported()}
    assert not {name for name in names if not re.search(rf"(`|\.|\n){name}[`(]", page)}
