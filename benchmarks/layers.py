"""Batches as a layer sees them: general QPs, nonlinear problems and games, beside their peers."""

import functools
import importlib
import importlib.util
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp
from jaxhcp._auto.inspection import Inspection
from jaxhcp._solve import as_point

from .measure import Timing, isolated, time_calls, unless_hung
from .models import driving
from .peers import newton, vmapped_newton
from .report import console, duration, megabytes, publish

# Variables, equalities, inequalities and members.
QPS = [(4, 0, 6, 4096), (20, 5, 20, 512), (64, 40, 64, 128)]
NCPS = {"Monotone, n = 5": (5, 4096), "Monotone, n = 30": (30, 512), "Kojima-Shindo": (4, 1024)}
GAMES, GAMES_FOR_NEWTON = 256, 16
COUNTED = 16


def _times(peer: float, ours: float) -> str:
    return f"**{peer / ours:.2g}×**"


def _steps(steps) -> str:
    return f"{np.mean(steps):.1f}, {np.max(steps)}"


def qp_data(n: int, equalities: int, inequalities: int, members: int):
    rng = np.random.default_rng(0)
    R, q = rng.standard_normal((members, n, n)), rng.standard_normal((members, n))
    A = rng.standard_normal((members, equalities + inequalities, n))
    b = np.einsum("bij,bj->bi", A, rng.standard_normal((members, n)))
    b[:, equalities:] += rng.uniform(0.1, 1, (members, inequalities))
    return R @ R.mT / n + 0.1 * np.eye(n), q, A, b


def _qp_solver(equalities: int, is_mapped: bool):
    def solve(P, q, A, b):
        problem = jaxhcp.QP(P, q, A, jnp.where(jnp.arange(b.shape[1]) < equalities, b, -jnp.inf), b)
        if is_mapped:
            return jax.vmap(lambda member: jaxhcp.solve(member, throw=False))(problem)
        return jaxhcp.solve_batch(problem)

    return solve


def _with_gradient(solve):
    def loss(*data):
        result = solve(*data)
        return jnp.sum(getattr(result, "x", result) ** 2), result

    return jax.grad(loss, (0, 1, 2, 3), has_aux=True)


def time_qps(solver: str, shape: tuple, has_gradient: bool) -> Timing:
    """The result is x, and for jaxhcp its counts too. Only moreau works in float64."""
    n, equalities, inequalities, _ = shape
    jax.config.update("jax_enable_x64", solver == "moreau")
    if solver in ("solve_batch", "vmap"):
        solve = _qp_solver(equalities, solver == "vmap")
    else:
        peer = importlib.import_module(f".peers.{solver}_batch", __package__)
        solve = peer.solver(n, equalities, equalities + inequalities)
    function = jax.jit(_with_gradient(solve) if has_gradient else solve)
    timing = time_calls(function, *map(jnp.asarray, qp_data(*shape)), budget=2)
    result = timing.result[1] if has_gradient else timing.result
    if not isinstance(result, jaxhcp.Solution):
        return timing._replace(result=(result, None))
    assert result.success.all()
    return timing._replace(result=(result.x, (result.steps, result.linear_steps)))


def time_daqp(shape: tuple) -> tuple[np.ndarray, float]:
    from .peers.daqp_loop import solve_batch

    data = qp_data(*shape)
    runs = [solve_batch(*data, shape[1]) for _ in range(5)]
    return runs[0][0], float(np.median([seconds for _, seconds in runs]))


def qp_batches(write: bool) -> None:
    peers = [name for name in ("moreau", "qpax") if importlib.util.find_spec(name)]
    rows = []
    for has_gradient in (False, True):
        for shape in QPS:
            label = str(shape) + ", with gradient" * has_gradient
            console.print(label)
            ours = isolated(time_qps, "solve_batch", shape, has_gradient)
            x, (steps, solves) = ours.result
            compared = {}
            for name in peers if has_gradient else set(peers) - {"qpax"}:
                if (theirs := unless_hung(time_qps, name, shape, has_gradient)) is None:
                    compared[name] = "hangs"
                    continue
                assert name != "moreau" or np.abs(x - theirs.result[0]).max() < 2e-2
                compared[name] = (
                    f"{duration(theirs.seconds)}: {_times(theirs.seconds, ours.seconds)}"
                )
            if not has_gradient and importlib.util.find_spec("daqp"):
                their_x, seconds = isolated(time_daqp, shape)
                assert np.abs(x - their_x).max() < 2e-2
                compared["daqp"] = f"{duration(seconds)}: {_times(seconds, ours.seconds)}"
            cells = [compared.get(name, "") for name in ("moreau", "daqp", "qpax")]
            own = _steps(steps), f"{solves.mean():.0f}", duration(ours.compile_seconds)
            rows.append([label, duration(ours.seconds), *cells, *own])
    header = ["QPs", "jaxhcp", "moreau", "DAQP", "qpax", "Steps: mean, most", "Pivots", "Compile"]
    publish("performance.md", "qp-batches", header, rows, write)


def time_variations(shape: tuple) -> list[list[str]]:
    jax.config.update("jax_enable_x64", False)
    data, equalities = [v.astype(np.float32) for v in qp_data(*shape)], shape[1]
    batched, mapped = (jax.jit(_qp_solver(equalities, is_mapped)) for is_mapped in (False, True))
    _, _, A, b = spoiled = [v.copy() for v in data]
    A[0, -1], b[0, -1] = -A[0, -2], -b[0, -2] - 1e-3
    larger = [np.concatenate([v] * 10) for v in data]
    rows = []
    for label, function, arguments in [
        ("`solve_batch`", batched, data),
        ("`jax.vmap(solve)`", mapped, data),
        ("The same, with one member infeasible by 1e-3", mapped, spoiled),
        ("`solve_batch`, ten times the batch", batched, larger),
    ]:
        compiled = function.lower(*arguments).compile()
        timing = time_calls(compiled, *jax.device_put(arguments), budget=2)
        memory = megabytes(compiled.memory_analysis().temp_size_in_bytes)
        rows.append([label, duration(timing.seconds), _steps(timing.result.steps), memory])
    return rows


