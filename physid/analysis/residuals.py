"""Whether a fit's errors are white, and independent of the inputs and of the states."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from physid.analysis.criterion import Linearised
from physid.analysis.faults import Hole, Spikes, hole, spikes
from physid.analysis.regression import Regression
from physid.arrays import Array, Indices
from physid.engines.grid import Grid
from physid.stats.autoregression import Autoregression, places
from physid.stats.levels import FALSE_ALARM, student_quantile
from physid.stats.whiteness import LAGS, Whiteness

# The samples over which a term is averaged, to see its late effect.
_RECENT = 10
_FEWEST_FREEDOMS = 4
# Products of states are tried for at most this many.
_MOST_MULTIPLIED = 6


@dataclass(frozen=True, eq=False)
class Correlation:
    """`values[k]` is a correlation at a lag of k samples. For a right model, all lags together stay within ±`band` in
    99 % of fits."""

    values: Array
    band: float
    significant: bool  # whether a lag is outside the band; of an autocorrelation, whether the errors are not white


class Dependence(NamedTuple):
    term: str  # such as "x^3"
    correlation: float


@dataclass(frozen=True, eq=False)
class Residuals:
    """The tests of one output's errors: measured less simulated, or less predicted if the criterion predicts."""

    autocorrelation: Correlation  # its lags count measured samples only, and lag 0 is not tested
    with_inputs: dict[str, Correlation]  # with each input that varies, k samples earlier; both are prewhitened
    with_states: Dependence | None = None  # the function of the states that they follow most, if beyond chance
    p_value: float = 1.0  # of the test of whiteness
    effect: float = 0.0  # the share of their variance that lies in a pattern

    @property
    def white(self) -> bool:
        return not self.autocorrelation.significant


class Diagnosis(NamedTuple):
    residuals: dict[str, Residuals]  # without the outputs that have very few samples, or no error
    colours: list[Autoregression]  # of each output's errors
    absorbed: Array  # (ny,) how many unknowns each output determines
    failure: str = ""  # why there are no tests
    spikes: Spikes | None = None
    hole: Hole | None = None

    @classmethod
    def failed(cls, outputs: int, reason: str) -> Diagnosis:
        return cls({}, [Autoregression.white()] * outputs, np.zeros(outputs), reason)

    @property
    def patterned(self) -> bool:
        """Whether any test failed."""
        return any(
            not found.white or found.with_states or any(each.significant for each in found.with_inputs.values())
            for found in self.residuals.values()
        )


class Signals(NamedTuple):
    outputs: Sequence[str]
    states: Sequence[str]
    inputs: Mapping[str, Array]  # (N,) on the records' grid
    grid: Grid
    # The inputs that answer to the outputs of the same row, and so are correlated with its error in any model.
    fed_back: Collection[str] = ()


