"""Models of MCPLIB (Dirkse and Ferris), from their usual starts.

Sizes: "pies", and "ehl-N" (ehl_kost has N = 100). Formulas and numbers by way of ampl/mp.
"""

import jax.numpy as jnp
import numpy as np

import jaxhcp

SIZES = ["pies", "ehl-100", "ehl-400", "ehl-1000"]


def ehl(v, a, xp=jnp):
    """Kostreva's lubricated line contact: Reynolds's equation wherever the pressure is positive."""
    dx, p = 5 / len(v["p"]), xp.pad(v["p"], (2, 1))
    film = a["gap"] + v["k"] + a["kernel"] @ (p[2:] - p[:-2])
    left, right = p[1:-1], p[2:]
    flux = 6.057 * film - film**3 * (right - left) / dx * xp.exp(-2.832 * (left + right) / 2)
    return {"k": 1 - 2 * dx / np.pi * (a["weight"][1:] @ v["p"]), "p": xp.diff(flux) / dx}


def pose_ehl(N):
    dx, i = 5 / N, np.arange(N + 1)
    weight = np.where((i == 0) | (i == N), 0.5, 1)
    offset = (i - i[:, None] - 0.5) * dx
    a = dict(
        weight=weight,
        gap=(-3 + (i + 0.5) * dx) ** 2 + 1,
        kernel=weight * offset * np.log(abs(offset)) / np.pi,
    )
    start = dict(k=np.float64(1.6), p=np.maximum(0, 1 - abs(-2 + i[1:] * dx) / 2))
    return ehl, a, start, dict(k=-np.inf, p=0.0), dict(k=np.inf, p=np.inf)


def pies(v, a, xp=jnp):
    demand = a["q0"][:, None] * xp.exp(a["elasticity"] @ xp.log(v["P"] / a["p0"][:, None]))
    refined = v["Ot"].sum(0)
    return {
        "C": a["coal_cost"] + xp.tensordot(v["Mu"], a["coal_use"], 1) - v["Cv"][:, None],
        "O": a["oil_cost"] + xp.tensordot(v["Mu"], a["oil_use"], 1) - v["Ov"][:, None],
        "Ct": a["coal_freight"] + v["Cv"][:, None] - v["P"][0],
        "Ot": a["oil_freight"]
        + a["refining"]
        + v["Ov"][:, None]
        - a["light"] * v["Lv"]
        - (1 - a["light"]) * v["Hv"],
        "Lt": a["freight"] + v["Lv"][:, None] - v["P"][1],
        "Ht": a["freight"] + v["Hv"][:, None] - v["P"][2],
        "P": xp.stack([v[k].sum(0) for k in ("Ct", "Lt", "Ht")]) - demand,
        "Cv": v["C"].sum(1) - v["Ct"].sum(1),
        "Ov": v["O"].sum(1) - v["Ot"].sum(1),
        "Lv": a["light"] * refined - v["Lt"].sum(1),
        "Hv": (1 - a["light"]) * refined - v["Ht"].sum(1),
        "Mu": a["stock"]
        - (a["coal_use"] * v["C"]).sum((1, 2))
        - (a["oil_use"] * v["O"]).sum((1, 2)),
    }


def pose_pies():
    def arrays(**values):
        return {k: np.array(x, float) for k, x in values.items()}

    a = arrays(
        q0=[1000, 1200, 1000],
        p0=[12, 16, 12],
        elasticity=[[-0.75, 0.1, 0.2], [0.1, -0.5, 0.2], [0.2, 0.1, -0.5]],
        coal_cost=[[5, 6, 8], [4, 5, 7]],
        oil_cost=[[1, 1.5], [1.25, 1.5]],
        refining=[6.5, 5],
        light=[0.6, 0.5],
        stock=[35000, 12000],
        coal_use=[[[1, 5, 10], [1, 5, 6]], [[1, 2, 3], [1, 4, 5]]],
        oil_use=[[[0, 10], [0, 15]], [[0, 4], [0, 2]]],
        coal_freight=[[1, 2.5], [0.75, 2.75]],
        oil_freight=[[2, 3], [4, 2]],
        freight=[[1, 1.2], [1, 1.5]],
    )
    start = arrays(
        C=[[300, 300, 400], [200, 300, 600]],
        O=[[1100, 1000], [1300, 1000]],
        Ct=[[0, 828], [1016, 84]],
        Ot=[[2075, 0], [0, 2358]],
        Lt=[[22, 1223], [1179, 0]],
        Ht=[[0, 830], [998, 180]],
        P=[[11.7, 13.7], [15.8, 16], [11.9, 12.4]],
        **{k: [1, 1] for k in ("Mu", "Cv", "Ov", "Lv", "Hv")},
    )
    lower = {k: -np.inf if k.endswith("v") else 0.0 for k in start} | {"P": 0.1}
    upper = {k: np.inf for k in start} | arrays(C=start["C"], O=[[1100, 1200], [1300, 1100]])
    return pies, a, start, lower, upper


def build(size="ehl-100", library=jaxhcp):
    name, _, N = size.partition("-")
    function, a, start, lower, upper = pose_ehl(int(N)) if N else pose_pies()

    def check(solution):
        """The natural residual in NumPy."""
        v = {k: np.asarray(x) for k, x in solution.x.items()}
        errors = {
            "residual": np.max(
                [
                    np.max(abs(v[k] - np.clip(v[k] - f, lower[k], upper[k])))
                    for k, f in function(v, a, np).items()
                ]
            )
        }
        return {
            "ok": all(e < 1e-5 for e in errors.values()),
            **errors,
            **({"k": v["k"]} if N else {}),
        }

    return library.MCP(function, lower, upper, a), start, check
