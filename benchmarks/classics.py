"""Small problems with known answers: inputs that broke other solvers, and the classics."""

from collections.abc import Callable, Iterator

import jax.numpy as jnp
import numpy as np

from jaxhcp import LCP, MCP, QP, gallery

from .problem_sets import Case


def _near(*answers, atol=1e-6, rtol=0.0):
    return lambda solution: any(np.allclose(solution.x, x, rtol, atol) for x in answers)


def _lcps() -> Iterator[Case]:
    yield Case("one unknown", LCP([[1]], [-9.8]), None, _near([9.8]))
    yield Case("no solution", LCP([[-1]], [-1]), None, lambda solution: False, solvable=False)
    tied = LCP([[2.57023, -0.580137], [-0.580137, 2.59027]], [-0.938699, -0.938699])
    yield Case("tied entries", tied, None, _near([0.470818449, 0.467842427]))
    M = [[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]]
    yield Case("zero diagonal", LCP(M, [2, 2, -2, -6], 0, 10), None, _near([2.8, 0, 0.8, 1.2]))
    uneven = LCP([[1, 0.5, 0.3], [0.2, 2, 0.7], [0.6, 0.1, 1.5]], [-1e8, -1, -1], -np.inf)
    answer = [1.111532622e8, 4.552352307e6, -4.476479435e7]
    yield Case("uneven scale", uneven, None, _near(answer, rtol=1e-8))


def _qps() -> Iterator[Case]:
    A = [[-1, 2], [-2, -1], [-1, 0], [0, -1], [1, 0], [0, 1]]
    bounded = QP([[8, 2], [2, 10]], [1.5, -2], A, None, [6, -2, 0, 0, 20, np.inf])
    yield Case("infinite bound", bounded, None, _near([0.7625, 0.475]))
    free = QP([[65, -22, -16], [-22, 14, 7], [-16, 7, 5]], [-13, 15, 7])
    yield Case("no constraints", free, None, _near(np.array([-11, -20, -31]) / 17))


def _squared_distance(x, centre):
    return (x - centre) ** 2


def _singular() -> Iterator[Case]:
    for name, centre, start in [("solution", [1.0], [0.0]), ("start", [1.0, 2.0], [2.0, 2.0])]:
        problem = MCP(_squared_distance, -np.inf, np.inf, np.array(centre))
        yield Case(f"singular at the {name}", problem, np.array(start), _near(centre, atol=1e-3))


def _matrix_free() -> Iterator[Case]:
    yield Case("identity", LCP(lambda v: v, np.zeros(30)), np.ones(30), _near(0))
    yield Case("twice the identity", LCP(lambda v: 2 * v, -np.ones(30)), None, _near(0.5))
    shift = LCP(lambda v: jnp.roll(v, 1), -np.eye(30)[0], -np.inf)
    yield Case("cyclic shift", shift, None, _near(np.eye(30)[-1]))


def _kojima_shindo() -> Iterator[Case]:
    is_solved = _near([1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5], atol=1e-4)
    corners = [[1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1], [1.25, 0, 0, 0.5]]
    for start in [[0] * 4, [1] * 4, [100] * 4, *corners]:
        yield Case(f"Kojima-Shindo from {start}", gallery.kojima_shindo().problem, start, is_solved)


def _nash_cournot() -> Iterator[Case]:
    answer = [7.441546697, 4.097810447, 2.590643747, 0.9353857681, 17.94895234]
    answer += [4.097810447, 1.304725758, 5.590082544, 3.222179454, 1.677094317]
    problem = gallery.nash_cournot().problem
    for value in (1.0, 10.0):
        yield Case(f"Nash-Cournot from {value}", problem, np.full(10, value), _near(answer))


def _billups() -> Iterator[Case]:
    yield Case("Billups", *gallery.billups()[:2], _near(1 + 1.01**0.5))


def _pivoting_worst_cases() -> Iterator[Case]:
    for example in (gallery.murty, gallery.fathi):
        yield Case(example.__name__, *example(64)[:2], _near(np.eye(64)[0]))


def _obstacle() -> Iterator[Case]:
    m = 32
    nodes = np.arange(1, m + 1) / (m + 1)
    obstacle = 0.3 - 4 * ((nodes[:, None] - 0.5) ** 2 + (nodes - 0.5) ** 2)

    def is_solved(solution):
        u = np.pad(solution.x + obstacle, 1)
        force = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
        return np.abs(np.minimum(solution.x, force)).max() <= 1e-7

    yield Case("obstacle", *gallery.obstacle(m)[:2], is_solved)


FAMILIES: dict[str, Callable[[], Iterator[Case]]] = {
    family.__name__.strip("_"): family
    for family in (_lcps, _qps, _singular, _matrix_free, _kojima_shindo, _nash_cournot, _billups)
    + (_pivoting_worst_cases, _obstacle)
}
