"""Long records, a large model's compilation, and a step of Algorithm 1: python benchmarks/speed.py."""

import multiprocessing
import os
import resource
import runpy
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import physid

MODELS = Path(__file__).parents[1] / "models"


def declared(file: str, name: str) -> physid.Model:
    return runpy.run_path(str(MODELS / f"{file}.py"))[name]()


def experiment(truth: physid.Model, samples: int, dt: float, noise: dict[str, float], **excitation) -> physid.Data:
    rng, times = np.random.default_rng(0), np.arange(samples) * dt
    data = physid.Data({truth.inputs[0]: physid.excitation("noise", times, rng, **excitation)}, time=times)
    run = truth.simulate(data, x0=None if truth.dynamics.system.initial else 0)
    return data.with_signals({name: run[name] + rng.normal(0, size, samples) for name, size in noise.items()})


def rlc_record(samples: int) -> physid.Data:
    return experiment(declared("rlc", "truth"), samples, 5e-7, {"v": 10, "i": 1}, std=80, bandwidth=150e3)


def long_record(job: str, samples: int) -> None:
    if job == "RLC, net for L":
        model, data = declared("rlc", "saturating"), rlc_record(samples)
    else:
        chains = physid.structures.mechanical(["F"], ["p", "a"], hidden=[12])
        model = declared("cartpole", "physics") if job == "cart-pole physics" else chains
        data = experiment(declared("cartpole", "truth"), samples, 0.01, {"p": 0.02, "a": 0.01}, std=1.5, bandwidth=5)
    result = physid.fit(model, data)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    errors = ", ".join(f"{name} {score.rmse:.4g}" for name, score in result.scores.items())
    print(f"{job}, {samples} samples: {result.seconds:.2f} s, {peak:.2f} GB, {result.status}, RMSE {errors}")


def large_model() -> None:
    """Ten masses in a row, with stiffening springs and two kinds of friction: 20 states and 40 parameters."""
    lines = [f"f{n} = k{n}*(x{n} - x{n - 1}) + h{n}*(x{n} - x{n - 1})^3" for n in range(1, 11)]
    lines += [f"x{n}'' = f{n + 1} - f{n} - c{n}*x{n}' - d{n}*tanh(5*x{n}')" for n in range(1, 11)]
    equations, outputs = "\n".join([*lines, "x0 = 0", "f11 = u"]), [f"x{n}" for n in range(1, 11)]
    values = {f"{kind}{n}": value for kind, value in zip("khcd", (9, 5, 0.2, 0.1), strict=True) for n in range(1, 11)}
    with tempfile.TemporaryDirectory() as os.environ["PHYSID_CACHE"]:
        began = time.perf_counter()
        truth = physid.Model(equations, inputs=["u"], outputs=outputs, params=values)
        data = experiment(truth, 4000, 0.05, dict.fromkeys(outputs, 0.005), std=4, bandwidth=5)
        first_run = time.perf_counter() - began
        result = physid.fit(truth.with_params({name: 2 * value for name, value in values.items()}), data)
    worst = max(abs(result.model.params[name].value / value - 1) for name, value in values.items())
    print(f"20 states, 40 parameters: {first_run + result.compile_seconds:.2f} s to declare, compile and simulate")
    print(f"  {result.seconds:.2f} s to fit 4000 samples from starts twice too large; worst parameter {worst:.1%} off")


def algorithm_1() -> None:
    model = physid.structures.fully_observed(["u"], ["v", "i"], hidden=[64], activation="relu")
    for engine, steps in (("compiled", 2000), ("torch", 200)):
        settings = {"criterion": "multistep", "horizon": 64, "batch": 62, "iterations": steps, "engine": engine}
        first, *_, last = physid.fit(model, rlc_record(4000), **settings).history
        step = (last.seconds - first.seconds) / (last.iteration - first.iteration)
        print(f"Algorithm 1, {engine}: {1e3 * step:.2f} ms a step")


def in_new_process(measure, *arguments) -> None:
    """So that the peak memory and the caches are those of one measurement."""
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore", physid.PhysidWarning)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **quiet) as pool:
        pool.submit(measure, *arguments).result()


if __name__ == "__main__":
    in_new_process(large_model)
    in_new_process(algorithm_1)
    for name in ("RLC, net for L", "cart-pole physics", "cart-pole chains, 98 weights"):
        for count in (10_000, 100_000, 1_000_000):
            in_new_process(long_record, name, count)
