"""What a user should know before trusting a fit, in plain sentences.

A caution is rare when the model is right, and names a cause and a next step. What is worth knowing about a right model
too, such as that its noise is coloured, is a note.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from physid.analysis.estimate import Estimate
from physid.analysis.identifiability import Group
from physid.analysis.profile import excludes_zero
from physid.analysis.scores import Score
from physid.analysis.solution import Solution
from physid.analysis.twins import twin_optimum
from physid.engines.dynamics import Dynamics
from physid.fitting.outcome import HorizonTrial
from physid.observers.augmented import source_name
from physid.result.wording import counted, listed
from physid.stats.levels import FALSE_ALARM
from physid.symbolic.system import System
from physid.symbolic.timing import timers

_POOR_R2 = 0.5
UNDISTURBED_SCORES = (
    "The scores are those of a simulation without the disturbances, so even a right model may score low. "
    "`model.predict` follows the measurements."
)


class Caution(NamedTuple):
    kind: str  # docs/trust.md lists them
    text: str


def about_the_course(status: str, reason: str) -> Iterator[Caution]:
    if status == "max_iterations":
        text = f"The fit did not converge: {reason}. Raise `iterations`, or start from better values."
        yield Caution("unfinished", text)
    if status == "interrupted":
        yield Caution("unfinished", "The fit was interrupted before it converged. This is the best model so far.")


def about_scores(scores: Mapping[str, Score], horizon: int | None, criterion: str) -> Iterator[Caution]:
    if any(math.isinf(score.rmse) for score in scores.values()):
        yield Caution(
            "poor",
            "The model diverges in a simulation of its own training data. Try other start values, several `starts`, "
            "or bounds that keep it stable.",
        )
    elif poor := [f"{name} (R² = {score.r2:.2f})" for name, score in scores.items() if score.r2 < _POOR_R2]:
        other = "shooting" if criterion == "prediction" else "prediction"
        yield Caution(
            "poor",
            f"The fit is poor for {listed(poor)}. {worse_than_the_mean(scores)}Unless the data are mostly noise, try "
            f'other start values, several `starts`, criterion="{other}", or another structure.',
        )
    if horizon and criterion != "prediction":
        yield Caution("horizon", f'{horizon_sentence(horizon)} If the plant is unstable, use criterion="prediction".')


def worse_than_the_mean(scores: Mapping[str, Score]) -> str:
    """A sentence and a space, or nothing."""
    worse = [name for name, score in scores.items() if score.r2 < 0]
    return f"On its own training data the model is worse than the mean of {listed(worse)}. " * bool(worse)


def about_horizons(params: Mapping[str, Estimate], trials: Mapping[int | None, HorizonTrial]) -> Iterator[Caution]:
    """A right model has the same parameters at every horizon, but for chance."""
    ranges = []
    for name, estimate in params.items():
        values, limits = [trial.params[name] for trial in trials.values()], estimate.interval(1 - FALSE_ALARM)
        if limits and not limits[0] <= min(values) <= max(values) <= limits[1]:
            ranges.append(f"{name} from {min(values):.4g} to {max(values):.4g}")
    if ranges:
        yield Caution(
            "approximation",
            f"The parameters move with the horizon by more than their errors: {listed(ranges)}. The model's faults "
            "outweigh the noise, so these ranges say more than the standard errors do. Fit at the horizon that you "
            "will use.",
        )


def horizon_sentence(horizon: int) -> str:
    return (
        f"The scores hold only for predictions up to {horizon} samples ahead, which is the horizon of the fit. A "
        "longer simulation may drift away from the data."
    )


def about_identifiability(solution: Solution, idle_nets: Sequence[str]) -> Iterator[Caution]:
    """All that nets can absorb is one caution, which is about those nets if they are idle."""
    absorbed = [group for group in solution.errors.groups if group.nets and len(group.params) == 1]
    for group in (group for group in solution.errors.groups if group not in absorbed):
        yield Caution("unidentifiable", _explain(group, solution.dynamics.system))
    names, nets = [group.params[0] for group in absorbed], [*dict.fromkeys(n for each in absorbed for n in each.nets)]
    is_are, its, it = ("are", "their", "them") if len(names) > 1 else ("is", "its", "it")
    fault = (
        f"{listed(names)} {is_are} unidentifiable: {counted('the net', nets)} can absorb {its} effect." if names else ""
    )
    if set(nets) - set(idle_nets):
        yield Caution("unidentifiable", f"{fault} Fix {it} at a known value, or give the net fewer arguments.")
        fault = ""
    if idle_nets:
        remedy = "Drop what is idle from the equations, or give it other arguments."
        yield Caution("idle net", f"The data show no use for {counted('the net', idle_nets)}. {remedy} {fault}".strip())


def about_parameters(solution: Solution) -> Iterator[Caution]:
    errors, params = solution.errors, solution.dynamics.params
    for name in errors.on_bound:
        param = params[name]
        side, bound = (
            ("lower", param.min) if param.value - param.min < param.max - param.value else ("upper", param.max)
        )
        yield Caution(
            "bound",
            f"{name} is on its {side} bound of {bound:g}, and so has no standard error. Widen the bound, or fix {name} "
            'there if that is its value. `interval(method="profile")` says how far from it the data allow.',
        )
    if errors.failure:
        yield Caution("unavailable", f"There are no standard errors, because {errors.failure}.")
    if errors.optimum:
        values = listed(f"{name} = {value:.4g}" for name, value in errors.optimum.items())
        yield Caution(
            "off optimum",
            f"These parameters do not minimise the {solution.estimator.name}, which falls towards {values}. The "
            "standard errors include that distance, and are only a rough guide. Fit again from here with the default "
            "settings.",
        )
    if twin := twin_optimum(solution):
        yield Caution(
            "twin",
            f"A second optimum fits as well, with {listed(f'{name} = {value:.4g}' for name, value in twin.items())}. "
            "The standard errors hold only near one of the two. Bound the parameters by what you know, or measure "
            "another signal.",
        )
    if large := [name for name in errors.vague if excludes_zero(solution, name)]:
        yield Caution(
            "vague",
            f"The data set a limit on only one side of {listed(large)}: zero is ruled out, but the standard error is "
            'larger than the value. Read `interval(method="profile")`. A rate that is too fast for the samples can be '
            "fixed at any large value.",
        )
    if vague := [name for name in errors.vague if name not in large]:
        yield Caution(
            "vague",
            f"The data cannot tell {listed(vague)} from zero: the standard error is larger than the value. Drop a term "
            'that is not needed. For one that is, read `interval(method="profile")`, or add data in which it matters.',
        )


def _explain(group: Group, system: System) -> str:
    """Why a group of parameters is unidentifiable, and what to do about it."""
    params, nets, count = listed(group.params), counted("the net", group.nets), len(group.to_fix)
    if len(group.params) > 1:
        fix = f"Fix {count} of them at known values" if count > 1 else "Fix one of them at a known value"
        fix = "Fix all of them" if count == len(group.params) else f"{fix}, such as {listed(group.to_fix)}"
        return (
            f"{params} are unidentifiable: they can change together{f', with {nets},' * bool(group.nets)} and leave "
            f"the outputs as they are. {fix}, or measure another signal."
        )
    if system.discrete and any(system.params.index(params) in timer.program.uses("param") for timer in timers(system)):
        return (
            f"{params} is a threshold in discrete time, so the outputs have no slope in it. It was found by a scan, to "
            'within the spacing of the samples, and has no standard error. Read `interval(method="profile")`.'
        )
    return (
        f"{params} is unidentifiable: a small change in it has no effect on the outputs, or one that an unknown "
        "initial state can undo. Fix it at a known value, or use data in which it matters."
    )


def about_the_experiment(solution: Solution) -> Iterator[Caution]:
    excitation = solution.excitation
    faults = [f"{name} is {'a single sine' if n == 1 else f'only {n} sines'}" for name, n in excitation.sines.items()]
    if excitation.sines:
        faults[-1] += f", where this model needs {excitation.needed} or more"
    if excitation.constant:
        faults.append(f"{listed(excitation.constant)} never change{'s' * (len(excitation.constant) == 1)}")
    if excitation.together:
        faults.append(f"{listed(excitation.together)} move together")
    if faults:
        yield Caution(
            "excitation",
            f"The record has too little excitation: {'; '.join(faults)}. The model may match it and still be wrong "
            "for other inputs. Add a record in which each input varies on its own, in steps, a chirp or noise; "
            "`physid.excitation` makes those.",
        )
    if sparse := solution.sparse_outputs:
        yield Caution(
            "few samples",
            f"The fit can match nearly every sample of {listed(sparse)}, so the size of that noise is a guess, and the "
            "intervals that rest on it are wide. Give it with `sigma`, or measure more often.",
        )
    for name, ratio in solution.misstated_noise.items():
        cause = "are too small, or the model misses something" if ratio > 1 else "are too large"
        yield Caution(
            "sigma",
            f"The residuals of {name} are {ratio:.2g} times the given `sigma`, on which the standard errors rest. Its "
            f"error bars {cause}. Correct them, or leave `sigma` out to estimate the noise.",
        )


def feedback_sentence(inputs: list[str]) -> str:
    return f"The record shows feedback: {counted('the input', inputs)} can be predicted from earlier outputs."


def drift_notes(dynamics: Dynamics) -> Iterator[str]:
    system, noises = dynamics.system, dynamics.noise_model
    sources = noises.sources if noises and not system.disturbances else ()
    if drifts := [source_name(system, source) for source in sources if source.kind == "drift"]:
        yield (
            f"The predictions need a {listed(drifts)}, which the model does not declare. If no load or sensor wanders, "
            "it stands in for a slow effect that the equations lack, and the parameters may be biased."
        )


def widening_notes(solution: Solution, coloured: list[str]) -> Iterator[str]:
    """`coloured` has the outputs whose residuals are not white, and not negligible."""
    factors = [factor for factor in solution.errors.widening.values() if math.isfinite(factor)]
    least, most = (f"{extreme(factors, default=1):.1f}" for extreme in (min, max))
    widened = f"standard errors are widened by a factor of {most if least == most else f'{least} to {most}'} to match"
    if coloured:
        consequence = "" if most == "1.0" else f", and the {widened}"
        yield f"The residuals of {listed(coloured)} are correlated in time{consequence}."
    elif most != "1.0":
        yield f"The residuals are not quite independent, and the {widened}."
