"""Transfer functions with dead times from samples alone, as start values.

Young's refined instrumental variables find the poles. With A₀ the last denominator, A(s)/A₀(s) y = B(s)/A₀(s) u is
linear in A and B, and its error becomes that of a simulation as A₀ nears A. The last model's output, free of noise,
is the instrument for y. Variable projection then refines the poles and the dead times, solving for the numerators, the
offset and the initial states. Time is counted in samples throughout.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from physid.arrays import Array, Complex, Indices, Mask
from physid.data.record import Data
from physid.errors import DataError
from physid.solvers.measurements import thin

_MOST_ROWS, _MOST_SAMPLES = 2000, 200_000
# Every start gets a few iterations, the best go on until their poles have settled, and the best of those are polished.
_SCAN, _ITERATIONS, _SETTLED = 3, 12, 1e-2
_CONTINUED, _POLISHED = 10, 3
# Poles this near to each other, relative to their size, are moved apart: partial fractions need distinct ones.
_APART = 1e-3
# A pole's size lies between this share of 1 / (the record's length), and a lag of a tenth of a sample.
_SLOWEST, _FASTEST = 1e-2, 10
# Of dead times whose squared errors are within this factor the shortest is taken, since a periodic input repeats them.
_TIE = 1.02
# Unstable poles are believed where they leave less than this share of the best stable model's squared error.
_UNSTABLE_GAIN = 0.25


class Series(NamedTuple):
    """One output of one record at even steps."""

    inputs: Array  # (N, nu)
    output: Array  # (N,), with straight lines across gaps
    rows: Indices  # those that count


class Branch(NamedTuple):
    """From one input: numerator(s) / Π (s − poles) · exp(−delay s), with the coefficients in rising powers."""

    poles: Complex
    delay: float
    numerator: Array


class Solution(NamedTuple):
    branches: list[Branch]
    offset: float
    cost: float


def even_series(records: list[Data], inputs: Sequence[str], output: str, dt: float) -> list[Series]:
    """The records that measure the output. Inputs are interpolated by their hold."""
    found = []
    for record in records:
        y = record.output_matrix([output], beside=inputs)[:, 0] if output in record else np.full(len(record), np.nan)
        if (seen := ~np.isnan(y)).sum() < 2:
            continue
        steps = (record.time - record.time[0]) / dt
        grid, columns = np.arange(round(steps[-1]) + 1), []
        for u, hold in zip(record.input_matrix(inputs).T, record.holds(inputs), strict=True):
            if hold == "impulse":
                columns.append(np.bincount(np.round(steps).astype(int), u / dt))
            elif hold == "zero":
                columns.append(u[np.searchsorted(steps, grid + 0.5) - 1])
            else:
                columns.append(np.interp(grid, steps, u))
        rows = thin(np.unique(np.round(steps[seen]).astype(int)), max(_MOST_ROWS // len(records), 100))
        found.append(Series(np.column_stack(columns), np.interp(grid, steps[seen], y[seen]), rows))
    if not found:
        raise DataError(f"No record has two samples of {output!r} to start from.")
    return found


def even_step(records: list[Data]) -> float:
    """The finest sample time, unless that would make too many samples."""
    steps = [record.dt for record in records if np.ptp(record.time)] or [1.0]
    return max(min(steps), sum(float(np.ptp(record.time)) for record in records) / _MOST_SAMPLES)


@dataclass(frozen=True)
class Problem:
    series: list[Series]
    holds: tuple[str, ...]  # of each input. With "sampled", s stands for z − 1 and the model is in discrete time
    poles: int
    zeros: int
    delays: list[tuple[float, float]]  # the shortest and longest, for each input
    offset: bool
    initial: str | None = None  # "steady", "rest", or None if unknown

    def solve(self) -> Solution:
        """With several inputs, each in turn explains what the others leave."""
        if len(self.holds) == 1:
            return self._solve_one()
        delays = [low for low, _ in self.delays]
        poles = self._relocate(self._first_poles()[0], delays, _ITERATIONS)[0]
        best = self._simulate([poles] * len(delays), delays)[0]
        for _ in range(2):
            for index in range(len(delays)):
                branches = list(best.branches)
                branches[index] = self._alone(index, best)._solve_one().branches[0]
                found = self._polish([self._stable(one.poles) for one in branches], [one.delay for one in branches])
                best = min(best, found, key=lambda one: one.cost)
        return best

    def _solve_one(self) -> Solution:
        scanned = self._relocated([(poles, delay) for delay in self._delays() for poles in self._first_poles()], _SCAN)
        tries = self._relocated([found.branches[0][:2] for found, _ in scanned[:_CONTINUED]], _ITERATIONS)
        by_delay: dict[float, Solution] = {}
        for found, _ in tries:
            by_delay.setdefault(found.branches[0].delay, found)
        ranked = [found.branches[0] for found in by_delay.values()]
        shortest = min(ranked, key=lambda branch: branch.delay)
        starts = ranked[:_POLISHED] + [shortest] * all(shortest is not one for one in ranked[:_POLISHED])
        polished = [self._polish([branch.poles], [branch.delay]) for branch in starts]
        least = min(found.cost for found in polished)
        best = min((found for found in polished if found.cost <= _TIE * least), key=lambda e: e.branches[0].delay)
        unstable = [raw for _, raw in scanned + tries if self._grows(raw.branches[0].poles).any()]
        return min([best, *(raw for raw in unstable if raw.cost < _UNSTABLE_GAIN * least)], key=lambda one: one.cost)

    def _relocated(self, starts: list[tuple[Complex, float]], iterations: int) -> list[tuple[Solution, Solution]]:
        """From each start's poles and delay, the stable solution and the last step's own. The best come first."""
        moved = [(delay, *self._relocate(poles, [delay], iterations)) for poles, delay in starts]
        return sorted(
            ((self._simulate([p], [delay])[0], raw) for delay, p, raw in moved), key=lambda pair: pair[0].cost
        )

    def _alone(self, index: int, estimate: Solution) -> Problem:
        """The problem of one input, with the others' responses taken out of the output."""
        series = []
        for one in self.series:
            rest = one.output.copy()
            for other, branch in enumerate(estimate.branches):
                if other != index:
                    rest -= self._response(one, other, branch)
            series.append(Series(one.inputs[:, [index]], rest, one.rows))
        return replace(self, series=series, holds=(self.holds[index],), delays=[self.delays[index]])

    @property
    def _length(self) -> int:
        return max(len(one.output) for one in self.series)

    def _first_poles(self) -> list[Complex]:
        """Real ones over the whole band; pairs around the output's own frequency; and fast ones, as in an ARX fit."""
        spread = -np.geomspace(min(10 / self._length, 0.1), 0.3, 2 * self.poles + 1)[1::2]
        y = max(self.series, key=lambda one: len(one.output)).output
        usual = np.clip(np.diff(y).std() / (y.std() or 1), 10 / self._length, 0.5)
        swings = usual * np.geomspace(1 / 4, 4, 2 * (self.poles // 2) + 1)[1::2] * (1j - 0.3)
        starts = (
            spread + 0j,
            np.r_[swings, swings.conj(), [-usual] * (self.poles % 2)],
            -np.geomspace(1, 3, self.poles) + 0j,
        )
        return [self._stable(np.expm1(poles) if self.holds[0] == "sampled" else poles) for poles in starts]

    def _delays(self) -> list[float]:
        """A ladder, and places just before the peak of the impulse response as seen at several resolutions."""
        from scipy.signal import correlate

        (low, high), one = self.delays[0], max(self.series, key=lambda one: len(one.output))
        high = max(min(high, self._length / 2), low)
        found = [low, *np.round(1.6 ** np.arange(np.log(high + 1) / np.log(1.6)))]
        for width in 4 ** np.arange(int(np.log(self._length / 8) / np.log(4)) + 1) if high > low else ():
            u, y = (signal[width:] - signal[:-width] for signal in (one.inputs[:, 0], one.output))
            peak = np.abs(correlate(y - y.mean(), u - u.mean())[len(u) - 1 :][: int(high) + width + 1]).argmax()
            found += list(peak - width * np.array([0, 1, 2, 4]))
        return np.unique(np.clip(found, low, high)).tolist()

    def _relocate(self, poles: Complex, delays: list[float], iterations: int) -> tuple[Complex, Solution]:
        """Stable poles that all inputs share, and the last step's own estimate, whose poles may be unstable."""
        hold = "sampled" if self.holds[0] == "sampled" else "linear"
        outputs = instruments = [one.output for one in self.series]
        for _ in range(iterations):
            lagging = [
                -np.hstack([_filtered(y, poles, hold, self.poles - 1, y[0]) for y in pair])
                for pair in zip(outputs, instruments, strict=True)
            ]
            raw, weights, _ = self._regress([poles] * len(delays), delays, lagging)
            denominator = polynomial.polyfromroots(poles).real + np.append(weights, 0)
            roots, before = polynomial.polyroots(denominator) + 0j, poles
            poles = self._stable(roots)
            stable = list(enumerate(branch._replace(poles=poles) for branch in raw.branches))
            instruments = [np.sum([self._response(one, *each) for each in stable], axis=0) for one in self.series]
            if np.all(abs(np.sort(poles) - np.sort(before)) < _SETTLED * abs(np.sort(poles).real)):
                break
        offset = raw.offset * np.prod(-before).real / (denominator[0] or np.inf)
        return poles, Solution([branch._replace(poles=roots) for branch in raw.branches], float(offset), raw.cost)

    def _polish(self, poles: list[Complex], delays: list[float]) -> Solution:
        from scipy.optimize import least_squares

        low, high = np.array(self.delays).T
        free, count = low < high, self.poles * len(poles)

        def simulate(unknowns: Array) -> tuple[Solution, Array]:
            denominators = np.exp(np.clip(unknowns[:count], -300, 300)).reshape(len(poles), -1)
            moved = np.array(delays, float)
            moved[free] = np.clip(unknowns[count:] - 1, low[free], high[free])
            return self._simulate([self._stable(polynomial.polyroots([*a, 1]) + 0j) for a in denominators], list(moved))

        # A stable denominator has positive coefficients. The delays are shifted so that none starts at 0.
        start = np.concatenate(
            [*(np.log(polynomial.polyfromroots(one).real[:-1]) for one in poles), np.array(delays)[free] + 1]
        )
        size = np.linalg.norm(simulate(start)[1]) or 1
        found = least_squares(lambda at: simulate(at)[1] / size, start, x_scale="jac", ftol=1e-4, max_nfev=25)
        return simulate(found.x)[0]

    def _simulate(self, poles: list[Complex], delays: list[float]) -> tuple[Solution, Array]:
        estimate, _, errors = self._regress(poles, delays, [np.empty((len(one.output), 0)) for one in self.series])
        return estimate, errors

    def _regress(self, poles: list[Complex], delays: list[float], more: list[Array]) -> tuple[Solution, Array, Array]:
        """The best numerators and offset, the weights of further columns, and the errors.

        `more` holds those columns for each series, and then as many instruments for them.
        """
        tables = []
        for one, others in zip(self.series, more, strict=True):
            columns = [
                self._responses(one, i, *pair)[one.rows] for i, pair in enumerate(zip(poles, delays, strict=True))
            ]
            table = np.column_stack(
                [*columns, np.full(len(one.rows), self.offset), others[one.rows], one.output[one.rows]]
            )
            if self.initial is None:
                modes = self._modes(np.unique(np.concatenate(poles)), one.rows)
                axes, sizes, _ = np.linalg.svd(modes, full_matrices=False)
                axes = axes[:, sizes > 1e-10 * sizes[0]]
                table = table - axes @ (axes.T @ table)
            tables.append(table)
        table, count, extra = np.concatenate(tables), len(poles) * (self.zeros + 1), more[0].shape[1] // 2
        lengths = np.linalg.norm(table, axis=0) + np.finfo(float).tiny
        known, noisy, instruments, target = np.split(table / lengths, np.cumsum([count + 1, extra, extra]), axis=1)
        clean = np.hstack([known, instruments])
        explained = clean @ _least_squares(clean, noisy) if extra else noisy
        weights = _least_squares(np.hstack([known, explained]), target)[:, 0]
        errors = (np.hstack([known, noisy]) @ weights - target[:, 0]) * lengths[-1]
        weights = weights * lengths[-1] / np.where(lengths > np.finfo(float).tiny, lengths, np.inf)[: len(weights)]
        branches = list(map(Branch, poles, delays, weights[:count].reshape(len(poles), -1)))
        return Solution(branches, float(weights[count]), float(errors @ errors)), weights[count + 1 :], errors

    def _response(self, one: Series, index: int, branch: Branch) -> Array:
        return self._responses(one, index, branch.poles, branch.delay) @ branch.numerator

    def _responses(self, one: Series, index: int, poles: Complex, delay: float) -> Array:
        """(N, zeros + 1): the input through 1/A, s/A, ..."""
        grid, hold = np.arange(len(one.output)), self.holds[index]
        u = np.interp(grid - delay, grid, one.inputs[:, index], left=0 if hold == "impulse" else None)
        return _filtered(u, poles, hold, self.zeros, 0 if self.initial == "rest" or hold == "impulse" else u[0])

    def _modes(self, poles: Complex, rows: Indices) -> Array:
        """(rows, poles): real free responses. Each ends at e⁻⁴⁰, since subnormal numbers are slow."""
        rates = np.log(np.where(poles == -1, 1e-9, 1 + poles)) if self.holds[0] == "sampled" else poles
        return np.exp(np.maximum(rates.real * rows[:, None], -40)) * np.cos(rates.imag * rows[:, None] - np.pi / 4)

    def _grows(self, poles: Complex) -> Mask:
        return abs(1 + poles) > 1 if self.holds[0] == "sampled" else poles.real > 0

    def _stable(self, poles: np.ndarray) -> Complex:
        """Mirrored where they grow, and within what the samples can show."""
        if self.holds[0] == "sampled":
            poles = np.where(self._grows(poles), 1 / np.where(poles == -1, 1, 1 + poles).conj() - 1, poles)
        poles = -np.clip(abs(poles.real), _SLOWEST / self._length, _FASTEST) + 1j * poles.imag.clip(-np.pi, np.pi)
        for i in range(1, len(poles)):
            while (abs(poles[:i] - poles[i]) < _APART * abs(poles[i])).any():
                poles[i] = poles[i].real * (1 - 2 * _APART) + 1j * poles[i].imag * (1 - 2 * _APART)
        return poles


def _least_squares(columns: Array, targets: Array) -> Array:
    return np.asarray(np.linalg.lstsq(columns, targets, rcond=1e-11)[0], float)


def _filtered(signal: Array, poles: Complex, hold: str, highest: int, before: float) -> Array:
    """(N, highest + 1): s^j / Π (s − poles) applied to a signal that had long been `before`, exactly under its hold."""
    from scipy.signal import lfilter

    signal, powers = signal - before, np.arange(highest + 1)
    decay, held = np.exp(poles), np.expm1(poles) / poles
    slope = (held - 1) / poles
    if hold == "sampled":
        decay, now, last = 1 + poles, 0 * poles, 1 + 0 * poles
    elif hold in ("zero", "impulse"):
        now, last = 0 * poles, held if hold == "zero" else decay
    else:
        now, last = slope, held - slope
    modes = np.column_stack([lfilter(b, [1, -a], signal) for a, *b in zip(decay, now, last, strict=True)])
    residues = poles[:, None] ** powers / np.prod(poles[:, None] - poles + np.eye(len(poles)), axis=1)[:, None]
    steady = before / np.prod(-poles).real
    return (modes @ residues).real + signal[:, None] * (powers == len(poles)) + steady * (powers == 0)
