"""The jobs against jax-sysid: records, physid's model, the test accuracy to reach, and the peer's budget."""

import runpy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from track import Accuracy, Records

import physid
from physid import structures

MODELS = Path(__file__).parents[2] / "models"


class Job(NamedTuple):
    title: str
    records: Callable[[Path, np.random.Generator], Records]
    model: Callable[[], physid.Model]
    accuracy: Accuracy
    budget: int | None  # jax-sysid's `lbfgs_epochs`, from --calibrate; None if no budget succeeds
    states: tuple[str, ...] = ()  # the signals of `test_y`, if they are not the outputs


def declared(file, name):
    return runpy.run_path(str(MODELS / f"{file}.py"))[name]()


def stacked(records, names):
    return np.array([np.column_stack([data[name] for name in names]) for data in records])


def split(train, test, inputs, outputs, **keys):
    return Records(*(stacked(part, names) for part in (train, test) for names in (inputs, outputs)), **keys)


def noisy(records, sigma, rng):
    return records._replace(y=records.y[..., : len(sigma)] + rng.normal(0, sigma, (records.y.shape[1], len(sigma))))


def rlc(data_dir, rng):
    """Forgione and Piga's records, with the noise of their paper."""
    keys = {"time": "time", "columns": {"u": "V_IN", "v": 1, "i": "I_L"}}
    train = physid.read(data_dir / "rlc/RLC_data_id.csv", rows=[0, 4000], **keys)
    test = physid.read(data_dir / "rlc/RLC_data_val.csv", **keys)
    return noisy(split([train], [test], ["u"], ["v", "i"], dt=train.dt), [10, 1], rng)


def cartpole(data_dir, rng):
    """80 s of a hanging cart-pole, with only its positions measured, and 80 s more under another force."""
    truth, times = declared("cartpole", "truth"), np.arange(8000) * 0.01
    forces = [physid.excitation("noise", times, rng, std=1.5, bandwidth=5) for _ in range(2)]
    train, test = (truth.simulate(physid.Data({"F": u}, time=times)).with_signals({"F": u}) for u in forces)
    return noisy(split([train], [test], ["F"], CARTPOLE_STATES, dt=0.01), [0.02, 0.01], rng)


def tanks(data_dir, rng):
    path = data_dir / "tanks/dataBenchmark.csv"
    train, test = (physid.read(path, dt=4, columns={"u": f"u{part}", "y": f"y{part}"}) for part in ("Est", "Val"))
    return split([train], [test], ["u"], ["y"], dt=4, warmup=50)


def drives(data_dir, rng):
    path = data_dir / "ced/DATAUNIF.MAT"
    runs = [physid.read(path, dt=0.02, columns={"u": f"u1{run}", "y": f"z1{run}"}) for run in (1, 2)]
    return split([run[:400] for run in runs], [run[400:] for run in runs], ["u"], ["y"], dt=0.02, warmup=10)


def winding(data_dir, rng):
    columns = {name: column for column, name in enumerate(WINDING_INPUTS + WINDING_OUTPUTS)}
    run = physid.read(data_dir / "daisy/winding.dat", dt=0.1, columns=columns)
    return split([run[:1250]], [run[1250:]], WINDING_INPUTS, WINDING_OUTPUTS, dt=0.1, warmup=50)


CARTPOLE_STATES = ("p", "a", "p'", "a'")
WINDING_INPUTS, WINDING_OUTPUTS = ["speed1", "speed2", "speed3", "current1", "current3"], ["tension1", "tension3"]
# The two measured black boxes are held to 1.15 times what nets reach with a decay that is chosen with hindsight.
JOBS = {
    "rlc_net": Job("RLC, net for L", rlc, partial(declared, "rlc", "saturating"), Accuracy(r2=(0.999, 0.995)), 150),
    "rlc_black": Job(
        "RLC, black box", rlc, partial(structures.fully_observed, ["u"], ["v", "i"]), Accuracy(r2=(0.99, 0.98)), 500
    ),
    "cartpole_physics": Job(
        "cart-pole, physics",
        cartpole,
        partial(declared, "cartpole", "physics"),
        Accuracy(r2=(0.999,) * 4),
        300,
        CARTPOLE_STATES,
    ),
    "cartpole_net": Job(
        "cart-pole, chains and a net",
        cartpole,
        partial(declared, "cartpole", "chains"),
        Accuracy(r2=(0.99,) * 4),
        None,
        CARTPOLE_STATES,
    ),
    "tanks": Job("tanks, physics and a net", tanks, partial(declared, "tanks", "grey"), Accuracy(rmse=0.3), 70),
    "drives": Job(
        "coupled drives, black box", drives, partial(structures.residual, ["u"], ["y"], 3), Accuracy(rmse=0.161), 500
    ),
    "winding": Job(
        "winding rig, black box",
        winding,
        partial(structures.residual, WINDING_INPUTS, WINDING_OUTPUTS, 3),
        Accuracy(rmse=0.391),
        30,
    ),
}
