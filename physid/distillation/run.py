"""`physid.distill`: from a net to a formula."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from physid.analysis.scores import scored_outputs
from physid.arrays import Array
from physid.data.record import Data, as_records
from physid.distillation.forms import search, substitute
from physid.distillation.library import Library, Proposal, standard_terms
from physid.distillation.outcome import Candidate, Distillation
from physid.distillation.region import Region
from physid.distillation.selection import STRONG_EVIDENCE, bic_above_best, relative_error
from physid.distillation.written import argument_names, names_in, read_forms, read_terms
from physid.engines.dynamics import Dynamics
from physid.errors import FitError, ModelError, OptionError, PhysidWarning, SimulationError, check_choice
from physid.estimation import fit
from physid.fitting.options import Options
from physid.model import Model
from physid.result import Result
from physid.symbolic.build import build_system
from physid.symbolic.formulas import replace_net

# How many sums of each size are refitted, and how often the best refit takes the net's place as the one to imitate.
_RIVALS, _ROUNDS = 3, 4
# A formula whose error exceeds the net's by this factor has missed something.
_WORSE = 1.1


def distill(
    fitted: Result | Model,
    net: str | None = None,
    *,
    data: Data | list[Data] | None = None,
    terms: Sequence[str] | None = None,
    extra_terms: Sequence[str] = (),
    form: str | Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    arguments: Sequence[str] | None = None,
    max_coefficients: int = 6,
    validation: Data | list[Data] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Distillation:
    """Put short formulas in place of a net, refit each, and recommend the simplest that the data supports.

    fitted: what `fit` returned, or a model, which is first fitted to `data` from its present values.
    net: its name, if the model has several.
    terms, extra_terms: expressions in the net's arguments that replace or extend the library. A formula is a sum of
        terms, each times a coefficient. Any other name in a term is an inner coefficient, as in "tanh(v / w)".
    form: in place of the library, an expression with unknown coefficients, or a list of rivals. For a net with
        several outputs, one expression for each.
    params: start values, bounds and units for coefficients of `form`, as in `Model`. None of them is needed.
    arguments: names for the net's arguments. By default they are those of its first call, or arg1, ... for expressions.
    max_coefficients: of a sum of terms, for each output of the net.
    validation: records on which to compare the refits, in place of the training records.
    fit_options: keywords of `fit` for every refit.
    """
    model = fitted.model if isinstance(fitted, Result) else fitted
    net = _chosen_net(model, net)
    system = model.dynamics.system
    names = argument_names(system, net, arguments)
    if form is not None and (terms is not None or extra_terms):
        raise OptionError("Give either a `form` or terms for the library, not both.")
    if form is None and params is not None:
        raise OptionError("`params` describes the coefficients of a `form`. Give one, or leave `params` out.")
    if isinstance(max_coefficients, bool) or not isinstance(max_coefficients, Integral) or max_coefficients < 1:
        raise OptionError(f"max_coefficients must be a whole number of 1 or more, not {max_coefficients!r}.")
    if not isinstance(fit_options, Mapping | None):
        raise OptionError(f"fit_options must be a mapping such as {{'loss': 'huber'}}, not {fit_options!r}.")
    forms = [] if form is None else read_forms(system, net, names, form, params)
    offered = read_terms(system, names, () if terms is None else terms, "terms")
    offered += read_terms(system, names, extra_terms, "extra_terms")
    if terms is not None and not offered:
        raise OptionError("`terms` is empty. List some, or leave it out for the standard library.")
    rng, settings = np.random.default_rng(Options(seed=seed).seed), {"seed": seed, **(fit_options or {})}
    Options.of(settings)
    held_out = [] if validation is None else as_records(validation)
    if data is not None:
        fitted = fit(model, data, **settings)
    if not isinstance(fitted, Result):
        raise OptionError("A model does not hold its records. Pass them as `data`, or pass what `fit` returned.")

    region = Region.of(fitted.model.dynamics, net, fitted.records, fitted.trajectories)
    contest = _Contest(fitted, net, region, held_out, settings)
    for own, given in forms:
        contest.enter_form(Proposal(own, given), rng)
    if not forms:
        offered = offered if terms is not None else standard_terms(region, names) + offered
        outputs = system.nets[net].outputs
        each = [term._replace(output=output) for output in range(outputs) for term in dict.fromkeys(offered)]
        contest.enter_sums(Library(net, names, outputs, each, names_in(system)), max_coefficients * outputs, rng)
    distillation = contest.outcome()
    for message in distillation.warnings:
        warnings.warn(message, PhysidWarning, stacklevel=2)
    return distillation


def _chosen_net(model: Any, net: Any) -> str:
    if not isinstance(model, Model):
        raise OptionError(f"distill takes what `fit` returned, or a Model, not {type(model).__name__}.")
    if not model.nets:
        raise ModelError("This model has no net to turn into a formula.")
    if isinstance(net, Data | list):
        raise OptionError("The second argument of distill is the name of a net. Pass records as `data=`.")
    if net is None and len(model.nets) > 1:
        raise OptionError(f"The model has the nets {', '.join(model.nets)}. Name one, and distill them in turn.")
    name = next(iter(model.nets)) if net is None else net
    check_choice("net", name, model.nets)
    return name


class _Refit(NamedTuple):
    proposal: Proposal  # with the refitted values
    result: Result
    residuals: Array  # (N, ny) on the records that judge


@dataclass(eq=False)
class _Contest:
    """Refits of one model with different formulas in place of `net`."""

    base: Result
    net: str
    region: Region
    validation: list[Data]
    settings: dict[str, Any]
    refits: dict[tuple[str, ...], _Refit] = field(default_factory=dict)
    failures: dict[tuple[str, ...], tuple[Proposal, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        system = self.base.model.dynamics.system
        judges = self.validation or self.base.records
        self.measured = np.concatenate([one.output_matrix(system.outputs, beside=system.inputs) for one in judges])
        self.net_error = relative_error(self._residuals(self.base), self.measured)

    def enter_form(self, proposal: Proposal, rng: np.random.Generator) -> None:
        values = search(proposal.form, self.region, proposal.values, rng)
        if values is None:
            self.failures[proposal.form.texts] = proposal, "It is undefined at some arguments that the data visited."
        else:
            self._enter([proposal._replace(values=values)], self.base, self.region)

    def enter_sums(self, library: Library, most: int, rng: np.random.Generator) -> None:
        """Refit ever longer sums until they stop paying. Then prune the best, and try others that resemble it.

        The net has learned some of the noise, and rounds off kinks. A good refit has neither fault, so sums that
        imitate it find the terms that the net obscured.
        """
        for size, sums in enumerate(library.best_sums(self.region, most, rng)):
            self._enter(sums[:_RIVALS], self.base, self.region)
            if self.refits and size >= len(self._best().proposal.values) + 2 and self._matches_net(self._best()):
                break
        teachers: list[_Refit] = []
        while self.refits and len(teachers) < _ROUNDS * library.outputs:
            leaders = [self._best(), list(self.refits.values())[self._bics().argmin()]]
            teacher = next((one for one in leaders if not any(one is old for old in teachers)), None)
            if teacher is None:
                break
            teachers.append(teacher)
            region = replace(self.region, values=teacher.proposal.form.values(self.region, teacher.proposal.values))
            if np.isfinite(region.values).all():
                self._enter(library.shortened(teacher.proposal, region), teacher.result, region)
                for sums in list(library.best_sums(region, len(teacher.proposal.values), rng))[-3:]:
                    self._enter(sums[:_RIVALS], teacher.result, region)

    def outcome(self) -> Distillation:
        failed = [Candidate(*_described(proposal), failure) for proposal, failure in self.failures.values()]
        if not self.refits:
            reasons = [f"{one.formula}: {one.failure}" for one in failed[-3:]]
            raise FitError("\n  ".join([f"No formula for {self.net!r} could be fitted. Offer others.", *reasons]))
        best, scored = self._best(), {}
        for (texts, refit), bic in zip(self.refits.items(), self._bics(), strict=True):
            error = relative_error(refit.residuals, self.measured)
            scored[texts] = Candidate(*_described(refit.proposal), None, refit.result, error, float(bic))
        form, notes = best.proposal.form, []
        if not self._matches_net(best):
            notes.append(
                f"The best formula leaves {(scored[form.texts].error or 0) / self.net_error:.2f} times the net's "
                "error, so it misses something. Try `extra_terms`, a higher `max_coefficients` or another `form`."
            )
        return Distillation(
            net=self.net,
            arguments=form.arguments,
            candidates=sorted([*scored.values(), *failed], key=lambda one: (one.complexity, one.error or np.inf)),
            best=scored[form.texts],
            result=best.result,
            net_error=self.net_error,
            scored_on="validation" if self.validation else "training",
            warnings=notes + best.result.warnings,
            region=self.region,
            values=form.values(self.region, best.proposal.values),
        )

    def _bics(self) -> Array:
        residuals = [refit.residuals for refit in self.refits.values()]
        return bic_above_best(residuals, [len(one.proposal.form.free) for one in self.refits.values()], self.measured)

    def _best(self) -> _Refit:
        """The simplest refit against which there is no strong evidence."""
        close = [pair for pair in zip(self.refits.values(), self._bics(), strict=True) if pair[1] < STRONG_EVIDENCE]
        return min(close, key=lambda pair: (pair[0].proposal.form.complexity, pair[1]))[0]

    def _matches_net(self, refit: _Refit) -> bool:
        return relative_error(refit.residuals, self.measured) <= _WORSE * self.net_error + 1e-5

    def _enter(self, proposals: Iterable[Proposal], teacher: Result, region: Region) -> None:
        """Refit the new ones among proposals that imitate `region.values`, from the other values of `teacher`."""
        for proposal in proposals:
            if (texts := proposal.form.texts) not in self.refits:
                try:
                    self.refits[texts] = self._refit(proposal, teacher.model.dynamics, region)
                    self.failures.pop(texts, None)
                except (FitError, ModelError, SimulationError) as error:
                    self.failures[texts] = proposal, str(error)

    def _refit(self, proposal: Proposal, teacher: Dynamics, region: Region) -> _Refit:
        base, values = self.base.model.dynamics, proposal.form.values(region, proposal.values)
        if not np.isfinite(values).all() or (base.networks[self.net].net.positive and values.min() <= 0):
            raise ModelError("It is not positive, or not defined, at some arguments that the data visited.")
        start = _with_formula(base, self.net, proposal, teacher, region.shifts(values))
        with warnings.catch_warnings():
            # Those of the recommended refit are raised at the end.
            warnings.simplefilter("ignore", PhysidWarning)
            result = fit(
                Model.of(start), self.base.records, progress=False, **{"horizon": base.horizon} | self.settings
            )
            if result.status == "interrupted":
                raise KeyboardInterrupt
            if result.model.dynamics.horizon and not base.horizon:
                raise FitError("With it, the model cannot follow a whole record.")
            refitted = np.array([result.params[name].value for name in proposal.form.coefficients])
            return _Refit(proposal._replace(values=refitted), result, self._residuals(result))

    def _residuals(self, result: Result) -> Array:
        """Of a free run, or of predictions over the net's horizon, since fits on different windows do not compare."""
        dynamics, horizon = result.model.dynamics, self.base.model.dynamics.horizon
        if self.validation or horizon:
            outputs = [scored_outputs(dynamics, one, None, None, horizon) for one in self.validation or result.records]
        else:
            outputs = [run.output_matrix(dynamics.system.outputs) for run in result.trajectories]
        return np.concatenate(outputs) - self.measured


