"""Problems with a known truth: plants of several families, each with random parameters, inputs, noise and guesses."""

import itertools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import physid

SAMPLINGS = ("dense", "sparse", "uneven")
FACTORS = (1, 3, 100)
ROWS, SPARSE_ROWS, INPUT_STEPS = 600, 60, 30


class Plant(NamedTuple):
    family: str
    equations: str
    inputs: dict[str, tuple[float, float]]  # the range of each input's random steps
    outputs: tuple[str, ...]
    params: dict[str, float]
    duration: float
    x0: dict[str, float]
    known: tuple[str, ...] = ()  # the states whose initial value is declared
    controller: Callable | None = None  # from the state, what is added to the input
    unmodelled: str = ""  # what the true plant has in the place of {} in the equations
    drift: float = 0  # a random walk on the outputs, as a share of their spread


PLANTS = {
    "tanks": Plant(
        "stable",
        "a' = k*u - c*sqrt(max(a, 0)); b' = c*sqrt(max(a, 0)) - d*sqrt(max(b, 0))",
        {"u": (1, 3)}, ("a", "b"), {"k": 0.04, "c": 0.05, "d": 0.06}, 2000, {"a": 2, "b": 1},
    ),
    "building": Plant(
        "stable",
        "Ci*Ti' = Q + (Tw - Ti)/Ri; Cw*Tw' = (Ti - Tw)/Ri + (To - Tw)/Ro",
        {"Q": (0, 4), "To": (-5, 10)}, ("Ti",), {"Ci": 2, "Cw": 15, "Ri": 1, "Ro": 4}, 300, {"Ti": 18, "Tw": 14},
    ),
    "reactor": Plant(
        "stable",
        "r = k*c*exp(E*(T - 1)); c' = q*(1 - c) - r; T' = q*(1 - T) + h*r + g*(Tc - T)",
        {"q": (0.5, 1.5), "Tc": (0.8, 1.1)}, ("c", "T"), {"k": 0.8, "E": 4, "h": 0.3, "g": 1.5}, 40, {"c": 0.5, "T": 1},
    ),
    "drug": Plant(
        "stable",
        "A' = u - ka*A; c' = ka*A/V - Vm*c/(Km + c)",
        {"u": (0, 10)}, ("c",), {"ka": 1, "V": 8, "Vm": 1.5, "Km": 1}, 100, {"A": 0, "c": 0}, ("A", "c"),
    ),
    "hammerstein": Plant(
        "stable",
        "x[k+1] = x + a*(tanh(s*u) - x); y[k+1] = y + b*(g*x - y)",
        {"u": (-2, 2)}, ("y",), {"a": 0.3, "s": 1, "b": 0.08, "g": 3}, ROWS, {"x": 0, "y": 0},
    ),
    "motor": Plant(
        "integrating",
        "L*i' = u - R*i - 0.5*q'; J*q'' = 0.5*i - b*q'",
        {"u": (-5, 5)}, ("q", "i"), {"L": 0.1, "R": 1, "J": 0.08, "b": 0.05}, 15, {"i": 0, "q": 0, "q'": 0},
    ),
    "cell": Plant(
        "integrating",
        "z' = -I/Q; w' = (R1*I - w)/T; v = 3.3 + 0.8*z + 0.2*z^3 - w - R0*I",
        {"I": (-1, 3)}, ("v",), {"Q": 6000, "R1": 0.03, "T": 60, "R0": 0.04}, 3000, {"z": 0.9, "w": 0},
    ),
    "duffing": Plant(
        "oscillating",
        "m*x'' = u - c*x' - k*x - h*x^3",
        {"u": (-1, 1)}, ("x",), {"m": 1, "c": 0.3, "k": 2, "h": 1}, 50, {"x": 0, "x'": 0},
    ),
    "two masses": Plant(
        "oscillating",
        "x'' = u - k1*x - k2*(x - z) - c1*x'; m*z'' = k2*(x - z) - c2*z'",
        {"u": (-1, 1)}, ("z",), {"k1": 2, "k2": 1, "c1": 0.2, "c2": 0.1, "m": 0.7}, 50,
        dict.fromkeys(("x", "x'", "z", "z'"), 0),
    ),
    "predators": Plant(
        "oscillating",
        "x' = a*x - b*x*y; y' = d*x*y - c*y",
        {}, ("x", "y"), {"a": 1.1, "b": 0.4, "c": 0.8, "d": 0.2}, 30, {"x": 8, "y": 2},
    ),
    "neuron": Plant(
        "oscillating",
        "v' = c*(v - v^3/3 + w); w' = -(v - a + b*w)/c",
        {}, ("v",), {"a": 0.2, "b": 0.2, "c": 3}, 25, {"v": -1, "w": 1},
    ),
    "enzyme": Plant(
        "stiff",
        "bind = kf*(0.1 - C)*S - 400*C; S' = u - bind; C' = bind - kc*C; P' = kc*C - d*P",
        {"u": (0, 0.2)}, ("S", "P"), {"kf": 500, "kc": 3, "d": 0.1}, 100, {"S": 1, "C": 0, "P": 0}, ("C", "P"),
    ),
    "robertson": Plant(
        "stiff",
        "a' = -k1*a + k3*b*c; b' = k1*a - k3*b*c - k2*b^2; c' = k2*b^2",
        {}, ("a", "b", "c"), {"k1": 0.04, "k2": 3e7, "k3": 1e4}, 100, {"a": 1, "b": 0, "c": 0}, ("a", "b", "c"),
    ),
    "runaway": Plant(
        "unstable",
        "x' = a*x + b*u",
        {"u": (-1, 1)}, ("x",), {"a": 1, "b": 2}, 30, {"x": 0}, controller=lambda x: -3 * x[0],
    ),
    "upright pendulum": Plant(
        "unstable",
        "a'' = g*sin(a) - c*a' + k*u",
        {"u": (-3, 3)}, ("a",), {"g": 10, "c": 1, "k": 3}, 12, {"a": 0, "a'": 0},
        controller=lambda x: -15 * x[0] - 2 * x[1],
    ),
    "lorenz": Plant(
        "chaotic",
        "x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z",
        {}, ("x", "y", "z"), {"s": 10, "r": 35, "b": 2.4}, 15, {"x": 1, "y": 1, "z": 20},
    ),
    "driven well": Plant(
        "chaotic",
        "x'' = a*x - b*x^3 - c*x' + f*cos(1.2*t)",
        {}, ("x",), {"a": 1, "b": 1, "c": 0.25, "f": 0.5}, 100, {"x": 1, "x'": 0},
    ),
    "missed spring": Plant(
        "wrong structure",
        "m*x'' = u - c*x' - k*x {}",
        {"u": (-1, 1)}, ("x",), {"m": 1, "c": 0.4, "k": 2}, 50, {"x": 0, "x'": 0}, unmodelled="- 0.7*x^3",
    ),
    "missed loss": Plant(
        "wrong structure",
        "C*H' = u - H/R {}; tau*T' = H - T",
        {"u": (0, 2)}, ("T",), {"C": 5, "R": 10, "tau": 10}, 1500, {"H": 0, "T": 0}, unmodelled="- 0.002*H^2",
    ),
    "shaken pendulum": Plant(
        "closed loop, wrong",
        "a'' = g*sin(a) - c*a' + k*u {}",
        {"u": (-3, 3)}, ("a",), {"g": 10, "c": 3, "k": 3}, 12, {"a": 0, "a'": 0},
        controller=lambda x: -15 * x[0] - 2 * x[1], unmodelled="+ 6*sin(60*t) + 0.5*sin(1.3*t)",
    ),
    "loaded runaway": Plant(
        "closed loop, wrong",
        "x' = a*x + b*u {}",
        {"u": (-1, 1)}, ("x",), {"a": 1, "b": 2}, 30, {"x": 0},
        controller=lambda x: -3 * x[0], unmodelled="- 0.5*x^3 + 0.2*sin(0.9*t)",
    ),
    "draughty oven": Plant(
        "closed loop, wrong",
        "C*T' = u - T/R {}",
        {"u": (0, 8)}, ("T",), {"C": 20, "R": 2}, 600, {"T": 1},
        controller=lambda x: -2 * x[0], unmodelled="- 0.01*T^2 + 0.3*sin(0.05*t) + 0.5*sin(1.1*t)",
    ),
    "drifting sensor": Plant(
        "drift",
        "tau*x' = K*u - x; s*y' = x - y",
        {"u": (-1, 1)}, ("y",), {"tau": 5, "K": 2, "s": 1}, 200, {"x": 0, "y": 0}, drift=0.15,
    ),
}  # fmt: skip


