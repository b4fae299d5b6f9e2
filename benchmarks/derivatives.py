"""Derivatives against a float64 reference in NumPy, on seeded problems with planted solutions.

Each problem is built round a solution that is unique and away from any kink. The reference solves
the linear system of that solution's active set, and shares no code with the library.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp

N, ROWS = 4, 9
OPTIMISATION = ("LP", "nearly linear", "convex", "redundant rows", "badly scaled")
COMPLEMENTARITY = ("plain", "badly scaled")


class Planted(NamedTuple):
    data: tuple  # the last is what the derivative is taken in
    x: np.ndarray
    slopes: np.ndarray  # of x
    units: tuple  # of x and of the last of the data


def planted_qp(rng, family: str) -> Planted:
    """min ½xᵀPx + qᵀx with Ax ≥ b, where the data's last part moves q and then b."""
    curvature = {"LP": 0, "nearly linear": 1e-6}.get(family, rng.choice([0, 1e-6, 1]))
    curvature = 1 if family == "convex" else curvature
    active = N if curvature < 1 else rng.integers(1, N)
    A, x = rng.standard_normal((ROWS, N)), rng.standard_normal(N)
    # An orthogonal basis, sheared a little, keeps the reference well conditioned.
    A[:N] = np.linalg.qr(A[:N])[0] + 0.1 * rng.standard_normal((N, N))
    R = rng.standard_normal((N, N))
    P, is_active = curvature * (R @ R.T / N + np.eye(N)), np.arange(ROWS) < active
    y, slack = (np.where(on, rng.uniform(0.3, 2, ROWS), 0) for on in (is_active, ~is_active))
    # A redundant row repeats the first, and its bound moves with the first's.
    source = np.arange(ROWS)
    if family == "redundant rows":
        A[-1], slack[-1], source[-1] = A[0], 0, 0
    q, b = A.T @ y - P @ x, A @ x - slack
    kkt = np.block([[P, -A[:active].T], [A[:active], np.zeros((active, active))]])
    moves = np.eye(N + active, N + ROWS) * np.r_[-np.ones(N), np.ones(ROWS)]
    slopes = np.linalg.solve(kkt, moves)[:N]
    spread = 3 * (family == "badly scaled")
    rows, columns, weight = (10 ** rng.uniform(-spread, spread, n) for n in (ROWS, N, ()))
    units = np.r_[weight / columns, rows]
    data = (
        weight * P / columns / columns[:, None],
        rows[:, None] * A / columns,
        np.eye(ROWS)[source],
    )
    return Planted((*data, np.r_[q, b] * units), x, slopes, (columns, units))


def planted_ncp(rng, family: str, cubic: float) -> Planted:
    """0 ≤ x ⊥ Mx + c∘x³ + q, differentiated in q."""
    R, K = rng.standard_normal((2, N, N))
    M = R @ R.T / N + 0.5 * np.eye(N) + 0.5 * (K - K.T)
    is_free = rng.permutation(N) < rng.integers(1, N + 1)
    x, w = (np.where(on, rng.uniform(0.3, 2, N), 0) for on in (is_free, ~is_free))
    free, slopes = np.ix_(is_free, is_free), np.zeros((N, N))
    slopes[free] = -np.linalg.inv((M + np.diag(3 * cubic * x**2))[free])
    spread = 3 * (family == "badly scaled")
    rows, columns = 10 ** rng.uniform(-spread, spread, (2, N))
    q = rows * (w - M @ x - cubic * x**3)
    data = rows[:, None] * M / columns, cubic * rows / columns**3, columns, q
    return Planted(data, x, slopes, (columns, rows))


def _cost(x, data):
    return x @ data[0] @ x / 2 + data[3][:N] @ x


def _slack(x, data):
    return data[1] @ x - data[2] @ data[3][N:]


def _joint_cost(x, data):
    return _cost(jnp.concatenate(x), data)


def _joint_slack(x, data):
    return _slack(jnp.concatenate(x), data)


def _rows(x, data):
    return data[0] @ x + data[1] * x**3 + data[3]


def _pose(kind: str, data: tuple):
    zero, (first, second, third, last) = jnp.zeros(N, data[0].dtype), data
    if kind == "QP":
        return jaxhcp.QP(first, last[:N], second, third @ last[N:]), None
    if kind == "NLP":
        return jaxhcp.NLP(_cost, inequality=_slack, args=data), zero
    if kind == "Game":
        game = jaxhcp.Game([_joint_cost] * 2, inequality=_joint_slack, args=data)
        return game, tuple(jnp.split(zero, 2))
    if kind == "LCP":
        return jaxhcp.LCP(first, last), None
    if kind == "HLCP":
        return jaxhcp.HLCP(first, jnp.eye(N, dtype=zero.dtype), last), None
    if kind == "HCP":
        return jaxhcp.HCP(lambda x, y, w, data: _rows(x, data) - w, data), third
    return (
        jaxhcp.MCP(_rows, 0, 9 * third, data) if kind == "MCP" else jaxhcp.NCP(_rows, data)
    ), third


KINDS = {
    **dict.fromkeys(["QP", "NLP", "Game"], (OPTIMISATION, planted_qp)),
    **dict.fromkeys(["LCP", "HLCP"], (COMPLEMENTARITY, functools.partial(planted_ncp, cubic=0))),
    **dict.fromkeys(
        ["NCP", "MCP", "HCP"], (COMPLEMENTARITY, functools.partial(planted_ncp, cubic=0.3))
    ),
}


class Outcome(NamedTuple):
    family: str
    seed: int
    verdict: str  # "right", "unsolved", "not finite" or "wrong"


def outcomes(kind: str, dtype, seeds: int, tol=None) -> Iterator[Outcome]:
    """Both modes, for so many problems of each of the kind's families."""

    @jax.jit
    def evaluate(data):
        def answer(last):
            solution = jaxhcp.solve(*_pose(kind, (*data[:-1], last)), tol=tol, throw=False)
            return jnp.concatenate(jax.tree.leaves(solution.x)), solution.success

        x, push, success = jax.linearize(answer, data[-1], has_aux=True)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(data[-1].size, dtype=dtype))
        (reverse,) = jax.vmap(jax.linear_transpose(push, data[-1]))(jnp.eye(N, dtype=dtype))
        return success, x, jnp.stack([forward, reverse])

    families, plant = KINDS[kind]
    accuracy = 1e-5 if dtype == np.float64 else 1e-2
    for (number, family), seed in itertools.product(enumerate(families), range(seeds)):
        if tol is not None and family == "badly scaled":
            continue  # no one absolute tolerance suits its rows
        data, x, slopes, (x_units, units) = plant(np.random.default_rng([number, seed]), family)
        success, found, both = jax.device_get(evaluate(tuple(v.astype(dtype) for v in data)))
        errors = np.r_[found / x_units - x, (both * units / x_units[:, None] - slopes).ravel()]
        verdict = "right" if np.abs(errors).max() <= accuracy else "wrong"
        verdict = verdict if np.isfinite(errors).all() else "not finite"
        yield Outcome(family, seed, verdict if success else "unsolved")
