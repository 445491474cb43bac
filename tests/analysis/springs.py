"""A mass on a spring, simulated by scipy so that it can serve as the truth."""

import numpy as np
from scipy.signal import cont2discrete, lfilter, ss2tf

from physid import Data, Model

DT = 0.1
TRUTH = {"m": 1.0, "c": 0.4, "k": 2.0}


def spring(outputs="x", force="k*x", params=TRUTH, **declarations):
    equations = f"m*x'' = u - c*x' - {force}; v = x'"
    return Model(equations, inputs=["u"], outputs=list(outputs), params=params, **declarations)


def response(u, m, c, k, x0=0.0, v0=0.0):
    """(samples, 2): x and v, exactly, under a held force."""
    continuous = np.array([[0, 1], [-k / m, -c / m]]), np.array([[0], [1 / m]]), np.eye(2), np.zeros((2, 1))
    a, b, *_ = cont2discrete(continuous, DT)

    def driven(gain, signal):
        numerators, denominator = ss2tf(a, gain, np.eye(2), np.zeros((2, 1)))
        return np.column_stack([lfilter(numerator, denominator, signal) for numerator in numerators])

    free = driven(np.array([[x0], [v0]]), np.eye(1, len(u) + 1)[0])[1:]
    return driven(b, u) + free


def noise(rng, shape, pole=0.0):
    """Of unit variance, with the correlation `pole` between neighbours."""
    samples, *others = np.atleast_1d(shape)
    return lfilter([np.sqrt(1 - pole**2)], [1, -pole], rng.normal(size=(samples + 200, *others)), axis=0)[200:]


def experiment(seed=0, samples=400, level=0.05, pole=0.0, x0=(0.0, 0.0)):
    rng = np.random.default_rng(seed)
    u = noise(rng, samples, 0.7)
    x, v = (response(u, *TRUTH.values(), *x0) + level * noise(rng, (samples, 2), pole)).T
    return Data({"u": u, "x": x, "v": v}, dt=DT)


def jacobian(function, point):
    """By central differences."""
    steps = 1e-6 * np.eye(len(point))
    return np.column_stack([(function(point + step) - function(point - step)).ravel() / 2e-6 for step in steps])


def values(result):
    return np.array([estimate.value for estimate in result.params.values()])


def kinds(result):
    return [caution.kind for caution in result.cautions]


def stderrs(result):
    return np.array([estimate.stderr for estimate in result.params.values()])
