"""One step of Algorithm 1 on each engine, and a long record: python benchmarks/speed.py."""

import resource
import runpy
import warnings
from pathlib import Path

import numpy as np

import physid

MODELS = Path(__file__).parents[1] / "models"


def experiment(truth: physid.Model, samples: int, dt: float, noise: dict[str, float], **excitation) -> physid.Data:
    rng, times = np.random.default_rng(0), np.arange(samples) * dt
    data = physid.Data({truth.inputs[0]: physid.excitation("noise", times, rng, **excitation)}, time=times)
    run = truth.simulate(data)
    return data.with_signals({name: run[name] + rng.normal(0, size, samples) for name, size in noise.items()})


def long_records() -> None:
    """The cart-pole's four states, with a net of 98 weights. The peak is the process's, so these run first."""
    truth = runpy.run_path(str(MODELS / "cartpole.py"))["truth"]()
    model = physid.structures.mechanical(["F"], ["p", "a"], hidden=[12])
    for samples in (100_000, 1_000_000):
        result = physid.fit(model, experiment(truth, samples, 0.01, {"p": 0.02, "a": 0.01}, std=1.5, bandwidth=5))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(f"{samples} samples: {result.seconds:.1f} s, {peak:.2f} GB, {result.status}, {result.scores['a']}")


def algorithm_1() -> None:
    truth = runpy.run_path(str(MODELS / "rlc.py"))["truth"]()
    data = experiment(truth, 4000, 5e-7, {"v": 10, "i": 1}, std=80, bandwidth=150e3)
    model = physid.structures.fully_observed(["u"], ["v", "i"], hidden=[64], activation="relu")
    for engine, steps in (("compiled", 2000), ("torch", 200)):
        result = physid.fit(model, data, criterion="multistep", horizon=64, batch=62, iterations=steps, engine=engine)
        first, last = result.history[0], result.history[-1]
        step = (last.seconds - first.seconds) / (last.iteration - first.iteration)
        print(f"Algorithm 1, {engine}: {1e3 * step:.2f} ms a step")


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    long_records()
    algorithm_1()
