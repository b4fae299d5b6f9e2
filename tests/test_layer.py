"""Solves inside larger models: training through a `Layer`, and a differentiated simulation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxhcp import LCP, NCP, Layer, Semismooth, solve


def train(model, loss, optimiser, steps):
    @eqx.filter_jit
    def step(model, state):
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, value

    state, values = optimiser.init(eqx.filter(model, eqx.is_inexact_array)), []
    for _ in range(steps):
        model, state, value = step(model, state)
        values.append(float(value))
    return model, values


class Market(eqx.Module):
    """Firms that compete in quantity, at a price of `demand` less the total output."""

    costs: jax.Array

    def __call__(self, demand):
        return NCP(lambda x, _: self.costs + 2 * x + x.sum() - demand)


def equilibrium(costs, demand):
    """The cheapest firms produce, for as long as the price stays above their costs."""
    price = min((2 * demand + costs[:k].sum()) / (2 + k) for k in range(len(costs) + 1))
    return np.maximum(price - costs, 0) / 2


def test_recovers_a_markets_costs_from_its_equilibria():
    costs, demands = np.array([1.0, 2.0, 4.0]), np.linspace(2, 12, 8)
    observed = np.stack([equilibrium(costs, demand) for demand in demands])
    assert (observed == 0).any()

    def loss(layer):
        return jnp.mean((jax.vmap(layer)(demands).x - observed) ** 2)

    layer, _ = train(Layer(Market(jnp.ones(3) * 2), np.ones(3)), loss, optax.adam(0.1), 300)
    np.testing.assert_allclose(layer.build.costs, costs, atol=1e-3)
    np.testing.assert_array_equal(layer.start, 1)


def test_trains_a_network_through_the_layer():
    inputs = np.random.default_rng(0).normal(size=(32, 2))
    targets = np.maximum(inputs @ np.array([[1.0, -1.0], [0.5, 1.0]]), 0)
    M = np.array([[2.0, 0.5], [-0.5, 1.0]])
    network = eqx.nn.MLP(2, 2, 16, 1, jnp.tanh, key=jax.random.key(0))
    layer = Layer(lambda q: LCP(M, q), solver=Semismooth(), smoothing=1e-3)

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs).x - targets) ** 2)

    _, values = train(eqx.nn.Sequential([network, layer]), loss, optax.adam(0.03), 300)
    assert values[-1] < values[0] / 100


def test_differentiates_a_scan_of_warm_started_contact_steps():
    dt, steps = 0.05, 30

    def contact(height, velocity, friction):
        """The floor's impulse, and friction's, which the last impulse bounds."""
        falls = jnp.array([height / dt + velocity[0] - 10 * dt, velocity[1]])
        return LCP(np.eye(2), falls, jnp.array([0, -friction]), jnp.array([np.inf, friction]))

    def distance(parameters):
        height, speed, mu = parameters

        def step(state, _):
            position, velocity, last = state
            last = solve(contact(position[0], velocity, mu * last.x[0]), last, Semismooth())
            velocity = velocity + last.x - jnp.array([10 * dt, 0])
            return (position + dt * velocity, velocity, last), None

        position, velocity = jnp.array([height, 0]), jnp.array([0, speed])
        first = solve(contact(height, velocity, 0.0), solver=Semismooth())
        return jax.lax.scan(step, (position, velocity, first), length=steps)[0][0][1]

    def in_closed_form(parameters):
        (height, speed, mu), fall, push, travelled = parameters, 0.0, 0.0, 0.0
        for _ in range(steps):
            speed = max(speed - mu * push, 0)
            push = max(-(height / dt + fall - 10 * dt), 0)
            fall += push - 10 * dt
            height, travelled = height + dt * fall, travelled + dt * speed
        return travelled

    at = np.array([0.43, 3.0, 0.31])
    value, gradient = jax.jit(jax.value_and_grad(distance))(at)
    expected = [
        (in_closed_form(at + shift) - in_closed_form(at - shift)) / 2e-6
        for shift in 1e-6 * np.eye(3)
    ]
    np.testing.assert_allclose([value, *gradient], [in_closed_form(at), *expected], atol=1e-5)


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="build must be a function"):
        Layer(LCP(np.eye(1), np.ones(1)))
    with pytest.raises(TypeError, match="tolerance is not an option"):
        Layer(Market(jnp.ones(3)), tolerance=1e-3)
    with pytest.raises(TypeError, match="What build returns must be a problem"):
        Layer(lambda q: q)(np.ones(3))
