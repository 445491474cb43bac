"""Writes each job's records for each seed, as the arrays that `track.Job` reads."""

import runpy
from pathlib import Path

import numpy as np

import physid

MODELS = Path(__file__).parents[2] / "models"


def declared(file, name):
    return runpy.run_path(str(MODELS / f"{file}.py"))[name]()


def rlc(data_dir, rng):
    """Forgione and Piga's records, with the noise of their paper."""
    keys = {"time": "time", "columns": {"u": "V_IN", "v": 1, "i": "I_L"}}
    train = physid.read(data_dir / "rlc/RLC_data_id.csv", rows=[0, 4000], **keys)
    check = physid.read(data_dir / "rlc/RLC_data_val.csv", **keys)
    y = columns(train, ["v", "i"]) + rng.normal(0, [10, 1], (4000, 2))
    return {"u": train["u"], "y": y, "dt": train.dt, "check_u": check["u"], "check_x": columns(check, ["v", "i"])}


def cartpole(data_dir, rng):
    """80 s of a hanging cart-pole, with only its positions measured, and 80 s more under another force."""
    truth, times = declared("cartpole", "truth"), np.arange(8000) * 0.01
    u, check_u = (physid.excitation("noise", times, rng, std=1.5, bandwidth=5) for _ in range(2))
    train, check = (truth.simulate(physid.Data({"F": force}, time=times)) for force in (u, check_u))
    y = columns(train, ["p", "a"]) + rng.normal(0, [0.02, 0.01], (8000, 2))
    return {"u": u, "y": y, "dt": 0.01, "check_u": check_u, "check_x": columns(check, ["p", "a", "p'", "a'"])}


def tanks(data_dir, rng):
    table = physid.read(data_dir / "tanks/dataBenchmark.csv", dt=4)
    train = {"u": table["uEst"], "y": columns(table, ["yEst"]), "dt": 4}
    return train | {"check_u": table["uVal"], "check_x": columns(table, ["yVal"])}


def columns(data, names):
    return np.column_stack([data[name] for name in names])


JOBS = {"rlc_net": rlc, "rlc_black": rlc, "cartpole_physics": cartpole, "cartpole_net": cartpole, "tanks": tanks}


def write(folder, data_dir, names, seeds):
    for name in names:
        for seed in seeds:
            np.savez(folder / f"{name}-{seed}.npz", **JOBS[name](data_dir, np.random.default_rng(seed)))