def qp_variations(write: bool) -> None:
    header = [f"QPs {QPS[1]}", "Time", "Steps: mean, most", "Working memory"]
    publish("performance.md", "qp-variations", header, isolated(time_variations, QPS[1]), write)


def _monotone(x, args):
    M, q = args
    return M @ x + q + 0.1 * x**3


def _our_member(F, start, args):
    return jaxhcp.solve(jaxhcp.NCP(F, args), start, throw=False)


@functools.partial(jax.jit, static_argnums=0)
def _their_member(F, start, args):
    return vmapped_newton.newton(lambda x: F(x, args), start)


def _evaluations(solve, F, starts, args) -> str:
    """The mean calls of F for a member, over the first few, with those that give a Jacobian."""
    calls = []

    def counted(x, args):
        jax.debug.callback(lambda: calls.append(1))
        return F(x, args)

    for k in range(COUNTED):
        jax.block_until_ready(solve(counted, starts[k], jax.tree.map(lambda v, k=k: v[k], args)))
    jax.effects_barrier()
    return f"{len(calls) / COUNTED:.0f}"


def time_ncps(label: str) -> list[str]:
    (n, members), rng = NCPS[label], np.random.default_rng(0)
    if label == "Kojima-Shindo":
        problem, args = jaxhcp.gallery.kojima_shindo().problem, None
        F, starts = problem.F, rng.uniform(0, 10, (members, n))
    else:
        R = rng.standard_normal((members, n, n))
        args = R @ R.mT / n + 0.1 * np.eye(n), rng.standard_normal((members, n))
        F, starts = _monotone, np.ones((members, n))

    def solve(starts, args):
        if args is None:
            return jaxhcp.sweep(problem, starts).solutions
        return jaxhcp.solve_batch(jaxhcp.NCP(F, args), starts)

    def solved(x) -> str:
        return f"{np.mean(np.abs(np.minimum(x, jax.vmap(F)(x, args))).max(axis=1) < 1e-6):.1%}"

    plain = jax.vmap(lambda x, args: vmapped_newton.newton(lambda x: F(x, args), x))
    arguments = jax.device_put((starts, args))
    ours, theirs = (time_calls(jax.jit(f), *arguments, budget=2) for f in (solve, plain))
    x, steps = theirs.result
    return [
        f"{label}, {members} members",
        f"{duration(ours.seconds)}, {solved(ours.result.x)}",
        f"{duration(theirs.seconds)}, {solved(x)}",
        _times(theirs.seconds, ours.seconds),
        f"{_steps(ours.result.steps)}; {_evaluations(_our_member, F, *arguments)}",
        f"{_steps(steps)}; {_evaluations(_their_member, F, *arguments)}",
        duration(ours.compile_seconds),
    ]


def time_games() -> list[str]:
    (*parts, args), start, _ = driving.build("4x20", SimpleNamespace(Game=lambda *given: given))
    problem = jaxhcp.Game(*parts, args)
    firsts = args["first"] + np.random.default_rng(0).uniform(-1, 1, (GAMES, 4, 4)) * [
        0.5,
        0.5,
        0.02,
        0.3,
    ]

    def game(first, library=jaxhcp):
        return library.Game(*parts, args | {"first": first})

    solve = jax.jit(jax.vmap(lambda first: jaxhcp.solve(game(first), start, throw=False)))
    began = time.perf_counter()
    compiled = solve.lower(firsts).compile()
    ready = time.perf_counter()
    ours = jax.block_until_ready(compiled(firsts))
    seconds = time.perf_counter() - ready

    # The peer's function and Jacobian are compiled once, with the initial states as an argument.
    pattern = Inspection(problem, as_point(start, problem)).findings(read_floats=True).pattern
    _, lower, upper, z = game(firsts[0], newton.LIBRARY)(start)
    F = jax.jit(lambda z, first: game(first, newton.LIBRARY)(start)[0](z))
    J, z = newton.coloured_jacobian(F, pattern), np.asarray(z)

    def plain(first) -> bool:
        return newton.newton(lambda z: F(z, first), lambda z: J(z, first), lower, upper, z, 2)

    plain(firsts[0])
    warmed = time.perf_counter()
    share = np.mean([plain(first) for first in firsts[:GAMES_FOR_NEWTON]])
    theirs = (time.perf_counter() - warmed) * GAMES / GAMES_FOR_NEWTON
    return [
        f"Junction games, {GAMES} members",
        f"{duration(seconds)}, {np.mean(ours.success):.1%}",
        f"{duration(theirs)}, {share:.1%}",
        _times(theirs, seconds),
        _steps(ours.steps),
        "",
        duration(ready - began),
    ]


def nonlinear_batches(write: bool) -> None:
    rows = [*(isolated(time_ncps, label) for label in NCPS), isolated(time_games)]
    header = ["Work", "jaxhcp, solved", "Newton, solved", "Faster by"]
    header += ["Our steps: mean, most; evaluations"]
    publish("performance.md", "nonlinear-batches", [*header, "Newton's", "Compile"], rows, write)
