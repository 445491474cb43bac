"""physid's whole fit, with its defaults."""

import warnings

import numpy as np
import track
from jobs import JOBS, stacked

import physid


def as_data(model, u, y, dt):
    return physid.Data(dict(zip(model.inputs, u.T, strict=True)) | dict(zip(model.outputs, y.T, strict=False)), dt=dt)


def free_run(model, records, states, u, y):
    data = as_data(model, u, y, records.dt)
    if records.warmup:
        return model.simulate(data, warmup=records.warmup)
    return model.simulate(data, dict(zip(states, y[0], strict=True)))


def answer(job, path, seed):
    """The time, from the model's declaration to the result, and the test scores."""
    records = track.Records.load(path)

    def fit():
        model = JOBS[job].model()
        train = [as_data(model, u, y, records.dt) for u, y in zip(records.u, records.y, strict=True)]
        return physid.fit(model, train, seed=seed).model

    model, times = track.timed(fit)
    names = JOBS[job].states or model.outputs
    try:
        runs = [free_run(model, records, names, u, y) for u, y in zip(records.test_u, records.test_y, strict=True)]
    except physid.SimulationError:
        return times | records.scores(np.full_like(records.test_y, np.nan))
    return times | records.scores(stacked(runs, names))


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    track.serve(answer)
