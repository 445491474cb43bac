"""Measured rigs whose equations are only roughly right. Each job gives an error on data that its fit has not seen.

The limits are about 1.1 times the error of an independent fit in scipy. The data are by Ullah and Baca (NanoBench),
Peere (pyTRT), Lyons (DART), Alexandersson, and the Pastas project.
"""

from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from public import SCENARIOS

import physid
from physid.scenario.file import load_scenario


def _positive(**guesses: float) -> dict:
    return {name: physid.Param(value, min=0) for name, value in guesses.items()}


def _after(model: physid.Model, data: physid.Data, cut: int) -> float:
    """Fit to the rows before `cut`, simulate all, and score the rest."""
    (output,) = model.outputs
    errors = physid.fit(model, data[:cut]).model.simulate(data)[output] - data[output]
    return float(np.sqrt(np.nanmean(errors[cut:] ** 2)))


def quadrotor(folder: Path, **settings) -> physid.Model:
    scenario = load_scenario(SCENARIOS / "quadrotor.toml", data_dir=folder, only=["physics"])
    return physid.fit(scenario.candidates["physics"].model, scenario.records["train"], **settings).model


def quadrotor_parameters(folder: Path) -> float:
    """The most by which one lies off the middle of the range that regressions give, in half widths of that range."""
    ranges = {"tau": (0.025, 0.1), "kT": (3.2, 4.1), "kx": (75, 170), "ky": (70, 170), "cd": (0.25, 0.55)}
    found = quadrotor(folder).params
    return max(abs(2 * found[name].value - low - high) / (high - low) for name, (low, high) in ranges.items())


def quadrotor_attitude(folder: Path) -> float:
    """In radians, 0.5 s ahead."""
    (flight,) = load_scenario(SCENARIOS / "quadrotor.toml", data_dir=folder).records["validation"]
    ahead = quadrotor(folder, criterion="prediction", horizon=50).predict(flight, horizon=50)
    return float(np.sqrt(sum(np.mean((ahead[y] - flight[y])[250:] ** 2) for y in ("roll", "pitch", "yaw"))))


def borehole(folder: Path) -> float:
    """A fluid heats ten rings of ground, each 1.5 times as wide as the last. Its power looks like feedback."""
    radii, per_ring = 0.1 * 1.5 ** np.arange(11), np.log(1.5) / (2 * np.pi)
    rings = [f"ring{i}" for i in range(10)]
    flows = [f"(Tf - ring0)/(Rb + {per_ring / 2}/k)", *(f"k*({a} - {b})/{per_ring}" for a, b in pairwise(rings)), "0"]
    equations = [f"Cf*Tf' = P/193.5 - {flows[0]}"] + [
        f"{2.26e6 * area}*{ring}' = {inward} - {outward}"
        for ring, area, (inward, outward) in zip(rings, np.pi * np.diff(radii**2), pairwise(flows), strict=True)
    ]
    params, ground = _positive(k=1.5, Rb=0.15, Cf=2e4), dict.fromkeys(["Tf", *rings], 14.7)
    model = physid.Model("\n".join(equations), inputs=["P"], outputs=["Tf"], params=params, initial=ground)
    data = physid.read(folder / "borehole/Ravensburg.csv", columns={"Tf": "Tf", "P": "P"}, t0=0)
    return _after(model, data, int(0.6 * len(data)))


def car(folder: Path, **settings) -> float:
    """Every second run of throttle steps is held out."""
    model = physid.Model(
        """tau*w' = u - w
        motor = (am - bm*v)*(w + cm)*(1 + tanh(100*(w + cm)))/2
        1.58*v' = motor - af*tanh(bf*v) - cf*v - df*v^2""",
        inputs=["u"],
        outputs=["v"],
        params=_positive(tau=0.2) | {"am": 20, "bm": 3, "cm": -0.1, "af": 1, "bf": 10, "cf": 0.5, "df": 0},
        initial={"v": 0, "w": 0},
    )
    runs = physid.read(folder / "small_car/steps.csv", group="run")
    return physid.fit(model, runs[::2], **settings).model.score(runs[1::2], x0=0)["v"].rmse


def ship(folder: Path, net: bool) -> float:
    """One roll decay is fitted, and the other scored."""
    equation = "phi'' = -B1*phi' - B2*phi'*abs(phi') - C1*phi" + " - f(phi, phi')" * net
    model = physid.Model(
        equation, outputs=["phi"], params={"B1": 0.1, "B2": 0.1, "C1": 5}, nets={"f": {}} if net else {}
    )
    first, second = (physid.read(folder / f"ship/roll_{run}.csv") for run in (21337, 21338))
    return physid.fit(model, first).model.score(second)["phi"].rmse


def groundwater(folder: Path) -> float:
    """A well's level follows rain less evaporation. Time is in days, and the first 28 years are fitted."""
    read = partial(physid.read, time="date", gain={"time": 1 / 86400})
    rain, evaporation, head = (read(folder / f"groundwater/{name}_nb1.csv") for name in ("rain", "evap", "head"))
    data = rain.join(evaporation).join(head).fill(["rain", "evap"])
    model = physid.Model(
        "a*head' = A*(rain - fe*evap) + d - head",
        inputs=["rain", "evap"],
        outputs=["head"],
        params=_positive(A=200, a=30) | {"fe": 1, "d": 27},
        initial={"head": "d"},
    )
    return _after(model, data, int(np.searchsorted(data.time, 28 * 365.25)))


# Each job, and the error that it must not exceed.
JOBS = {
    "quadrotor": (quadrotor_parameters, 1.0),
    "quadrotor, 0.5 s ahead": (quadrotor_attitude, 0.16),
    "borehole": (borehole, 0.1),
    "car": (car, 0.063),
    "car, by the likelihood": (partial(car, criterion="prediction"), 0.1),
    "ship": (partial(ship, net=False), 0.0092),
    "ship, with a net": (partial(ship, net=True), 0.005),
    "groundwater": (groundwater, 0.118),
}
