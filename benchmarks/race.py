"""Equilibrium models, solved by default beside a textbook Newton method.

python -m benchmarks.race MODEL SIZE [--transformed]   # one row; benchmarks.speed runs them all
"""

import argparse
import functools
import os
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp
from jaxhcp._auto.inspection import Inspection
from jaxhcp._solve import as_point

from .measure import isolated, peak_memory
from .models import armington, driving, mcplib, ramsey, traffic
from .peers import newton
from .report import console, duration, megabytes, publish

MODELS = {m.__name__.rpartition(".")[2]: m for m in (ramsey, driving, traffic, armington, mcplib)}
TRANSFORMED = {
    "ramsey": "2000",
    "driving": "4x20+stacked",
    "traffic": "siouxfalls",
    "armington": "10x10",
    "mcplib": "pies",
}
PLAIN_HEADER = ["Model", "Unknowns", "Floor", "Compile", "Its budget", "Second call", "Newton"]
PLAIN_HEADER += ["Faster by", "Steps", "Check"]
TRANSFORMED_HEADER = ["Model", "Floor", "Compile under `jit`", "With the gradient", "Their budget"]
TRANSFORMED_HEADER += ["Second call", "With the gradient"]


def timed(call):
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def repeated(call):
    """The result and its seconds, as the median of three calls where they are short."""
    result, seconds = timed(call)
    more = [timed(call)[1] for _ in range(2 if seconds < 0.5 else 0)]
    return result, float(np.median([seconds, *more]))


def compile_and_run(call):
    first = timed(call)[1]
    result, second = repeated(call)
    return result, first - second, second


def baseline(model: str, size: str):
    """The unknowns, the floor, and Newton's method, compiled and ready to call."""
    problem, start, _ = MODELS[model].build(size)
    found = Inspection(problem, as_point(start, problem)).findings(read_floats=True).pattern
    jax.clear_caches()
    F, lower, upper, z = MODELS[model].build(size, newton.LIBRARY)[0](start)
    F, z = jax.jit(F), np.asarray(z)
    J = newton.coloured_jacobian(F, np.ones((z.size, z.size)) if found is None else found)
    floor = timed(lambda: (J(z).nnz, F(z)))[1]
    return z.size, floor, functools.partial(newton.newton, F, J, lower, upper, z)


def against_budget(seconds: float, budget: float) -> str:
    return duration(seconds) + " (over)" * bool(seconds > budget)


def plain_row(model: str, size: str) -> list[str]:
    unknowns, floor, run_newton = baseline(model, size)
    is_solved, theirs = repeated(run_newton)
    jax.clear_caches()
    problem, start, check = MODELS[model].build(size)
    solution, compiling, ours = compile_and_run(lambda: jaxhcp.solve(problem, start, throw=False))
    verdict = str(solution.status)
    if solution.success:
        verdict = "passes" if check(solution)["ok"] else "FAILS"
    budget = 2 * floor + 2
    return [
        f"{model} {size}",
        str(unknowns),
        duration(floor),
        against_budget(compiling, budget),
        duration(budget),
        duration(ours),
        duration(theirs) if is_solved else "fails",
        f"**{theirs / ours:.1f}×**" if is_solved and solution.success else "",
        str(solution.steps),
        verdict,
    ]


def transformed_row(model: str, size: str) -> list[str]:
    floor = baseline(model, size)[1]
    problem, start, _ = MODELS[model].build(size)
    data, rest = eqx.partition(problem.args, eqx.is_inexact_array)

    def loss(data):
        posed = eqx.tree_at(lambda p: p.args, problem, eqx.combine(data, rest))
        solution = jaxhcp.solve(posed, start, throw=False)
        return sum(jnp.sum(v**2) for v in jax.tree.leaves(solution.x)), solution.success

    budget, compiles, calls = 4 * floor + 4, [], []
    for function in (loss, jax.value_and_grad(loss, has_aux=True)):
        jax.clear_caches()
        result, compiling, seconds = compile_and_run(functools.partial(jax.jit(function), data))
        leaves = jax.tree.leaves(result)
        is_good = leaves[1] and all(np.isfinite(leaf).all() for leaf in leaves)
        compiles.append(against_budget(compiling, budget))
        calls.append(duration(seconds) if is_good else "FAILS")
    return [f"{model} {size}", duration(floor), *compiles, duration(budget), *calls]


def _rows(row, cases) -> list:
    rows = []
    for model, size in cases:
        if model == "traffic" and not os.environ.get("JAXHCP_DATA"):
            console.print(f"{model} {size} is skipped. Set JAXHCP_DATA to its data's folder.")
            continue
        rows.append(isolated(row, model, size))
        console.print(" | ".join(rows[-1]))
    return rows


def models(write: bool) -> None:
    cases = [(name, size) for name, model in MODELS.items() for size in model.SIZES]
    publish("performance.md", "models", PLAIN_HEADER, _rows(plain_row, cases), write)


def transformed(write: bool) -> None:
    rows = _rows(transformed_row, TRANSFORMED.items())
    publish("performance.md", "transformed", TRANSFORMED_HEADER, rows, write)


def time_readme() -> tuple[float, float]:
    jax.config.update("jax_enable_x64", False)

    def marginal_loss(output, cost):
        return cost + output + output.sum() - 10

    def equilibrium(cost):
        return jaxhcp.solve(jaxhcp.NCP(marginal_loss, cost), jnp.ones(3))

    cost = jnp.array([1.0, 4.0, 7.0])
    solution, answer = timed(lambda: equilibrium(cost))
    slopes, gradient = timed(lambda: jax.grad(lambda cost: equilibrium(cost).x.sum())(cost))
    np.testing.assert_allclose([solution.x, 3 * slopes], [[4, 1, 0], [-1, -1, 0]], atol=1e-3)
    return answer, gradient


def readme(write: bool) -> None:
    times = np.median([isolated(time_readme) for _ in range(3)], axis=0)
    labels, budgets = ("First answer", "Then its gradient"), (1.5, 3)
    rows = [
        [label, against_budget(seconds, budget), duration(budget)]
        for label, seconds, budget in zip(labels, times, budgets, strict=True)
    ]
    publish("performance.md", "readme", ["The README's example", "Time", "Budget"], rows, write)


def memory_over_solves(counts: tuple[int, ...]) -> list[int]:
    problem, start, _ = ramsey.build("2000")
    peaks = []
    for k in range(1, max(counts) + 1):
        # New data each time, so that no factorisation can be reused.
        jaxhcp.solve(eqx.tree_at(lambda p: p.args, problem, problem.args * (1 + 1e-5 * k)), start)
        if k in counts:
            peaks.append(peak_memory())
    return peaks


def memory(write: bool) -> None:
    counts = (1, 20, 100, 200)
    row = ["Peak memory", *map(megabytes, isolated(memory_over_solves, counts))]
    publish("performance.md", "memory", ["Sparse solves", *counts], [row], write)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=MODELS)
    parser.add_argument("size")
    parser.add_argument("--transformed", action="store_true", help="under jit, and with a gradient")
    options = parser.parse_args()
    row, header = (
        (transformed_row, TRANSFORMED_HEADER) if options.transformed else (plain_row, PLAIN_HEADER)
    )
    publish("performance.md", "", header, _rows(row, [(options.model, options.size)]), write=False)


if __name__ == "__main__":
    main()
