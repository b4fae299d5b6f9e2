"""How often a solve would make a GPU wait: the trips of its loops of unknown length.

They are counted on this device, with and without the blocks that an accelerator's program has.
"""

import os
from types import SimpleNamespace
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxhcp
from jaxhcp._auto import schedule
from jaxhcp._backend import loops

from .measure import isolated
from .report import publish

# A batch runs on an accelerator's schedule.
_ALL_AT_ONCE = SimpleNamespace(platform_dependent=lambda *args, cpu, default: default(*args))


def _problem1b():
    problem, start, _ = jaxhcp.gallery.problem1b(10**5)
    return jaxhcp.solve(problem, start, throw=False)


def _obstacle():
    problem, start, _ = jaxhcp.gallery.obstacle(64)
    return jaxhcp.solve(problem, start, jaxhcp.Semismooth(), throw=False)


def _qps():
    rng, (size, n) = np.random.default_rng(0), (64, 20)
    R, A = rng.standard_normal((2, size, n, n))
    P, q = R @ R.swapaxes(1, 2) / n + np.eye(n), rng.standard_normal((size, n))

    def member(P, q, A):
        return jaxhcp.solve(jaxhcp.QP(P, q, A, -1.0, 1.0), throw=False)

    return jax.vmap(member)(P, q, A)


CASES = {
    "Problem 1b, n = 10⁵": _problem1b,
    "Obstacle, 64², by `Semismooth`": _obstacle,
    "64 dense QPs, n = 20, under `vmap`": _qps,
}


def count_trips(case: str, in_blocks: bool) -> tuple[int, int, int]:
    jax.config.update("jax_disable_most_optimizations", True)  # nothing here is timed
    trips, while_loop, fori_loop = [], lax.while_loop, lax.fori_loop

    def chosen(*arguments, cpu, default):
        return (default if in_blocks else cpu)(*arguments)

    def counting(body):
        def counted(*carry):
            jax.debug.callback(lambda: trips.append(1))
            return body(*carry)

        return counted

    def counted_while(goes_on, body, first):
        is_block = goes_on.__module__ == loops.__name__ and goes_on.__name__ == "has_room"
        return while_loop(goes_on, body if is_block else counting(body), first)

    def counted_fori(low, high, body, first, **options):
        is_known = not any(isinstance(v, jax.core.Tracer) for v in (low, high))
        return fori_loop(low, high, body if is_known else counting(body), first, **options)

    with (
        mock.patch.dict(os.environ, JAXHCP_NATIVE="0"),
        mock.patch.multiple(lax, while_loop=counted_while, fori_loop=counted_fori),
        mock.patch.object(lax, "platform_dependent", chosen),
        mock.patch.object(schedule, "lax", _ALL_AT_ONCE),
    ):
        solution = jax.block_until_ready(CASES[case]())
    jax.effects_barrier()
    assert solution.success.all()
    return int(solution.steps.max()), int(solution.linear_steps.max()), len(trips)


def table(write: bool) -> None:
    rows = [
        [case, *isolated(count_trips, case, False), isolated(count_trips, case, True)[-1]]
        for case in CASES
    ]
    header = ["Work", "Steps", "Linear steps", "Trips without blocks", "With blocks"]
    publish("devices.md", "trips", header, rows, write)
