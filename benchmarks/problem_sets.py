"""The public problem sets in JAXHCP_DATA, each with a check that uses NumPy and SciPy alone."""

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxhcp


class Case(NamedTuple):
    name: str
    problem: Any
    start: Any
    is_solved: Callable[[jaxhcp.Solution], bool]
    solvable: bool = True


def data_folder() -> Path:
    folder = os.environ.get("JAXHCP_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set JAXHCP_DATA to the folder that holds lcp/, qp/ and economies/.")
    return Path(folder)


def natural_residual(x, F, lower=0.0, upper=np.inf) -> float:
    x, F = np.asarray(x, float), np.asarray(F, float)
    return float(np.max(np.abs(np.clip(F, x - upper, x - lower)), initial=0))


def lcp_case(path: Path, disguise: np.random.Generator | None = None) -> Case:
    """With a generator, the LCP is permuted and its rows and columns scaled by 0.1 to 10."""
    data = np.load(path)
    M, q, lower = data["M"], data["q"], data["lower"]
    if disguise is not None:
        order = disguise.permutation(q.size)
        rows, columns = 10 ** disguise.uniform(-1, 1, (2, q.size))
        M, q, lower = rows[:, None] * M[order][:, order] * columns, rows * q[order], lower[order]

    def is_solved(solution):
        x = np.asarray(solution.x)
        return natural_residual(x, M @ x + q, lower) <= 1e-8 * max(1, np.abs(q).max())

    return Case(path.stem, jaxhcp.LCP(M, q, lower), None, is_solved, bool(data["solvable"]))


def lcp_cases(folder: Path, seed: int | None = None) -> Iterator[Case]:
    for index, path in enumerate(sorted(folder.glob("lcp/*.npz"))):
        yield lcp_case(path, None if seed is None else np.random.default_rng([seed, index]))


def load_qp(path: Path) -> dict[str, Any]:
    data = dict(np.load(path))
    for name in "PA":
        parts = (data[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
        data[name] = scipy.sparse.csc_array(tuple(parts), shape=tuple(data[f"{name}_shape"]))
    return data


def qp_is_solved(data: dict[str, Any], x, accuracy: float = 1e-6) -> bool:
    x = np.asarray(x, float)
    objective, Ax = x @ (data["P"] @ x) / 2 + data["q"] @ x + data["constant"], data["A"] @ x
    violation = np.max(np.maximum(data["lower"] - Ax, Ax - data["upper"]), initial=0)
    is_optimal = abs(objective - data["objective"]) <= accuracy * max(1, abs(data["objective"]))
    return bool(is_optimal and violation <= accuracy * max(1, np.abs(Ax).max()))


def qp_case(path: Path, dtype=np.float64) -> Case:
    data = load_qp(path)
    problem = jaxhcp.QP(*(data[key].astype(dtype) for key in ("P", "q", "A", "lower", "upper")))
    accuracy = 1e-6 if dtype == np.float64 else 1e-3
    return Case(path.stem, problem, None, lambda solution: qp_is_solved(data, solution.x, accuracy))


def qp_paths(folder: Path, collection: str, max_size: float = np.inf) -> list[Path]:
    paths = sorted(folder.glob(f"qp/{collection}/*.npz"))
    return [path for path in paths if np.load(path)["A_shape"].sum() <= max_size]


def _excess_supply(z, args, xp=jnp):
    A, E, alpha, sigma = args
    goods, sectors = A.shape
    p, y, income = z[:goods], z[goods : goods + sectors], z[goods + sectors :]
    # A good that a consumer does not want may be free, so its price is kept out of the powers.
    prices = xp.where(alpha > 0, p[:, None], 1)
    demand = alpha * prices**-sigma / xp.sum(alpha * prices ** (1 - sigma), axis=0)
    return xp.concatenate([A @ y + E.sum(axis=1) - demand @ income, -A.T @ p, income - E.T @ p])


def economy(path: Path) -> Case:
    data = np.load(path)
    args, bounds = tuple(data[key] for key in ("A", "E", "alpha", "sigma")), (data["l"], data["u"])

    def is_solved(solution):
        z = np.asarray(solution.x)
        return natural_residual(z, _excess_supply(z, args, np), *bounds) <= 1e-6

    return Case(path.stem, jaxhcp.MCP(_excess_supply, *bounds, args), data["z0"], is_solved)
