"""How fits scale: python benchmarks/speed.py [--chains] [--quick].

It times long records, the compilation of 20 states and a step of Algorithm 1; or with --chains, models of many states.
"""

import argparse
import multiprocessing
import os
import resource
import runpy
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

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


def peak_memory() -> str:
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GB"


def long_record(job: str, samples: int) -> str:
    if job == "RLC, net for L":
        model, data = declared("rlc", "saturating"), rlc_record(samples)
    else:
        chains = physid.structures.mechanical(["F"], ["p", "a"], hidden=[12])
        model = declared("cartpole", "physics") if job == "cart-pole, physics" else chains
        data = experiment(declared("cartpole", "truth"), samples, 0.01, {"p": 0.02, "a": 0.01}, std=1.5, bandwidth=5)
    result = physid.fit(model, data)
    return f"{result.seconds:.1f} s, {peak_memory()}" + f" ({result.status})" * (result.status != "converged")


def row_of_masses() -> list[list[str]]:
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
    return [
        [
            "declare, compile and first simulate 20 coupled states with 40 parameters",
            f"{first_run + result.compile_seconds:.1f} s",
        ],
        [f"fit those to 4000 samples; the worst parameter ends {worst:.0%} off", f"{result.seconds:.1f} s"],
    ]


def algorithm_1() -> list[list[str]]:
    model, rows = physid.structures.fully_observed(["u"], ["v", "i"], hidden=[64], activation="relu"), []
    for engine, steps in (("compiled", 1000), ("torch", 200)):
        settings = {"criterion": "multistep", "horizon": 64, "batch": 62, "iterations": steps, "engine": engine}
        first, *_, last = physid.fit(model, rlc_record(4000), **settings).history
        step = (last.seconds - first.seconds) / (last.iteration - first.iteration)
        rows.append(
            [
                f"one step of Algorithm 1 (62 subsequences of 64 samples, 64 ReLU), {engine} engine",
                f"{1e3 * step:.1f} ms",
            ]
        )
    return rows


def heat_chain(cells: int, conduction: float, loss: str) -> list[str]:
    """Heated at one end, with sensors in two cells near it. Every initial state is unknown."""
    names, rng = ["u", *(f"T{i}" for i in range(cells)), f"T{cells - 1}"], np.random.default_rng(0)
    lines = [
        f"{x}' = a*({left} - 2*{x} + {right}) - {loss.replace('T', x)}"
        for left, x, right in zip(names, names[1:], names[2:], strict=False)
    ]
    declare = physid.Model  # its import is not timed
    marks = [time.process_time()]
    with tempfile.TemporaryDirectory() as os.environ["PHYSID_CACHE"]:
        truth = declare(lines, inputs=["u"], outputs=["T2", "T8"], params={"a": conduction, "h": 0.02})
        data = physid.Data({"u": np.repeat(rng.normal(size=10), 50)}, dt=0.2)
        run = truth.simulate(data, x0=np.sin(np.arange(cells) / 7))
        data = data.with_signals({name: run[name] + 0.002 * rng.normal(size=len(data)) for name in truth.outputs})
        marks.append(time.process_time())
        result = physid.fit(truth.with_params({"a": 0.6 * conduction, "h": 0.04}), data)
        marks.append(time.process_time())
        str(result)
        marks.append(time.process_time())
    found = result.params["a"]
    outcome = f"{found.value:.5g} ± {found.stderr:.1g}" + f" ({result.status})" * (result.status != "converged")
    return [
        str(cells),
        f"`{loss}`",
        *(f"{span:.1f} s" for span in np.diff(marks)),
        peak_memory(),
        f"{conduction:g}",
        outcome,
    ]


def in_new_process(measure: Callable[..., Any], *arguments: Any) -> Any:
    """So that the peak memory and the caches are those of one measurement."""
    quiet = {"initializer": warnings.simplefilter, "initargs": ("ignore", physid.PhysidWarning)}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), **quiet) as pool:
        return pool.submit(measure, *arguments).result()


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    head, *body = (f"| {' | '.join(row)} |" for row in (header, *rows))
    print(head, "|" + "---|" * len(header), *body, "", sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chains", action="store_true", help="time the models of many states")
    parser.add_argument("--quick", action="store_true", help="only the smallest jobs")
    arguments = parser.parse_args()
    some = slice(1 if arguments.quick else None)
    if arguments.chains:
        chains = [(200, 1, "h*T"), (900, 1, "h*T"), (200, 200, "h*T + 0.02*T^3")][some]
        header = ["cells", "loss", "declare and simulate", "fit", "summary", "memory", "true `a`", "fitted `a`"]
        print_table(header, [in_new_process(heat_chain, *chain) for chain in chains])
        return
    counts = (10_000, 100_000, 1_000_000)[some]
    jobs = ("RLC, net for L", "cart-pole, physics", "cart-pole, chains and 98 weights")
    rows = [[job, *(in_new_process(long_record, job, count) for count in counts)] for job in jobs]
    print_table(["job", *(f"{count:,} samples" for count in counts)], rows)
    print_table(["job", "time"], in_new_process(row_of_masses) + in_new_process(algorithm_1))


if __name__ == "__main__":
    main()
