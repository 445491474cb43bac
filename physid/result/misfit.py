"""Cautions about a model that does not explain its record: what it lacks, and where."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping

import numpy as np

from physid.analysis.alternatives import Alternative
from physid.analysis.residuals import Residuals
from physid.analysis.solution import Solution
from physid.result.cautions import Caution
from physid.result.wording import counted, listed

# A correlation below this explains under 1 % of the errors. A long record finds one in any model of a real plant.
_NOTABLE = 0.1
# Another alternative is named beside the best if it leaves at most this many times as much unexplained.
_RIVAL = 1.25
# Beyond this share, what an alternative leaves is best judged after a fit with it.
_NEARLY_ALL = 0.9
_MOST_PARAMS = 4


def about_misfit(solution: Solution, outputs: Collection[str]) -> Iterator[Caution]:
    """Of the `outputs` whose errors are not negligible."""
    if failure := solution.diagnosis.failure:
        yield Caution("unavailable", f"The residuals were not tested, because {failure}.")
    # Under feedback, any disturbance makes the error of a simulation follow the inputs.
    if not outputs or (solution.fed_back and not solution.predicts):
        return
    if solution.biased:
        yield Caution(
            "one step",
            "The one-step errors are correlated in time. Either the measurements are noisy or the model misses some "
            'dynamics, and both bias a one-step fit. Use the default criterion, "auto".',
        )
    alternatives, left = solution.explanation
    if alternatives:
        yield _about_alternatives(solution)
    if not solution.biased and not (alternatives and alternatives[0].explains > _NEARLY_ALL):
        left = {name: found for name, found in left.items() if name in outputs}
        yield from _about_correlations(left, solution.dynamics.system.states)


def _about_correlations(residuals: Mapping[str, Residuals], states: Collection[str]) -> Iterator[Caution]:
    for name, found in residuals.items():
        peaks = {u: float(np.abs(each.values).max()) for u, each in found.with_inputs.items() if each.significant}
        inputs = [u for u, peak in peaks.items() if peak >= _NOTABLE]
        term, strength = found.with_states or ("", 0.0)
        if term not in states and abs(strength) >= max(_NOTABLE, *peaks.values(), 0):
            yield Caution(
                "missing term",
                f"The residuals of {name} follow {term}, with a correlation of {abs(strength):.2f}. The equations miss "
                "a term, and the parameters may be biased. Add one like that, or a net of its arguments.",
            )
        elif inputs:
            yield Caution(
                "missing response",
                f"The residuals of {name} are correlated with {counted('the input', inputs)}, and no delay, hold or "
                "feedthrough explains it all. The model misses part of that response, and its parameters may be "
                "biased. Add a state, such as the lag of a sensor or an actuator.",
            )
        elif abs(strength) >= _NOTABLE:
            yield Caution(
                "missing response",
                f"The residuals of {name} follow the course of {term}, with a correlation of {abs(strength):.2f}. The "
                "model misses some dynamics, and its parameters may be biased. Add a state, or a term in that one.",
            )


def _about_alternatives(solution: Solution) -> Caution:
    best, *others = solution.explanation.alternatives
    unit = solution.records[0].time_unit
    change, remedy = _described(best, unit, solution.dynamics.system.discrete)
    text = f"{change[0].upper()}{change[1:]} would explain {_percent(best.explains)} of the squared residuals"
    params, stderrs = solution.dynamics.params, solution.errors.stderrs
    moves = {
        name: abs(value - params[name].value) / stderrs[name]
        for name, value in best.params.items()
        if stderrs.get(name)
    }
    if moved := [name for name in sorted(moves, key=lambda name: -moves[name]) if moves[name] > 1][:_MOST_PARAMS]:
        text += ", and move " + listed(f"{n} from {params[n].value:.4g} to {best.params[n]:.4g}" for n in moved)
    rivals = [
        f"{_described(other, unit, False)[0]} ({_percent(other.explains)})"
        for other in others
        if 1 - other.explains <= _RIVAL * (1 - best.explains)
    ]
    return Caution(best.kind, f"{text}. {remedy}." + f" Nearly as good: {listed(rivals[:2])}." * bool(rivals))


def _described(found: Alternative, time_unit: str, discrete: bool) -> tuple[str, str]:
    """The change, and how to make it."""
    u, y, value = found.input, found.output, found.value
    if found.kind == "hold":
        setting = f'{{"{u}": "{value}"}}' if u else f'"{value}"'
        return f"a {value} hold{f' of {u}' * bool(u)}", f"Read the record with hold={setting}"
    if found.kind == "delay":
        written = f"use earlier samples of {u}" if discrete else f"write {u}(t - L) with a parameter L"
        return (
            f"a delay of {u} by {value:.3g} {time_unit}".rstrip(),
            f'Shift it with data.delay({{"{u}": {value:.3g}}}), or {written}. A sensor\'s lag looks much the same',
        )
    if found.kind == "feedthrough":
        return f"direct feedthrough from {u} to {y}", f"Add a term D*{u} to that output, with D near {value:.3g}"
    return f"an offset on {u or y}", f"Add a parameter to {u or y}, near {value:.3g}"


def _percent(share: float) -> str:
    return "over 99 %" if share > 0.99 else f"{100 * share:.0f} %"