class Problem(NamedTuple):
    plant: str
    sampling: str
    factor: int
    seed: int

    @property
    def family(self) -> str:
        return PLANTS[self.plant].family

    def draw(self) -> tuple[physid.Model, physid.Model, physid.Data, physid.Data]:
        """The guess, the model with the true parameters, the noisy record, and that model's run along it."""
        plant = PLANTS[self.plant]
        rng = np.random.default_rng([zlib.crc32(f"{self.plant} {self.sampling}".encode()), self.factor, self.seed])
        values = {name: value * 1.2 ** rng.uniform(-1, 1) for name, value in plant.params.items()}
        truth, real = (_model(plant, term, values) for term in ("", plant.unmodelled))
        time = np.arange(ROWS) * plant.duration / ROWS
        steps = {u: np.repeat(rng.uniform(*span, INPUT_STEPS), ROWS // INPUT_STEPS) for u, span in plant.inputs.items()}
        data = physid.Data(steps, time=time)
        data, run = _in_closed_loop(plant, real, data) if plant.controller else (data, real.simulate(data, plant.x0))
        measured = _measured_rows(self.sampling, rng)
        for name in plant.outputs:
            walk = np.cumsum(rng.normal(size=ROWS))
            error = rng.choice([0.01, 0.03, 0.1]) * rng.normal(size=ROWS) + plant.drift * walk / walk.std()
            data = data.with_signals({name: np.where(measured, run[name] + run[name].std() * error, np.nan)})
        if plant.unmodelled and not plant.controller:
            run = truth.simulate(data, plant.x0)
        if not truth.dynamics.system.discrete:
            changes = [np.diff(data[u], prepend=0) != 0 for u in plant.inputs]
            kept = np.any([measured, *changes], axis=0)
            data, run = (physid.Data({n: d[n][kept] for n in d.names}, time=time[kept]) for d in (data, run))
        guess = {name: value * self.factor ** rng.uniform(-1, 1) for name, value in values.items()}
        return truth.with_params(guess), truth, data, run


def problems(seeds: range) -> list[Problem]:
    return [Problem(*choice) for choice in itertools.product(PLANTS, SAMPLINGS, FACTORS, seeds)]


def _model(plant: Plant, term: str, values: dict[str, float]) -> physid.Model:
    return physid.Model(
        plant.equations.format(term),
        inputs=list(plant.inputs),
        outputs=plant.outputs,
        params={name: physid.Param(value, min=0) for name, value in values.items()},
        initial={name: plant.x0[name] for name in plant.known},
    )


def _measured_rows(sampling: str, rng: np.random.Generator) -> np.ndarray:
    """Every row, every tenth, or bursts between long gaps."""
    if sampling == "uneven":
        gaps = np.minimum(rng.pareto(1, ROWS) + 1, ROWS / 12).astype(int)
        return np.isin(np.arange(ROWS), np.cumsum(gaps) - gaps[0])
    return np.arange(ROWS) % (1 if sampling == "dense" else ROWS // SPARSE_ROWS) == 0


def _in_closed_loop(plant: Plant, model: physid.Model, wanted: physid.Data) -> tuple[physid.Data, physid.Data]:
    (name,), state, rows = plant.inputs, np.array(list(plant.x0.values()), float), []
    step_time = wanted.time[:2]
    for time, push in zip(wanted.time, wanted[name], strict=True):
        rows.append([u := push + plant.controller(state), *state])
        step = model.simulate(physid.Data({name: [u, u]}, time=time + step_time), state)
        state = np.array([step[x][1] for x in model.states])
    logged = physid.Data(dict(zip((name, *model.states), np.transpose(rows), strict=True)), time=wanted.time)
    return wanted.with_signals({name: logged[name]}), logged
