"""How many problems each method solves: `python -m benchmarks.robustness [SET ...] [--write]`.

A problem counts as solved if the solver says so and a check outside the solver agrees.
"""

import argparse
import functools
import importlib.util
import itertools
import os
import statistics
import time
from collections import ChainMap, Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import jaxhcp
from jaxhcp import gallery

from . import classics, derivatives, nl_problems
from . import problem_sets as sets
from .measure import isolated
from .problem_sets import Case
from .report import console, duration, publish

METHODS = ("Auto", "Semismooth", "InteriorPoint", "NIDP", "NE", "PGIN", "CNIDP")
# The sets on which every method is run by default. The others take most of an hour.
COMPARED = ["mpc", "mpc32", "classics", "economies"]
RANDOM_STARTS = 50
WITHOUT_KERNELS = "Auto, without the kernels"


def _qps(collection: str, max_size: float = np.inf, dtype=np.float64) -> Iterator[Case]:
    for path in sets.qp_paths(sets.data_folder(), collection, max_size):
        yield sets.qp_case(path, dtype)


def _random_starts() -> Iterator[Case]:
    experiments = [(gallery.problem1(1000), 0, 20), (gallery.problem2(1000), 1, 50)]
    experiments += [(gallery.problem3(2500, phi), 1, 50) for phi in range(4)]
    for number, ((problem, start, _), low, high) in enumerate(experiments):

        def is_solved(solution, problem=problem):
            x, w = solution.x, solution.w
            if isinstance(problem, jaxhcp.NCP):
                return sets.natural_residual(x, problem.F(x, problem.args)) <= 1e-5
            mismatch = np.abs(problem.H(x, None, w, problem.args)).max()
            return max(mismatch, sets.natural_residual(x, w)) <= 1e-5

        draws = np.random.default_rng(number).uniform(low, high, (RANDOM_STARTS, 2, *start.x.shape))
        for x, w in draws:
            yield Case(f"experiment {number}", problem, jaxhcp.Point(x, w=w), is_solved)


SETS = {
    "lcp": ("LCPs", lambda: sets.lcp_cases(sets.data_folder())),
    "disguised": ("LCPs, permuted and scaled", lambda: sets.lcp_cases(sets.data_folder(), 0)),
    "mpc": ("QPs: mpc", lambda: _qps("mpc")),
    "mpc32": ("QPs: mpc in float32", lambda: _qps("mpc", dtype=np.float32)),
    "free": ("QPs: free_for_all", lambda: _qps("free_for_all")),
    "maros": ("QPs: small Maros-Mészáros", lambda: _qps("maros_meszaros", 2500)),
    "classics": ("Classics", lambda: (c for f in classics.FAMILIES.values() for c in f())),
    "economies": (
        "Economies",
        lambda: map(sets.economy, sorted(sets.data_folder().glob("economies/*.npz"))),
    ),
    "nl": ("NLPs that reach Ipopt's objective", lambda: nl_problems.cases(sets.data_folder())),
    "starts": ("The paper's random starts", _random_starts),
}


def _size(case: Case) -> tuple:
    return tuple(np.shape(leaf) for leaf in jax.tree.leaves(case.problem))


def score(method: str, names: list[str]) -> tuple[dict, dict]:
    """For each set, how many were solved, and how many successes the outside check rejected."""
    solved, rejected, size = Counter(), Counter(), None
    if method == WITHOUT_KERNELS:
        os.environ["JAXHCP_NATIVE"], method = "0", "Auto"
    kind = getattr(jaxhcp, method)
    is_from_paper = issubclass(kind, jaxhcp.NIDP)
    # As in the paper's tables, so that a hopeless solve ends soon.
    is_capped = is_from_paper and method != "NE"
    solver = kind(linear=jaxhcp.linear.CGS(max_steps=100)) if is_capped else kind()
    # Dense solves on these would take hours.
    names = [name for name in names if (method, name) != ("NE", "starts")]
    cases = [(name, case) for name in names for case in SETS[name][1]()]
    for name, case in sorted(cases, key=lambda pair: _size(pair[1])):
        if _size(case) != size:  # hundreds of compiled programs would exhaust the memory maps
            size = _size(case)
            jax.clear_caches()
        # A start on the boundary would hold the paper's methods there.
        start = 1.0 if is_from_paper and case.start is None else case.start
        solution = jaxhcp.solve(case.problem, start, solver, throw=False)
        is_right = case.solvable and case.is_solved(solution)
        solved[name] += bool(solution.success and is_right)
        rejected[name] += bool(solution.success and not is_right)
        if (solution.success and not is_right) or (method == "Auto" and not solution.success):
            console.print(f"{method}, {name}, {case.name}: {solution.status}, check {is_right}")
    console.print(method, dict(solved))
    return dict(solved), dict(rejected)


