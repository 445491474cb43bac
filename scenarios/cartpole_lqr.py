"""Identify a cart-pole while it hangs, then balance it upright from its two noisy position sensors.

Needs the `control` extra. Run it as `python scenarios/cartpole_lqr.py`.
"""

import runpy
from pathlib import Path

import numpy as np

import physid

CARTPOLE = runpy.run_path(str(Path(__file__).resolve().parents[1] / "models" / "cartpole.py"))
DT = 0.01
NOISE = {"p": 0.02, "a": 0.01}


def identify(plant, rng):
    """Shake the hanging plant for 40 s, and fit parameters that start a factor of 2 to 3 off."""
    time = DT * np.arange(4000)
    drive = physid.Data({"F": physid.excitation("noise", time, rng, std=1.5, bandwidth=5)}, time=time)
    run = plant.simulate(drive)
    measured = {name: run[name] + noise * rng.normal(size=len(time)) for name, noise in NOISE.items()}
    return physid.fit(CARTPOLE["physics"](), drive.with_signals(measured)).model


def design(model):
    """The upright state, and the gain of a discrete-time LQR around it."""
    import control

    upright = model.equilibrium(inputs={"F": 0}, fixed={"p": 0}, guess={"a": 0.1})
    linear = model.linearize(upright.states, upright.inputs).to_control()
    gain, _, _ = control.dlqr(linear.sample(DT), np.diag([10, 1, 10, 1]), 1)
    return np.array(list(upright.states.values())), gain


def balance(plant, model, rng):
    """The true states over 8 s of closed loop, from a tilt of 0.2 rad."""
    target, gain = design(model)
    kalman = model.kalman_filter(dt=DT, initial_uncertainty=0.1, process_noise=[0, 5e-4, 0, 1e-3])
    states = [{"p": 0.3, "p'": 0.0, "a": 0.2, "a'": 0.0}]
    for _ in range(800):
        estimate = kalman.update({name: states[-1][name] + noise * rng.normal() for name, noise in NOISE.items()})
        force = (gain @ (target - estimate)).item()
        kalman.predict({"F": force})
        step = plant.simulate(physid.Data({"F": [force, force]}, dt=DT), x0=states[-1])
        states.append({name: step[name][-1] for name in plant.states})
    return {name: np.array([state[name] for state in states]) for name in plant.states}


def main(seed=0):
    plant, rng = CARTPOLE["truth"](), np.random.default_rng(seed)
    model = identify(plant, rng)
    for name, param in model.params.items():
        print(f"{name} = {param.value:.4g} {param.unit} (true: {plant.params[name].value:.4g})")
    run = balance(plant, model, rng)
    angle, position = (np.abs(run[name][-300:]).max() for name in ("a", "p"))
    print(f"In the last 3 s the pole stayed within {angle:.3f} rad of upright, and the cart within {position:.3f} m.")
    return run


if __name__ == "__main__":
    main()