def diagnose(linearised: Linearised, signals: Signals, tests: list[Whiteness]) -> Diagnosis:
    """`tests` are those of the errors' whiteness, on which the fit has decided."""
    plain = Regression(linearised)
    tested = [
        j
        for j, part in enumerate(plain.parts)
        if len(tests[j].autocorrelation) > 1 and plain.freedoms[j] >= _FEWEST_FREEDOMS and plain.errors[part].any()
    ]
    chance, colours = FALSE_ALARM / max(len(tested), 1), [Autoregression.white()] * len(plain.parts)
    # Even a slight colour can matter to the standard errors.
    for j in (j for j in tested if tests[j].significant):
        colours[j] = Autoregression.of(plain.errors[plain.parts[j]], plain.runs[j])
    whitened, residuals = Regression(linearised, colours), {}
    for j in tested:
        test, freedom = tests[j], max(whitened.freedoms[j] - colours[j].order, _FEWEST_FREEDOMS)
        residuals[signals.outputs[j]] = Residuals(
            Correlation(
                test.autocorrelation, _band(chance / len(test.autocorrelation), len(plain.runs[j])), not test.white
            ),
            _with_inputs(whitened, j, signals, min(LAGS, len(plain.runs[j]) // 4), freedom, chance),
            _with_states(whitened, j, signals, freedom, chance),
            test.p_value,
            test.effect,
        )
    varies = any(np.ptp(u) for u in signals.inputs.values())
    return Diagnosis(
        residuals, colours, plain.absorbed, "", spikes(linearised), hole(linearised, signals.grid) if varies else None
    )


def _with_inputs(
    regression: Regression, j: int, signals: Signals, lags: int, freedom: float, chance: float
) -> dict[str, Correlation]:
    varying = {name: u for name, u in signals.inputs.items() if np.ptp(u) > 0}
    band, found = _band(chance / max(len(varying), 1) / (lags + 1), freedom), {}
    earlier = _earlier(regression.linearised.rows, signals.grid.records.owner, np.arange(lags + 1))
    weights = regression.linearised.weights[:, [j]]
    for name, u in varying.items():
        values = regression.correlations(j, regression.whitened(j, weights * _standardised(u)[earlier]))
        values[0] *= name not in signals.fed_back
        found[name] = Correlation(values, band, bool(np.abs(values).max() > band))
    return found


def _with_states(regression: Regression, j: int, signals: Signals, freedom: float, chance: float) -> Dependence | None:
    """A term that an output lacks shows in its errors, and one that a rate lacks in their innovations. It shows late
    if that rate is not the output's own, and only by its changes where a drift follows it."""
    terms = dict(_terms(regression.linearised, signals))
    if not terms:
        return None
    table = regression.linearised.weights[:, [j]] * np.column_stack([_standardised(term) for term in terms.values()])
    measured = table[regression.seen[:, j]]
    recent = _recent_mean(measured, regression.runs[j])
    forms = regression.whitened(j, table), measured, recent, measured - recent
    values = np.concatenate([regression.correlations(j, form) for form in forms])
    best = int(np.abs(values).argmax())
    if abs(values[best]) <= _band(chance / len(values), freedom):
        return None
    return Dependence(list(terms)[best % len(terms)], float(values[best]))


def _recent_mean(table: Array, run: Indices) -> Array:
    """Of each row and the latest ones before it in its run."""
    sums, count = np.cumsum(np.pad(table, ((1, 0), (0, 0))), axis=0), np.minimum(places(run) + 1, _RECENT)
    return (sums[1:] - sums[np.arange(1, len(sums)) - count]) / count[:, None]


def _terms(linearised: Linearised, signals: Signals) -> Iterator[tuple[str, Array]]:
    """The lowest terms of a series in the states and the inputs, and the jump of dry friction."""
    before = _earlier(linearised.rows, signals.grid.records.owner, np.ones(1, int))[:, 0]
    raw = dict(zip(signals.states, linearised.states.T, strict=True))
    raw |= {name: u[before] for name, u in signals.inputs.items()}
    scaled = {name: _standardised(x) for name, x in raw.items() if np.isfinite(x).all() and np.ptp(x) > 0}
    for name, x in scaled.items():
        if name in signals.states:
            yield name, x
        yield f"{name}^2", x * x
        yield f"{name}^3", x * x * x
        if raw[name].min() < 0 < raw[name].max():
            yield f"sign({name})", np.sign(raw[name])
    if len(scaled) <= _MOST_MULTIPLIED:
        for a, b in combinations(scaled, 2):
            yield f"{a}*{b}", scaled[a] * scaled[b]


def _earlier(rows: Indices, record: Indices, lags: Indices) -> Indices:
    """(n, lags): the rows that many before each, but not before its record's first."""
    return rows[:, None] - np.minimum(lags, places(record)[rows, None])


def _standardised(signal: Array) -> Array:
    centred = signal - signal.mean()
    # Rounding is all that varies in the square of a signal with two opposite levels.
    varies = np.ptp(signal) > 1e-12 * np.abs(signal).max()
    return centred / np.abs(centred).max() if varies else 0 * centred


def _band(chance: float, freedom: float) -> float:
    """The size that a partial correlation exceeds with this chance."""
    t = student_quantile(1 - chance, freedom - 1)
    return t / math.sqrt(t * t + freedom - 1)
