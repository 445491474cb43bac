"""Cautions about a model that does not explain its record: what it lacks, and where."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from physid.analysis.alternatives import Alternative
from physid.analysis.residuals import Residuals
from physid.analysis.solution import Solution
from physid.result.cautions import Caution, feedback_sentence
from physid.result.wording import counted, listed
from physid.stats.levels import NEARLY_ALL, SLIGHT

# A long record finds a smaller correlation in any model of a real plant.
_NOTABLE = math.sqrt(SLIGHT)
# One large event is correlated with whatever else happens at that time.
_NOTABLE_BESIDE_FAILURE = 0.3
# Another alternative is named beside the best if it leaves at most this many times as much unexplained.
_RIVAL = 1.25
_MOST_PARAMS = 4


def about_misfit(solution: Solution, outputs: Collection[str]) -> Iterator[Caution]:
    """Of the `outputs` whose errors are not negligible."""
    if failure := solution.diagnosis.failure:
        yield Caution("unavailable", f"The residuals were not tested, because {failure}.")
    if not outputs:
        return
    # The other tests would take a fault of the record for one of the model.
    if fault := _about_the_record(solution):
        yield fault
        return
    alternatives, left, evens_out = solution.explanation
    # What such an alternative leaves is best judged after a fit with it.
    explained = bool(alternatives) and alternatives[0].explains > NEARLY_ALL
    # An input that is smoother than its hold acts before its time, which also lets the outputs foretell it.
    misled = solution.fed_back and solution.is_coloured and not solution.tested.predicts
    if misled and not (explained and alternatives[0].kind == "hold"):
        # Any disturbance then makes the residuals follow the inputs, so the other tests say nothing.
        remedy = (
            'Disturbances then bias a fit of the simulation error, and its intervals miss. Use criterion="prediction".'
        )
        yield Caution("feedback", f"{feedback_sentence(solution.fed_back)} {remedy}")
        return
    if solution.biased:
        yield Caution(
            "one step",
            "The one-step errors are correlated in time. Either the measurements are noisy or the model misses some "
            'dynamics, and both bias a one-step fit. Use the default criterion, "auto".',
        )
    if alternatives:
        yield _about_alternatives(solution)
    if not solution.biased and not explained:
        if local := not evens_out and bool(solution.failures):
            yield _about_failures(solution)
        left = {name: found for name, found in left.items() if name in outputs}
        notable = _NOTABLE_BESIDE_FAILURE if local else _NOTABLE
        # One fault shows in many outputs, and is named where it shows most.
        found = _about_correlations(left, solution.dynamics.system.states, notable)
        yield from [caution for _, caution in sorted(found, reverse=True)[:1]]


def _about_the_record(solution: Solution) -> Caution | None:
    hole, spikes = solution.diagnosis.hole, solution.diagnosis.spikes
    if hole:
        return Caution(
            "gap",
            f"The log has a gap {_place(solution, *hole)}, and the model misses the samples after it. Nothing says "
            "what the inputs did meanwhile. Split the record there, and fit the parts as a list of records.",
        )
    if spikes and solution.tested.noise.loss.name == "squared":
        output, subject = solution.dynamics.system.outputs[spikes.output], "One spike in {} makes"
        subject = subject if spikes.number == 1 else f"{spikes.number} spikes in {{}} make"
        return Caution(
            "outliers",
            f"{subject.format(output)} up {_percent(spikes.share)} of its squared errors. Such outliers pull the fit "
            'and inflate its standard errors. Use loss="cauchy", or leave those samples out.',
        )
    return None


def _place(solution: Solution, index: int, start: float, end: float) -> str:
    record = solution.records[index]
    # Enough digits to tell the two times apart, however late the record begins.
    digits = 3 + max(int(math.log10(max(abs(end), record.dt) / max(end - start, record.dt))), 0)
    first, last = (f"{time:.{digits}g}" for time in (start, end))
    when = f"at t = {first}" if first == last else f"from t = {first} to {last}"
    return f"{when} {record.time_unit}".rstrip() + f" of {record.name or f'record {index + 1}'}" * (
        len(solution.records) > 1
    )


def _about_failures(solution: Solution) -> Caution:
    places = [
        f"the equation for {each.equation} {_place(solution, each.record, each.start, each.end)}"
        for each in solution.failures
    ]
    hidden = len(solution.shocks[0].names) > len(solution.dynamics.system.outputs)
    doubt = " With fewer outputs than equations, the cause may also lie in another one." * hidden
    return Caution(
        "local",
        f"The model fails in {listed(places)}. It needs corrections there that are up to "
        f"{max(failure.ratio for failure in solution.failures):.0f} times as large as elsewhere. Look for a push, a "
        "limit or a faulty sensor at that time, and model it or leave those rows out." + doubt,
    )


def _about_correlations(
    residuals: Mapping[str, Residuals], states: Collection[str], notable: float
) -> Iterator[tuple[float, Caution]]:
    """Each with the size of its correlation."""
    for name, found in residuals.items():
        peaks = {u: float(np.abs(each.values).max()) for u, each in found.with_inputs.items() if each.significant}
        inputs = [u for u, peak in peaks.items() if peak >= notable]
        term, strength = found.with_states or ("", 0.0)
        size = max(abs(strength), *peaks.values(), 0)
        if term not in states and abs(strength) >= max(notable, *peaks.values(), 0):
            kind = "missing term"
            text = (
                f"follow {term}, with a correlation of {abs(strength):.2f}. The equations miss a term, and the "
                "parameters may be biased. Add one like that, or a net of its arguments."
            )
        elif inputs:
            kind = "missing response"
            text = (
                f"are correlated with {counted('the input', inputs)}, and no delay, hold or feedthrough explains it "
                "all. The model misses part of that response, and its parameters may be biased. Add a state, such as "
                "the lag of a sensor or an actuator."
            )
        elif abs(strength) >= notable:
            kind = "missing response"
            text = (
                f"follow the course of {term}, with a correlation of {abs(strength):.2f}. The model misses some "
                "dynamics, and its parameters may be biased. Add a state, or a term in that one."
            )
        else:
            continue
        yield size, Caution(kind, f"The residuals of {name} {text}")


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
