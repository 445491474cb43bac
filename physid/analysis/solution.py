"""Where a fit ended, and the analyses of it. Each is done when it is first asked for, and then kept."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from physid.analysis.alternatives import Alternative, try_alternatives
from physid.analysis.estimate import Estimate, Interval
from physid.analysis.excitation import Excitation, inputs_of_nets, poor_excitation
from physid.analysis.failures import Failure, failures, uneven
from physid.analysis.information import Information
from physid.analysis.least_squares import KeptStage, LeastSquares
from physid.analysis.new_record import for_a_new_record
from physid.analysis.problem import Linearised, Problem
from physid.analysis.profile import profile_interval
from physid.analysis.residuals import Diagnosis, Residuals, Signals, diagnose
from physid.analysis.scores import Score, fitted_scores
from physid.analysis.shocks import by_equation, smoothed_shocks
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.analysis.uncertainty import Covariances, ParameterErrors, Spread, covariance_roots, parameter_errors
from physid.arrays import Array, Indices, Mask
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.engines.records import merged
from physid.engines.simulation import as_record
from physid.solvers.measurements import Measurements
from physid.stats.feedback import Feedback, feedback, without_spikes
from physid.stats.levels import student_quantile

# The p-value under which an input may be answering to the outputs.
_HINT = 1e-3


class Explanation(NamedTuple):
    alternatives: list[Alternative]
    left: dict[str, Residuals]  # the tests of the errors that the best of them leaves, or else of the fit's own
    evens_out: bool = False  # whether no stretch stands out in what it leaves


@dataclass(frozen=True, eq=False)
class Solution(ABC):
    """What all criteria share. `information`, `spread` and `profile` raise `Unavailable` if they cannot be had."""

    # Both as `engines.records.for_records` gives them, with a parameter for each record where the model asks for it.
    dynamics: Dynamics
    records: list[Data]
    simulation: KeptStage  # windows that tile the records, at the fitted θ
    robust: bool  # whether the loss makes light of outliers

    @property
    @abstractmethod
    def noise(self) -> dict[str, Estimate]: ...

    @property
    @abstractmethod
    def samples(self) -> Indices:
        """(ny,): how many of each output count in the fit."""

    @abstractmethod
    def deviance(self) -> tuple[float, float]:
        """−2 log likelihood, and the effective number of unknowns in it."""

    @abstractmethod
    def problem(self) -> Problem: ...

    @abstractmethod
    def curvature(self) -> Information: ...

    @abstractmethod
    def covariances(self, curvature: Information, combinations: Array) -> Covariances:
        """The covariances (k, k) of `combinations` (k, rank) @ z, where θ = `curvature.root` @ z."""

    @abstractmethod
    def determined(self, curvature: Information) -> Mask:
        """(physical,): the parameters that the data determine beyond doubt."""

    @property
    @abstractmethod
    def _unknowns(self) -> float:
        """The effective number in θ, and in the starts if those were fitted."""

    @abstractmethod
    def _profile_scale(self) -> tuple[float, float]:
        """By how much a standard error raises the cost if the residuals are independent, and its degrees of freedom."""

    @property
    @abstractmethod
    def predicts(self) -> bool:
        """Whether the criterion is the error of predictions from past measurements, and not that of a simulation."""

    @property
    @abstractmethod
    def cost_name(self) -> str:
        """What the standard errors belong to."""

    @cached_property
    def declared(self) -> Dynamics:
        """The fitted model as the user wrote it."""
        return merged(self.dynamics)

    @property
    def _inputs(self) -> Sequence[str]:
        """Without the record's number."""
        return self.declared.system.inputs

    def scores(self) -> dict[str, Score]:
        starts = self.simulation.at.run.states[self._measurements().grid.records.first]
        return fitted_scores(self.dynamics, self.records, list(starts))

    @cached_property
    def simulations(self) -> list[Data]:
        return self._as_records(self.simulation.at.run.states, self.simulation.at.run.outputs)

    @property
    def trajectories(self) -> list[Data]:
        return self.simulations

    def _as_records(self, states: Array, outputs: Array) -> list[Data]:
        return [
            as_record(self.dynamics, record, states[rows], outputs[rows])
            for record, rows in zip(self.records, self._measurements().grid.samples, strict=True)
        ]

    def _measurements(self) -> Measurements:
        return Measurements.of(self.dynamics, self.records)

    def _unit(self, name: str) -> str:
        """Of an output."""
        holders = (record for record in self.records if name in self.dynamics.system.outputs and name in record)
        return next((record.units.get(record.header_of(name), "") for record in holders), "")

    @property
    def biased(self) -> bool:
        """Whether a one-step fit has errors that are not white, which its start from measured states assumes."""
        return False

    @property
    def added_drifts(self) -> list[str]:
        """The drifts that the fit needed, though the model does not declare them."""
        return []

    @property
    def sparse_outputs(self) -> list[str]:
        """Those with too few samples to measure their noise, beside another output that has enough."""
        return []

    @property
    def misstated_noise(self) -> dict[str, float]:
        """For each output whose residuals are clearly not of the size that was given, their ratio to it."""
        return {}

    @cached_property
    def excitation(self) -> Excitation:
        """Small standard errors show that the inputs were rich enough for the parameters. Nets have no such sign."""
        system, params, errors = self.dynamics.system, self.dynamics.params, self.errors
        learned = inputs_of_nets(system)
        vague = any(stderr > abs(params[name].value) for name, stderr in errors.stderrs.items())
        found = poor_excitation(system, self._inputs if errors.open_by_data or vague else learned, self.records)
        # A constant input is often a dose or a step from rest.
        return found._replace(constant=[u for u in found.constant if errors.open_by_data or u in learned])

    @cached_property
    def _feedback(self) -> dict[str, Feedback]:
        system, data = self.dynamics.system, self._measurements()
        with suppress(Unavailable), linear_algebra():
            tests = feedback(without_spikes(data) if self.robust else data, system)
            return {system.inputs[test.input]: test for test in tests}
        return {}

    @property
    def fed_back(self) -> list[str]:
        """The inputs that answer to the outputs."""
        return [name for name, test in self._feedback.items() if test.found]

    @property
    def misled_by_feedback(self) -> bool:
        """Whether the simulation error was fitted to a closed loop with more than white noise on its sensors."""
        coloured = not all(found.white for found in self.diagnosis.residuals.values())
        return coloured and not self.predicts and bool(self.fed_back)

    @cached_property
    def diagnosis(self) -> Diagnosis:
        return self._diagnose(self.problem())

    def _diagnose(self, problem: Problem) -> Diagnosis:
        try:
            with linear_algebra():
                return self._tested(problem.linearised())
        except Unavailable as reason:
            return Diagnosis.failed(len(self.dynamics.system.outputs), str(reason))

    def _tested(self, linearised: Linearised) -> Diagnosis:
        system, grid = self.dynamics.system, self._measurements().grid
        inputs = {name: u for name, u in zip(system.inputs, grid.u.T, strict=True) if name in self._inputs}
        record = np.repeat(np.arange(len(self.records)), grid.records.count)
        # A controller that is too weak to be reported still shows in the prediction error of its own row.
        answering = [u for u, test in self._feedback.items() if test.found or (self.predicts and test.p_value < _HINT)]
        return diagnose(linearised, Signals(system.outputs, system.states, inputs, record, answering))

    @cached_property
    def explanation(self) -> Explanation:
        """The alternatives are tried only if the errors have a pattern. Where they fail, the pattern stands."""
        if self.diagnosis.patterned:
            with suppress(Unavailable), linear_algebra():
                problem, diagnosis = self._tried_on()
                found, left = try_alternatives(problem, self.dynamics, self.records, diagnosis, self.fed_back)
                if found:
                    tests, colours = self._tested(left)[:2]
                    rough = (uneven(e, left.run, colour) for e, colour in zip(left.errors.T, colours, strict=True))
                    return Explanation(found, tests, not any(rough))
        return Explanation([], self.diagnosis.residuals)

    def _tried_on(self) -> tuple[Problem, Diagnosis]:
        """What the alternatives are tried on. It is not one step, whose measured starts would have to change too."""
        return self._simulation_problem(), self._simulation_diagnosis

    def _simulation_problem(self) -> LeastSquares:
        return LeastSquares(self.simulation.restore(self.dynamics, self.records))

    @cached_property
    def _simulation_diagnosis(self) -> Diagnosis:
        return self._diagnose(self._simulation_problem())

    @cached_property
    def shocks(self) -> list[Data]:
        """For each record, by equation. Raises `Unavailable`."""
        with linear_algebra():
            return by_equation(self.dynamics, self.records, self._shocks())

    def _shocks(self) -> Array:
        at = self.simulation.at
        return smoothed_shocks(
            self.dynamics, self.records, at.run.states, self.simulation.terms["weights"] * at.residuals
        )

    @cached_property
    def failures(self) -> list[Failure]:
        """The smoother of a fit that had none runs only if the residuals give a reason."""
        with suppress(Unavailable):
            if self._may_fail_locally():
                return failures(self.shocks)
        return []

    def _may_fail_locally(self) -> bool:
        counts, weights = self._measurements().grid.records.count, self.simulation.terms["weights"]
        record, colours = np.repeat(np.arange(len(counts)), counts), self._simulation_diagnosis.colours
        errors = np.where(weights > 0, weights * self.simulation.at.residuals, np.nan)
        return any(colour.order and uneven(e, record, colour) for e, colour in zip(errors.T, colours, strict=True))

    @cached_property
    def errors(self) -> ParameterErrors:
        if all(param.fixed for param in self.dynamics.params.values()):
            return ParameterErrors()
        return parameter_errors(self.dynamics, self)

    def information(self, penalty: float) -> float:
        """−2 log likelihood, plus `penalty` for each unknown."""
        deviance, unknowns = self.deviance()
        return deviance + penalty * unknowns

    @cached_property
    def spread(self) -> Spread:
        """Of the θ of `declared`."""
        if not self.dynamics.trainable.any():
            return Spread([np.zeros((len(self.declared.theta), 1))], math.inf, self._noise_sizes(self._unknowns))
        with linear_algebra():
            curvature = self.curvature()
            roots, freedom = covariance_roots(curvature, self)
        placed = np.eye(len(self.dynamics.theta))[:, curvature.free_theta]
        roots = [for_a_new_record(self.dynamics, placed @ root) for root in roots]
        return Spread(roots, freedom, self._noise_sizes(curvature.unknowns))

    def _noise_sizes(self, unknowns: float) -> Array:
        """(ny,): how far a measurement lies from the true model's simulation."""
        assert self.dynamics.noise is not None
        samples = self.simulation.samples.sum()
        return self.dynamics.noise * math.sqrt(samples / max(samples - unknowns, 1))

    def _curvature_unknowns(self) -> float:
        if self.errors.unknowns is not None:
            return self.errors.unknowns
        with linear_algebra():
            return self.curvature().unknowns

    def profile(self, name: str, level: float) -> Interval:
        """The rise of the cost is scaled so that, in a linear model, this is the interval of the standard error."""
        errors, param = self.errors, self.dynamics.params[name]
        scale, freedom = self._profile_scale()
        if errors.cost_scales:
            scale = errors.cost_scales.get(name, float(np.median(list(errors.cost_scales.values()))))
        multiple = student_quantile(level, errors.freedoms.get(name, freedom))
        reach = multiple * errors.stderrs.get(name, 0) or 0.1 * abs(param.value) or 1e-3
        if not scale > 0:
            return param.value, param.value
        with linear_algebra():
            return profile_interval(self.problem().profile(name), param, scale * multiple**2, reach)