def by_method(names: list[str], methods: list[str], table: str, write: bool) -> None:
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        # The sets are shared out too. The LCPs' two sets share their compiled programs.
        halves = [names[:2] + names[6:-2], names[2:6] + names[-2:]]
        groups = halves if names == list(SETS) else [names]
        jobs = list(itertools.product(methods, groups))
        parts = list(pool.map(lambda job: isolated(score, *job), jobs))
    scores = [
        [
            ChainMap(*(part[k] for job, part in zip(jobs, parts, strict=True) if job[0] == method))
            for k in (0, 1)
        ]
        for method in methods
    ]
    rows = []
    for name in names:
        label, load = SETS[name]
        cells = [
            f"{solved.get(name, 'not run')}"
            + f" (+{rejected.get(name)})" * bool(rejected.get(name))
            for solved, rejected in scores
        ]
        rows.append([label, sum(case.solvable for case in load()), *cells])
    publish("robustness.md", table, ["Set", "Solvable", *methods], rows, write)


def maros_meszaros(write: bool) -> None:
    """The whole set with default options, beside PIQP. Our time leaves out compiling."""
    has_piqp = importlib.util.find_spec("piqp") is not None
    if has_piqp:
        from .peers import piqp_sparse
    else:
        console.print('piqp is missing. Install it with: pip install ".[bench]"')
    rows, ours, theirs = [], [], []
    for path in sets.qp_paths(sets.data_folder(), "maros_meszaros"):
        case, data = sets.qp_case(path), sets.load_qp(path)
        began = time.perf_counter()
        jax.block_until_ready(jaxhcp.solve(case.problem, max_steps=0, throw=False))  # compiles
        compiled = time.perf_counter()
        solution = jax.block_until_ready(jaxhcp.solve(case.problem, throw=False))
        ended = time.perf_counter()
        jax.clear_caches()
        outcome = str(solution.status) if not solution.success else "solved"
        if solution.success and not case.is_solved(solution):
            outcome = "objective off"
        elif solution.success and ended - began > 60:
            outcome = "too slow"
        ours += [ended - compiled] * (outcome == "solved")
        peer = "missing"
        if has_piqp:
            run = piqp_sparse.prepare(*(data[key] for key in ("P", "q", "A", "lower", "upper")))
            started = time.perf_counter()
            x, _ = run()
            seconds = time.perf_counter() - started
            theirs += [seconds] * sets.qp_is_solved(data, x)
            peer = duration(seconds)
        size = sum(data["A"].shape)
        rows.append([case.name, size, outcome, solution.steps, duration(ended - compiled), peer])
        console.print(*rows[-1])
    summary = [
        [
            name,
            f"{len(times)} of {len(rows)}",
            duration(statistics.median(times)),
            duration(max(times)),
        ]
        for name, times in (("jaxhcp", ours), ("PIQP", theirs))
        if times
    ]
    publish("robustness.md", "summary", ["Solver", "Solved", "Median", "Slowest"], summary, write)
    header = ["Problem", "Variables + constraints", "Outcome", "Steps", "jaxhcp", "PIQP"]
    publish("robustness.md", "maros", header, rows, write)


def _verdicts(kind: str, dtype, seeds: int) -> Counter:
    tol = 1e-8 if dtype == np.float64 else 1e-4
    runs = (derivatives.outcomes(kind, dtype, seeds, choice) for choice in (None, tol))
    return Counter(outcome.verdict for run in runs for outcome in run)


def against_numpy(write: bool, seeds: int = 100) -> None:
    verdicts = ("right", "wrong", "not finite", "unsolved")
    runs = list(itertools.product(derivatives.KINDS, (np.float64, np.float32)))
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        counts = list(pool.map(lambda run: isolated(_verdicts, *run, seeds), runs))
    rows = [
        [np.dtype(dtype).name]
        + [
            sum(c[v] for run, c in zip(runs, counts, strict=True) if run[1] == dtype)
            for v in verdicts
        ]
        for dtype in (np.float64, np.float32)
    ]
    for run, count in zip(runs, counts, strict=True):
        console.print(run[0], np.dtype(run[1]).name, dict(count))
    publish("robustness.md", "derivatives", ["dtype", *map(str.capitalize, verdicts)], rows, write)


TABLES = {
    "auto": functools.partial(by_method, list(SETS), ["Auto", WITHOUT_KERNELS], "auto"),
    "derivatives": against_numpy,
    "methods": functools.partial(by_method, COMPARED, list(METHODS[1:]), "methods"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(SETS)}, in place of the tables")
    parser.add_argument("--method", action="append", choices=METHODS, help="for those sets")
    parser.add_argument("--table", action="append", choices=TABLES, help="all by default")
    parser.add_argument("--sparse", action="store_true", help="time all of Maros-Mészáros instead")
    parser.add_argument("--write", action="store_true", help="update docs/robustness.md")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(SETS):
        parser.error(f"no such set: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    if options.sparse:
        maros_meszaros(options.write)
    elif options.sets or options.method:
        by_method(options.sets or list(SETS), options.method or list(METHODS), "methods", False)
    else:
        for table in options.table or TABLES:
            TABLES[table](options.write)


if __name__ == "__main__":
    main()
