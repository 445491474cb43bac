"""Learn the unknown spring of an oscillator as a net, then steer the true plant by model predictive control.

Needs the `casadi` extra. Run it as `python scenarios/mpc_casadi.py`.
"""

import casadi
import numpy as np

import physid

DT, HORIZON, FORCE_LIMIT = 0.1, 15, 3.0
SIGNALS = {"inputs": ["F"], "outputs": ["x"]}
PLANT = physid.Model("x'' = F - 0.4*x' - x - x^3", **SIGNALS)


def identify(rng):
    time = DT * np.arange(1500)
    force = physid.excitation("steps", time, rng, duration=1.5, low=-FORCE_LIMIT, high=FORCE_LIMIT)
    drive = physid.Data({"F": force}, time=time)
    position = PLANT.simulate(drive, x0=[0, 0])["x"] + 0.01 * rng.normal(size=len(time))
    model = physid.Model("x'' = F - c*x' - spring(x)", **SIGNALS, params={"c": 1.0}, nets={"spring": {"hidden": [6]}})
    return physid.fit(model, drive.with_signals({"x": position})).model


def controller(model):
    """A function from the state and the wanted position to the next force."""
    step = model.to_casadi().discretize(DT, substeps=1)
    problem = casadi.Opti()
    x, force = problem.variable(2, HORIZON + 1), problem.variable(1, HORIZON)
    start, wanted = problem.parameter(2), problem.parameter()
    problem.subject_to(x[:, 0] == start)
    problem.subject_to(x[:, 1:] == step.map(HORIZON)(x[:, :-1], force))
    problem.subject_to(problem.bounded(-FORCE_LIMIT, force, FORCE_LIMIT))
    problem.minimize(
        casadi.sumsqr(x[0, :] - wanted) + 0.05 * casadi.sumsqr(x[1, :]) + 0.01 * casadi.sumsqr(casadi.diff(force))
    )
    problem.solver("ipopt", {"print_time": False, "error_on_fail": True}, {"print_level": 0, "sb": "yes"})
    return problem.to_function("mpc", [start, wanted], [force[0]])


def main(seed=0):
    mpc = controller(identify(np.random.default_rng(seed)))
    state, positions, forces = [0.0, 0.0], [], []
    for wanted in (1.0, -0.5):
        for _ in range(40):
            forces.append(float(mpc(state, wanted)))
            step = PLANT.simulate(physid.Data({"F": [forces[-1]] * 2}, dt=DT), x0=state)
            state = [step[name][-1] for name in PLANT.states]
            positions.append(state[0])
        print(f"Asked for x = {wanted:g}. After 4 s, x = {state[0]:.3f} and F = {forces[-1]:.3f}.")
    return np.array(positions), np.array(forces)


if __name__ == "__main__":
    main()
