"""What a table's length costs, and how often times and thresholds are found from starts up to three times off.

python benchmarks/language.py [--starts 20] [--quick] [PLANT ...]
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

import physid

TIME = np.arange(0, 300, 0.5)
# A parameter counts as found within this share of its true value, which is several standard errors in every plant.
FOUND = 0.03


class Plant(NamedTuple):
    equations: str
    truth: dict
    timing: list  # the parameters that say when something happens
    initial: dict | str
    input: np.ndarray = np.zeros(len(TIME))
    start: dict | None = None  # of the states that the fit has to estimate


def steps(samples):
    return np.repeat(np.random.default_rng(0).uniform(0, 1, len(TIME) // samples), samples)


PLANTS = {
    "dead time": Plant("tau*y' = K*u(t - L) - y", {"K": 2, "tau": 12, "L": 7.3}, ["L"], "steady", steps(50)),
    "long dead time, fast input": Plant(
        "tau*y' = K*u(t - L) - y", {"K": 2, "tau": 1.5, "L": 31.3}, ["L"], {}, steps(2), {"y": 1}
    ),
    "switching time": Plant("tau*y' = where(t > on, K, 0) - y", {"K": 2, "tau": 30, "on": 131.3}, ["on"], {"y": 0}),
    "pulse": Plant(
        "tau*y' = where(on < t < on + width, K, 0) - y",
        {"K": 2, "tau": 10, "on": 141.3, "width": 20},
        ["on", "width"],
        {"y": 0},
    ),
    "relay": Plant(
        "tau*y' = K*on - y\nwhen y > high: on := 0\nwhen y < low: on := 1",
        {"K": 3, "tau": 40, "high": 1.6, "low": 0.9},
        ["high", "low"],
        {"y": 0, "on": 1},
    ),
    "thermostat": Plant(
        "tau*y' = 10 + K*on - y\nwhen y > high: on := 0\nwhen y < low: on := 1",
        {"K": 25, "tau": 60, "high": 21, "low": 19},
        ["high", "low"],
        {"on": 1},
        start={"y": 16},
    ),
    "relay behind a lag": Plant(
        "tau*w' = K*on - w\nsensor*y' = w - y\nwhen y > high: on := 0\nwhen y < low: on := 1",
        {"K": 3, "tau": 40, "sensor": 5, "high": 1.6, "low": 1.1},
        ["high", "low"],
        {"w": 0, "y": 0, "on": 1},
    ),
}


def declared(name):
    """The true model, and its record with noise."""
    plant = PLANTS[name]
    model = physid.Model(plant.equations, inputs=["u"], outputs=["y"], params=plant.truth, initial=plant.initial)
    record = physid.Data({"u": plant.input}, time=TIME)
    clean = model.simulate(record, plant.start)["y"]
    return model, record.with_signals({"y": clean + np.random.default_rng(1).normal(0, 0.02, len(TIME))})


def recoveries(name, starts):
    """From how many starts all its timing is found, and the mean CPU seconds of a fit."""
    plant, rng = PLANTS[name], np.random.default_rng(2)
    model, record = declared(name)
    physid.fit(model, record)  # compiles
    found, began = 0, time.process_time()
    for _ in range(starts):
        guess = {key: value * 3 ** rng.uniform(-1, 1) for key, value in plant.truth.items()}
        try:
            fitted = physid.fit(model.with_params(guess), record).params
        except physid.FitError:
            continue
        found += all(abs(fitted[key].value / plant.truth[key] - 1) < FOUND for key in plant.timing)
    return found, (time.process_time() - began) / starts


def lookup_seconds(knots, samples):
    record, x = physid.Data({"u": np.random.default_rng(0).uniform(0, 1, samples)}, dt=0.01), np.linspace(0, 1, knots)
    model = physid.Model("x' = f(u) - f(x)", inputs=["u"], outputs=["x"], tables={"f": {"x": x, "y": x**2}})
    model.simulate(record[:9], 0.5, substeps=1)  # compiles
    began = time.process_time()
    model.simulate(record, 0.5, substeps=8)
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("plants", nargs="*", help="only these, and no tables")
    parser.add_argument("--starts", type=int, default=20)
    parser.add_argument("--quick", action="store_true", help="two starts, and a short record")
    given = parser.parse_args()
    starts, samples = (2, 20_000) if given.quick else (given.starts, 200_000)
    warnings.simplefilter("ignore", physid.PhysidWarning)
    print(f"| plant | found, of {starts} starts | seconds for each |\n|---|---|---|")
    for name in given.plants or PLANTS:
        found, seconds = recoveries(name, starts)
        print(f"| {name} | {found} | {seconds:.2f} |", flush=True)
    if not given.plants:
        print(f"\n| knots | seconds to simulate {samples:,} samples |\n|---|---|")
        for knots in (10, 1000, 100_000):
            print(f"| {knots:,} | {lookup_seconds(knots, samples):.3f} |", flush=True)


if __name__ == "__main__":
    main()
