"""A growth model through Pyomo: `python -m benchmarks.pyomo_growth [PERIODS ...] [--write]`.

Investment must stay above 97.5% of its steady state, with Guerrieri and Iacoviello's calibration.
Productivity is seeded and foreseen, and the start is the steady state.
"""

import argparse
import os
import resource
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import scipy.signal
from pyomo.mpec import Complementarity, complements

from .measure import isolated
from .report import duration, megabytes, publish

SIZES = (2000, 20000)
ALPHA, BETA, DELTA = 0.33, 0.96, 0.1
K = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))
C = K**ALPHA - DELTA * K
STEADY = {"c": C, "i": DELTA * K, "k": K, "p": C**-2, "q": C**-2}
LOWER = {"c": 1e-6, "i": 0.975 * DELTA * K, "k": 1e-6, "p": 0.0, "q": 0.0}


def conditions(v, tfp, t):
    """What complements each variable of period t. `v` holds Pyomo's variables, or numbers."""
    c, i, k, p, q = (v[name] for name in STEADY)
    before, payoff = k[t - 1] if t else K, C**-2
    if t + 1 < len(tfp):
        payoff = BETA * (
            p[t + 1] * tfp[t + 1] * ALPHA * k[t] ** (ALPHA - 1) + (1 - DELTA) * q[t + 1]
        )
    return {
        "c": p[t] - c[t] ** -2,
        "i": p[t] - q[t],
        "k": q[t] - payoff,
        "p": tfp[t] * before**ALPHA - c[t] - i[t],
        "q": (1 - DELTA) * before + i[t] - k[t],
    }


def productivity(periods: int) -> list[float]:
    shocks = 0.013 * np.random.default_rng(0).standard_normal(periods)
    shocks[0] = -0.04
    return np.exp(scipy.signal.lfilter([1], [1, -0.9], shocks)).tolist()


def growth_model(periods: int) -> pyo.ConcreteModel:
    model, tfp = pyo.ConcreteModel(), productivity(periods)
    v = {name: pyo.Var(range(periods), initialize=value) for name, value in STEADY.items()}
    for name, variable in v.items():
        model.add_component(name, variable)
    rows = [conditions(v, tfp, t) for t in range(periods)]
    model.conditions = Complementarity(
        list(STEADY),
        range(periods),
        rule=lambda _, name, t: complements(rows[t][name] >= 0, v[name][t] >= LOWER[name]),
    )
    return model


def natural_residual(model: pyo.ConcreteModel) -> float:
    v = {name: [x.value for x in model.component(name).values()] for name in STEADY}
    tfp = productivity(len(v["c"]))
    return max(
        abs(min(v[name][t] - LOWER[name], value))
        for t in range(len(tfp))
        for name, value in conditions(v, tfp, t).items()
    )


def measure(periods: int) -> list:
    os.environ["JAXHCP_CACHE"] = "off"
    model = growth_model(periods)
    solver = pyo.SolverFactory("jaxhcp", executable=Path(sysconfig.get_path("scripts"), "jaxhcp"))
    began = time.perf_counter()
    results = solver.solve(model)
    seconds = time.perf_counter() - began
    pyo.assert_optimal_termination(results)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return [
        periods,
        5 * periods,
        duration(seconds),
        duration(results.solver.time),
        megabytes(peak * (1 if sys.platform == "darwin" else 1024)),
        f"{natural_residual(model):.0e}",
    ]


def table(write: bool, sizes=SIZES) -> None:
    header = ["Periods", "Unknowns", "`solve(model)`", "Of which jaxhcp", "Its peak memory"]
    rows = [isolated(measure, periods) for periods in sizes]
    publish("pyomo.md", "growth", [*header, "Residual"], rows, write)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("periods", nargs="*", type=int, default=SIZES)
    parser.add_argument("--write", action="store_true", help="update docs/pyomo.md")
    options = parser.parse_args()
    table(options.write, options.periods)


if __name__ == "__main__":
    main()
