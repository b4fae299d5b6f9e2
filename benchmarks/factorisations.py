"""Sparse factorisations, compared on the very systems that `Auto` hands to the host.

    python -m benchmarks.factorisations models   # each equilibrium model
    python -m benchmarks.factorisations qps      # Maros-Mészáros, from JAXHCP_DATA
    python -m benchmarks.factorisations bands    # inside the program, singly and in a batch

Times are of the CPU, for one factorisation and one solve. KLU and UMFPACK (from kvxopt) and feral
(from feral-solver) are timed if they are installed.
"""

import argparse
import importlib
import importlib.util
import statistics
import time
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

import jaxhcp
from jaxhcp._backend.compile import call_compiled
from jaxhcp._sparsity import banded, host_lu

from . import problem_sets as sets
from .report import duration, publish

BANDED = ["ramsey 2000", "driving 4x20+stacked", "driving 4x50+stacked"]
MODELS = [*BANDED, "traffic siouxfalls", "armington 10x10", "armington 20x20"]
SAMPLES, BATCH = 5, 256


class System(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    rhs: np.ndarray
    weights: np.ndarray | None

    def matrix(self) -> scipy.sparse.csc_array:
        shape = (self.rhs.size,) * 2
        matrix = scipy.sparse.csc_array((self.values, (self.rows, self.columns)), shape)
        matrix.eliminate_zeros()
        return matrix


def systems_of(problem, start) -> list[System]:
    """A few of a solve's systems, from the first to the last."""
    found, solve = [], host_lu.solve

    def recording(rows, columns, values, rhs, atol, *, transposed, weights=None):
        is_new = not found or not np.array_equal(values, found[-1].values)
        if is_new and np.isfinite(atol) and rhs.any():
            found.append(jax.tree.map(np.array, System(rows, columns, values, rhs, weights)))
        return solve(rows, columns, values, rhs, atol, transposed=transposed, weights=weights)

    with mock.patch.object(host_lu, "solve", recording):
        solver = jaxhcp.Auto(linear=jaxhcp.linear.SparseLU())
        jax.block_until_ready(jaxhcp.solve(problem, start, solver, throw=False))
    jax.clear_caches()
    return [found[k] for k in np.unique(np.linspace(0, len(found) - 1, SAMPLES).astype(int))]


def model_systems(name: str) -> list[System]:
    model, size = name.split()
    return systems_of(*importlib.import_module(f"benchmarks.models.{model}").build(size)[:2])


def ours(system: System, _=None):
    atol = 1e-8 * np.linalg.norm(system.rhs)
    return host_lu.solve(*system[:4], atol, transposed=False, weights=system.weights)


def suitesparse(name: str):
    def solve(system, matrix):
        import kvxopt

        entries, u = matrix.tocoo(), kvxopt.matrix(system.rhs)
        stored = kvxopt.spmatrix(entries.data, *(v.astype(int) for v in entries.coords))
        importlib.import_module(f"kvxopt.{name}").linsolve(stored, u)
        return np.ravel(u)

    return solve


def feral_lu(system, matrix):
    import feral

    index = (v.astype(np.int64) for v in (matrix.indptr, matrix.indices))
    stored = feral.LuMatrix(system.rhs.size, *index, matrix.data)
    return feral.LuFactor(stored, pivot_threshold=0.01, zero_pivot_tol=1e-30).ftran(system.rhs)


def solvers() -> dict:
    found = {"jaxhcp": ours, "SciPy's splu": lambda system, matrix: splu(matrix).solve(system.rhs)}
    if importlib.util.find_spec("kvxopt"):
        found |= {"KLU": suitesparse("klu"), "UMFPACK": suitesparse("umfpack")}
    return found | ({"feral": feral_lu} if importlib.util.find_spec("feral") else {})


def mean_seconds(solve, systems: list[System]) -> float:
    """Over the systems that it solves, or infinity if there is none."""
    times = []
    for system in systems:
        matrix = system.matrix()
        # Other values keep the ordering, and discard the factors.
        ours(system._replace(values=2 * system.values))
        began = time.process_time()
        try:
            u = solve(system, matrix)
        except Exception:  # each library has its own error for a singular matrix
            continue
        seconds = time.process_time() - began
        if np.linalg.norm(matrix @ u - system.rhs) <= 1e-6 * np.linalg.norm(system.rhs):
            times.append(seconds)
    return statistics.mean(times or [np.inf])


def models() -> tuple[list, list]:
    rows = []
    for name in MODELS:
        systems = model_systems(name)
        times = (duration(mean_seconds(solve, systems)) for solve in solvers().values())
        rows.append([name, systems[0].rhs.size, *times])
    return ["Model", "Unknowns", *solvers()], rows


def qps(largest: int) -> tuple[list, list]:
    def without_symmetry(system, _):
        return ours(system._replace(weights=None))

    compared = {**solvers(), "jaxhcp without LDLᵀ": without_symmetry}
    times = []
    for path in sets.qp_paths(sets.data_folder(), "maros_meszaros", largest):
        systems = systems_of(sets.qp_case(path).problem, None)
        times.append([mean_seconds(solve, systems) for solve in compared.values()])
    rows = [
        [f"{p}%", *map(duration, np.percentile(times, p, 0, method="lower"))] for p in (25, 50, 75)
    ]
    return [f"Percentile of {len(times)} QPs", *compared], rows


def in_band(band, values, rhs):
    return banded.solve(band, banded.factor(band, values), rhs, False)


def in_bands(band, values, rhs):
    return jax.vmap(in_band, (None, 0, None))(band, values, rhs)


def bands() -> tuple[list, list]:
    rows = []
    for name in BANDED:
        systems = model_systems(name)
        last = systems[-1]
        band = banded.band_of(last.rows, last.columns, last.rhs.size)
        row = [name, f"{band.below} + {band.above}", duration(mean_seconds(ours, systems))]
        for solve, values in ((in_band, last.values), (in_bands, np.tile(last.values, (BATCH, 1)))):
            arguments, times = jax.device_put((band, values, last.rhs)), []
            for _ in range(3):
                began = time.process_time()
                u = np.asarray(call_compiled(solve, arguments)).reshape(-1, last.rhs.size)
                times.append(time.process_time() - began)
            assert np.linalg.norm(last.matrix() @ u[-1] - last.rhs) <= 1e-6 * np.linalg.norm(
                last.rhs
            )
            row += [duration(min(times) / len(u)), duration(times[0] - min(times))]
        rows.append(row)
    return ["Model", "Band", "Host", "Singly", "Compile", f"Each of {BATCH}", "Compile"], rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("table", choices=["models", "qps", "bands"])
    parser.add_argument("--largest", type=int, default=5000, help="variables plus rows of a QP")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    tables = {"models": models, "qps": lambda: qps(options.largest), "bands": bands}
    publish("", options.table, *tables[options.table](), write=False)
