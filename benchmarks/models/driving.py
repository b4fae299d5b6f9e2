"""Unicycle cars cross a junction and keep 2.5 m apart: a generalised Nash game over five seconds.

Size: "PxT", players by steps. The start is each car's coasting path, on which they collide.
With the suffix "+stacked", the same game is written with arrays in place of loops over players.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

import jaxhcp

SIZES = ["3x10", "3x20", "4x20", "4x20+stacked", "4x50+stacked"]
APART, LIMITS = 2.5, np.array([1.0, 3.0])  # turn rate, acceleration


def advance(s, u, dt):
    rate = jnp.stack(
        [s[..., 3] * jnp.cos(s[..., 2]), s[..., 3] * jnp.sin(s[..., 2]), u[..., 0], u[..., 1]], -1
    )
    return s + dt * rate


def cost_of(i):
    def cost(x, a):
        off = x[i]["state"] - a["wanted"][i]
        near = sum(
            jnp.exp(-((x[i]["state"] - o["state"])[:, :2] ** 2).sum(1) / 18).sum()
            for j, o in enumerate(x)
            if j != i
        )
        return a["dt"] * (
            (off**2 * jnp.array([0.2, 0.2, 1, 1])).sum()
            + (x[i]["control"] ** 2).sum()
            + a["caution"][i] * near
        )

    return cost


def dynamics(x, a):
    return [
        p["state"] - advance(jnp.vstack([first, p["state"][:-1]]), p["control"], a["dt"])
        for p, first in zip(x, a["first"], strict=True)
    ]


def separation(x, a):
    return [
        ((p["state"] - q["state"])[:, :2] ** 2).sum(1) - APART**2
        for p, q in itertools.combinations(x, 2)
    ]


def stacked(x, key):
    return jnp.stack([p[key] for p in x])


def stacked_cost_of(i):
    def cost(x, a):
        own, others = x[i]["state"], stacked(x[:i] + x[i + 1 :], "state")
        near = jnp.exp(-((own - others)[..., :2] ** 2).sum(2) / 18).sum()
        off = own - a["wanted"][i]
        return a["dt"] * (
            (off**2 * jnp.array([0.2, 0.2, 1, 1])).sum()
            + (x[i]["control"] ** 2).sum()
            + a["caution"][i] * near
        )

    return cost


def stacked_dynamics(x, a):
    s = stacked(x, "state")
    return s - advance(
        jnp.concatenate([a["first"][:, None], s[:, :-1]], 1), stacked(x, "control"), a["dt"]
    )


def stacked_separation(x, a):
    place, (i, j) = stacked(x, "state")[..., :2], np.triu_indices(len(x), 1)
    return ((place[i] - place[j]) ** 2).sum(2) - APART**2


def build(size="4x20", library=jaxhcp):
    shape, _, is_stacked = size.partition("+")
    P, T = map(int, shape.split("x"))
    dt, heading = 5 / T, np.pi / 2 * np.arange(P)
    along, right = np.c_[np.cos(heading), np.sin(heading)], np.c_[np.sin(heading), -np.cos(heading)]
    first = np.c_[
        -np.array([12, 13, 11.5, 12.5])[:P, None] * along + 1.5 * right, heading, np.full(P, 5.0)
    ]
    wanted = np.repeat(first[:, None], T, 1)
    wanted[..., :2] += 5 * dt * np.arange(1, T + 1)[:, None] * along[:, None]
    a = dict(
        dt=np.float64(dt), first=first, wanted=wanted, caution=np.array([1.0, 2.0, 0.5, 1.5])[:P]
    )
    costs, bound = [cost_of(i) for i in range(P)], np.tile(LIMITS, (T, 1))
    lower, upper = ((dict(state=sign * np.inf, control=sign * bound),) * P for sign in (-1, 1))
    start = tuple(dict(state=wanted[i], control=np.zeros((T, 2))) for i in range(P))

    def check(solution):
        """First-order conditions in the controls alone, with the states rolled out afresh."""

        def rolled(u):
            paths = jax.lax.scan(
                lambda s, u: (advance(s, u, dt),) * 2, jnp.asarray(first), u.swapaxes(0, 1)
            )[1]
            return [dict(state=paths[:, i], control=u[i]) for i in range(P)]

        def lagrangian(u, i):
            return costs[i](rolled(u), a) - jnp.vdot(y, jnp.stack(separation(rolled(u), a)))

        u, y = jnp.stack([p["control"] for p in solution.x]), jnp.asarray(solution.y.inequality)
        slope = jax.jit(lambda u: jnp.stack([jax.grad(lagrangian)(u, i)[i] for i in range(P)]))(u)
        slack = np.stack(separation(rolled(u), a))
        error = np.max(
            [abs(u - np.clip(u - slope, -LIMITS, LIMITS)).max(), abs(np.minimum(y, slack)).max()]
        )
        return {
            "ok": error < 1e-4,
            "residual": error,
            "touching": int((y > 1e-5).sum()),
            "cost": sum(c(rolled(u), a) for c in costs),
        }

    if is_stacked:
        return (
            library.Game(
                [stacked_cost_of(i) for i in range(P)],
                stacked_dynamics,
                stacked_separation,
                lower,
                upper,
                a,
            ),
            start,
            check,
        )
    return library.Game(costs, dynamics, separation, lower, upper, a), start, check
