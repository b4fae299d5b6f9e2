"""Wardrop equilibrium in node-link form, one commodity for each destination, with BPR delays.

Sizes: "siouxfalls", "ema"; a suffix "-k" counts vehicles in thousands. The start is all zeros.
Data: bstabler/TransportationNetworks (academic research only; cite the source).
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

import jaxhcp

from ..problem_sets import data_folder

SIZES = ["siouxfalls", "siouxfalls-k", "ema"]


def conditions(v, a):
    delay = a["free_time"] * (1 + a["b"] * (v["total"] / a["capacity"]) ** 4)
    time, flow = v["time"], v["flow"]
    leaving = jnp.zeros_like(time).at[:, a["tail"]].add(flow).at[:, a["head"]].add(-flow)
    return {
        "flow": delay + time[:, a["head"]] - time[:, a["tail"]],
        "time": leaving - a["demand"],
        "total": v["total"] - flow.sum(0),
    }


def build(size="siouxfalls", library=jaxhcp):
    name, _, thousands = size.partition("-")
    unit = 1000.0 if thousands else 1.0
    d = dict(np.load(data_folder() / "models" / f"{name}.npz"))
    tail, head, trips = d["tail"], d["head"], d["trips"] / unit
    np.fill_diagonal(trips, 0)
    ends, nodes = np.flatnonzero(trips.sum(0)), len(trips)
    args = {k: d[k] for k in ("tail", "head", "free_time", "b")}
    args |= {"capacity": d["capacity"] / unit, "demand": trips[:, ends].T}
    start = {
        "flow": np.zeros((len(ends), len(tail))),
        "time": np.zeros((len(ends), nodes)),
        "total": np.zeros(len(tail)),
    }
    upper = {
        "flow": np.where(tail == ends[:, None], 0, np.inf),
        "time": np.where(np.arange(nodes) == ends[:, None], 0, np.inf),
        "total": np.inf,
    }
    problem = library.MCP(conditions, {"flow": 0.0, "time": 0.0, "total": -np.inf}, upper, args)

    def check(solution):
        """Conservation, the relative gap by Dijkstra's method, and the published flows."""
        flow = np.asarray(solution.x["flow"])
        total = flow.sum(0)
        delay = d["free_time"] * (1 + d["b"] * (total / args["capacity"]) ** d["power"])
        best = (
            dijkstra(scipy.sparse.csr_array((delay, (tail, head)), (nodes, nodes))) * trips
        ).sum()
        incidence = np.eye(nodes)[tail] - np.eye(nodes)[head]
        lost = (flow @ incidence - args["demand"])[upper["time"] > 0]
        errors = {
            "gap": abs(delay @ total / best - 1),
            "conservation": abs(lost).max() / trips.max(),
            "negative": -flow.min(),
        }
        if "published" in d:
            errors["published"] = abs(total * unit / d["published"] - 1).max()
        return {"ok": all(e < 1e-5 for e in errors.values()), **errors}

    return problem, start, check
