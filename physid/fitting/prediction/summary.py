"""What a maximised likelihood says about the model, the noises and the states."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.errors import FitError
from physid.fitting.prediction.noises import NoiseSize
from physid.fitting.prediction.rounds import Solution
from physid.fitting.prediction.scoring import Scoring
from physid.observers.smoother import disturbances
from physid.solvers.measurements import spread_of
from physid.stats.losses import Loss


@dataclass(frozen=True, eq=False)
class PredictionFit:
    dynamics: Dynamics  # with θ, the `noise_model`, and the states' centre and spread
    cost: float  # −2 log L, given each record's first samples
    penalty: float  # what the prior adds to it
    precision: Array  # (θ,) of the prior, as the evidence left it
    count: int  # the samples in the cost
    unknowns: int  # in θ and the noises
    converged: bool
    iterations: int
    # Over the free θ, from the data alone and with the starts and the noises marginalised.
    information: Array
    gradient: Array  # of half the cost
    noise: dict[str, NoiseSize]  # of each output and each disturbance
    # (N, ny), each given the outputs before it in its row. NaN where a sample is missing, or not in the cost.
    innovations: Array
    variances: Array
    predicted: Array  # (N, nx), from the rows before
    filtered: Array  # (N, nx)
    states: Array  # (N, nx), smoothed
    outputs: Array  # (N, ny), smoothed
    disturbances: dict[str, Array]  # (N,), smoothed
    shocks: Array  # (N, nx): the smoothed push on each state after each row, in its own standard deviations
    # The arguments of `maximise_likelihood` that define this cost, for a refit.
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def theta(self) -> Array:
        return self.dynamics.theta

    @property
    def standardised(self) -> Array:
        """(N, ny): the innovations in their standard deviations. Under a robust loss an outlier counts for little."""
        innovations = self.innovations / np.sqrt(self.variances)
        return innovations * Loss(self.settings["loss"]).weight(innovations)


def summarise(dynamics: Dynamics, solution: Solution, scoring: Scoring) -> PredictionFit:
    likelihood, (at, slopes, converged), smoothed = solution
    kalman, layout, p = likelihood.kalman, likelihood.layout, len(likelihood.entries)
    model, nx = kalman.model, kalman.model.nx
    if not (np.isfinite(slopes.information).all() and np.isfinite(smoothed.means).all()):
        raise FitError(
            "The likelihood has no finite derivatives at these values. Start from other ones, or bound them."
        )
    information = slopes.information * likelihood.efficiency(at)
    with_prior = information + np.diag(np.pad(scoring.prior.precision[likelihood.entries], (0, len(at.phi))))
    sizes = layout.sizes(at.phi, _marginal(with_prior, slice(p, None), slice(p)))
    states = smoothed.means[:, :nx]
    innovations, variances = (np.where(likelihood.counted, part[:, :, 0], np.nan) for part in at.track.trace[:2])
    return PredictionFit(
        replace(
            dynamics.with_theta(at.theta),
            noise_model=solution.layout.model(at.phi),
            state_center=states.mean(axis=0),
            state_spread=spread_of(states),
            solver="implicit" if kalman.stepper.scheme.implicit else dynamics.solver,
        ),
        at.cost,
        scoring.prior.cost(at.theta),
        scoring.prior.precision,
        int(likelihood.counted.sum()),
        p + len(at.phi),
        converged,
        scoring.steps,
        _marginal(information, slice(p), slice(p, None)),
        slopes.gradient[:p],
        dict(zip((*dynamics.system.outputs, *model.names), sizes, strict=True)),
        innovations,
        variances,
        at.track.points[:, 0, :nx].copy(),
        at.track.points[:, 1, :nx].copy(),
        states,
        kalman.observe(at.theta, smoothed.means)[0],
        disturbances(kalman, at.track, smoothed, model.loading(layout.root(at.phi)[:, :, 0])),
        smoothed.shocks[:, :nx],
    )


def _marginal(information: Array, kept: slice, others: slice) -> Array:
    """The information about some unknowns while the others are unknown too: a Schur complement."""
    block = information[others, others]
    unit = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), 1))
    values, axes = np.linalg.eigh(block / unit / unit[:, None])
    told = values > 1e-11
    shared = information[kept, others] / unit @ axes[:, told] / np.sqrt(values[told])
    return information[kept, kept] - shared @ shared.T
