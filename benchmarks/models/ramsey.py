"""Growth with investment of at least 97.5% of its steady state, after Guerrieri and Iacoviello.

Size: the number of periods. Productivity is seeded and foreseen, and the start is the steady state.
"""

import jax.numpy as jnp
import numpy as np

import jaxhcp

SIZES = ["100", "2000"]
ALPHA, BETA, DELTA = 0.33, 0.96, 0.1
K = (ALPHA / (1 / BETA - 1 + DELTA)) ** (1 / (1 - ALPHA))
C = K**ALPHA - DELTA * K


def ramsey(v, tfp, xp=jnp):
    before = xp.concatenate([xp.array([K]), v["k"][:-1]])
    payoff = v["p"] * tfp * ALPHA * before ** (ALPHA - 1) + (1 - DELTA) * v["q"]
    return {
        "c": v["p"] - v["c"] ** -2.0,
        "i": v["p"] - v["q"],
        "k": v["q"] - xp.concatenate([BETA * payoff[1:], xp.array([C**-2.0])]),
        "p": tfp * before**ALPHA - v["c"] - v["i"],
        "q": (1 - DELTA) * before + v["i"] - v["k"],
    }


def build(size="100", library=jaxhcp):
    T = int(size)
    shocks = 0.013 * np.random.default_rng(0).standard_normal(T)
    shocks[0] = -0.04
    function, args = ramsey, np.exp(np.convolve(shocks, 0.9 ** np.arange(T))[:T])
    steady = dict(c=C, i=DELTA * K, k=K, p=C**-2.0, q=C**-2.0)
    lower, bounded = dict(c=1e-6, i=0.975 * DELTA * K, k=1e-6, p=0.0, q=0.0), "i"

    def check(solution):
        """The natural residual in NumPy, and that the constraint does bind."""
        v = {k: np.asarray(x) for k, x in solution.x.items()}
        error = np.max(
            [abs(np.minimum(v[k] - lower[k], f)).max() for k, f in function(v, args, np).items()]
        )
        binding = int((v[bounded] < lower[bounded] + 1e-7).sum())
        return {
            "ok": error < 1e-6 and binding > 0,
            "residual": error,
            "binding": binding,
            "c0": v["c"][0],
        }

    return (
        library.MCP(function, lower, np.inf, args),
        {k: np.full(T, x) for k, x in steady.items()},
        check,
    )
