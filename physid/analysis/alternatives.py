"""Cheap changes to a model or its records, and how much of the errors each would explain."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from physid.analysis.criterion import Criterion, Linearised, Refit
from physid.analysis.regression import Regression
from physid.analysis.residuals import Diagnosis
from physid.arrays import Array
from physid.data.hold import HOLDS, IMPULSE
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.stats.autoregression import Autoregression
from physid.stats.levels import MUCH, NEARLY_ALL, SURE, chi_square_limit

# An alternative is reported if it takes `MUCH` off the squared errors, and this much off −2 log likelihood.
_LEAST_GAIN = chi_square_limit(1, SURE)
# The longest delay that is tried, as a share of the longest record, and how often the best one is refined.
_LONGEST_DELAY, _REFINEMENTS = 0.25, 3
# An offset is at least so many times the scatter of those that so many parts of the records would get on their own.
_STEADY, _PARTS = 4, 8
# The share of a signal's range by which it is moved to take a slope.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Alternative:
    """`kind` is one of these, and `value` is

    - "hold": the name of the hold, for `input` or else for all inputs;
    - "delay": the time by which `input` comes late;
    - "feedthrough": the gain from `input` straight to `output`;
    - "offset": the constant that is added to `input` or to `output`.
    """

    kind: str
    value: float | str
    explains: float  # the share of the squared errors that goes, once the parameters are fitted again
    input: str | None = None
    output: str | None = None
    params: dict[str, float] = field(default_factory=dict)  # as they then are, for a hold or a delay


class Trial(NamedTuple):
    alternative: Alternative
    errors: Array  # that it leaves, as in `Linearised`


def try_alternatives(
    criterion: Criterion, dynamics: Dynamics, records: list[Data], diagnosis: Diagnosis, fed_back: Collection[str]
) -> tuple[list[Alternative], Linearised]:
    """Those that explain much, the best first, and the errors that the best one leaves."""
    trials = _Trials(criterion, dynamics, records, diagnosis)
    found = [
        trial
        for trial in (*trials.holds(), *trials.delays(), *trials.added_terms())
        if trial.alternative.explains > NEARLY_ALL or not _copies_a_controller(trial.alternative, fed_back)
    ]
    found.sort(key=lambda trial: -trial.alternative.explains)
    left = trials.linearised._replace(errors=found[0].errors) if found else trials.linearised
    return [trial.alternative for trial in found], left


def _copies_a_controller(alternative: Alternative, fed_back: Collection[str]) -> bool:
    """Whether it lets a sample of an input act on the very measurement from which a controller worked it out."""
    early = alternative.kind == "feedthrough" or (alternative.kind == "hold" and alternative.value != "zero")
    return early and any(alternative.input in (None, name) for name in fed_back)


class _Trials:
    """Each method yields the alternatives that explain much."""

    def __init__(self, criterion: Criterion, dynamics: Dynamics, records: list[Data], diagnosis: Diagnosis) -> None:
        self._criterion, self._system, self._records, self._tests = (
            criterion,
            dynamics.system,
            records,
            diagnosis.residuals,
        )
        self.linearised, self._colours = criterion.linearised(), diagnosis.colours
        self._plain = Regression(self.linearised)
        # Slopes are taken against errors that were worked out in the same way, or rounding would swamp them.
        self._base, self._unchanged = criterion.refit(records), criterion.errors_on(records)
        self._ranges = {name: np.ptp(np.concatenate([r[name] for r in records])) for name in self._system.inputs}
        self._inputs = (self._system.declared or self._system).inputs
        self._signals = [u for u in self._inputs if all(IMPULSE not in record.holds([u]) for record in records)]
        self._varying = [u for u in self._signals if any(np.ptp(record[u]) for record in records)]

    def holds(self) -> Iterator[Trial]:
        if self._system.discrete or not self._varying:
            return
        # All inputs together, and then each on its own.
        for names in [self._varying, *([name] for name in self._varying if len(self._varying) > 1)]:
            for hold in HOLDS:
                if any(set(record.holds(names)) != {hold} for record in self._records):
                    refit = self._criterion.refit([self._held(record, names, hold) for record in self._records])
                    if self._explains_much(refit):
                        name = names[0] if len(names) == 1 < len(self._inputs) else None
                        yield self._trial("hold", hold, name, refit)

    def _held(self, record: Data, names: list[str], hold: str) -> Data:
        inputs = self._system.inputs
        holds = dict(zip(inputs, record.holds(inputs), strict=True)) | dict.fromkeys(names, hold)
        signals = {name: record[name] for name in (*inputs, *self._system.outputs) if name in record}
        return Data(signals, time=record.time, t0=record.t0, hold=holds)

    def delays(self) -> Iterator[Trial]:
        longest = max(self._records, key=len)
        for name in self._varying:

            @cache
            def refit(samples: float, name: str = name) -> Refit:
                delayed = [record.delay({name: samples * longest.dt}) for record in self._records]
                return self._criterion.refit(delayed) if samples else self._base

            correlations = [found.with_inputs.get(name) for found in self._tests.values()]
            peaks = [float(np.abs(each.values).argmax()) for each in correlations if each and each.significant]
            samples = _least(
                lambda n: self._left(refit(n)), peaks, _LONGEST_DELAY * len(longest), self._system.discrete
            )
            if samples and self._explains_much(best := refit(samples)):
                yield self._trial("delay", samples * longest.dt, name, best)

    def added_terms(self) -> Iterator[Trial]:
        """Offsets and feedthrough act about linearly on the errors, so a regression finds them."""
        for u in self._signals:
            size = _NUDGE * (self._ranges[u] or 1)
            yield from self._regressed("offset", [_added(r, u, size) for r in self._records], size, u, None)
        for y in self._system.outputs:
            measured = np.concatenate([record[y] for record in self._records if y in record])
            size = _NUDGE * (np.nanmax(measured) - np.nanmin(measured) or 1)
            yield from self._regressed("offset", [_added(r, y, -size) for r in self._records], size, None, y)
            for u in self._varying:
                gain = size / self._ranges[u]
                changed = [_added(record, y, -gain * record[u]) for record in self._records]
                yield from self._regressed("feedthrough", changed, gain, u, y)

    def _regressed(self, kind: str, records: list[Data], size: float, u: str | None, y: str | None) -> Iterator[Trial]:
        """`records` are those on which the model has the errors that it would have with a term of this `size`."""
        change = self._unchanged - self._criterion.errors_on(records)
        share, multiple = _explained(self._plain, change)
        errors = self.linearised.errors
        if share < MUCH or (kind == "offset" and not _steady(self._plain, change, multiple)):
            return
        if self._aic(errors) - self._aic(errors - multiple * change) > _LEAST_GAIN:
            yield Trial(Alternative(kind, multiple * size, share, u, y), errors - multiple * change)

    def _trial(self, kind: str, value: float | str, u: str | None, refit: Refit) -> Trial:
        params = {name: param.value for name, param in refit.dynamics.params.items() if not param.fixed}
        return Trial(Alternative(kind, value, self._share(refit), u, params=params), refit.errors)

    def _left(self, refit: Refit) -> float:
        """The share of the squared errors that is left. Near its least it is a parabola, where the cost has a cusp."""
        return float(np.exp((refit.cost - self._base.cost) / self._plain.seen.sum()))

    def _share(self, refit: Refit) -> float:
        return 1 - min(self._left(refit), 1)

    def _explains_much(self, refit: Refit) -> bool:
        """Under coloured noise a large share can be luck, so the gain is judged by a likelihood that allows for it."""
        if self._share(refit) < MUCH:
            return False
        if self._criterion.predicts:
            return self._base.cost - refit.cost > _LEAST_GAIN
        return self._aic(self._base.errors) - self._aic(refit.errors) > _LEAST_GAIN

    def _aic(self, errors: Array) -> float:
        """With noise of the colour that these errors have."""
        plain = self._plain
        cleared = plain.cleared(plain.stacked(errors))
        colours = [
            Autoregression.of(cleared[part], run) if colour.order else colour
            for colour, part, run in zip(self._colours, plain.parts, plain.runs, strict=True)
        ]
        return Regression(plain.linearised._replace(errors=errors), colours).aic


def _explained(regression: Regression, change: Array) -> tuple[float, float]:
    """The share of the errors that a multiple of `change` (n, ny) explains, and that multiple."""
    whole = regression.stacked(change)
    term, errors = regression.cleared(whole), regression.errors
    # The slope is a finite difference, so a term that the unknowns can imitate leaves its error behind.
    if not term @ term > 10 * _NUDGE**2 * (whole @ whole):
        return 0.0, 0.0
    multiple = float(term @ errors / (term @ term))
    return multiple * float(term @ errors / (errors @ errors)), multiple


def _steady(regression: Regression, change: Array, multiple: float) -> bool:
    """Whether all parts of the records ask for about this multiple. Noise that wanders has a mean in any record."""
    term = regression.cleared(regression.stacked(change))
    part = np.concatenate([np.flatnonzero(seen) for seen in regression.seen.T]) * _PARTS // len(change)
    squares, products = np.bincount(part, term**2), np.bincount(part, term * regression.errors)
    variance = np.sum((products - multiple * squares)[squares > 0] ** 2 / squares[squares > 0]) / squares.sum()
    return bool(multiple**2 > _STEADY**2 * variance)


def _least(cost: Callable[[float], float], hints: list[float], longest: float, whole: bool) -> float:
    """The delay of least cost, in samples: doubled for as long as that gains, and then refined by parabolas."""
    tried = {0.0, 1.0, *hints} if whole else {0.0, 0.5, 1.0, *hints}
    while (best := min(tried, key=cost)) == max(tried) and best < longest:
        tried.add(min(2 * best, math.ceil(longest)))
    for _ in range(_REFINEMENTS):
        ladder = sorted(tried)
        at = ladder.index(min(ladder, key=cost))
        near = ladder[max(at - 1, 0) : at + 2]
        costs = np.array([cost(delay) for delay in near])
        if len(near) < 3 or not np.isfinite(costs).all() or not np.ptp(costs):
            break
        bend, slope, _ = np.polyfit(near, costs - costs.min(), 2)
        vertex = -slope / (2 * bend)
        tried |= {math.floor(vertex), math.ceil(vertex)} if whole else {round(vertex, 1)}
    return float(min(sorted(tried), key=cost))


def _added(record: Data, name: str, amount: float | Array) -> Data:
    return record.with_signals({record.header_of(name): record[name] + amount}) if name in record else record
