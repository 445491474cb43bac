"""Test errors on the public records, over five seeds: python benchmarks/records.py DATA_DIR."""

import sys
import warnings
from pathlib import Path

import numpy as np

import physid
from physid.scenario.file import load_scenario

SCENARIOS = Path(__file__).parents[1] / "scenarios"
UNITS = {"tanks": (1, "V"), "emps": (1e3, "mm"), "silverbox": (1e3, "mV"), "pendulum": (1, "rad"), "tclab": (1, "°C")}


def main(folder: str) -> None:
    warnings.simplefilter("ignore", physid.PhysidWarning)
    for name, (factor, unit) in UNITS.items():
        scenario = load_scenario(SCENARIOS / f"{name}.toml", data_dir=Path(folder))
        for label, candidate in scenario.candidates.items():
            fits = [physid.fit(candidate.model, scenario.records["train"], seed=seed) for seed in range(5)]
            statuses = ", ".join({fit.status for fit in fits})
            print(f"{name}, {label}: median fit {np.median([fit.seconds for fit in fits]):.1f} s, {statuses}")
            for record in scenario.records["test"]:
                errors = [factor * score.rmse for fit in fits for score in fit.model.score(record).values()]
                print(f"  test RMSE {np.median(errors):.3g} {unit}, {min(errors):.3g} to {max(errors):.3g}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
