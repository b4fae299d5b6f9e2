"""The seconds of a whole `jaxhcp` command, beside those of importing JAX, and of reading text.

python -m benchmarks.command [--repeats N] [PROBLEM ...]
"""

import argparse
import functools
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from .measure import isolated
from .report import duration, publish


def write_problems(folder: Path) -> list[Path]:
    rng = np.random.default_rng(0)
    R, A = rng.standard_normal((50, 50)), rng.standard_normal((20, 50))
    P, q = R @ R.T / 50 + np.eye(50), rng.standard_normal(50)
    chain = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(5000, 5000))
    np.savez(folder / "lcp_2.npz", M=[[2, 1], [1, 2]], q=[-5, -6])
    np.savez(folder / "lcp_50.npz", M=P, q=q)
    np.savez(folder / "qp_50.npz", P=P, q=q, A=A, u=np.ones(20))
    scipy.io.savemat(folder / "sparse_lcp_5000.mat", {"M": chain, "q": rng.standard_normal(5000)})
    return sorted(folder.glob("*.*"))


def seconds(arguments: list[str], folder: Path) -> tuple[float, float]:
    """Wall and CPU seconds of one Python process."""

    def cpu() -> float:
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    environment = os.environ | {
        "JAXHCP_CACHE": str(folder / "programs"),
        # An installed package has bytecode, whatever this shell says.
        "PYTHONDONTWRITEBYTECODE": "",
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
    }
    began, used = time.perf_counter(), cpu()
    subprocess.run([sys.executable, *arguments], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began, cpu() - used


def reading_seconds(folder: Path) -> float:
    """To read a million Matrix Market entries, each of 17 digits."""
    import jaxhcp

    rng, n = np.random.default_rng(0), 10**5
    entries = rng.standard_normal(10**6), rng.integers(n, size=(2, 10**6))
    scipy.io.mmwrite(folder / "M.mtx", scipy.sparse.coo_array(entries, shape=(n, n)))
    scipy.io.mmwrite(folder / "q.mtx", np.ones((n, 1)))
    read = functools.partial(jaxhcp.read, folder / "M.mtx", folder / "q.mtx")
    return statistics.median(timeit.repeat(read, number=1, repeat=3))


def table(write: bool, problems: Sequence[str] = (), repeats: int = 3) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = {"import jax": ["-c", "import jax"]}
        commands |= {flag: ["-m", "jaxhcp", flag] for flag in ("--version", "--help")}
        for problem in problems or write_problems(folder):
            commands[f"solve {Path(problem).name}"] = ["-m", "jaxhcp", "solve", str(problem)]
        seconds(["-c", "import jax, jaxhcp._cli.solve, scipy.io"], folder)  # writes the bytecode
        rows, floor = [], None
        for label, arguments in commands.items():
            first, _ = seconds(arguments, folder)
            runs = [seconds(arguments, folder) for _ in range(repeats)]
            wall, cpu = map(statistics.median, zip(*runs, strict=True))
            floor = floor or wall
            rows.append(
                [f"`{label}`", *map(duration, (first, wall, cpu)), f"{wall - floor:+.2f} s"]
            )
        reading = duration(isolated(reading_seconds, folder))
        rows.append(["`jaxhcp.read` of a million Matrix Market entries", "", reading, "", ""])
    header = ["Command", "First", "Repeated", "Of CPU", "More than importing JAX"]
    publish("performance.md", "command", header, rows, write)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help="files or gallery names, in place of ours")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    table(False, options.problems, options.repeats)


if __name__ == "__main__":
    main()
