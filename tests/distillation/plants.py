"""Systems with a known law, and models that leave that law to a net."""

import warnings
from functools import cache

import numpy as np

import physid


def model(equations, outputs, **keys):
    return physid.Model(equations, inputs=["u"], outputs=list(outputs), **keys)


def record(equations, outputs, seed=0, *, samples=800, dt=0.05, noise=0.05, x0=0, **excitation):
    """The response to filtered noise, measured with white noise of this share of each output's spread."""
    rng = np.random.default_rng(seed)
    u = physid.excitation("noise", dt * np.arange(samples), rng, **excitation)
    run = model(equations, outputs).simulate(physid.Data({"u": u}, dt=dt), x0=x0)
    measured = {y: run[y] + noise * run[y].std() * rng.normal(size=samples) for y in outputs}
    return physid.Data({"u": u, **measured}, dt=dt)


def fit(equations, data, outputs, nets=None, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", physid.PhysidWarning)
        return physid.fit(model(equations, outputs, nets=nets or {"f": {}}, **keys), data)


def duffing_record(seed=0):
    return record("x'' = u - 0.4 * x' - x - 0.5 * x^3", "x", seed, std=2, bandwidth=3)


@cache
def duffing(seed=0):
    return fit("x'' = u - c * x' - f(x)", duffing_record(seed), "x", params={"c": 1})


@cache
def drag():
    return fit("v' = u - f(v)", record("v' = u - 0.3 * v * abs(v)", "v", std=3, bandwidth=1), "v")
