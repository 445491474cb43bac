"""Section 5 of Forgione and Piga (2020): the RLC circuit under each criterion, beside the paper's figures.

python scenarios/paper.py [FOLDER]. FOLDER holds the authors' RLC_data_id.csv and RLC_data_val.csv; without it the
data are simulated.
"""

import runpy
import sys
from pathlib import Path

import numpy as np

import physid
from physid import structures

RLC = runpy.run_path(str(Path(__file__).parent / "../models/rlc.py"))
BOTH, VOLTAGE = RLC["SIGNALS"], {"inputs": ["u"], "outputs": ["v"]}
RELU = {"hidden": [64], "activation": "relu"}
ALGORITHM_1 = {"criterion": "multistep", "iterations": 15000}


def records(folder, rng):
    """The noise-free records for identification and validation."""
    if folder:
        keys = {"time": "time", "columns": {"u": "V_IN", "v": 1, "i": "I_L"}}
        train, validation = (physid.read(Path(folder) / f"RLC_data_{part}.csv", **keys) for part in ("id", "val"))
        return train[:4000], validation
    time, made = np.arange(4000) * 5e-7, []
    for std, bandwidth in ((80, 150e3), (60, 200e3)):
        data = physid.Data({"u": physid.excitation("noise", time, rng, std=std, bandwidth=bandwidth)}, time=time)
        run = RLC["truth"]().simulate(data)
        made.append(data.with_signals({name: run[name] for name in "vi"}))
    return made


def main(folder=None):
    rng = np.random.default_rng(0)
    clean, validation = records(folder, rng)
    noisy = clean.with_signals({"v": clean["v"] + rng.normal(0, 10, 4000), "i": clean["i"] + rng.normal(0, 1, 4000)})
    observed = structures.fully_observed(**BOTH, **RELU)
    from_voltage = structures.input_output(**VOLTAGE, **RELU, na=2, nb=2)
    cases = [
        ("linear baseline", "0.94 / 0.76", structures.linear(**BOTH), clean, {}),
        ("(i) noise-free, one-step", "0.99 / 0.98", observed, clean, {"criterion": "one_step"}),
        ("(ii) noisy, one-step", "0.73 / 0.03", observed, noisy, {"criterion": "one_step"}),
        ("(ii) noisy, Algorithm 1", "0.99 / 0.98", observed, noisy, ALGORITHM_1 | {"horizon": 64, "batch": 62}),
        ("(ii) noisy, full simulation", "0.99 / 0.98", observed, noisy, {"criterion": "simulation"}),
        ("(iii) v only, Algorithm 1", "0.99", from_voltage, noisy, ALGORITHM_1 | {"horizon": 32, "batch": 124}),
    ]
    print("| case | R² in the paper | R² of physid |\n|---|---|---|")
    for name, published, model, train, settings in cases:
        result = physid.fit(model, train, **settings)
        ours = " / ".join(f"{score.r2:.3f}" for score in result.model.score(validation).values())
        print(f"| {name} | {published} | {ours} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
