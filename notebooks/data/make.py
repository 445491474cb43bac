"""Writes the simulated records of the notebook and of docs/examples.md into this folder. It uses scipy alone."""

from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

RNG = np.random.default_rng(0)


def states(rates, start, time, u):
    """With the input held between samples."""
    rows = [start]
    for span, held in zip(pairwise(time), u, strict=False):
        rows.append(odeint(lambda x, _, u: rates(*x, u), rows[-1], span, args=(held,), rtol=1e-10, atol=1e-12)[-1])
    return np.array(rows).T


def levels(count, length, low, high):
    return np.repeat(RNG.uniform(low, high, count), length).round(2)


def noisy(values, size):
    return values + size * RNG.normal(size=len(values))


def write(name, columns):
    rows = (",".join("" if np.isnan(x) else f"{x:.6g}" for x in row) for row in zip(*columns.values(), strict=True))
    Path(__file__).with_name(name).write_text("\n".join([",".join(columns), *rows, ""]), "utf-8")


def arm():
    time, torque = 0.02 * np.arange(800), levels(40, 20, -0.5, 0.5)
    angle, _ = states(lambda q, w, u: [w, (u - 0.08 * w - 1.2 * np.sin(q)) / 0.05], [0.3, 0], time, torque)
    write("arm.csv", {"time (s)": time, "torque (N m)": torque, "angle (rad)": noisy(angle, 0.005).round(4)})


def circuit():
    time, source = 1e-5 * np.arange(800), levels(200, 4, -5, 5)
    v, _ = states(lambda v, i, u: [i / 1e-6, (u - v - 15 * i) / 2.2e-3], [0, 0], time, source)
    write("filter.csv", {"Time (s)": time, "CH1 (V)": source, "CH2 (V)": noisy(v, 0.05).round(3)})


def oven():
    time, power = 2.0 * np.arange(900), levels(15, 60, 0, 100)
    late = np.r_[[power[0]] * 7, power[:-7]]
    start = [22 + 0.8 * power[0]] * 2
    _, air = states(lambda wall, air, u: [(22 + 0.8 * u - wall) / 90, (wall - air) / 20], start, time, late)
    write("oven.csv", {"time (s)": time, "power (%)": power, "T (°C)": noisy(air, 0.2).round(2)})


def battery():
    charge = np.linspace(0, 1, 11)
    volts = np.array([3.0, 3.45, 3.55, 3.61, 3.65, 3.7, 3.79, 3.88, 3.97, 4.07, 4.2])
    time, current = 4.0 * np.arange(900), levels(60, 15, -1, 4)
    z, v = states(lambda z, v, i: [-i / (3600 * 2.5), (0.02 * i - v) / 40], [0.95, 0], time, current)
    voltage = np.interp(z, charge, volts) - 0.03 * current - v
    write("cell_ocv.csv", {"soc": charge, "ocv": volts})
    write("cell.csv", {"time (s)": time, "current (A)": current, "voltage (V)": noisy(voltage, 0.001).round(4)})


def reactions():
    time = np.array([0, 1, 2, 4, 6, 9, 12, 16, 20, 25, 30, 40, 50, 65, 80, 100.0])
    a, b = states(lambda a, b, _: [-0.15 * a**2, 0.15 * a**2 - 0.04 * b], [1, 0], time, time)
    a, b = noisy(a, 0.008).round(3), noisy(b, 0.008).round(3)
    b[[3, 10]] = np.nan
    write("batch.csv", {"time (min)": time, "A (mol/L)": a, "B (mol/L)": b})


if __name__ == "__main__":
    for make in (arm, circuit, oven, battery, reactions):
        make()
