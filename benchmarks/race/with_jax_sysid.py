"""jax-sysid on the same structures and guesses, scaled by hand, with the physical parameters as logarithms.

Each job has the settings that reached the accuracy soonest, failures included, on seeds 100 to 103 of a search, one
at a time, over the fields of `Settings`, the weight decay and the states' saturation. None reached it for the
cart-pole's net, nor did cutting that record into 8 to 40 experiments.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax_sysid._model
import numpy as np
import track
from jax_sysid.models import Model
from scipy.optimize import least_squares

jax.config.update("jax_enable_x64", True)


class Settings(NamedTuple):
    adam_epochs: int = 0
    adam_eta: float = 1e-2
    memory: int = 50
    weights: float = 1.0  # the size of the first layer's
    unit: float = 1.0  # of all the parameters, which sets the length of L-BFGS's first step


SETTINGS = {
    "rlc_net": Settings(weights=0.3, unit=0.1),
    "rlc_black": Settings(adam_epochs=100, adam_eta=0.03),
    "cartpole_physics": Settings(memory=10, unit=0.1),
    "cartpole_net": Settings(),
    "tanks": Settings(),
}
CHECK_EVERY = 5


class Problem(NamedTuple):
    """The model works on (x − center) / spread, and on (u − its mean) / its deviation."""

    step: Callable  # (x, u, params) -> the next x, in physical units
    params: list
    center: np.ndarray
    spread: np.ndarray
    x0: np.ndarray
    output: Callable = lambda x: x[:2]


def new_net(inputs, hidden, outputs, rng, size):
    first = size * rng.normal(size=(hidden, inputs)) / np.sqrt(inputs)
    return [first, size * rng.normal(size=hidden), np.zeros((outputs, hidden)), np.zeros(outputs)]


def net(weights, arguments):
    return weights[2] @ jnp.tanh(weights[0] @ arguments + weights[1]) + weights[3]


def rk4(rates, dt):
    def step(x, u, params):
        k1 = rates(x, u, params)
        k2 = rates(x + dt / 2 * k1, u, params)
        k3 = rates(x + dt / 2 * k2, u, params)
        return x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + dt * k3, u, params))

    return step


def rlc_net(job, rng, size):
    spread = job.y.std(axis=0)

    def rates(x, u, params):
        resistance, capacitance = jnp.exp(params[0]) * jnp.array([1, 6e-7])
        inductance = 30e-6 * jnp.exp(net(params[1:], x[1:] / spread[1])[0])
        return jnp.array([x[1] / capacitance, (u - x[0] - resistance * x[1]) / inductance])

    return Problem(rk4(rates, job.dt), [np.zeros(2), *new_net(1, 8, 1, rng, size)], np.zeros(2), spread, np.zeros(2))


def rlc_black(job, rng, size):
    spread = job.y.std(axis=0)

    def step(x, u, params):
        return x + 0.1 * spread * net(params, jnp.append(x / spread, u / job.u.std()))

    return Problem(step, new_net(3, 16, 2, rng, size), np.zeros(2), spread, np.zeros(2))


def cartpole_scales(job):
    """The center, spread and start of (p, a, p', a')."""
    speeds = np.diff(job.y[: len(job.y) // 10 * 10].reshape(-1, 10, 2).mean(axis=1), axis=0) / (10 * job.dt)
    spread = np.append(job.y.std(axis=0), speeds.std(axis=0))
    return np.append(job.y.mean(axis=0), [0, 0]), spread, np.array([0, np.pi, 0, 0])


def cartpole_physics(job, rng, size):
    def rates(x, force, params):
        cart, m, length, b, c = jnp.exp(params[0]) * jnp.array([1.2, 0.08, 0.7, 0.3, 0.002])
        coupling, inertia, lever = m * length * jnp.cos(x[1]), m * length**2, m * length * jnp.sin(x[1])
        push, torque = force - b * x[2] + lever * x[3] ** 2, 9.81 * lever - c * x[3]
        accelerations = jnp.array([inertia * push - coupling * torque, (cart + m) * torque - coupling * push])
        return jnp.append(x[2:], accelerations / ((cart + m) * inertia - coupling**2))

    return Problem(rk4(rates, job.dt), [np.zeros(5)], *cartpole_scales(job))


def cartpole_net(job, rng, size):
    center, spread, x0 = cartpole_scales(job)

    def rates(x, force, params):
        arguments = jnp.append((x - center) / spread, force / job.u.std())
        return jnp.append(x[2:], spread[2:] * net(params, arguments))

    return Problem(rk4(rates, job.dt), new_net(5, 16, 2, rng, size), center, spread, x0)


def tanks(job, rng, size):
    center, spread = np.array([0.5, job.y.mean()]), np.array([0.25, job.y.std()])

    def rates(x, u, params):
        (k1, k2, k3, k4, k5), (u0, y0) = jnp.exp(params[0]) * jnp.array([0.015, 10, 0.05, 0.004, 1]), params[1]
        outflow, excess = k3 * jnp.sqrt(jnp.maximum(x[1] - y0, 1e-9)), jnp.maximum(x - jnp.array([1, 10]), 0)
        correction = 0.01 * net(params[2:], (x[:1] - center[0]) / spread[0])[0]
        upper = k4 * (u - u0) - k1 * x[0] - 0.3 * excess[0]
        return jnp.array([upper, k2 * k1 * x[0] + k5 * excess[0] - outflow - 0.3 * excess[1] + correction])

    params, x0 = [np.zeros(5), np.zeros(2), *new_net(1, 8, 1, rng, size)], np.array([0.5, job.y[0, 0]])
    return Problem(rk4(rates, job.dt), params, center, spread, x0, lambda x: jnp.minimum(x[1:], 10))


def validator(job, step):
    @jax.jit
    def simulate(params, x0, inputs):
        return jax.lax.scan(lambda x, u: (step(x, u, params), x), x0, inputs)[1]

    def validate(params):
        if job.name != "tanks":
            return simulate(params, job.check_x[0], job.check_u)
        u, y = job.check_u[: track.TANKS_WARMUP], job.check_x[: track.TANKS_WARMUP, 0]
        x0 = least_squares(lambda x0: np.nan_to_num(np.array(simulate(params, x0, u))[:, 1] - y), [0.5, y[0]]).x
        return np.minimum(np.array(simulate(params, x0, job.check_u))[:, 1:], 10)

    return validate


def fit(job, clock):
    settings = SETTINGS[job.name]
    problem = PROBLEMS[job.name](job, np.random.default_rng(job.seed), settings.weights)
    _, _, center, spread, x0, output = problem
    params = [value / settings.unit for value in problem.params]

    def step(x, u, params):
        return problem.step(x, u, [settings.unit * value for value in params])

    model = Model(
        len(x0),
        job.y.shape[1],
        1,
        state_fcn=lambda x, u, p: (step(center + spread * x, job.u.mean() + job.u.std() * u[0], p) - center) / spread,
        output_fcn=lambda x, u, p: (output(center + spread * x) - job.y.mean(axis=0)) / job.y.std(axis=0),
    )
    model.init(params=params, x0=(x0 - center) / spread)
    model.loss(rho_x0=1e-6, rho_th=1e-6 * settings.unit**2, xsat=10)
    rate = settings.adam_eta / settings.unit
    model.optimization(rate, settings.adam_epochs, 100_000, iprint=-1, memory=settings.memory)
    validate, iterations = validator(job, step), itertools.count(1)

    def watch(unknowns):
        if next(iterations) % CHECK_EVERY == 0:
            clock.check(lambda: validate(unknowns[: len(params)]))

    # jax-sysid takes no callback, so this takes the place of its progress bar.
    jax_sysid._model.lbfgs_callback = lambda *_: (watch, None)
    model.fit(*((signal - signal.mean(axis=0)) / signal.std(axis=0) for signal in (job.y, job.u)))
    clock.check(lambda: validate(model.params))


PROBLEMS = {problem.__name__: problem for problem in (rlc_net, rlc_black, cartpole_physics, cartpole_net, tanks)}

if __name__ == "__main__":
    track.run(fit, patience=30)
