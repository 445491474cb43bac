"""A static net between two linear filters.

The start follows Sjöberg and Schoukens: the poles and zeros of the best linear model are those of the two filters
together, so each way to share them out is tried with the static curve that suits it.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from physid.arrays import Array, Complex, Mask
from physid.data.record import Data
from physid.engines.network import Network
from physid.errors import DataError, ModelError
from physid.model import Model
from physid.structures.rational import Problem, Series, even_series, even_step
from physid.structures.self_starting import Recipe, SelfStarting, Start, Trial
from physid.structures.signals import Hidden, Names, Signals, orders_of
from physid.symbolic.declarations import Net, Param

_MOST_ORDER = 5
# The start looks at so many samples, tries so many ways to share out the roots, and keeps the best few.
_MOST_SAMPLES, _MOST_SHARINGS, _SHARINGS_KEPT = 6000, 300, 4
# Of the low-pass filters that are tried too, as multiples of the output's usual frequency.
_CUTOFFS = (1.5, 3, 6)
# The steps in which rival pairs of filters are refined, and then the best.
_RIVAL_STEPS, _LAST_STEPS = 8, 20
# The curve is a cubic spline over so many standard deviations to each side. A coarse one shares out the poles, but
# only a fine one tells on which side of a sharp bend a delay belongs; that takes so many samples for a coefficient.
_REACH, _COARSE, _FINE, _SAMPLES_PER_COEFFICIENT = 3.0, 12, 36, 75
# Relative to the samples. One keeps the net's last layer of order 1, and the other the spline solvable.
_RIDGE, _SPLINE_RIDGE = 1e-8, 1e-12
# The share of the samples beyond the net's outermost bends at first, and the steps in which those then move.
_TAIL, _NET_STEPS = 0.02, 12
_MOST_UNSETTLED = 200  # samples


class _Filter(NamedTuple):
    """In rising powers of the delay; the denominator starts with 1."""

    numerator: Array
    denominator: Array

    def __call__(self, signals: Array) -> Array:
        """(N, ...) -> (N, ...), from equilibrium with the first row."""
        from scipy.signal import lfilter

        steady = signals[0] * self.numerator.sum() / self.denominator.sum()
        return np.asarray(steady + lfilter(self.numerator, self.denominator, signals - signals[0], axis=0))


def wiener_hammerstein(
    inputs: Names = (),
    outputs: Names = (),
    before: int = 2,
    after: int = 2,
    hidden: Hidden = (8,),
    activation: str = "tanh",
) -> Model:
    """v = B(q)/A(q) u, w = v + f(v), y = D(q)/C(q) w, in discrete time, for one input and one output.

    `before` and `after` are the orders of the two filters. With after=0 it is a Wiener model, and with before=0 a
    Hammerstein model. A fit finds the start values. It holds the largest coefficient of each numerator, because the net
    can take over any gain.
    """
    s = Signals(inputs, outputs, 1)
    (before,), (after,) = orders_of("before", before, ["v"]), orders_of("after", after, ["w"])
    if len(s.u) != 1 or len(s.y) != 1:
        raise ModelError(
            "A Wiener-Hammerstein model has one input and one output. `structures.residual` takes several."
        )
    if not 0 < max(before, after) <= _MOST_ORDER:
        raise ModelError(
            f"`before` and `after` go up to {_MOST_ORDER}, and only one may be 0, not {before} and {after}."
        )
    v, w, f = s.fresh("v") if before else s.u[0], s.fresh("w") if after else s.y[0], s.fresh("f")
    first, second = _coefficients(s, "ba", before), _coefficients(s, "dc", after)
    lines = [
        *_difference_equation(v, s.u[0], *first),
        f"{w} = {v} + {f}({v})",
        *_difference_equation(s.y[0], w, *second),
    ]
    params = {
        name: Param(float(name in numerator[:1])) for numerator, rest in (first, second) for name in numerator + rest
    }
    model = s.model(lines, {f: Net(hidden=hidden, activation=activation)}, params)  # type: ignore[arg-type]
    return SelfStarting.by(_FromLinearModel(before=before, after=after), model)


def _coefficients(s: Signals, letters: str, order: int) -> tuple[list[str], list[str]]:
    """The names in a filter's numerator, and those after the 1 in its denominator."""
    above, below = ([s.fresh(f"{letter}{lag}") for lag in range(order + 1)] for letter in letters)
    return above if order else [], below[1:]


