"""Large matrix-free problems: against PETSc, as they grow, with NIDP, and with a gradient."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp
from jaxhcp import gallery, linear

from .measure import Timing, isolated, time_calls
from .peers import petsc
from .report import console, duration, megabytes, publish

TOL = 1e-6


def _problem3_on_its_grid(n: int):
    example, m = gallery.problem3(n, phi=3), math.isqrt(n)
    return example._replace(start=jax.tree.map(lambda v: v.reshape(m, m), example.start))


EXAMPLES = {
    "1": gallery.problem1,
    "1b": gallery.problem1b,
    "2": gallery.problem2,
    "3": _problem3_on_its_grid,
    "obstacle": gallery.obstacle,
}
SOLVERS = {
    "default": jaxhcp.Auto,
    "multigrid": lambda: jaxhcp.Auto(linear=linear.BiCGStab(preconditioner=linear.Multigrid())),
    "NIDP": jaxhcp.NIDP,
}
# The label, our case and solver, the size, and PETSc's case.
AGAINST_PETSC = [
    ("Problem 1b, n = 10⁶", "1b", "default", 10**6, "1b"),
    ("Problem 2, n = 20000", "2", "default", 20_000, "2"),
    ("Problem 3, n = 5625", "3", "default", 5625, "3"),
    ("Problem 3, n = 250000", "3", "default", 250_000, "3"),
    ("Obstacle, 512²", "obstacle", "default", 512, "obstacle"),
    ("Obstacle, multigrid", "obstacle", "multigrid", 512, "obstacle"),
    ("The same, PETSc coarse to fine", "obstacle", "multigrid", 512, "obstacle-coarse-to-fine"),
]


def _neighbours(u, axis):
    padded = np.moveaxis(np.pad(u, [(int(k == axis),) * 2 for k in range(u.ndim)]), axis, 0)
    return np.moveaxis(padded[2:] + padded[:-2], 0, axis)


def _laplacian(u):
    return sum(2 * u - _neighbours(u, axis) for axis in range(u.ndim))


def residual(case: str, x, w) -> float:
    """The natural residual, in NumPy, for our answers and PETSc's alike."""
    x, n = np.ravel(x), np.size(x)
    m, odd = math.isqrt(n), np.arange(n) % 2
    if case == "3":

        def operator(x, w):
            x, w = x.reshape(m, m), w.reshape(m, m)
            return _laplacian(x) - 8 * w + _neighbours(w, 1) + x * w

        mismatch = operator(x, np.ravel(w)) - operator(odd, 1 - odd)
        return max(np.abs(mismatch).max(), np.abs(np.minimum(x, np.ravel(w))).max())
    if case == "obstacle":
        squares = (np.arange(1, m + 1) / (m + 1) - 0.5) ** 2
        F = (m + 1) ** 2 * _laplacian(x.reshape(m, m) + 0.3 - 4 * (squares[:, None] + squares))
    elif case == "2":
        F = x * x.sum() - n
    else:
        F = _laplacian(x) + x**3 / 3 + (1 if case == "1" else 2 * odd - 1)
    return np.abs(np.minimum(x, F.ravel())).max()


def _seconds_per_evaluation(problem, x, w) -> float:
    """H inside a compiled loop, where it pays nothing for the call or for fresh memory."""
    repeats = 50

    @jax.jit
    def evaluate_often(problem, x, w):
        def H(_, carry):
            x, _ = carry
            if isinstance(problem, jaxhcp.HCP):
                value = problem.H(x, None, w, problem.args)
            else:
                value = problem.F(x, problem.args)
            # One entry of x depends on the result, so the loop cannot be hoisted.
            first = (0,) * x.ndim
            return x.at[first].add(1e-30 * value[first]), value

        return jax.lax.fori_loop(0, repeats, H, (x, x))

    return time_calls(evaluate_often, problem, x, w, budget=0.3).seconds / repeats


