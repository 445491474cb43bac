"""physid's whole fit of a PEtab problem, with its defaults but for the criterion."""

import runpy
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import track

import physid

Kinetics = runpy.run_path(str(Path(__file__).parents[1] / "robustness/public.py"))["Kinetics"]


@cache
def compiled(path):
    """The problem, after a fit from the published values has compiled its kernels."""
    problem = Kinetics(Path(path))
    physid.fit(problem.model, problem.records, weights=problem.weights, iterations=1)
    return problem


def answer(path, start, criterion):
    problem = compiled(path)
    model = problem.model.with_params(dict(zip(problem.model.params, start, strict=True)))

    def fit():
        with suppress(physid.PhysidError):
            fitted = physid.fit(model, problem.records, weights=problem.weights, criterion=criterion).model
            return [param.value for param in fitted.params.values()]

    params, times = track.timed(fit)
    return times | {"params": params}


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    track.serve(answer)
