"""`least_squares` over `solve_ivp`, as users write it by hand, with the parameters as logarithms.

It is given the true initial state. Error control stumbles on the held input's jumps and spoils the finite differences,
so the solver takes one RK23 step a sample. That was the fastest setting that reached the accuracy.
"""

import math

import numpy as np
import track
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

GUESSES, HANGING = np.array([1.2, 0.08, 0.7, 0.3, 0.002]), [0, math.pi, 0, 0]


def simulate(params, inputs, dt):
    (cart, m, length, b, c), forces, times = params.tolist(), inputs.tolist(), np.arange(len(inputs)) * dt

    def rates(t, x):
        _, angle, speed, spin = x.tolist()
        coupling, inertia, lever = m * length * math.cos(angle), m * length**2, m * length * math.sin(angle)
        push, torque = forces[int(t / dt + 1e-6)] - b * speed + lever * spin**2, 9.81 * lever - c * spin
        mass = (cart + m) * inertia - coupling**2
        return speed, spin, (inertia * push - coupling * torque) / mass, ((cart + m) * torque - coupling * push) / mass

    steps = {"first_step": dt, "max_step": dt, "atol": 1e3}
    return solve_ivp(rates, (0, times[-1]), HANGING, "RK23", t_eval=times, **steps).y.T


def fit(job, clock):
    def residuals(logarithms):
        return ((simulate(GUESSES * np.exp(logarithms), job.u, job.dt)[:, :2] - job.y) / [0.02, 0.01]).ravel()

    def check(logarithms):
        clock.check(lambda: simulate(GUESSES * np.exp(logarithms), job.check_u, job.dt))

    least_squares(residuals, np.zeros(5), callback=check)


if __name__ == "__main__":
    track.run(fit, patience=120)
