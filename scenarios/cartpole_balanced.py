"""Identify a cart-pole while a controller balances it and a random force pushes the cart.

Run it as `python scenarios/cartpole_balanced.py`.
"""

import math
import runpy
from pathlib import Path

import numpy as np

import physid

CARTPOLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "models" / "cartpole.py"))
TRUTH = {name: param.value for name, param in CARTPOLE["truth"]().params.items()}
DT = 0.01
# The standard deviations of the sensors, and that of the force which pushes the cart during one sample.
NOISE, PUSH = {"p": 5e-4, "a": 1e-3}, 0.3
# The controller's force for each unit of p, p', a and a'. It takes the speeds from filtered differences.
GAIN, SMOOTHING = np.array([2.9, 3.7, 29.0, 4.6]), 0.7


def rates(state, force):
    """The rig, which physid knows nothing of."""
    (M, m, length, b, c), (_, speed, angle, spin) = TRUTH.values(), state
    coupling, inertia = m * length * math.cos(angle), m * length**2
    on_cart = force - b * speed + m * length * math.sin(angle) * spin**2
    on_pole = m * 9.81 * length * math.sin(angle) - c * spin
    cart = (on_cart - coupling * on_pole / inertia) / (M + m - coupling**2 / inertia)
    return np.array([speed, cart, spin, (on_pole - coupling * cart) / inertia])


def advance(state, force):
    first = rates(state, force)
    second = rates(state + DT / 2 * first, force)
    third = rates(state + DT / 2 * second, force)
    return state + DT / 6 * (first + 2 * second + 2 * third + rates(state + DT * third, force))


def balanced_record(samples, seed):
    """The controller's log. Without the moves of its set point and the probing force, it would show little else."""
    rng, state, speeds, last, rows = np.random.default_rng(seed), np.zeros(4), np.zeros(2), np.zeros(2), []
    set_points = np.repeat(rng.uniform(-0.5, 0.5, samples // 100), 100)
    probes = np.repeat(rng.uniform(-3, 3, samples // 10), 10)
    for wanted, probe in zip(set_points, probes, strict=False):
        measured = state[::2] + rng.normal(scale=list(NOISE.values()))
        speeds, last = SMOOTHING * speeds + (1 - SMOOTHING) * (measured - last) / DT, measured
        force = probe + GAIN @ [measured[0] - wanted, speeds[0], measured[1], speeds[1]]
        rows.append([force, *measured])
        state = advance(state, force + PUSH * rng.normal())
    signals = dict(zip(("F", "p", "a"), np.array(rows).T, strict=True))
    return physid.Data(signals, dt=DT, units={"F": "N", "p": "m", "a": "rad"}, time_unit="s")


def pushed_model():
    """The equations with a disturbance d beside the force, and each parameter a factor of 2 to 3 off."""
    equations = CARTPOLE["EQUATIONS"].replace("= F ", "= F + d ")
    guesses = CARTPOLE["physics"]().params
    return physid.Model(equations, **CARTPOLE["SIGNALS"], params=guesses, constants={"g": 9.81}, disturbances=["d"])


def main(seed=0, samples=2000):
    result = physid.fit(pushed_model(), balanced_record(samples, seed))
    print(result.why)
    for name, param in result.params.items():
        error = f" ± {param.stderr:.1g}" if param.stderr else ""
        print(f"{name} = {param.value:.4g}{error} {param.unit} (true: {TRUTH[name]:.4g})")
    print(f"The push is {result.noise['d'].value / DT**0.5:.3g} N in each sample (true: {PUSH}).")
    fresh = balanced_record(2000, seed + 1)
    ahead = result.model.predict(fresh, horizon=10)
    inside = np.mean((ahead.lower["a"] < fresh["a"]) & (fresh["a"] < ahead.upper["a"]))
    print(f"On a new record, the 95 % band of predictions 0.1 s ahead holds {inside:.0%} of the angles.")
    return result, inside


if __name__ == "__main__":
    main()
