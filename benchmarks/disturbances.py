"""The prediction criterion on the measured EMPS axis, and its speed on a balanced cart-pole.

    python benchmarks/disturbances.py [--quick] [--data-dir DIR]

Prints the tables of docs/disturbances.md. The first needs emps/DATA_EMPS*.mat under --data-dir or PHYSID_DATA.
"""

import argparse
import os
import runpy
from pathlib import Path

import numpy as np

import physid
from physid.scenario.file import load_scenario

ROOT = Path(__file__).resolve().parents[1]
EMPS_REFERENCE = {"M": 95.1, "Fv": 203.5, "Fc": 20.4}


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_head(*cells):
    print_row(*cells)
    print("|---" * len(cells) + "|")


def emps(folder, quick):
    declared = runpy.run_path(str(ROOT / "models/emps.py"))
    records = load_scenario(ROOT / "scenarios/emps.toml", data_dir=folder).records
    plain = declared["physics"]()
    pushed = physid.Model(declared["EQUATION"] + " + d", **declared["SIGNALS"], params=plain.params, disturbances=["d"])
    fits = [("white `d` on the force", pushed, "auto"), ("nothing declared", plain, "auto")]
    fits.append(('`criterion="shooting"`', plain, "shooting"))
    print_head("EMPS", "M, kg", "Fv, N s/m", "Fc, N", "test RMSE of the free run, mm", "seconds")
    print_row("reference", *EMPS_REFERENCE.values(), "", "")
    for label, model, criterion in fits[:1] if quick else fits:
        result = physid.fit(model, records["train"], criterion=criterion)
        values = (f"{result.params[name].value:.1f}" for name in EMPS_REFERENCE)
        error = result.model.score(records["test"][0])["q"].rmse
        print_row(label, *values, f"{1e3 * error:.1f}", f"{result.seconds:.1f}")


def cartpole(quick):
    example = runpy.run_path(str(ROOT / "scenarios/cartpole_balanced.py"))
    print_head("samples of the balanced cart-pole", "error of l", "largest error, in standard errors", "seconds")
    for samples in (3000,) if quick else (3000, 30_000, 100_000):
        result, truth = physid.fit(example["pushed_model"](), example["balanced_record"](samples, 0)), example["TRUTH"]
        errors = np.abs([(param.value - truth[name]) / param.stderr for name, param in result.params.items()])
        length = abs(result.params["l"].value / truth["l"] - 1)
        print_row(f"{samples:,}", f"{100 * length:.2f} %", f"{errors.max():.1f}", f"{result.seconds:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="only the first row of each table")
    parser.add_argument("--data-dir", type=Path, default=os.environ.get("PHYSID_DATA"))
    arguments = parser.parse_args()
    if arguments.data_dir:
        emps(arguments.data_dir, arguments.quick)
        print()
    cartpole(arguments.quick)


if __name__ == "__main__":
    main()
