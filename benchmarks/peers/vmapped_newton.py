"""Newton's method on an NCP's Fischer-Burmeister equations, as one would write it for `vmap`."""

import jax
import jax.numpy as jnp
from jax import lax


def newton(F, x, tol=1e-8, max_steps=100):
    """The last x, and the steps taken. The search is Armijo's."""

    def equations(x):
        f = F(x)
        return x + f - jnp.sqrt(x * x + f * f + 1e-30)

    def goes_on(state):
        x, steps = state
        return (jnp.abs(jnp.minimum(x, F(x))).max() > tol) & (steps < max_steps)

    def step(state):
        x, steps = state
        r = equations(x)
        d = jnp.linalg.solve(jax.jacfwd(equations)(x), -r)

        def is_too_long(search):
            t, tries = search
            return ~(jnp.sum(equations(x + t * d) ** 2) <= (1 - 1e-4 * t) * (r @ r)) & (tries < 20)

        t, _ = lax.while_loop(is_too_long, lambda s: (s[0] / 2, s[1] + 1), (1.0, 1))
        return x + t * d, steps + 1

    return lax.while_loop(goes_on, step, (x, 0))
