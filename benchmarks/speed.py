"""Speed and memory beside the peers: `python -m benchmarks.speed [PART ...] [--write]`."""

import argparse
import importlib.util

from . import command, large, layers, race, safety_filter, small, trips
from .measure import describe_device, isolated
from .report import DOCS, console, publish


def through_pyomo(write: bool) -> None:
    if importlib.util.find_spec("pyomo") is None:
        console.print("pyomo is missing. Install it with: pip install pyomo")
        return
    from . import pyomo_growth

    pyomo_growth.table(write)


PARTS = {
    "petsc": large.against_petsc,
    "batches": small.batches,
    "qps": layers.qp_batches,
    "qp-variations": layers.qp_variations,
    "safety-filter": safety_filter.table,
    "nonlinear": layers.nonlinear_batches,
    "growth": large.growth,
    "gradient": large.gradient,
    "calls": small.calls,
    "models": race.models,
    "transformed": race.transformed,
    "readme": race.readme,
    "memory": race.memory,
    "trips": trips.table,
    "command": command.table,
    "pyomo": through_pyomo,
}


def plot(ratios: dict[str, float]) -> None:
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 4.4), layout="constrained")
    peers = ["qpax" if "gradient" in k else "Lemke" if "LCPs" in k else "PETSc" for k in ratios]
    for peer in dict.fromkeys(peers):
        own = {k: v for (k, v), p in zip(ratios.items(), peers, strict=True) if p == peer}
        bars = ax.barh(list(own), [v - 1 for v in own.values()], left=1, label=f"against {peer}")
        ax.bar_label(bars, [f"{v:.1f}×" for v in own.values()], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="times faster than the peer")
    ax.set_xlim(min(*ratios.values(), 1) / 1.6, 1.6 * max(ratios.values()))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.invert_yaxis()
    figure.legend(loc="outside upper right", ncols=3)
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    device = isolated(describe_device)
    publish("performance.md", "device", device.keys(), [device.values()], options.write)
    ratios = {part: PARTS[part](options.write) for part in options.parts or PARTS}
    if options.write and ratios.get("petsc") and ratios.get("batches"):
        plot(ratios["petsc"] | ratios["batches"])


if __name__ == "__main__":
    main()
