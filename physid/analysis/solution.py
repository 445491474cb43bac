"""Where a fit ended, and the analyses of it. Each is done when it is first asked for, and then kept."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from physid.analysis.alternatives import Alternative, try_alternatives
from physid.analysis.criterion import Criterion, Linearised
from physid.analysis.estimate import Estimate
from physid.analysis.excitation import Excitation, inputs_of_nets, poor_excitation
from physid.analysis.failures import Failure, failures, uneven
from physid.analysis.least_squares import LeastSquares
from physid.analysis.likelihood import KalmanLikelihood
from physid.analysis.new_record import for_a_new_record
from physid.analysis.residual_noise import FEW_FREEDOMS
from physid.analysis.residuals import Diagnosis, Residuals, Signals, diagnose
from physid.analysis.scores import Score, fitted_scores
from physid.analysis.shocks import by_equation, with_fitted_noises
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.analysis.uncertainty import ParameterErrors, Spread, covariance_roots, parameter_errors
from physid.arrays import Array
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.records import merged
from physid.engines.simulation import as_record
from physid.observers.smoother import disturbances
from physid.solvers.measurements import Measurements
from physid.stats.feedback import Feedback, feedback
from physid.stats.levels import FALSE_ALARM, chi_square_limit
from physid.stats.whiteness import Whiteness, whiteness

# A given noise is misstated if the residuals differ from it by this factor, and by more than chance.
_MISSTATED = 1.25
# With more states than this, the many refits of a filter that the alternatives need would take minutes.
_MOST_FILTERED = 6


class Explanation(NamedTuple):
    alternatives: list[Alternative]
    left: dict[str, Residuals]  # the tests of the errors that the best of them leaves, or else of the fit's own
    evens_out: bool = False  # whether no stretch stands out in what it leaves


@dataclass(frozen=True, eq=False)
class Solution:
    """`penalised_deviance`, `spread` and `shocks` raise `Unavailable` if they cannot be had."""

    # Both as `engines.records.for_records` gives them, with a parameter for each record where the model asks for it.
    dynamics: Dynamics
    records: list[Data]
    simulation: LeastSquares  # windows that tile the records, at the fitted θ
    predictions: LeastSquares | None  # if their squares were minimised
    kalman: KalmanLikelihood | None  # under the prediction criterion
    rivals: tuple[Array, ...] = ()  # other θ at which the search ended about as well
    _diagnoses: dict[Criterion, Diagnosis] = field(default_factory=dict)

    @property
    def tested(self) -> Criterion:
        """The criterion whose errors are white if the model is right."""
        return self.kalman or self.predictions or self.simulation

    @property
    def estimator(self) -> Criterion:
        """The one that the standard errors come from. Only a simulation can tell how far off a biased fit is."""
        return self.simulation if self.biased else self.predictions or self.tested

    @property
    def biased(self) -> bool:
        """Whether a one-step fit has errors that are not white, which its start from measured states assumes."""
        return self.tested is self.predictions and self.is_coloured

    @property
    def is_coloured(self) -> bool:
        return not all(found.white for found in self.diagnosis.residuals.values())

    @cached_property
    def declared(self) -> Dynamics:
        """The fitted model as the user wrote it."""
        return merged(self.dynamics)

    @property
    def measurements(self) -> Measurements:
        return Measurements.of(self.dynamics, self.records)

    def scores(self) -> dict[str, Score]:
        return fitted_scores(self.dynamics, self.records, list(self._states[self.measurements.grid.records.first]))

    @property
    def _states(self) -> Array:
        return self.simulation.at.run.states[:, : len(self.dynamics.system.states)]

    @cached_property
    def simulations(self) -> list[Data]:
        return self._as_records(self._states, self.simulation.at.run.outputs, {})

    @cached_property
    def trajectories(self) -> list[Data]:
        """Smoothed and with the disturbances, if there is a filter."""
        if not self.kalman:
            return self.simulations
        with np.errstate(all="ignore"):
            (likelihood, at), (states, outputs) = self.kalman.filtered, self.kalman.smoothed()
            pushes = disturbances(likelihood.kalman, at.track, states, self.kalman.pulls, likelihood.noises(at.phi))
        return self._as_records(states[:, : likelihood.kalman.model.nx], outputs, pushes)

    def _as_records(self, states: Array, outputs: Array, more: dict[str, Array]) -> list[Data]:
        return [
            as_record(self.dynamics, record, states[rows], outputs[rows]).with_signals(
                {name: values[rows] for name, values in more.items()}
            )
            for record, rows in zip(self.records, self.measurements.grid.samples, strict=True)
        ]

    @cached_property
    def noise(self) -> dict[str, Estimate]:
        """A filter's noises, or the size of each output's errors, corrected for the unknowns that it determines."""
        units, found = self.dynamics.units, {}
        if self.kalman:
            sizes = self.kalman.noise_sizes(with_errors=False)
            with suppress(Unavailable), linear_algebra():
                sizes = self.kalman.noise_sizes(with_errors=self.estimator is self.kalman)
            return {
                name: Estimate(size, error if error < math.inf else None, units.get(name, ""))
                for name, (size, error) in sizes.items()
            }
        squares = self.predictions if self.predictions and not self.biased else self.simulation
        diagnosis = self.diagnosis_of(squares)
        for j, name in enumerate(self.dynamics.system.outputs):
            freedom = max(squares.objective.count[j] - diagnosis.absorbed[j], 1)
            size = math.sqrt(np.sum(squares.at.residuals[:, j] ** 2) / freedom)
            freedom = max(freedom / diagnosis.colours[j].autocorrelation_time, 1)
            found[name] = Estimate(size, size / math.sqrt(2 * freedom), units.get(name, ""), freedom=freedom)
        return found

    @property
    def sparse_outputs(self) -> list[str]:
        """Those with too few samples to measure their noise, beside another output that has enough."""
        samples, noise = self.tested.samples, self.tested.noise
        few = samples - self.diagnosis.absorbed < FEW_FREEDOMS
        if few.all() or noise.ratios is not None:
            return []
        return [*compress(self.dynamics.system.outputs, few & (samples > 0) & ~noise.known)]

    @property
    def misstated_noise(self) -> dict[str, float]:
        """For each output whose residuals are clearly not of the size that was given, their ratio to it."""
        fitted, found = self.predictions or self.simulation, {}
        squares = np.sum((fitted.objective.weights * fitted.at.residuals) ** 2, axis=0)
        for j in np.flatnonzero(fitted.noise.known & (self.kalman is None)):
            if (freedom := fitted.samples[j] - self.diagnosis.absorbed[j]) >= 1:
                low, high = (chi_square_limit(freedom, chance) for chance in (1 - FALSE_ALARM / 2, FALSE_ALARM / 2))
                ratio = math.sqrt(squares[j] / freedom)
                if not low < squares[j] < high and not 1 / _MISSTATED < ratio < _MISSTATED:
                    found[self.dynamics.system.outputs[j]] = ratio
        return found

    @cached_property
    def excitation(self) -> Excitation:
        """Small standard errors show that the inputs were rich enough for the parameters. Nets have no such sign."""
        errors, learned = self.errors, inputs_of_nets(self.dynamics)
        inputs = self.declared.system.inputs if errors.open_by_data or errors.vague else learned
        found = poor_excitation(self.dynamics.system, inputs, self.records)
        # A constant input is often a dose or a step from rest.
        return found._replace(constant=[u for u in found.constant if errors.open_by_data or u in learned])

    @cached_property
    def _feedback(self) -> dict[str, Feedback]:
        with suppress(Unavailable), linear_algebra():
            return feedback(self.measurements, self.dynamics.system, self.tested.noise.loss.name != "squared")
        return {}

    @property
    def fed_back(self) -> list[str]:
        """The inputs that depend on past outputs."""
        return [name for name, test in self._feedback.items() if test.found]

    @property
    def diagnosis(self) -> Diagnosis:
        return self.diagnosis_of(self.tested)

    def diagnosis_of(self, criterion: Criterion) -> Diagnosis:
        """Errors over a horizon are not tested, since they are correlated in any model."""
        if criterion not in self._diagnoses:
            found = Diagnosis.failed(len(self.dynamics.system.outputs), "")
            try:
                with linear_algebra():
                    if not (isinstance(criterion, LeastSquares) and criterion.objective.observer):
                        found = self._diagnose(criterion.linearised(), criterion.whiteness())
            except Unavailable as reason:
                found = found._replace(failure=str(reason))
            self._diagnoses[criterion] = found
        return self._diagnoses[criterion]

    def _diagnose(self, linearised: Linearised, tests: list[Whiteness]) -> Diagnosis:
        system, grid = self.dynamics.system, self.measurements.grid
        inputs = {
            name: u for name, u in zip(system.inputs, grid.u.T, strict=True) if name in self.declared.system.inputs
        }
        # A controller that is too weak to be reported still shows in the prediction error of its own row.
        answering = [
            u for u, test in self._feedback.items() if test.found or (self.tested.predicts and test.significant)
        ]
        return diagnose(linearised, Signals(system.outputs, system.states, inputs, grid, answering), tests)

    @cached_property
    def explanation(self) -> Explanation:
        """The alternatives are tried only if the errors have a pattern, and on a simulation where one can tell, since
        that costs far less. Where they fail, the pattern stands."""
        kalman = self.kalman if self.fed_back or self.dynamics.horizon else None
        if self.diagnosis.patterned and not (kalman and len(self.dynamics.system.states) > _MOST_FILTERED):
            with suppress(Unavailable), linear_algebra():
                criterion = kalman or self.simulation
                found, left = try_alternatives(
                    criterion, self.dynamics, self.records, self.diagnosis_of(criterion), self.fed_back
                )
                if found:
                    tests = self._diagnose(left, whiteness(left.errors, left.run, criterion.information.unknowns))
                    return Explanation(found, tests.residuals, not uneven(left.errors, left.run, tests.colours))
        return Explanation([], self.diagnosis.residuals)

    @cached_property
    def shocks(self) -> list[Data]:
        """For each record, by equation."""
        with linear_algebra():
            return by_equation(
                self.dynamics, self.records, (self.kalman or with_fitted_noises(self.simulation)).pulls.shocks
            )

    @cached_property
    def failures(self) -> list[Failure]:
        """The smoother of a fit that had none runs only if the residuals give a reason."""
        with suppress(Unavailable):
            if self.kalman or self._is_uneven:
                return failures(self.shocks)
        return []

    @property
    def _is_uneven(self) -> bool:
        simulation, colours = self.simulation, self.diagnosis_of(self.simulation).colours
        errors = np.where([colour.order for colour in colours], simulation.noise.influences(simulation.stage), np.nan)
        return uneven(errors, self.measurements.grid.records.owner, colours)

    @cached_property
    def errors(self) -> ParameterErrors:
        if all(param.fixed for param in self.dynamics.params.values()):
            return ParameterErrors()
        return parameter_errors(self.dynamics, self.estimator, self.diagnosis_of(self.estimator))

    def penalised_deviance(self, penalty: float) -> float:
        """−2 log likelihood, plus `penalty` for each unknown as far as the data determine it."""
        with linear_algebra():
            deviance, noises = self.tested.deviance()
            return deviance + penalty * (self.estimator.information.unknowns + noises)

    @cached_property
    def spread(self) -> Spread:
        """Of the θ of `declared`."""
        assert self.dynamics.noise is not None
        with linear_algebra():
            information = self.estimator.information
            roots, freedom = covariance_roots(self.estimator, self.diagnosis_of(self.estimator))
        placed, samples = np.eye(len(self.dynamics.theta))[:, information.free_theta], self.simulation.samples.sum()
        noise = self.dynamics.noise * math.sqrt(samples / max(samples - information.unknowns, 1))
        return Spread([for_a_new_record(self.dynamics, placed @ root) for root in roots], freedom, noise)
