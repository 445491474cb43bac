"""Plants that nothing disturbs, measured with noise."""

import runpy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

import physid
from trust_cases.noises import averaged, coloured, drifting, gappy, outliers, pink, resonant, shared, white


@dataclass(frozen=True)
class Plant:
    truth: physid.Model
    time: np.ndarray
    x0: object = 0
    bandwidth: float = 3
    fitted: physid.Model | None = None  # the structure to fit, if not the true one

    def record(self, seed):
        rng = np.random.default_rng([seed, 1])  # not the stream of any experiment's noise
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
_CARTPOLE = runpy.run_path(str(Path(__file__).parents[2] / "models" / "cartpole.py"))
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


CHAIN = Plant(
    physid.Model(
        "A' = -a*A; B' = a*A - b*B",
        outputs=["A", "B"],
        params={"a": {"value": 0.3, "min": 0}, "b": {"value": 1.4, "min": 0}},
    ),
    np.arange(200) * 0.05,
    x0=[1, 0],
)


def sparse(rows):
    """White noise, with the last output measured in these rows only."""

    def noise(rng, shape):
        values = white(rng, shape)
        values[np.setdiff1d(np.arange(shape[0]), rows), -1] = np.nan
        return values

    return noise


@dataclass(frozen=True)
class Measured:
    plant: Plant
    noise: Callable
    options: dict = field(default_factory=dict)
    level: float = 0.1  # of the noise, against each output's standard deviation
    pieces: int = 1  # the records into which the experiment is cut
    method: str = "wald"
    expected: tuple = ()  # the kinds of warning that are due

    @property
    def truth(self):
        return {name: param.value for name, param in self.plant.truth.params.items()}

    @cached_property
    def _clean(self):
        return self.plant.record(0)

    def records(self, seed):
        clean, outputs = self._clean, self.plant.truth.outputs
        noise = self.level * self.noise(np.random.default_rng(seed), (len(clean), len(outputs)))
        noisy = clean.with_signals({y: clean[y] + clean[y].std() * noise[:, j] for j, y in enumerate(outputs)})
        size = len(clean) // self.pieces
        return [noisy[first : first + size] for first in range(0, size * self.pieces, size)]

    def fit(self, seed):
        return physid.fit(self.plant.fitted or self.plant.truth, self.records(seed), seed=seed, **self.options)

    @cached_property
    def unseen(self):
        """A new record without noise, and its initial state."""
        return self.plant.record(1)[:100], self.plant.x0


CASES = {
    "spring-white": Measured(SPRING, white),
    "spring-coloured": Measured(SPRING, coloured),
    "spring-drifting": Measured(SPRING, drifting),
    "spring-resonant": Measured(SPRING, resonant),
    "spring-averaged": Measured(SPRING, averaged),
    "spring-pink": Measured(SPRING, pink),
    "spring-missing": Measured(SPRING, gappy),
    "spring-outliers": Measured(SPRING, outliers, {"loss": "cauchy"}),
    "sensors-shared": Measured(TWO_SENSORS, shared),
    "sensors-misweighted": Measured(TWO_SENSORS, white, {"weights": [1, 10]}),
    "spring-short-white": Measured(SPRING, white, pieces=100),
    "spring-short-coloured": Measured(SPRING, coloured, pieces=50),
    "spring-known-sigma": Measured(SPRING, white, {"sigma": {"x": 0.1 * SPRING.record(0)["x"].std()}}),
    "chain-3-samples": Measured(CHAIN, sparse([10, 30, 120]), expected=("few samples",)),
    "chain-8-samples": Measured(CHAIN, sparse([4, 10, 20, 30, 50, 80, 120, 180])),
    "dose-profile": Measured(DOSE, white, method="profile"),
    "dose-white": Measured(DOSE, white),
    "cartpole-white": Measured(CARTPOLE, white),
    "cartpole-coloured": Measured(CARTPOLE, coloured),
    "lorenz-white": Measured(LORENZ, white, level=0.05),
    "lorenz-coloured": Measured(LORENZ, coloured, level=0.05),
    "net-white": Measured(NET, white),
    "net-coloured": Measured(NET, coloured),
}