def _with_formula(
    base: Dynamics, net: str, proposal: Proposal, teacher: Dynamics, shifts: Mapping[str, float]
) -> Dynamics:
    """`base` with a formula in place of a net. Its other parameters and nets are those of `teacher`, plus `shifts`."""
    form, old, params = proposal.form, base.system, {}
    for name, param in base.params.items():
        value = np.clip(teacher.params[name].value + shifts.get(name, 0), param.min, param.max)
        params[name] = replace(param, value=float(value))
    for (name, param), value in zip(form.coefficients.items(), proposal.values, strict=True):
        params[name] = replace(param, value=float(value))
    system = build_system(
        replace_net(old, net, form.texts, form.arguments),
        inputs=old.inputs,
        outputs=old.outputs,
        params=params,
        nets={name: network.net for name, network in base.networks.items() if name != net},
        constants=old.constants,
        initial=old.initial_text,
    )
    # Past samples that only the net read are no longer states.
    order = [old.states.index(name) for name in system.states]
    return replace(
        base,
        system=system,
        params=params,
        networks={name: teacher.networks[name] for name in system.nets},
        state_center=base.state_center[order],
        state_spread=base.state_spread[order],
    )


def _described(proposal: Proposal) -> tuple[str, dict[str, float], int]:
    """The formula with numbers, its coefficients and its complexity."""
    values = dict(zip(proposal.form.coefficients, proposal.values.tolist(), strict=True))
    numbers = {name: f"{value:.4g}" for name, value in values.items() if np.isfinite(value)}
    text = "; ".join(substitute(text, numbers) for text in proposal.form.texts)
    return text.replace("+ -", "- ").replace("- -", "+ "), values, proposal.form.complexity
