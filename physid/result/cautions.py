"""What a user should know before trusting a fit, in plain sentences."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from physid.analysis.identifiability import Group
from physid.analysis.residuals import Residuals
from physid.analysis.uncertainty import ParameterErrors
from physid.symbolic.declarations import Param

if TYPE_CHECKING:
    from physid.result.result import Result

_POOR_R2 = 0.5
# Residuals this far below an output's spread are the integrator's, and their pattern says nothing about the model.
EXACT_R2 = 1 - 1e-8


def cautions(result: Result, errors: ParameterErrors) -> list[str]:
    inexact = {name: found for name, found in result.residuals.items() if not result.scores[name].r2 > EXACT_R2}
    return [
        *_about_the_fit(result),
        *map(_explain, errors.groups),
        *_about_parameters(result.model.params, errors),
        *_about_residuals(inexact, errors),
    ]


def _explain(group: Group) -> str:
    """Why a group of parameters is unidentifiable, and what to do about it."""
    params, nets = _listed(group.params), f"the net{'s' * (len(group.nets) > 1)} {_listed(group.nets)}"
    if len(group.params) > 1:
        return (
            f"{params} are unidentifiable: they can change together{f', with {nets},' * bool(group.nets)} and leave "
            "the outputs as they are. Fix one of them at a known value, or measure another signal."
        )
    if group.nets:
        return (
            f"{params} is unidentifiable: {nets} can absorb its effect. Fix {params} at a known value, or give the net "
            "fewer arguments."
        )
    return (
        f"{params} is unidentifiable: a small change in it has no effect on the outputs, or one that an unknown "
        "initial state can undo. Fix it at a known value, or use data in which it matters."
    )


def _about_the_fit(result: Result) -> Iterator[str]:
    if result.status == "max_iterations":
        yield f"The fit did not converge: {result.reason}. Raise `iterations`, or start from better values."
    if result.status == "interrupted":
        yield "The fit was interrupted before it converged. This is the best model so far."
    if poor := [f"{name} (R² = {score.r2:.2f})" for name, score in result.scores.items() if score.r2 < _POOR_R2]:
        yield (
            f"The fit is poor for {_listed(poor)}. Unless the data are mostly noise, try other start values, several "
            "`starts`, or another structure."
        )
    if horizon := result.model.dynamics.horizon:
        yield (
            f"The scores hold only for predictions up to {horizon} samples ahead, which is the horizon of "
            "the fit. A longer simulation may drift away from the data."
        )


def _about_parameters(params: Mapping[str, Param], errors: ParameterErrors) -> Iterator[str]:
    for name in errors.on_bound:
        param = params[name]
        side, bound = (
            ("lower", param.min) if param.value - param.min < param.max - param.value else ("upper", param.max)
        )
        yield (
            f"{name} is on its {side} bound of {bound:g}, and so has no standard error. Widen the bound, or fix {name} "
            "there if that is its value."
        )
    if errors.failure:
        yield f"There are no standard errors, because {errors.failure}."
    if errors.optimum:
        values = _listed(f"{name} = {value:.4g}" for name, value in errors.optimum.items())
        yield (
            f"These parameters do not minimise the simulation error, which falls towards {values}. The standard errors "
            "include that distance, and are only a rough guide."
        )
    if vague := [name for name, stderr in errors.stderrs.items() if stderr > abs(params[name].value)]:
        yield f"The data cannot tell {_listed(vague)} from zero: the standard error is larger than the value."


def _about_residuals(residuals: Mapping[str, Residuals], errors: ParameterErrors) -> Iterator[str]:
    least, most = (f"{extreme(errors.widening.values(), default=1):.1f}" for extreme in (min, max))
    widened = f"standard errors are widened by a factor of {most if least == most else f'{least} to {most}'} to match"
    if coloured := [name for name, found in residuals.items() if not found.white]:
        consequence = "" if most == "1.0" else f", and the {widened}"
        yield (
            f"The residuals of {_listed(coloured)} are correlated in time{consequence}. Either the noise is coloured, "
            "or the model misses some dynamics."
        )
    elif residuals and most != "1.0":
        yield f"The outputs' residuals are correlated with each other, and the {widened}."
    for name, found in residuals.items():
        if inputs := [signal for signal, correlation in found.with_inputs.items() if correlation.significant]:
            yield (
                f"The residuals of {name} are correlated with the input{'s' * (len(inputs) > 1)} {_listed(inputs)}. "
                "The model misses part of that response, such as a delay or a state, and its parameters may be biased."
            )


def _listed(words: Iterable[str]) -> str:
    *first, last = list(words) or [""]
    return f"{', '.join(first)} and {last}" if first else last
