"""Small dense problems: batches against Lemke's method and qpax, and the cost of one call."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp

from .measure import Timing, isolated, time_calls, unless_hung
from .report import console, duration, megabytes, publish

TOL = 1e-6
BATCHES = {8: 4096, 32: 4096, 128: 256}
# The fewest steps, of those tried, with which qpax reaches the tolerance.
QPAX_STEPS = {8: 14, 32: 16, 128: 14}


def _batch(n: int):
    rng = np.random.default_rng(0)
    R = rng.standard_normal((BATCHES[n], n, n))
    return R @ R.swapaxes(1, 2) / n + 0.1 * np.eye(n), rng.standard_normal((BATCHES[n], n))


def _solve(M, q):
    solutions = jaxhcp.solve_batch(jaxhcp.LCP(M, q), tol=TOL)
    # Unless a result reads the verdict, the compiler drops the check.
    return jnp.where(solutions.success[:, None], solutions.x, jnp.nan)


def _loss(M, q):
    x = _solve(M, q)
    return jnp.sum(x**2), x


def time_batch(solver: str, n: int) -> Timing:
    M, q = arguments = _batch(n)
    if solver == "quantecon":
        from .peers.quantecon_lemke import solve_batch as function
    else:
        arguments = jax.device_put(arguments)
        if solver == "qpax":
            from .peers.qpax_batch import value_and_grad

            def function(M, q):
                return value_and_grad(M, q, steps=QPAX_STEPS[n])
        else:
            with_gradient = jax.jit(jax.value_and_grad(_loss, (0, 1), has_aux=True))
            function = with_gradient if solver == "gradient" else jax.jit(_solve)
    timing = time_calls(function, *arguments, budget=2)
    x = np.asarray(timing.result[0][1] if isinstance(timing.result, tuple) else timing.result)
    assert np.abs(np.minimum(x, np.einsum("bij,bj->bi", M, x) + q)).max() <= 1.01 * TOL
    return timing._replace(result=None)


def batches(write: bool) -> dict[str, float]:
    rows, ratios = [], {}
    for solver, peer, name in [("solve", "quantecon", "Lemke"), ("gradient", "qpax", "qpax")]:
        is_present = importlib.util.find_spec(peer) is not None
        if not is_present:
            console.print(f'{peer} is missing. Install it with: pip install ".[bench]"')
        for n, count in BATCHES.items():
            label = f"{count} LCPs, n = {n}" + ", with gradient" * (solver == "gradient")
            console.print(label)
            ours = isolated(time_batch, solver, n)
            compared, resources = [f"{name}: no result", ""], ""
            if is_present and (theirs := unless_hung(time_batch, peer, n, seconds=45)):
                ratios[label] = theirs.seconds / ours.seconds
                compared = [
                    f"{name}: {duration(theirs.seconds)}",
                    f"**{ratios[label]:.1f}×**",
                ]
                resources = f"{megabytes(theirs.peak_bytes)}, {theirs.cores:.1f}"
            own = duration(ours.compile_seconds), f"{megabytes(ours.peak_bytes)}, {ours.cores:.1f}"
            rows.append([label, duration(ours.seconds), *compared, *own, resources])
    header = ["Work", "jaxhcp", "Peer", "Faster by", "Compile"]
    publish("performance.md", "batches", [*header, "Our memory, cores", "The peer's"], rows, write)
    return ratios


def time_call(kind: str) -> tuple[float, float, float]:
    """Seconds to compile, for a plain call that builds its problem, and for the program alone."""
    M, q = (v[0] for v in _batch(8))
    kojima_shindo = jaxhcp.gallery.kojima_shindo().problem
    build, start = {
        "LCP": (lambda: jaxhcp.LCP(M, q), None),
        "QP": (lambda: jaxhcp.QP(M[:5, :5], q[:5], np.eye(5), -np.ones(5), np.ones(5)), None),
        "NCP": (lambda: jaxhcp.NCP(kojima_shindo.F), np.ones(4)),
    }[kind]
    plain = time_calls(lambda: jaxhcp.solve(build(), start), most=2000)
    compiled = jax.jit(lambda problem, start: jaxhcp.solve(problem, start, throw=False))
    alone = time_calls(compiled, *jax.device_put((build(), start)), most=2000)
    return plain.compile_seconds, plain.seconds, alone.seconds


def calls(write: bool) -> None:
    rows = []
    for kind in ("LCP", "QP", "NCP"):
        runs = [isolated(time_call, kind) for _ in range(3)]
        rows.append([kind, *map(duration, np.median(runs, axis=0))])
    header = ["Problem", "First call", "Later calls from Python", "The compiled solve alone"]
    publish("performance.md", "calls", header, rows, write)
