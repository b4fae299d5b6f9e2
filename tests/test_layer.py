"""Solves inside larger models: training through a `Layer`, and a differentiated simulation."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from jaxhcp import LCP, NCP, QP, Layer, Point, Semismooth, solve, solve_batch


def train(model, loss, optimiser, steps, is_trained=eqx.is_inexact_array):
    @eqx.filter_jit
    def step(model, state):
        value, gradient = eqx.filter_value_and_grad(loss)(model)
        updates, state = optimiser.update(gradient, state, eqx.filter(model, is_trained))
        return eqx.apply_updates(model, updates), state, value

    state, values = optimiser.init(eqx.filter(model, is_trained)), []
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
        shapes = jax.eval_shape(lambda: solve(contact(height, velocity, 0.0), solver=Semismooth()))
        first = jax.tree.map(jnp.zeros_like, shapes)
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


@pytest.mark.parametrize("is_trained", [eqx.is_inexact_array, eqx.is_array])
def test_weight_decay_moves_neither_the_start_nor_the_tolerance(is_trained):
    start = Point(jnp.array([1.0, 0.3, 2.0]), None, np.ones(3))
    layer = Layer(Market(jnp.ones(3)), start, Semismooth(), tol=jnp.array(1e-7))

    def loss(layer):
        return jnp.sum(layer.build.costs)

    layer, _ = train(layer, loss, optax.adamw(0.1, weight_decay=1.0), 3, is_trained)
    assert (layer.build.costs < 0.7).all()
    assert eqx.tree_equal(layer.start, start)
    assert layer(5.0).tol == 1e-7


def test_a_layer_with_a_start_is_saved_and_passes_through_plain_jax(tmp_path):
    layer = Layer(Market(jnp.ones(2)), jnp.array([0.1, 3]))
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", layer)
    blank = Layer(Market(jnp.zeros(2)), jnp.zeros(2))
    layer = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", blank)
    gradient = jax.jit(jax.grad(lambda layer: layer.build.costs @ layer.start))(layer)
    assert gradient.build.costs.tolist() == layer.start.tolist() == [0.1, 3]


def test_the_exact_solution_with_the_smoothed_gradient():
    """x = max(-q, 0), and x(x + q) = κ gives x = (√(q² + 4κ) − q)/2."""
    kappa, q = 0.04, np.array([[-1.0, 0.0, 0.3], [2.0, -0.01, -5.0]])
    slopes = (q / np.sqrt(q**2 + 4 * kappa) - 1) / 2

    def in_a_batch(q):
        return solve_batch(LCP(np.eye(3), q), gradient_smoothing=kappa).x

    x, pull_back = jax.vjp(in_a_batch, q)
    np.testing.assert_allclose(x, np.maximum(-q, 0), atol=1e-12)
    np.testing.assert_allclose(pull_back(np.ones_like(q))[0], slopes, atol=1e-6)

    layer = Layer(lambda q: NCP(jnp.add, q), np.ones(3), Semismooth(), gradient_smoothing=kappa)
    x, tangent = jax.jvp(lambda q: layer(q).x, (q[1],), (np.ones(3),))
    np.testing.assert_allclose(x, np.maximum(-q[1], 0), atol=1e-7)
    np.testing.assert_allclose(tangent, slopes[1], atol=1e-6)


def test_a_smoothed_gradient_is_nan_if_its_solve_fails_and_zero_without_a_solution():
    def x(gap, kappa):  # 1 ≤ x and x ≤ 1 + gap, as two rows
        lower, upper = jnp.array([1, -np.inf]), jnp.array([np.inf, 1 + gap])
        problem = QP(np.eye(1), np.zeros(1), np.ones((2, 1)), lower, upper)
        return solve(problem, gradient_smoothing=kappa, throw=False).x[0]

    def smoothed(gap):
        return scipy.optimize.brentq(
            lambda x: x - 0.1 / (x - 1) + 0.1 / (1 + gap - x), 1 + 1e-9, 1 + gap - 1e-9, xtol=1e-14
        )

    run = jax.jit(jax.value_and_grad(x))
    expected = (smoothed(0.5 + 1e-5) - smoothed(0.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(run(0.5, 0.1), [1, expected], atol=1e-6)
    value, slope = run(0.5, -0.1)
    assert abs(value - 1) < 1e-7 and np.isnan(slope)
    assert run(-1.0, 0.1)[1] == 0


def test_members_of_a_batch():
    q = -np.arange(12.0).reshape(2, 3, 2)
    member = functools.partial(solve, solver=Semismooth(), history=True, max_steps=20)
    batch = jax.vmap(jax.vmap(lambda q: member(LCP(np.eye(2), q))))(q)
    assert (len(batch), len(batch[0]), len(list(batch))) == (2, 3, 2)
    mask = np.array([[True, False, False], [False, True, True]])
    for index in (-1, (1, 2), slice(1), [1, 0], mask, jnp.asarray(mask), (slice(None), 1)):
        np.testing.assert_allclose(batch[index].x, -q[index], atol=1e-6)
    np.testing.assert_array_equal(batch[..., 2].x, batch.x[:, 2])
    np.testing.assert_array_equal(jax.jit(lambda k: batch[k].x)(1), batch.x[1])
    one = batch[1][2]
    assert one and one.status.name == "SUCCESS" and one.history.merit.shape == (20,)
    assert not np.iterable(one) and np.array([one, one], object).shape == (2,)
    for index in (2, (0, 0, 0)):
        with pytest.raises(IndexError):
            batch[index]
    for mistake in (len, lambda one: one[0]):
        with pytest.raises(TypeError, match="solution.x"):
            mistake(one)
    with pytest.raises(TypeError, match="neither true nor false"):
        bool(batch)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="not both"):
        solve(LCP(np.eye(1), np.ones(1)), smoothing=0.1, gradient_smoothing=0.1)
    with pytest.raises(TypeError, match="build must be a function"):
        Layer(LCP(np.eye(1), np.ones(1)))
    with pytest.raises(TypeError, match="tolerance is not an option"):
        Layer(Market(jnp.ones(3)), tolerance=1e-3)
    with pytest.raises(TypeError, match="What build returns must be a problem"):
        Layer(lambda q: q)(np.ones(3))
