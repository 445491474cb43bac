"""How often 95 % intervals hold the truth, in simulated experiments with fresh noise.

    python benchmarks/interval_coverage.py [CASE ...] [--experiments 200]

The exit status is 1 if any parameter's coverage is outside 90 to 99 %.
"""

import argparse
import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import physid

Noise = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]  # (samples, outputs), of about unit variance


def white(rng, shape):
    return rng.normal(size=shape)


def coloured(rng, shape, pole=0.9):
    settled = lfilter([np.sqrt(1 - pole**2)], [1, -pole], white(rng, (shape[0] + 500, shape[1])), axis=0)
    return settled[500:]


def drifting(rng, shape):
    """Half white and half slow, which no short autoregression describes."""
    return (white(rng, shape) + coloured(rng, shape, 0.97)) / np.sqrt(2)


def resonant(rng, shape):
    """A narrow band around 0.15 radians a sample, which is where the spring responds."""
    ringing = lfilter([1], [1, -2 * 0.95 * np.cos(0.15), 0.95**2], white(rng, (shape[0] + 500, shape[1])), axis=0)
    return ringing[500:] / 14.6


def averaged(rng, shape, length=10):
    """White noise behind a moving average, as in many a data logger."""
    return lfilter(np.ones(length) / np.sqrt(length), [1], white(rng, (shape[0] + length, shape[1])), axis=0)[length:]


def pink(rng, shape):
    """Power in proportion to 1 / f."""
    length = 8 * shape[0]
    gains = np.append(0, np.arange(1, length // 2 + 1) ** -0.5)
    spectrum = np.fft.rfft(white(rng, (length, shape[1])), axis=0) * gains[:, None]
    return np.fft.irfft(spectrum, axis=0)[: shape[0]] / np.sqrt(np.mean(gains**2))


def shared(rng, shape):
    """Mostly the same disturbance on every output."""
    return 0.9 * coloured(rng, (shape[0], 1)) + 0.44 * coloured(rng, shape)


def gappy(rng, shape):
    return np.where(rng.uniform(size=shape) < 0.3, np.nan, coloured(rng, shape))


def outliers(rng, shape):
    return white(rng, shape) * np.where(rng.uniform(size=shape) < 0.05, 20, 1)


@dataclass(frozen=True)
class Plant:
    truth: physid.Model
    time: np.ndarray
    x0: object = 0
    bandwidth: float = 3
    fitted: physid.Model | None = None  # the structure to fit, if not the true one

    def record(self, seed):
        rng = np.random.default_rng(seed)
        inputs = {u: physid.excitation("noise", self.time, rng, bandwidth=self.bandwidth) for u in self.truth.inputs}
        driven = physid.Data(inputs, time=self.time)
        run = self.truth.simulate(driven, self.x0)
        return driven.with_signals({name: run[name] for name in self.truth.outputs})


def spring(outputs, extra="", nets=None):
    equations = f"m*x'' = u - c*x' - k*x {extra}; v = x'"
    return physid.Model(equations, inputs=["u"], outputs=outputs, params={"m": 1, "c": 0.4, "k": 2}, nets=nets)


TIME = np.arange(2000) * 0.1
SPRING = Plant(spring(["x"]), TIME)
TWO_SENSORS = Plant(spring(["x", "v"]), TIME)
NET = Plant(
    spring(["x"], "- 2*x^3"),
    TIME,
    fitted=physid.Model(
        "m*x'' = u - c*x' - f(x)", inputs=["u"], outputs=["x"], params={"m": 1, "c": 0.4}, nets={"f": {"hidden": [8]}}
    ),
)
DOSE = Plant(
    physid.Model(
        "A' = -ka*A; c' = ka*A - ke*c",
        outputs=["c"],
        params={"ka": 1.5, "ke": 0.1, "dose": 10},
        initial={"A": "dose", "c": 0},
    ),
    np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24]),
    x0=None,
)
_CARTPOLE = runpy.run_path(str(Path(__file__).parents[1] / "models" / "cartpole.py"))
CARTPOLE = Plant(
    _CARTPOLE["truth"](),
    np.arange(2000) * 0.02,
    x0={"p": 0, "p'": 0, "a": np.pi, "a'": 0},
    bandwidth=5,
    fitted=_CARTPOLE["physics"](),
)
LORENZ = Plant(
    physid.Model(
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z", outputs=list("xyz"), params={"s": 10, "r": 28, "b": 8 / 3}
    ),
    np.arange(2000) * 0.01,
    x0=[1, 1, 20],
)


@dataclass(frozen=True)
class Case:
    plant: Plant
    noise: Noise
    options: dict = field(default_factory=dict)
    level: float = 0.1  # of the noise, against each output's standard deviation


CASES = {
    "spring-white": Case(SPRING, white),
    "spring-coloured": Case(SPRING, coloured),
    "spring-drifting": Case(SPRING, drifting),
    "spring-resonant": Case(SPRING, resonant),
    "spring-averaged": Case(SPRING, averaged),
    "spring-pink": Case(SPRING, pink),
    "spring-missing": Case(SPRING, gappy),
    "spring-outliers": Case(SPRING, outliers, {"loss": "cauchy"}),
    "sensors-shared": Case(TWO_SENSORS, shared),
    "sensors-misweighted": Case(TWO_SENSORS, white, {"weights": [1, 10]}),
    "dose-white": Case(DOSE, white),
    "cartpole-white": Case(CARTPOLE, white),
    "cartpole-coloured": Case(CARTPOLE, coloured),
    "lorenz-white": Case(LORENZ, white, level=0.05),
    "lorenz-coloured": Case(LORENZ, coloured, level=0.05),
    "net-white": Case(NET, white),
    "net-coloured": Case(NET, coloured),
}


def coverage(case, experiments):
    """The share of intervals that hold the truth, by parameter, and that of samples within a new simulation's band."""
    plant, hits = case.plant, {}
    clean, new = plant.record(0), plant.record(1)[:100]
    for seed in range(experiments):
        noise = case.level * case.noise(np.random.default_rng(seed), (len(clean), len(plant.truth.outputs)))
        noisy = {name: clean[name] + clean[name].std() * noise[:, j] for j, name in enumerate(plant.truth.outputs)}
        result = physid.fit(plant.fitted or plant.truth, clean.with_signals(noisy), seed=seed, **case.options)
        for name, estimate in result.params.items():
            low, high = estimate.interval() or (np.inf, -np.inf)
            hits.setdefault(name, []).append(low <= plant.truth.params[name].value <= high)
        _, lower, upper = result.bands(new, plant.x0)
        # The first sample follows from x0 alone.
        inside = [((lower[name] <= new[name]) & (new[name] <= upper[name]))[1:] for name in lower]
        hits.setdefault("band", []).append(np.mean(inside))
    shares = {name: float(np.mean(found)) for name, found in hits.items()}
    return shares, shares.pop("band")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of {', '.join(CASES)}")
    parser.add_argument("--experiments", type=int, default=200)
    arguments, failed = parser.parse_args(), False
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    for name in arguments.cases or CASES:
        shares, band = coverage(CASES[name], arguments.experiments)
        failed |= not all(0.9 <= share <= 0.99 for share in shares.values())
        each = ", ".join(f"{param} {share:.1%}" for param, share in shares.items())
        print(f"{name:20} band {band:6.1%}   {each}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
