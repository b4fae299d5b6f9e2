"""A many-region Armington model in Mathiesen's form, on a seeded, balanced, synthetic benchmark.

Size: "RxS" regions by sectors, such as "10x10". Region 0 and the rest put 25% tariffs on each
other, unless the size ends in "+bench". Capital is specific to its sector. The start is the
benchmark.
"""

import jax.numpy as jnp
import numpy as np

import jaxhcp

SIZES = ["6x10", "10x10", "20x20", "30x33"]


def conditions(v, a, xp=jnp):
    # Indices: o origin, r region, s sector, g good.
    p, pa, w, rk, sigma = v["p"], v["pa"], v["wage"][:, None], v["rent"], a["sigma"]
    added = (a["labour"] * w**0.2 + (1 - a["labour"]) * rk**0.2) ** 5  # elasticity 0.8
    landed = p[:, None, :] * (1 + a["tariff"])
    index = (a["share"] * landed ** (1 - sigma)).sum(0) ** (1 / (1 - sigma))
    trade = a["share"] * a["A0"] * v["A"] * (index / landed) ** sigma
    output = a["Y0"] * v["Y"]
    use = (
        xp.einsum("rgs,rs->rg", a["io"], output)
        + a["taste"] * (a["income0"] * v["income"])[:, None] / pa
    )
    earned = (
        v["wage"] * a["L"]
        + (rk * a["K"]).sum(1)
        + (a["tariff"] * p[:, None, :] * trade).sum((0, 2))
    )
    return {
        "Y": a["Y0"] * (xp.einsum("rgs,rg->rs", a["io"], pa) + a["va"] * added - p),
        "A": a["A0"] * (index - pa),
        "p": output - trade.sum(1),
        "pa": a["A0"] * v["A"] - use,
        "wage": a["L"] - (output * a["va"] * a["labour"] * (added / w) ** 0.8).sum(1),
        "rent": a["K"] - output * a["va"] * (1 - a["labour"]) * (added / rk) ** 0.8,
        "income": a["income0"] * v["income"] - earned - a["deficit"] * v["wage"][0],
    }


def build(size="10x10", library=jaxhcp):
    shape, _, bench = size.partition("+")
    R, S = map(int, shape.split("x"))
    rng = np.random.default_rng(0)
    income = np.sort(1000 * rng.lognormal(0, 1.2, R))[::-1]
    share = income[:, None, None] * rng.lognormal(0, 1, (R, 1, S)) * rng.lognormal(0, 1, (R, R, S))
    share[np.arange(R), np.arange(R)] = 0
    imported = rng.uniform(0.05, 0.5, (R, S))
    share *= imported / share.sum(0)
    share[np.arange(R), np.arange(R)] = 1 - imported
    weight = rng.lognormal(0, 1, S)
    taste = weight * rng.lognormal(0, 0.5, (R, S))
    taste /= taste.sum(1, keepdims=True)
    va = rng.uniform(0.3, 0.7, (R, S))
    io = weight[:, None] * rng.lognormal(0, 1, (R, S, S))
    io *= ((1 - va) / io.sum(1))[:, None, :]
    Y0 = np.zeros((R, S))
    for _ in range(300):
        A0 = np.einsum("rgs,rs->rg", io, Y0) + taste * income[:, None]
        Y0 = (share * A0).sum(1)
        income = 0.5 * (income + (va * Y0).sum(1)) if _ > 50 else income  # towards balanced trade
    for _ in range(150):
        A0 = np.einsum("rgs,rs->rg", io, Y0) + taste * income[:, None]
        Y0 = (share * A0).sum(1)
    labour = rng.uniform(0.4, 0.8, (R, S))
    tariff = np.zeros((R, R, S))
    tariff[0, 1:] = tariff[1:, 0] = 0 if bench else 0.25
    a = dict(
        share=share,
        taste=taste,
        va=va,
        io=io,
        Y0=Y0,
        A0=A0,
        income0=income,
        labour=labour,
        tariff=tariff,
        sigma=rng.uniform(2, 8, S),
        L=(Y0 * va * labour).sum(1),
        K=Y0 * va * (1 - labour),
        deficit=income - (va * Y0).sum(1),
    )
    start = {k: np.ones((R, S)) for k in ("Y", "A", "p", "pa", "rent")} | {
        k: np.ones(R) for k in ("wage", "income")
    }
    lower = {k: np.full(x.shape, 0.0 if k in "YA" else 1e-5) for k, x in start.items()}
    upper = {k: np.full(x.shape, np.inf) for k, x in start.items()}
    lower["wage"][0] = upper["wage"][0] = 1.0

    def check(solution):
        """Each equation beside its benchmark value, the numeraire's market too (Walras's law)."""
        f = conditions({k: np.asarray(x) for k, x in solution.x.items()}, a, np)
        scale = dict(Y=Y0, A=A0, p=Y0, pa=A0, wage=a["L"], rent=a["K"], income=income)
        error = np.max([abs(f[k] / scale[k]).max() for k in f])
        return {"ok": error < 1e-5, "relative": error}

    return library.MCP(conditions, lower, upper, a), start, check
