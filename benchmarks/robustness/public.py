"""The public records: black boxes against a test record, kinetics from moved starts, and the bundled scenarios."""

import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

import physid
from physid.scenario.file import load_scenario

SCENARIOS = Path(__file__).parents[2] / "scenarios"


class Record(NamedTuple):
    """`linear` is about 1.1 times the test RMSE of an independent linear fit, and `reach` is that of nets whose decay
    was chosen with hindsight."""

    train: list[dict]  # the keywords of `physid.read` for each record
    test: list[dict]
    states: int
    lags: dict[str, int]
    linear: float
    reach: float
    warmup: int = 50


def _cut(file: str, columns: dict, *edges: int) -> tuple[list[dict], list[dict]]:
    first, second = edges[:2], edges[-2:]
    return [{"path": file, "columns": columns, "rows": first}], [{"path": file, "columns": columns, "rows": second}]


def _numbered(inputs: range, outputs: range) -> dict[str, int]:
    return {f"u{i}": i for i in inputs} | {f"y{j}": j for j in outputs}


def _lags(order: int, delay: int, of_inputs: int = 0) -> dict[str, int]:
    return {"na": order, "nb": of_inputs or order, "nk": delay}


_DRIVES = [{"path": "ced/DATAUNIF.MAT", "columns": {"u": f"u1{n}", "y": f"z1{n}"}} for n in (1, 2)]
_TANKS = [[{"path": "tanks/dataBenchmark.csv", "columns": {"u": f"u{p}", "y": f"y{p}"}}] for p in ("Est", "Val")]
RECORDS = {
    "exchanger": Record(*_cut("daisy/exchanger.dat", {"u": 1, "y": 2}, 0, 3000, 4000), 4, _lags(4, 0), 0.43, 0.085),
    "robot arm": Record(*_cut("daisy/robot_arm.dat", {"u": 0, "y": 1}, 0, 800, 1024), 6, _lags(6, 1), 0.011, 0.0054),
    "CD arm": Record(
        *_cut("daisy/CD_player_arm.dat", _numbered(range(2), range(2, 4)), 0, 1024, 2048), 4, _lags(2, 1), 0.125, 0.116
    ),
    "winding": Record(
        *_cut("daisy/winding.dat", _numbered(range(5), range(5, 7)), 0, 1250, 2500), 3, _lags(2, 0), 0.5, 0.34
    ),
    "evaporator": Record(
        *_cut("daisy/evaporator.dat", _numbered(range(3), range(3, 6)), 0, 3300, 6305), 4, _lags(2, 1), 0.74, 0.67
    ),
    "glass furnace": Record(
        *_cut("daisy/glassfurnace.mat", _numbered(range(1, 4), range(4, 10)), 0, 850, 1247), 5, _lags(1, 1, 2), 0.78,
        0.55,
    ),
    "coupled drives": Record(
        *([keys | {"rows": rows} for keys in _DRIVES] for rows in ((0, 400), (400, 500))), 3, _lags(3, 1), 0.4, 0.14, 10
    ),
    "tanks": Record(*_TANKS, 2, _lags(2, 1), 0.66, 0.43),
    "Bouc-Wen": Record(
        [{"path": "bouc_wen/train.h5", "columns": {"u": "multisine.u", "y": "multisine.y"}, "last": 16384}],
        [{"path": "bouc_wen/uval_multisine.mat", "columns": {"u": 0}, "outputs": "bouc_wen/yval_multisine.mat"}],
        3, _lags(3, 0), 16.5e-5, 0.49e-5,
    ),
    "Wiener-Hammerstein": Record(
        *_cut("wiener_hammerstein/WienerHammerBenchmark.csv", {"u": 0, "y": 1}, 5200, 25200, 105200, 184000),
        6, _lags(6, 1), 0.045, 0.0012,
    ),
}  # fmt: skip
# The test RMSE that each scenario's model is held to, on its first test record.
PHYSICS = {
    ("tanks", "physics"): 0.27,
    ("tanks", "grey"): 0.25,
    ("silverbox", "grey"): 0.3e-3,
    ("pendulum", "physics"): 0.02,
    ("tclab", "physics"): 0.75,
}


def _read(folder: Path, path: str, last: int = 0, outputs: str = "", **keys) -> physid.Data:
    data = physid.read(folder / path, dt=1, **keys)[-last:]
    signals = {name: data[name] for name in keys["columns"]}
    if outputs:
        signals["y"] = physid.read(folder / outputs, dt=1, columns={"y": 0})["y"]
    return physid.Data(signals, dt=1)


def black_box(folder: Path, name: str, structure: str, seed: int) -> tuple[physid.Result, float]:
    """The fit, and its test RMSE, averaged over outputs and records."""
    record = RECORDS[name]
    train, test = ([_read(folder, **keys) for keys in part] for part in (record.train, record.test))
    signals = [[signal for signal in train[0].names if signal[0] == letter] for letter in "uy"]
    sizes = record.lags if structure == "input_output" else {"states": record.states}
    if structure == "linear":
        sizes["feedthrough"] = record.lags["nk"] == 0
    result = physid.fit(physid.structures.STRUCTURES[structure](*signals, **sizes), train, seed=seed)
    try:
        scores = [score for data in test for score in result.model.score(data, warmup=record.warmup).values()]
    except physid.SimulationError:
        return result, np.inf
    return result, float(np.mean([score.rmse for score in scores]))


def physics(folder: Path, name: str, model: str) -> tuple[physid.Result, float]:
    scenario = load_scenario(SCENARIOS / f"{name}.toml", data_dir=folder)
    result = physid.fit(scenario.candidates[model].model, scenario.records["train"])
    (score,) = result.model.score(scenario.records["test"][0]).values()
    return result, score.rmse


class Kinetics:
    """A problem of the PEtab collection, whose parameters' values are the published estimates."""

    def __init__(self, path: Path) -> None:
        self._problem = problem = json.loads(path.read_text())
        keys = {key: problem[key] for key in ("inputs", "outputs", "params", "constants", "initial")}
        self.model, self.weights = physid.Model(problem["equations"], **keys), problem["weights"]
        self.records = [physid.Data(r["inputs"] | r["measurements"], time=r["time"]) for r in problem["records"]]
        self.reference = problem["reference_cost"]
        # Half of what a 95 % likelihood-ratio test can tell, or 1 % of a sum of squares.
        self.slack = max(1.92, 0.01 * self.reference * (self.weights != "noise"))

    def moved(self, factor: float, seed: int) -> physid.Model:
        rng, values = np.random.default_rng([seed, factor]), {}
        for name, param in self.model.params.items():
            ends = np.clip(sorted([param.value / factor, param.value * factor]), param.min, param.max)
            values[name] = float(np.clip(ends[0] * (ends[1] / ends[0]) ** rng.uniform(), *ends))
        return self.model.with_params(values)

    def cost(self, model: physid.Model) -> float:
        try:
            runs = [model.simulate(data) for data in self.records]
        except physid.SimulationError:
            return np.inf
        total = 0.0
        for name in model.outputs:
            errors = np.concatenate([run[name] - data[name] for run, data in zip(runs, self.records, strict=True)])
            count, squares = np.count_nonzero(~np.isnan(errors)), np.nansum(errors**2)
            total += count * np.log(squares / count) if self.weights == "noise" else self.weights[name] ** 2 * squares
        return total
