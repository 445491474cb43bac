"""Test errors on the public records, over five seeds: python benchmarks/records.py DATA_DIR."""

import sys
import warnings
from pathlib import Path

import numpy as np

import physid
from physid.scenario.file import load_scenario

SCENARIOS = Path(__file__).parents[1] / "scenarios"
UNITS = {"tanks": (1, "V"), "emps": (1e3, "mm"), "silverbox": (1e3, "mV")}


def main(folder: str) -> None:
    warnings.simplefilter("ignore", physid.PhysidWarning)
    for name, (factor, unit) in UNITS.items():
        scenario = load_scenario(SCENARIOS / f"{name}.toml", data_dir=Path(folder))
        (candidate,) = scenario.candidates.values()
        results = [physid.fit(candidate.model, scenario.records["train"], seed=seed) for seed in range(5)]
        print(f"{name}: median fit {np.median([result.seconds for result in results]):.1f} s")
        for record in scenario.records["test"]:
            errors = [factor * score.rmse for result in results for score in result.model.score(record).values()]
            print(f"  test RMSE {np.median(errors):.3f} {unit}, {min(errors):.3f} to {max(errors):.3f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