def _difference_equation(y: str, u: str, numerator: list[str], denominator: list[str]) -> list[str]:
    """Its line, or none for an absent filter."""
    if not numerator:
        return []
    driven = " + ".join(f"{b}*{u}[k-{lag}]" if lag else f"{b}*{u}[k]" for lag, b in enumerate(numerator))
    return [f"{y}[k] = {driven}" + "".join(f" - {a}*{y}[k-{lag}]" for lag, a in enumerate(denominator, 1))]


@dataclass(frozen=True, kw_only=True)
class _FromLinearModel(Recipe):
    before: int
    after: int

    def start(self, model: Model, records: list[Data], trial: Trial) -> Start:
        s, order = Signals(model.inputs, model.outputs, 1), self.before + self.after
        series = even_series(records, s.u, s.y[0], even_step(records))
        if not any(np.ptp(one.inputs) for one in series):
            raise DataError(f"The input {s.u[0]!r} is constant, so the records show nothing of the filters.")
        series = [_liveliest(one, _MOST_SAMPLES // len(series)) for one in series]
        cascade = _Cascade([one._replace(inputs=one.inputs[:, 0]) for one in series], _COARSE)
        whole = _linear_filter(series, order)
        zeros = np.pad(np.roots(whole.numerator) + 0j, (0, order))[:order]
        sharings = list(
            itertools.product(_shared(zeros, self.before), _shared(np.roots(whole.denominator), self.before))
        )
        pairs = [list(map(_Filter, *sharing)) for sharing in sharings[:: -(-len(sharings) // _MOST_SHARINGS)]]
        pairs = sorted(pairs, key=cascade.cost)[:_SHARINGS_KEPT] + list(self._with_low_pass(series))
        best, afforded = cascade.best(pairs), sum(len(one.output) for one in series) // _SAMPLES_PER_COEFFICIENT
        cascade = _Cascade(cascade.series, int(np.clip(afforded, _COARSE, _FINE)))
        if self.before and self.after:
            delayed = [[best[0]._replace(numerator=unit), best[1]] for unit in np.eye(self.before + 1)[:-1]]
            best = cascade.best([best, *delayed])
        first, second = cascade.scaled(cascade.refined(best, _LAST_STEPS))

        values, held = dict[str, float](), list[str]()
        for block, letters, size in ((first, "ba", self.before), (second, "dc", self.after)):
            above, below = _coefficients(s, letters, size)
            values |= zip(above, block.numerator, strict=False)
            values |= zip(below, block.denominator[1:], strict=True)
            held += above[int(np.abs(block.numerator).argmax()) :][:1]
        dynamics = self.with_values(model, values).with_params({name: {"fixed": True} for name in held}).dynamics
        networks = {name: cascade.network(network, [first, second]) for name, network in dynamics.networks.items()}
        return Start(Model.of(replace(dynamics, networks=networks)))

    def _with_low_pass(self, series: list[Series]) -> Iterator[list[_Filter]]:
        """A Butterworth filter in either place, with the other filter that suits it.

        The linear model hardly shows the poles of a filter that is flat wherever the other one passes anything.
        """
        from scipy.signal import butter

        y = max(series, key=lambda one: len(one.output)).output
        usual = np.diff(y).std() / (y.std() or 1) / np.pi  # as a share of the Nyquist frequency
        places = [(self.before, self.after, 1), (self.after, self.before, -1)] if self.before and self.after else []
        for (own, other, direction), factor in itertools.product(places, _CUTOFFS):
            low_pass = _Filter(*butter(own, np.clip(factor * usual, 1e-3, 0.8)))
            filtered = [one._replace(inputs=low_pass(one.inputs)) for one in series]
            yield [low_pass, _linear_filter(filtered, other)][::direction]


def _linear_filter(series: list[Series], order: int) -> _Filter:
    (branch,) = Problem(series, ("sampled",), order, order, [(0, 0)], offset=True).solve().branches
    in_z = polynomial.Polynomial(branch.numerator)(polynomial.Polynomial([-1, 1])).coef
    return _Filter(
        np.pad(in_z, (0, order + 1 - len(in_z)))[::-1].astype(float), np.poly(1 + branch.poles).real.astype(float)
    )


def _liveliest(series: Series, most: int) -> Series:
    """The stretch in which the output moves most."""
    y, most = series.output, min(max(most, 100), len(series.output))
    energy = np.concatenate([[0], np.cumsum((y - y.mean()) ** 2)])
    rows = slice(first := int((energy[most:] - energy[:-most]).argmax()), first + most)
    return Series(series.inputs[rows], y[rows], np.arange(most))


def _shared(roots: np.ndarray, count: int) -> Iterator[tuple[Array, Array]]:
    """Each pair of monic polynomials with `count` of the roots and the rest. A pair that is parted becomes real."""
    seen = set()
    for chosen in map(list, itertools.combinations(range(len(roots)), count)):
        first, second = (
            np.atleast_1d(np.poly(_paired(part))).real for part in (roots[chosen], np.delete(roots, chosen))
        )
        if (key := first.round(9).tobytes()) not in seen:
            seen.add(key)
            yield first, second


def _paired(roots: Complex) -> Complex:
    return np.where([np.isclose(roots, root.conjugate()).any() for root in roots], roots, roots.real)


@dataclass(frozen=True)
class _Cascade:
    """Two filters with the curve between them that suits these samples best."""

    series: list[Series]
    coefficients: int  # of the spline

    def best(self, rivals: list[list[_Filter]]) -> list[_Filter]:
        return min((self.refined(filters, _RIVAL_STEPS) for filters in rivals), key=self.cost)

    def cost(self, filters: list[_Filter]) -> float:
        return float(np.sum(self._errors(filters) ** 2))

    def refined(self, filters: list[_Filter], steps: int) -> list[_Filter]:
        from scipy.optimize import least_squares

        parts = [part for one in filters for part in (one.numerator / np.abs(one.numerator).max(), one.denominator[1:])]

        def unpacked(values: Array) -> list[_Filter]:
            b, a, d, c = np.split(values, np.cumsum([len(part) for part in parts[:-1]]))
            return [_Filter(b, np.r_[1, a]), _Filter(d, np.r_[1, c])]

        size = np.sqrt(self.cost(filters)) or 1
        keys = {"x_scale": "jac", "ftol": 1e-3, "max_nfev": steps}
        return unpacked(least_squares(lambda at: self._errors(unpacked(at)) / size, np.concatenate(parts), **keys).x)

    def scaled(self, filters: list[_Filter]) -> list[_Filter]:
        """With the gains at which v is as large as u, and a straight curve has the slope 1. An absent filter is 1."""
        first, second = (one if len(one.denominator) > 1 else _Filter(np.ones(1), np.ones(1)) for one in filters)
        u, y = (np.concatenate([one[part] for one in self.series]) for part in (0, 1))
        if len(second.denominator) > 1:
            first = first._replace(numerator=first.numerator * u.std() / self._inner(first).std())
        gain = np.polyfit(np.concatenate([second(first(one.inputs)) for one in self.series]), y, 1)[0]
        if len(second.denominator) > 1:
            return [first, second._replace(numerator=gain * second.numerator)]
        return [first._replace(numerator=gain * first.numerator), second]

    def network(self, blank: Network, filters: list[_Filter]) -> Network:
        """The net, scaled to v, that makes v + f(v) the best curve. Its first layer moves to where that curve bends."""
        from scipy.optimize import least_squares

        v = self._inner(filters[0])
        center, spread = np.array([v.mean()]), np.array([v.std()])
        blank = replace(
            blank, center=center, spread=spread, scale=spread, trained_range=np.array([[v.min()], [v.max()]])
        )
        if not blank.net.hidden:
            return self._with_last_layer(blank, filters)[0]

        def with_first_layer(numbers: Array) -> tuple[Network, Array]:
            moved = replace(blank, weights=blank.weights.copy())
            slopes, biases = moved.layers[0]
            slopes[:, 0], biases[:] = np.split(numbers, 2)
            return self._with_last_layer(moved, filters)

        # The bends start where the samples are.
        bends = np.quantile((v - center) / spread, np.linspace(_TAIL, 1 - _TAIL, blank.sizes[1]))
        start = np.r_[np.ones(len(bends)), -bends]
        size = np.linalg.norm(with_first_layer(start)[1]) or 1
        found = least_squares(lambda at: with_first_layer(at)[1] / size, start, ftol=1e-3, max_nfev=_NET_STEPS)
        return with_first_layer(found.x)[0]

    def _with_last_layer(self, network: Network, filters: list[_Filter]) -> tuple[Network, Array]:
        """By least squares, and the errors that it leaves."""
        (first, second), count = filters, network.sizes[-2] + 1
        # With an output for each of the last layer's weights, one call gives the effects of all.
        units = replace(
            network,
            weights=np.r_[network.weights[:-count], np.eye(count).ravel()],
            offset=np.zeros(count),
            scale=np.full(count, network.scale[0]),
        )
        inner = [first(one.inputs) for one in self.series]
        effects = np.concatenate([second(units(at[:, None])) for at in inner])[self._settled]
        rest = np.concatenate([one.output - second(at) for one, at in zip(self.series, inner, strict=True)])
        gram = effects.T @ effects
        last = np.linalg.solve(gram + _RIDGE * np.trace(gram) * np.eye(count), effects.T @ rest[self._settled])
        return replace(network, weights=np.r_[network.weights[:-count], last]), effects @ last - rest[self._settled]

    @cached_property
    def _settled(self) -> Mask:
        """All but the first samples of each series, which still hold its unknown initial state."""
        return np.concatenate([one.rows >= min(len(one.rows) // 10, _MOST_UNSETTLED) for one in self.series])

    def _inner(self, first: _Filter) -> Array:
        return np.concatenate([first(one.inputs) for one in self.series])

    def _errors(self, filters: list[_Filter]) -> Array:
        from scipy.interpolate import BSpline

        (first, second), y = filters, np.concatenate([one.output for one in self.series])[self._settled]
        slowest = max(np.abs(np.roots(one.denominator)).max(initial=0) for one in filters)
        if slowest >= 1:
            return y - y.mean()
        v = self._inner(first)
        knots = np.r_[[-_REACH] * 3, np.linspace(-_REACH, _REACH, self.coefficients - 2), [_REACH] * 3]
        # Squeezed, so that rare large values stay inside the spline.
        at = _REACH * np.tanh((v - v.mean()) / (_REACH * v.std() + np.finfo(float).tiny))
        splines = np.column_stack([BSpline.design_matrix(at, knots, 3).toarray(), v])
        pieces = np.split(splines, np.cumsum([len(one.output) for one in self.series[:-1]]))
        effects = np.concatenate([second(piece) for piece in pieces])
        effects = effects[self._settled]
        gram = effects.T @ effects
        gram += np.diag(_SPLINE_RIDGE * np.diag(gram) + np.finfo(float).tiny)
        return np.asarray(effects @ np.linalg.solve(gram, effects.T @ y) - y)
