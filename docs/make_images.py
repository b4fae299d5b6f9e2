"""Draw the pictures in docs/images: python docs/make_images.py"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from PIL import Image

import jaxhcp
from jaxhcp import gallery, plot

FOLDER = Path(__file__).parent / "images"


def convergence(ax):
    problem, like, _ = gallery.problem1b(100)
    starts = jaxhcp.random_starts(jax.random.key(3), like, 1, 0.0, 10.0)
    start = jax.tree.map(lambda leaf: leaf[0], starts)
    solvers = jaxhcp.NIDP(), jaxhcp.Semismooth(), jaxhcp.InteriorPoint()
    solutions = {
        type(solver).__name__: jaxhcp.solve(
            problem, start, solver, tol=1e-8, history=True, throw=False
        )
        for solver in solvers
    }
    plot.convergence(solutions, ax=ax).set_title("Three methods from a far start")


def hills(x, y):
    peaks = [(0.28, 0.3, 0.9, 0.2), (0.72, 0.38, 0.75, 0.17), (0.45, 0.74, 1.0, 0.22)]
    return sum(top * jnp.exp(-((x - a) ** 2 + (y - b) ** 2) / r**2) for a, b, top, r in peaks) - 0.3


def membrane(ax, m=128):
    def force(u, args):
        u = jnp.pad(u, 1)
        return 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]

    nodes = jnp.linspace(0, 1, m + 2)[1:-1]
    problem = jaxhcp.MCP(force, hills(nodes, nodes[:, None]), jnp.inf)
    solution = jaxhcp.solve(problem, jnp.zeros((m, m)))
    plot.contact(problem, solution, extent=(nodes[0], nodes[-1]) * 2, ax=ax)
    ax.set_title("A membrane over hills")


def string(ax, n=200):
    nodes = jnp.linspace(0, 1, n + 2)[1:-1]
    M = 2 * jnp.eye(n) - jnp.eye(n, k=1) - jnp.eye(n, k=-1)
    ground = 0.4 - 0.1 * jnp.cos(18 * nodes) - 0.5 * (2 * nodes - 1) ** 2
    problem = jaxhcp.LCP(M, jnp.zeros(n), lower=ground)
    plot.contact(problem, jaxhcp.solve(problem), extent=(nodes[0], nodes[-1]), ax=ax)
    ax.set_title("A string over hills")


def basins(ax):
    def rivals(x, args):
        return jnp.array([x[0] + 1.5 * x[1] ** 2 - 2, x[1] + 1.5 * x[0] ** 2 - 2])

    starts = jaxhcp.random_starts(jax.random.key(0), jnp.zeros(2), 8000, 0.0, 2.5)
    plot.basins(jaxhcp.sweep(jaxhcp.NCP(rivals), starts, jaxhcp.Semismooth()), ax=ax)
    ax.set_title("Where each start leads")


def save(name, width, *panels):
    figure = plt.figure(figsize=(width, 3.6), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(ax)
    figure.savefig(FOLDER / name, dpi=100)
    # A palette makes the file much smaller.
    Image.open(FOLDER / name).convert("RGB").quantize(256).save(FOLDER / name, optimize=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    save("convergence.png", 5.5, convergence)
    save("contact.png", 8.6, string, membrane)
    save("basins.png", 5.5, basins)
    save("overview.png", 9.8, membrane, basins)
