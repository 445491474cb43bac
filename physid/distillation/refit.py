"""A fitted model with a formula in place of one of its nets, fitted again."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from physid.analysis.scores import scored_outputs
from physid.analysis.visited import points_along
from physid.arrays import Array
from physid.data.record import Data
from physid.distillation.forms import Proposal
from physid.distillation.region import Region
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import evaluate
from physid.errors import FitError, ModelError, PhysidWarning
from physid.estimation import fit
from physid.model import Model
from physid.result import Result
from physid.symbolic.build import build_system
from physid.symbolic.formulas import replace_net

# A formula that makes a rate this many times faster than the net ever did has a pole among the data.
_WILD = 10
# A formula that diverges at first is seldom the right one, and gets only so many iterations.
_RESCUE_STEPS = 50
# The likelihood's maximum lies within so many steps of a formula that imitates the net.
_PREDICTION_STEPS = 25


class Refit(NamedTuple):
    proposal: Proposal  # with the refitted values
    result: Result
    residuals: Array  # (N, ny) on the records that judge


@dataclass(frozen=True, eq=False)
class Refitter:
    base: Result
    net: str
    validation: list[Data]  # the records that judge; if there are none, the training records do
    settings: dict[str, Any]

    @cached_property
    def measured(self) -> Array:
        """(N, ny) on the records that judge."""
        model, judges = self.base.model, self.validation or self.base.records
        return np.concatenate([record.output_matrix(model.outputs, beside=model.inputs) for record in judges])

    @property
    def _predicts(self) -> bool:
        """Under feedback or disturbances a free run would bias the formulas, and misjudge them too."""
        return self.settings.get("criterion", self.base.criterion) == "prediction"

    @property
    def _horizon(self) -> int:
        """Of the predictions by which the formulas are fitted and judged, as the net was."""
        return self.settings.get("horizon") or (self.base.criterion == "prediction" and self.base.horizon) or 1

    def start(self, proposal: Proposal, region: Region) -> Model:
        """The model with the formula in it. A ModelError says why it is not worth fitting."""
        values = proposal.form.values(region, proposal.values)
        if not np.isfinite(values).all():
            raise ModelError("It is undefined at some arguments that the data visited.")
        dynamics = self._with_formula(proposal, region.shifts(values))
        usual = self._fastest_rates(self.base.model.dynamics)
        for state, rate in self._fastest_rates(dynamics).items():
            if not rate <= _WILD * usual[state]:
                raise ModelError(f"With it, {state} changes over {_WILD} times as fast as it ever did with the net.")
        return Model.of(dynamics)

    def refit(self, proposal: Proposal, start: Model) -> Refit:
        result = self.fit(start, self.base.records)
        if result.model.dynamics.horizon and not self.base.model.dynamics.horizon:
            raise FitError("With it, the model cannot follow a whole record.")
        values = np.array([result.model.params[name].value for name in proposal.form.coefficients])
        with warnings.catch_warnings(action="ignore", category=PhysidWarning):
            return Refit(proposal._replace(values=values), result, self.residuals(result))

    def fit(self, start: Model, records: list[Data]) -> Result:
        # A formula starts near the net's optimum, so one descent will do. A search would take its misfit for doubt.
        settings: dict[str, Any] = {"criterion": "simulation"}
        if self._predicts:
            settings = {"criterion": "prediction", "iterations": _PREDICTION_STEPS}
            if self._horizon > 1:
                settings = {"criterion": "prediction", "horizon": self._horizon}
        elif horizon := self.base.model.dynamics.horizon:
            settings = {"horizon": horizon}
        # Only the recommended refit's `result.warnings` concern the user.
        with warnings.catch_warnings(action="ignore", category=PhysidWarning):
            try:
                result = fit(start, records, progress=False, **settings | self.settings)
            except FitError:
                if settings.get("criterion") != "simulation":
                    raise
                # Its free run diverges, and short windows may yet lead to one that does not.
                settings |= {"criterion": "shooting", "iterations": _RESCUE_STEPS}
                result = fit(start, records, progress=False, **settings | self.settings)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    def residuals(self, result: Result) -> Array:
        """Of a free run, of a filter's predictions, or of those over the net's horizon, since fits on different
        windows do not compare."""
        dynamics, horizon = result.model.dynamics, self.base.model.dynamics.horizon
        if self._predicts:
            runs = [result.model.predict(one, horizon=self._horizon).data for one in self.validation or result.records]
            outputs = [run.output_matrix(dynamics.system.outputs) for run in runs]
        elif self.validation or horizon:
            outputs = [scored_outputs(dynamics, one, None, None, horizon) for one in self.validation or result.records]
        else:
            outputs = [run.output_matrix(dynamics.system.outputs) for run in result.simulations]
        return np.concatenate(outputs) - self.measured

    def _with_formula(self, proposal: Proposal, shifts: dict[str, float]) -> Dynamics:
        """The other parameters and nets are as fitted, plus `shifts`."""
        base, form, params = self.base.model.dynamics, proposal.form, {}
        old = base.system
        for name, param in base.params.items():
            value = np.clip(param.value + shifts.get(name, 0), param.min, param.max)
            params[name] = replace(param, value=float(value))
        for (name, param), value in zip(form.coefficients.items(), proposal.values, strict=True):
            params[name] = replace(param, value=float(value))
        system = build_system(
            replace_net(old, self.net, form.texts, form.arguments),
            params=params,
            nets={name: network.net for name, network in base.networks.items() if name != self.net},
            **old.declaration,
        )
        # Past samples that only the net read are no longer states.
        order = [old.states.index(name) for name in system.states]
        return replace(
            base,
            system=system,
            params=params,
            networks={name: base.networks[name] for name in system.nets},
            state_center=base.state_center[order],
            state_spread=base.state_spread[order],
        )

    def _fastest_rates(self, dynamics: Dynamics) -> dict[str, float]:
        """By state, along the trajectories that the net fitted."""
        system = dynamics.system
        points = points_along(system, self.base.records, self.base.trajectories)
        return dict(zip(system.states, np.fmax.reduce(np.abs(evaluate(dynamics, system.rates, points))), strict=True))
