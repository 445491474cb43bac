"""Test errors on the public records, as the Markdown table of docs/benchmarks.md.

python benchmarks/records.py DATA_DIR [NAME[:MODEL] ...] [--seeds 5] [--quick]
"""

import argparse
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import physid
from physid.scenario.file import load_scenario

SCENARIOS = Path(__file__).parents[1] / "scenarios"


class Record(NamedTuple):
    unit: str
    per_unit: float  # how many of `unit` make one of the output's own
    published: str  # the best test RMSE, quoted second hand


RECORDS = {
    "tanks": Record("V", 1, "0.18"),
    "ced": Record("", 1, "0.102 / 0.090"),
    "emps": Record("mm", 1e3, "2.64"),
    "silverbox": Record("mV", 1e3, "0.289 / 0.334 / 0.257"),
    "wiener_hammerstein": Record("mV", 1e3, "0.241"),
    "bouc_wen": Record("µm", 1e6, "18.7"),
    "pendulum": Record("rad", 1, ""),
    "tclab": Record("°C", 1, ""),
}
QUICK = ["tanks:physics", "tclab"]


def row(name: str, label: str, scenario, seeds: int) -> str:
    candidate, record, errors, seconds, statuses = scenario.candidates[label], RECORDS[name], [], [], set()
    for seed in range(seeds if candidate.model.nets else 1):
        began = time.process_time()
        result = physid.fit(candidate.model, scenario.records["train"], **{**candidate.settings, "seed": seed})
        seconds.append((result.seconds, time.process_time() - began))
        statuses.add(result.status)
        errors.append([record.per_unit * rmse(result.model, test) for test in scenario.records["test"]])
    median, low, high = (summary(errors, axis=0) for summary in (np.median, np.min, np.max))
    wall, cpu = np.median(seconds, axis=0)
    cells = [
        f"`{name}`",
        f"`{label}`",
        record.unit,
        " / ".join(f"{error:#.3g}" for error in median),
        " / ".join(f"{least:#.3g} to {most:#.3g}" for least, most in zip(low, high, strict=True)),
        record.published,
        f"{wall:.1f} s ({cpu:.1f} s)" + ", not converged" * (statuses != {"converged"}),
    ]
    return f"| {' | '.join(cells)} |"


def rmse(model: physid.Model, test: physid.Data) -> float:
    """Of a free run after the record's warm-up; infinite if it diverges."""
    try:
        run = model.simulate(test)
    except physid.SimulationError:
        return np.inf
    (output,) = model.outputs
    return float(np.sqrt(np.mean((run[output] - test[output])[test.warmup or 0 :] ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME[:MODEL]", help=f"of {', '.join(RECORDS)}; by default all")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="one seed, and the two smallest fits")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", physid.PhysidWarning)
    print("| scenario | model | unit | median test RMSE | range | best published | fit (CPU) |")
    print("|---" * 7 + "|")
    for chosen in arguments.names or (QUICK if arguments.quick else RECORDS):
        name, *only = chosen.split(":")
        scenario = load_scenario(SCENARIOS / f"{name}.toml", data_dir=arguments.data_dir, only=only or None)
        for label in scenario.candidates:
            print(row(name, label, scenario, 1 if arguments.quick else arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
