"""The jobs' models for jax-sysid: the same structures and guesses, scaled by hand, with logarithms of the physical
parameters. Each takes the records, a random generator, and the size of its nets' first weights."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np


class Structure(NamedTuple):
    """The model works on (x − center) / spread, and on (u − its mean) / its deviation."""

    step: Callable  # (x, u, params) -> the next x, in physical units
    params: list
    center: np.ndarray
    spread: np.ndarray
    x0: np.ndarray
    output: Callable = lambda x, u, params: x[:2]


def new_net(inputs, hidden, outputs, rng, size):
    first = size * rng.normal(size=(hidden, inputs)) / np.sqrt(inputs)
    return [first, size * rng.normal(size=hidden), np.zeros((outputs, hidden)), np.zeros(outputs)]


def net(weights, arguments):
    return weights[2] @ jnp.tanh(weights[0] @ arguments + weights[1]) + weights[3]


def rk4(rates, dt):
    """For one input."""

    def step(x, inputs, params):
        u = inputs[0]
        k1 = rates(x, u, params)
        k2 = rates(x + dt / 2 * k1, u, params)
        k3 = rates(x + dt / 2 * k2, u, params)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + dt * k3, u, params))

    return step


def rlc_net(records, rng, size):
    spread = records.y.std(axis=(0, 1))

    def rates(x, u, params):
        resistance, capacitance = jnp.exp(params[0]) * jnp.array([1, 6e-7])
        inductance = 30e-6 * jnp.exp(net(params[1:], x[1:] / spread[1])[0])
        return jnp.array([x[1] / capacitance, (u - x[0] - resistance * x[1]) / inductance])

    return Structure(
        rk4(rates, records.dt), [np.zeros(2), *new_net(1, 8, 1, rng, size)], np.zeros(2), spread, np.zeros(2)
    )


def rlc_black(records, rng, size):
    spread = records.y.std(axis=(0, 1))

    def step(x, u, params):
        return x + 0.1 * spread * net(params, jnp.append(x / spread, u / records.u.std()))

    return Structure(step, new_net(3, 16, 2, rng, size), np.zeros(2), spread, np.zeros(2))


def cartpole_scales(records):
    """The center, spread and start of (p, a, p', a')."""
    speeds = np.diff(records.y.reshape(-1, 10, 2).mean(axis=1), axis=0) / (10 * records.dt)
    spread = np.append(records.y.std(axis=(0, 1)), speeds.std(axis=0))
    return np.append(records.y.mean(axis=(0, 1)), [0, 0]), spread, np.array([0, np.pi, 0, 0])


def cartpole_physics(records, rng, size):
    def rates(x, force, params):
        cart, m, length, b, c = jnp.exp(params[0]) * jnp.array([1.2, 0.08, 0.7, 0.3, 0.002])
        coupling, inertia, lever = m * length * jnp.cos(x[1]), m * length**2, m * length * jnp.sin(x[1])
        push, torque = force - b * x[2] + lever * x[3] ** 2, 9.81 * lever - c * x[3]
        accelerations = jnp.array([inertia * push - coupling * torque, (cart + m) * torque - coupling * push])
        return jnp.append(x[2:], accelerations / ((cart + m) * inertia - coupling**2))

    return Structure(rk4(rates, records.dt), [np.zeros(5)], *cartpole_scales(records))


def cartpole_net(records, rng, size):
    center, spread, x0 = cartpole_scales(records)

    def rates(x, force, params):
        arguments = jnp.append((x - center) / spread, force / records.u.std())
        return jnp.append(x[2:], spread[2:] * net(params, arguments))

    return Structure(rk4(rates, records.dt), new_net(5, 16, 2, rng, size), center, spread, x0)


def tanks(records, rng, size):
    center, spread = np.array([0.5, records.y.mean()]), np.array([0.25, records.y.std()])

    def rates(x, u, params):
        (k1, k2, k3, k4, k5), (u0, y0) = jnp.exp(params[0]) * jnp.array([0.015, 10, 0.05, 0.004, 1]), params[1]
        outflow, excess = k3 * jnp.sqrt(jnp.maximum(x[1] - y0, 1e-9)), jnp.maximum(x - jnp.array([1, 10]), 0)
        correction = 0.01 * net(params[2:], (x[:1] - center[0]) / spread[0])[0]
        upper = k4 * (u - u0) - k1 * x[0] - 0.3 * excess[0]
        return jnp.array([upper, k2 * k1 * x[0] + k5 * excess[0] - outflow - 0.3 * excess[1] + correction])

    params, x0 = [np.zeros(5), np.zeros(2), *new_net(1, 8, 1, rng, size)], np.array([0.5, records.y[0, 0, 0]])
    return Structure(rk4(rates, records.dt), params, center, spread, x0, lambda x, u, params: jnp.minimum(x[1:], 10))


def residual(records, rng, size):
    """x[k+1] = A x + B u + f(x, u), y = C x + g(x, u), with 3 states and the linear start of `LinearModel.init`."""
    nx, nu, ny = 3, records.u.shape[2], records.y.shape[2]
    (u_mean, u_std), (y_mean, y_std) = ((s.mean(axis=(0, 1)), s.std(axis=(0, 1))) for s in (records.u, records.y))

    def step(x, u, params):
        arguments = jnp.append(x, (u - u_mean) / u_std)
        return params[0] @ arguments + net(params[2:6], arguments)

    def output(x, u, params):
        return y_mean + y_std * (params[1] @ x + net(params[6:], jnp.append(x, (u - u_mean) / u_std)))

    linear = [np.hstack([0.5 * np.eye(nx), 0.1 * rng.normal(size=(nx, nu))]), 0.1 * rng.normal(size=(ny, nx))]
    params = [*linear, *new_net(nx + nu, 16, nx, rng, size), *new_net(nx + nu, 16, ny, rng, size)]
    return Structure(step, params, np.zeros(nx), np.ones(nx), np.zeros(nx), output)