def time_solve(case: str, solver: str, size: int) -> Timing:
    """The result is the steps, and the seconds for one evaluation of H."""
    problem, start, _ = EXAMPLES[case](size)
    chosen, criterion = SOLVERS[solver](), "product" if solver == "NIDP" else "natural"
    timing = time_calls(lambda: jaxhcp.solve(problem, start, chosen, tol=TOL, criterion=criterion))
    x, w = timing.result.x, timing.result.w
    assert residual(case, x, w) <= 1.01 * TOL
    return timing._replace(result=(timing.result.steps, _seconds_per_evaluation(problem, x, w)))


def _in_evaluations(timing: Timing) -> str:
    return f"{timing.seconds / timing.result[1]:.0f}"


def against_petsc(write: bool) -> dict[str, float]:
    if petsc.find() is None:
        console.print(petsc.MISSING)
    rows, ratios, runs, peers = [], {}, {}, {}
    for label, case, solver, size, peer_case in AGAINST_PETSC:
        console.print(label)
        if (case, solver, size) not in runs:
            runs[case, solver, size] = isolated(time_solve, case, solver, size)
        ours, theirs = runs[case, solver, size], ["missing", "", ""]
        if petsc.find() is not None:
            if (peer_case, size) not in peers:
                peers[peer_case, size] = petsc.run(peer_case, size, 3 if size != 5625 else 21)
            peer = peers[peer_case, size]
            assert residual(case, peer["x"], peer["w"]) <= 1.01 * TOL
            seconds = float(np.median(peer["times"]))
            ratios[label] = seconds / ours.seconds
            theirs = [
                duration(seconds),
                f"**{ratios[label]:.1f}×**",
                f"{megabytes(peer['peak_memory_bytes'])}, {peer['cores']:.1f}",
            ]
        own = f"{megabytes(ours.peak_bytes)}, {ours.cores:.1f}"
        details = ours.result[0], _in_evaluations(ours), duration(ours.compile_seconds)
        rows.append([label, duration(ours.seconds), *theirs[:2], *details, own, theirs[2]])
    header = ["Work", "jaxhcp", "PETSc", "Faster by", "Steps", "In evaluations of H", "Compile"]
    publish("performance.md", "petsc", [*header, "Our memory, cores", "PETSc's"], rows, write)
    return ratios


def _describe(label: str, timing: Timing) -> list:
    steps, evaluation = timing.result
    per_step = f"{timing.seconds / evaluation / steps:.0f}"
    costs = duration(timing.seconds), steps, per_step, duration(timing.compile_seconds)
    return [label, *costs, megabytes(timing.peak_bytes)]


def growth(write: bool) -> None:
    runs = [("default", "1b", 10**k) for k in (5, 7)]
    runs += [("NIDP", "1", 20_000), ("NIDP", "2", 20_000)]
    runs += [("NIDP", "1", 10**k) for k in (4, 5, 6)]
    rows = [
        _describe(f"{solver}, problem {case}, n = {n:,}", isolated(time_solve, case, solver, n))
        for solver, case, n in runs
    ]
    rows += [
        _describe(f"multigrid, obstacle, {m}²", isolated(time_solve, "obstacle", "multigrid", m))
        for m in (64, 256)
    ]
    header = ["Solver and work", "Time", "Steps", "A step, in evaluations of H", "Compile"]
    publish("performance.md", "growth", [*header, "Peak memory"], rows, write)


def time_gradient(n: int) -> tuple[Timing, Timing]:
    problem, start, _ = gallery.problem1b(n)

    def loss(shift):
        shifted = jaxhcp.NCP(lambda x, shift: problem.F(x, None) + shift, shift)
        return jnp.sum(jaxhcp.solve(shifted, start).x ** 2)

    shift = 0.1 * jnp.sin(jnp.arange(n, dtype=float))
    return tuple(
        time_calls(jax.jit(f), shift)._replace(result=None)
        for f in (loss, jax.value_and_grad(loss))
    )


def gradient(write: bool) -> None:
    rows = []
    for n in (10**4, 10**6):
        value, both = isolated(time_gradient, n)
        times = duration(value.seconds), duration(both.seconds)
        rows.append(
            [f"{n:,}", *times, f"{both.seconds / value.seconds:.2f}", megabytes(both.peak_bytes)]
        )
    header = ["n", "Solve", "Value and gradient", "Ratio", "Peak memory"]
    publish("performance.md", "gradient", header, rows, write)
