"""Plants that are pushed by what nobody measures, alone and under a controller. physid simulates none of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from scipy.signal import lfilter

import physid


def sampled(a, b, pushes, dt):
    """The exact step (x, u, rng) -> x of x' = a x + b u + white noises with the intensities `pushes`, by Van Loan."""
    a, b = np.array(a, float), np.array(b, float)
    n = len(a)
    step = expm(np.block([[a, b], [np.zeros((b.shape[1], n + b.shape[1]))]]) * dt)[:n]
    blocks = expm(np.block([[-a, np.diag(np.square(pushes))], [0 * a, a.T]]) * dt)
    variances, axes = np.linalg.eigh(blocks[n:, n:].T @ blocks[:n, n:])
    root = axes * np.sqrt(np.maximum(variances, 0))
    return lambda x, u, rng: step @ [*x, *u] + root @ rng.normal(size=n)


def spring(rng, gain=0.0, samples=1000, dt=0.1, stiffness=2):
    """Under a PD controller of this gain, which sees the measured position."""
    step, x, last, rate, rows = sampled([[0, 1], [-stiffness, -0.4]], [[0], [1]], [0, 0.15], dt), np.zeros(2), 0, 0, []
    for wanted in np.repeat(rng.normal(size=samples // 20), 20):
        y = x[0] + 0.005 * rng.normal()
        rate, last = (rate + (y - last) / dt) / 2, y
        rows.append([wanted - gain * (8 * y + 3 * rate), y])
        x = step(x, rows[-1][:1], rng)
    return physid.Data(dict(zip("ux", np.transpose(rows), strict=True)), dt=dt)


def lag(rng, push=0.0, drift=0.0, gain=0.0, reset=np.inf, samples=600):
    """20 y' = 2 (u + d) − y, with a load d that is white or drifts. With a gain, under P or PI control."""
    step, x, integral, rows = sampled([[-0.05, 0.1], [0, 0]], [[0.1], [0]], [push, drift], 1), np.zeros(2), 0, []
    for wanted in np.repeat(rng.normal(size=samples // 50), 50):
        y = x[0] + 0.02 * rng.normal()
        integral += (wanted - y) / reset
        rows.append([gain * (wanted - y + integral) if gain else wanted, y])
        x = step(x, rows[-1][:1], rng)
    return physid.Data(dict(zip("uy", np.transpose(rows), strict=True)), dt=1)


def pole(rng, samples=800, dt=0.01):
    """An upright cart-pole under LQR, with a random force on the cart."""

    def rates(x, force):
        mass = [[0.7, 0.06 * np.cos(x[2])], [np.cos(x[2]), 0.3]]
        cart, swing = np.linalg.solve(mass, [force - 0.1 * x[1] + 0.06 * np.sin(x[2]) * x[3] ** 2, 9.81 * np.sin(x[2])])
        return np.array([x[1], cart, x[3], swing])

    slopes = np.column_stack([rates(nudge[:4], nudge[4]) / 1e-6 for nudge in 1e-6 * np.eye(5)])
    a, b = np.hsplit(expm(np.vstack([slopes, np.zeros(5)]) * dt)[:4], [4])
    cost = solve_discrete_are(a, b, np.diag([10.0, 1, 10, 1]), np.eye(1))
    gain = np.linalg.solve(1 + b.T @ cost @ b, b.T @ cost @ a)[0]
    x, last, rate, rows = np.zeros(4), 0, 0, []
    for wanted in np.repeat(rng.uniform(-0.8, 0.8, samples // 100), 100):
        y = x[::2] + [5e-4, 1e-3] * rng.normal(size=2)
        rate, last = 0.7 * rate + 0.3 * (y - last) / dt, y
        rows.append([-gain @ [y[0] - wanted, rate[0], y[1], rate[1]], *y])
        force, stages = rows[-1][0] + 0.3 * rng.normal(), [0]
        for share in (0, 0.5, 0.5, 1):
            stages.append(rates(x + share * dt * stages[-1], force))
        x = x + dt * np.average(stages[1:], axis=0, weights=[1, 2, 2, 1])
    return physid.Data(dict(zip("Fpa", np.transpose(rows), strict=True)), dt=dt)


def building(rng, samples=1008, dt=1 / 3):
    """Two weeks, in hours, of air (2 kWh/K) and walls (20 kWh/K) under an on-off thermostat with a night setback."""
    time = np.arange(samples) * dt
    outside = 3 + 4 * np.sin(2 * np.pi * time / 24) + lfilter([0.2], [1, -0.998], rng.normal(size=samples))
    step = sampled([[-0.5, 0.5], [0.05, -0.0625]], [[0.5, 0], [0, 0.0125]], [0.15, 0], dt)
    x, heat, rows = np.array([19.0, 16.0]), 0, []
    for hour, cold in zip(time % 24, outside, strict=True):
        y = x[0] + 0.05 * rng.normal()
        error = y - (21 if 6 < hour < 22 else 17)
        heat = 8 if error < -0.5 else 0 if error > 0.5 else heat
        rows.append([heat, cold, y])
        x = step(x, rows[-1][:2], rng)
    return physid.Data(dict(zip(["Q", "To", "T"], np.transpose(rows), strict=True)), dt=dt)


def arx(rng, samples=500):
    u = rng.normal(size=samples)
    return physid.Data(
        {"u": u, "y": lfilter([1], [1, -0.8], 0.5 * np.append(0, u[:-1]) + 0.2 * rng.normal(size=samples))}, dt=1
    )


@dataclass(frozen=True)
class Disturbed:
    equations: str
    truth: dict
    record: Callable  # from a generator
    declarations: dict
    options: dict = field(default_factory=dict)
    method = "wald"
    expected = ()
    unseen = None

    def fit(self, seed):
        guesses = {name: {"value": 1.3 * value, "min": 0} for name, value in self.truth.items()}
        model = physid.Model(self.equations, params=guesses, **self.declarations)
        return physid.fit(model, self.record(np.random.default_rng(seed)), seed=seed, **self.options)


def _spring(gain, **options):
    signals = {"inputs": ["u"], "outputs": ["x"]}
    return Disturbed("m*x'' = u - c*x' - k*x", {"m": 1, "c": 0.4, "k": 2}, partial(spring, gain=gain), signals, options)


def _lag(declared=None, **plant):
    signals = {"inputs": ["u"], "outputs": ["y"]} | ({"disturbances": {"d": {"kind": declared}}} if declared else {})
    return Disturbed(
        f"tau*y' = K*(u{' + d' * bool(declared)}) - y", {"tau": 20, "K": 2}, partial(lag, **plant), signals
    )


CASES = {
    "open-spring": _spring(0),
    "open-lag": _lag(push=0.02),
    "open-lag-declared": _lag("white", push=0.02),
    "pd-spring": _spring(1),
    "p-drift": _lag(drift=0.02, gain=2),
    "pi-drift": _lag(drift=0.02, gain=2, reset=15),
    "pi-drift-declared": _lag("drift", drift=0.02, gain=2, reset=15),
    "balanced-pole": Disturbed(
        "(M + m)*p'' + m*l*cos(a)*a'' = F - b*p' + m*l*sin(a)*a'^2; cos(a)*p'' + l*a'' = 9.81*sin(a)",
        {"M": 0.5, "m": 0.2, "l": 0.3, "b": 0.1},
        pole,
        {"inputs": ["F"], "outputs": ["p", "a"]},
    ),
    "thermostat": Disturbed(
        "Ci*T' = Q + (W - T)/Ri; Cw*W' = (T - W)/Ri + (To - W)/Ro",
        {"Ci": 2, "Cw": 20, "Ri": 1, "Ro": 4},
        building,
        {"inputs": ["Q", "To"], "outputs": ["T"]},
    ),
    "arx-one-step": Disturbed(
        "y[k] = a*y[k-1] + b*u[k-1]",
        {"a": 0.8, "b": 0.5},
        arx,
        {"inputs": ["u"], "outputs": ["y"]},
        {"criterion": "one_step"},
    ),
}
