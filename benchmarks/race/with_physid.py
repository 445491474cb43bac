"""physid with its defaults. With WHOLE_FIT=1 in the environment, it is not stopped at the accuracy."""

import os
import warnings
from unittest import mock

import track
from jobs import columns, declared

import physid
from physid.fitting.monitor import Monitor

MODELS = {
    "rlc_net": lambda: declared("rlc", "saturating"),
    "rlc_black": lambda: physid.structures.fully_observed(["u"], ["v", "i"]),
    "cartpole_physics": lambda: declared("cartpole", "physics"),
    "cartpole_net": lambda: declared("cartpole", "chains"),
    "tanks": lambda: declared("tanks", "grey"),
}


def fit(job, clock):
    model = MODELS[job.name]()
    train = physid.Data({model.inputs[0]: job.u, **dict(zip(model.outputs, job.y.T, strict=True))}, dt=job.dt)
    record = Monitor.record

    def record_and_check(monitor, dynamics, theta, *arguments):
        record(monitor, dynamics, theta, *arguments)
        clock.check(lambda: validate(job, physid.Model.of(dynamics.with_theta(theta))))

    with mock.patch.object(Monitor, "record", record if os.environ.get("WHOLE_FIT") else record_and_check):
        fitted = physid.fit(model, train, seed=job.seed).model
    clock.check(lambda: validate(job, fitted))


def validate(job, model):
    signals = {model.inputs[0]: job.check_u}
    if job.name == "tanks":
        record = physid.Data(signals | {"y": job.check_x[:, 0]}, dt=job.dt)
        return columns(model.simulate(record, warmup=track.TANKS_WARMUP), ["y"])
    states = ["v", "i"] if job.name.startswith("rlc") else ["p", "a", "p'", "a'"]
    x0 = dict(zip(states, job.check_x[0], strict=True))
    return columns(model.simulate(physid.Data(signals, dt=job.dt), x0), states)


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    track.run(fit, patience=30)
