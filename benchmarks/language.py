"""What a table's length costs, and how often times and thresholds are found from starts up to three times off.

python benchmarks/language.py [starts]
"""

import sys
import time
import warnings

import numpy as np

import physid

TIME = np.arange(0, 300, 0.5)
STEPS = np.repeat(np.random.default_rng(0).uniform(0, 1, 12), 50)
# Equations, true parameters, those that say when something happens, and the initial state.
PLANTS = {
    "dead time": ("tau*y' = K*u(t - L) - y", {"K": 2, "tau": 12, "L": 7.3}, ["L"], "steady"),
    "switching time": ("tau*y' = where(t > on, K, 0) - y", {"K": 2, "tau": 30, "on": 71.3}, ["on"], {"y": 0}),
    "relay": (
        "tau*y' = K*on - y\nwhen y > high: on := 0\nwhen y < low: on := 1",
        {"K": 3, "tau": 40, "high": 1.6, "low": 0.9},
        ["high", "low"],
        {"y": 0, "on": 1},
    ),
}


def table_costs():
    record = physid.Data({"u": np.random.default_rng(0).uniform(0, 1, 200_000)}, dt=0.01)
    for count in (10, 1000, 100_000):
        knots = np.linspace(0, 1, count)
        model = physid.Model("x' = f(u) - f(x)", inputs=["u"], outputs=["x"], tables={"f": {"x": knots, "y": knots**2}})
        model.simulate(record[:9], 0.5, substeps=1)
        began = time.perf_counter()
        model.simulate(record, 0.5, substeps=8)
        print(f"table of {count:,} knots: {time.perf_counter() - began:.3f} s")


def recoveries(starts):
    for name, (equations, truth, timing, initial) in PLANTS.items():
        rng = np.random.default_rng(1)
        model = physid.Model(equations, inputs=["u"], outputs=["y"], params=truth, initial=initial)
        record = physid.Data({"u": STEPS}, time=TIME)
        record = record.with_signals({"y": model.simulate(record)["y"] + rng.normal(0, 0.02, len(TIME))})
        found, began = 0, time.perf_counter()
        for _ in range(starts):
            guess = {key: value * 3 ** rng.uniform(-1, 1) for key, value in truth.items()}
            try:
                fitted = physid.fit(model.with_params(guess), record).params
            except physid.FitError:
                continue
            found += all(abs(fitted[key].value / truth[key] - 1) < 0.02 for key in timing)
        print(f"{name}: found from {found} of {starts} starts, in {(time.perf_counter() - began) / starts:.2f} s each")


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    table_costs()
    recoveries(int(sys.argv[1]) if sys.argv[1:] else 20)
