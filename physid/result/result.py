"""What a fit returns."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from physid.analysis.alternatives import Alternative
from physid.analysis.bands import Bands, net_limits, output_errors
from physid.analysis.estimate import Estimate, Interval
from physid.analysis.failures import Failure
from physid.analysis.linear.characteristics import Characteristics, characteristics
from physid.analysis.profile import profile_interval
from physid.analysis.residuals import Residuals
from physid.analysis.scores import Score
from physid.analysis.solution import Solution
from physid.analysis.unavailable import Unavailable, linear_algebra
from physid.arrays import Array
from physid.data.read import to_records
from physid.data.record import Data, as_records
from physid.display.tables import Block, Bullets, as_html, as_text
from physid.errors import OptionError, PhysidWarning, check_choice
from physid.fitting.monitor import Iteration
from physid.fitting.outcome import HorizonTrial
from physid.fitting.selection.decay_choice import DecayChoice
from physid.model import Model
from physid.result.cautions import (
    UNDISTURBED_SCORES,
    Caution,
    about_horizons,
    about_identifiability,
    about_parameters,
    about_scores,
    about_the_course,
    about_the_experiment,
    drift_notes,
    feedback_sentence,
    horizon_sentence,
    widening_notes,
    worse_than_the_mean,
)
from physid.result.misfit import about_misfit
from physid.result.summary import (
    horizon_table,
    net_lines,
    noise_table,
    output_table,
    parameter_table,
    strong_correlations,
)
from physid.stats.levels import EXACT, NEARLY_ALL, student_quantile


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The fields come with the fit. Each analysis of it is done when it is first read, and then kept."""

    model: Model
    status: str  # "converged", "max_iterations", "stopped_early" or "interrupted"
    reason: str  # a sentence on why it ended, and then those on what it chose
    criterion: str  # the one that was minimised
    why: str  # a sentence on how "auto" chose it; empty if it was named
    decay: DecayChoice | None  # how the nets' weight decay was chosen
    horizon: int | None  # of the predictions that were fitted: 1 for the likelihood, and None for a free run
    by_horizon: dict[int | None, HorizonTrial]  # the parameters and the held-out error at each horizon that was tried
    history: tuple[Iteration, ...]
    records: list[Data]  # the training data
    seconds: float  # without compile_seconds
    compile_seconds: float
    _solution: Solution

    @cached_property
    def scores(self) -> dict[str, Score]:
        """Of a simulation of the training records, from their fitted initial states."""
        return self._solution.scores()

    @cached_property
    def params(self) -> dict[str, Estimate]:
        """The fitted values with their standard errors. `model.params` has the values alone.

        A parameter `k` with a value for each record is "k[0]", "k[1]", and so on.
        """
        errors = self._solution.errors
        return {
            name: Estimate(
                param.value,
                errors.stderrs.get(name),
                param.unit,
                on_bound=name in errors.on_bound,
                fixed=param.fixed,
                freedom=errors.freedoms.get(name, math.inf),
                profile=partial(_profile, self._solution, name),
            )
            for name, param in self._solution.dynamics.params.items()
        }

    @property
    def noise(self) -> dict[str, Estimate]:
        """The standard deviation of each output's noise, and the size of each disturbance that was fitted."""
        return self._solution.noise

    @property
    def correlations(self) -> dict[str, dict[str, float]]:
        """Between the parameters that have a standard error."""
        return self._solution.errors.correlations

    @property
    def unidentifiable(self) -> list[list[str]]:
        """The groups of parameters that the data cannot tell apart."""
        return [group.params for group in self._solution.errors.groups]

    @property
    def residuals(self) -> dict[str, Residuals]:
        """Their tests, by output. One with very few samples, or without any error, is left out."""
        return self._solution.diagnosis.residuals

    @property
    def alternatives(self) -> list[Alternative]:
        """The holds, delays, feedthroughs and offsets that would explain much of the residuals, the best first."""
        return self._solution.explanation.alternatives if self._inexact else []

    @property
    def failures(self) -> list[Failure]:
        """The stretches of time in which an equation needs far larger corrections than elsewhere, the worst first."""
        return self._solution.failures if self._inexact else []

    @property
    def shocks(self) -> list[Data] | None:
        """For each record, the smoothed disturbance of each equation in its own standard deviations.

        They are of size 1 throughout if the model is right. None, with a warning, if they cannot be worked out.
        """
        try:
            return self._solution.shocks
        except Unavailable as reason:
            warnings.warn(f"There are no shocks, because {reason}.", PhysidWarning, stacklevel=2)
            return None

    @cached_property
    def cautions(self) -> list[Caution]:
        """The `warnings`, each with its kind."""
        solution = self._solution
        explained = len(self.by_horizon) > 1 and any(each.explains > NEARLY_ALL for each in self.alternatives)
        return [
            *about_the_course(self.status, self.reason.partition(". ")[0]),
            *([] if self._predicts_only else about_scores(self.scores, self.model.dynamics.horizon, self.criterion)),
            *about_identifiability(solution, self.decay.idle if self.decay else []),
            *([] if explained else about_horizons(self.params, self.by_horizon)),
            *about_parameters(solution),
            *about_the_experiment(solution),
            *about_misfit(solution, self._inexact),
        ]

    @property
    def warnings(self) -> list[str]:
        """What deserves a second look, in plain words."""
        return [caution.text for caution in self.cautions]

    @cached_property
    def notes(self) -> list[str]:
        """What is worth knowing, and no sign of a fault."""
        solution, horizon = self._solution, self.model.dynamics.horizon
        notes = [str(self.decay)] if self.decay and str(self.decay) else []
        if self.criterion == "prediction" and horizon:
            notes.append(horizon_sentence(horizon))
        elif self._predicts_only:
            notes.append(worse_than_the_mean(self.scores) + UNDISTURBED_SCORES)
        notes += drift_notes(solution.dynamics)
        if self._inexact:
            if solution.fed_back and all(caution.kind != "feedback" for caution in self.cautions):
                notes.append(feedback_sentence(solution.fed_back))
            notes += widening_notes(solution, [name for name, found in self._inexact.items() if not found.white])
        return notes

    @property
    def _predicts_only(self) -> bool:
        """Whether the model may well score low, since the disturbances that its criterion allowed for move the plant.
        That is no excuse for a model that has failed its own test, and is worse than the mean."""
        dynamics, solution = self.model.dynamics, self._solution
        disturbed = self.criterion == "prediction" and (
            dynamics.horizon or dynamics.system.disturbances or solution.fed_back
        )
        return bool(disturbed) and not (worse_than_the_mean(self.scores) and (solution.is_coloured or dynamics.horizon))

    @property
    def _negligible(self) -> list[str]:
        return [name for name, score in self.scores.items() if score.r2 > 1 - EXACT**2]

    @property
    def _inexact(self) -> dict[str, Residuals]:
        return {name: found for name, found in self.residuals.items() if name not in self._negligible}

    @property
    def trajectories(self) -> list[Data]:
        """The fitted outputs, states and named quantities along each record.

        Under the prediction criterion they are smoothed, and the disturbances are among them.
        """
        return self._solution.trajectories

    @property
    def simulations(self) -> list[Data]:
        """The model's own run along each record. It is the trajectory, unless the criterion is prediction."""
        return self._solution.simulations

    @property
    def states(self) -> Data | list[Data]:
        """The estimated trajectory, or a list of them if there were several records."""
        return self.trajectories[0] if len(self.trajectories) == 1 else self.trajectories

    @property
    def aic(self) -> float | None:
        """Akaike's criterion, −2 log likelihood + 2 k, with k the effective number of unknowns. Lower is better."""
        return self._information("AIC", 2)

    @property
    def bic(self) -> float | None:
        """Schwarz's criterion, −2 log likelihood + k log(samples)."""
        return self._information("BIC", math.log(self._solution.tested.samples.sum()))

    def _information(self, name: str, penalty: float) -> float | None:
        try:
            return self._solution.penalised_deviance(penalty)
        except Unavailable as reason:
            warnings.warn(f"There is no {name}, because {reason}.", PhysidWarning, stacklevel=3)
            return None

    def bands(
        self, data: Data, x0: Any = None, warmup: int | None = None, level: float = 0.95, noise: bool = False
    ) -> Bands | None:
        """`model.simulate`, with limits that hold the true output at each time with probability `level`.

        With `noise`, they hold a new measurement instead. None, with a warning, if they cannot be worked out.
        """
        simulated, outputs = self.model.simulate(data, x0, warmup=warmup), self.model.outputs
        try:
            spread = self._solution.spread
            with linear_algebra():
                errors = output_errors(self.model.dynamics, spread, as_records(data)[0], x0, warmup)
        except Unavailable as reason:
            warnings.warn(f"There are no bands, because {reason}.", PhysidWarning, stacklevel=2)
            return None
        half = student_quantile(level, spread.freedom) * (np.hypot(errors, spread.noise) if noise else errors)
        lower, upper = (
            Data({y: simulated[y] + sign * half[:, j] for j, y in enumerate(outputs)}, time=simulated.time)
            for sign in (-1, 1)
        )
        return Bands(simulated, lower, upper)

    def net_band(self, name: str, arguments: Any, level: float = 0.95) -> tuple[Array, Array] | None:
        """The lower and upper limits of `model.nets[name](arguments)`, in its shape; or None, with a warning."""
        check_choice("net", name, self.model.nets)
        count = len(self.model.nets[name].center)
        if np.shape(arguments)[-1:] != (count,):
            raise OptionError(f"The arguments of {name} must have the shape (..., {count}), not {np.shape(arguments)}.")
        try:
            return net_limits(self.model.dynamics, self._solution.spread, name, arguments, level)
        except Unavailable as reason:
            warnings.warn(f"There is no band for {name}, because {reason}.", PhysidWarning, stacklevel=2)
            return None

    @cached_property
    def linear(self) -> Characteristics | None:
        """The gains, dead times and poles with their errors. None if the model is not linear, or has over 50 states."""
        return characteristics(self._solution)

    def plot(self, data: Any = None, x0: Any = None, *, records: Any = None, figure: Any = None, **keys: Any) -> Any:
        """A matplotlib figure of the fit, with the residuals and the inputs. With `data`, it is `model.plot`."""
        from physid.plots.fit import fitted_runs, plot_runs

        if data is not None:
            return self.model.plot(data, x0, records=records, figure=figure, **keys)
        if x0 is not None or keys:
            raise OptionError(f"`{next(iter(keys), 'x0')}` is not for the training records, which are fitted already.")
        runs = fitted_runs(self.model.dynamics, self.records, self.simulations)
        return plot_runs(self.model.dynamics.system, runs, records, figure)

    def plot_residuals(self, *, figure: Any = None) -> Any:
        """A figure of the residuals' correlations with their own past and with the inputs."""
        from physid.plots.residuals import plot_residuals

        return plot_residuals(self.residuals, figure)

    def plot_step(self, *, x: Any = None, u: Any = None, duration: float | None = None, figure: Any = None) -> Any:
        """`model.plot_step`, with 95 % bands."""
        from physid.plots.responses import plot_step

        return plot_step(self._solution, x, u, duration, figure)

    def plot_bode(
        self, data: Any = None, *, x: Any = None, u: Any = None, frequencies: Any = None, figure: Any = None
    ) -> Any:
        """`model.plot_bode`, with 95 % bands. By default the spectral estimate is that of the training records."""
        from physid.plots.responses import plot_bode

        return plot_bode(self._solution, self.records if data is None else to_records(data), x, u, frequencies, figure)

    def __repr__(self) -> str:
        return as_text(*self._summary())

    def _repr_html_(self) -> str:
        return as_html(*self._summary())

    def _summary(self) -> list[list[Block]]:
        samples, records = sum(map(len, self.records)), len(self.records)
        head = (
            f"Fit to {samples} samples{f' in {records} records' * (records > 1)}, in {self.seconds:.2g} s. "
            f"{self.status.replace('_', ' ').capitalize()}: {self.reason}."
        )
        params = parameter_table(self.params, self.unidentifiable)
        tested = "prediction errors" if self._solution.tested.predicts else "residuals"
        return [
            [head],
            [params, strong_correlations(self.correlations), *net_lines(self.model.dynamics)],
            [horizon_table(self.by_horizon, self.horizon)] if len(self.by_horizon) > 1 else [],
            self.linear.blocks() if self.linear else [],
            [output_table(self.scores, self.residuals, self._negligible, tested)],
            [noise_table(self.noise, self.model.dynamics.system)] if self.criterion == "prediction" else [],
            [Bullets("Notes", self.notes)],
            [Bullets("Warnings", self.warnings)],
        ]


def _profile(solution: Solution, name: str, level: float) -> Interval | None:
    try:
        return profile_interval(solution, name, level)
    except Unavailable as reason:
        warnings.warn(f"There is no profile of {name}, because {reason}.", PhysidWarning, stacklevel=3)
        return None
