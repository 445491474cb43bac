"""A lag with a cubic term, x' = −x − c x³ + 2 u, simulated by scipy, and models of it."""

import time

import numpy as np
from scipy.integrate import odeint

import physid

SIGNALS = {"inputs": ["u"], "outputs": ["x"]}
LINEAR = physid.Model("x' = -a*x + b*u", **SIGNALS, params={"a": 0.5, "b": 1})
CUBIC = physid.Model("x' = -a*x - c*x^3 + b*u", **SIGNALS, params={"a": 0.5, "b": 1, "c": 0.5})
BROKEN = physid.Model("x[k+1] = log(-1 - a^2) + u", **SIGNALS, params={"a": 1})
MODELS = {"linear": LINEAR, "cubic": CUBIC}


def with_net(hidden=3):
    return physid.Model("x' = f(x) + b*u", **SIGNALS, params={"b": 1}, nets={"f": {"hidden": [hidden]}})


MIXED = {**MODELS, "net": with_net(), "broken": BROKEN}


def record(seed=0, samples=200, cubic=1, size=1, noise=0.02, **labels):
    rng = np.random.default_rng(seed)
    u, x = np.repeat(size * rng.uniform(-1.5, 1.5, samples // 10), 10), [0.0]
    for held in u[:-1]:
        x.append(odeint(lambda x, _, u: -x - cubic * x**3 + 2 * u, x[-1], [0, 0.1], args=(held,))[1, 0])
    return physid.Data({"u": u, "x": x + noise * rng.normal(size=samples)}, dt=0.1, **labels)


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def outcome(comparison):
    """All that a comparison decided, in rank order."""
    return [
        (
            name,
            entry.status,
            entry.ranking_error,
            entry.settings,
            entry.result and list(entry.result.model.dynamics.theta),
        )
        for name, entry in comparison.entries.items()
    ]
