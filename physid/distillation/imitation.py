"""The coefficients that make a form imitate a net."""

from __future__ import annotations

import math

import numpy as np

from physid.arrays import Array
from physid.distillation.forms import Form, Proposal
from physid.distillation.region import Region
from physid.solvers.measurements import spread_of

# The global search: how many sets of coefficients it holds, renews them how often, and polishes how many.
_POPULATION, _GENERATIONS, _POLISHED = 300, 10, 6
# Fits whose errors differ by less than this factor are equally good.
_TIE = 1.02


def polish(form: Form, region: Region, start: Array) -> tuple[Array, float]:
    """The best coefficients near `start`, and their squared error, which is infinite if the form is undefined there."""
    from scipy.optimize import least_squares

    inner, target = form.inner, region.novel(region.values)
    size, norm = np.where(start == 0, 1, np.abs(start))[inner], np.linalg.norm(target) or 1

    def solved(scaled: Array) -> tuple[Array, Array]:
        trial = start.copy()
        trial[inner] = scaled * size
        trials, errors = _solve_linear(form, region, target, np.clip(trial, *form.bounds)[None])
        return trials[0], errors[0]

    scaled = start[inner] / size
    if inner and np.isfinite(solved(scaled)[1]).all():
        with np.errstate(all="ignore"):
            scaled = least_squares(
                lambda scaled: np.nan_to_num(solved(scaled)[1] / norm, nan=1e3).clip(-1e3, 1e3),
                scaled,
                bounds=tuple(form.bounds[:, inner] / size),
                ftol=1e-4,
                max_nfev=15 * len(inner),
            ).x
    best, errors = solved(scaled)
    return best, float(_squares(errors))


def search(proposal: Proposal, region: Region, rng: np.random.Generator) -> Proposal:
    """The form with the best coefficients anywhere. The proposal's values are NaN where the user gave no start.

    Forms often have mirror images, such as a · tanh(b x) with both signs changed. Of equally good fits, the one from
    the given values comes first, and then one with positive coefficients.
    """
    form, given, target = proposal.form, proposal.values, region.novel(region.values)
    # Each attempt: the coefficients that it varies, and whether they may be negative.
    attempts = [(form.inner, False), (form.inner, True)]
    if np.isfinite(given[form.free]).any():
        attempts.insert(0, ([index for index in form.inner if np.isnan(given[index])], True))
    found = []
    for varied, signed in attempts:
        starts = _evolve(form, region, target, np.nan_to_num(given), varied, signed, rng)
        found.append(min((polish(form, region, start) for start in starts), key=lambda fit: fit[1]))
    least = min(error for _, error in found)
    if math.isinf(least):
        return proposal
    best = next(values for values, error in found if error <= _TIE * least + 1e-10 * target @ target)
    return proposal._replace(values=best)


def draw(region: Region, count: int, bounds: Array, signed: bool, rng: np.random.Generator) -> Array:
    """(count, coefficients): plausible values for coefficients of unknown units, within `bounds` (2, coefficients).

    Each is a pure number or has the size of an argument to a small power, sometimes times or over the net's size.
    Some are places in an argument's range, as a threshold is.
    """
    shape, visited = (count, bounds.shape[1]), region.visited
    sizes = np.concatenate([spread_of(visited), np.abs(visited).max(axis=0)])
    levels = np.sqrt(np.mean(region.values**2, axis=(1, 2)))
    values = rng.choice(sizes[sizes > 0], shape) ** rng.choice([-2, -1, -1, -1, 0, 0, 1, 1, 1, 2], shape)
    values *= rng.choice(np.where(levels > 0, levels, 1), shape) ** rng.choice([-1, *[0] * 10, 1], shape)
    values *= 10 ** rng.normal(0, 0.8, shape) * (rng.choice([-1, 1], shape) if signed else 1)
    places = rng.choice(visited.ravel(), shape)
    values = np.where(rng.uniform(size=shape) < 0.15, places if signed else np.abs(places), values)
    low, high = bounds
    with np.errstate(invalid="ignore"):
        inside = np.where(np.isfinite(low), low + np.abs(values), high - np.abs(values))
        inside = np.where(np.isfinite(high - low), low + (high - low) * rng.uniform(size=shape), inside)
    return np.where((low < values) & (values < high), values, inside)


def _evolve(
    form: Form, region: Region, target: Array, start: Array, varied: list[int], signed: bool, rng: np.random.Generator
) -> Array:
    """The best few of a population in which `varied` coefficients are drawn anew, swapped or shaken."""
    if not varied:
        return start[None]
    bounds, shape = form.bounds[:, varied], (_POPULATION, len(varied))
    elite, errors = np.empty((0, len(start))), np.empty(0)
    for generation in range(min(_GENERATIONS * len(varied) // 3, 2 * _GENERATIONS)):
        trials, values = np.tile(start, (_POPULATION, 1)), draw(region, _POPULATION, bounds, signed, rng)
        if generation:
            parents = elite[rng.integers(len(elite), size=(2, _POPULATION))][..., varied]
            kept = np.where(rng.uniform(size=shape) < 0.8, *parents) * np.exp(rng.normal(0, 0.2, shape))
            values = np.where(rng.uniform(size=shape) < 0.4, values, np.clip(kept, *bounds))
        trials[:, varied] = values
        batches = np.array_split(trials, 10)
        scored = [_squares(_solve_linear(form, region, target, batch)[1]) for batch in batches]
        elite, errors = np.concatenate([elite, trials]), np.concatenate([errors, *scored])
        # Equal errors mark a plateau, on which one member is enough.
        best = np.unique(np.round(np.log(errors + 1e-300), 2), return_index=True)[1][: _POPULATION // 10]
        elite, errors = elite[best], errors[best]
    return elite[:: max(len(elite) // _POLISHED, 1)]


def _solve_linear(form: Form, region: Region, target: Array, trials: Array) -> tuple[Array, Array]:
    """The trials (B, coefficients) with their best linear coefficients, and their errors (B, rows)."""
    rest, columns = form.columns(region, trials)
    with np.errstate(all="ignore"):
        wanted, lengths = target - rest, np.linalg.norm(columns, axis=2)
        lengths[lengths == 0] = 1
        units = np.nan_to_num(columns / lengths[..., None], posinf=0, neginf=0)
        gram = units @ units.swapaxes(1, 2) + 1e-13 * np.eye(len(form.linear))
        weights = np.linalg.solve(gram, units @ np.nan_to_num(wanted)[..., None])[..., 0] / lengths
        solved = trials.copy()
        solved[:, form.linear] = np.clip(weights, *form.bounds[:, form.linear])
        return solved, np.einsum("bl,blr->br", solved[:, form.linear], columns) - wanted


def _squares(errors: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.sum(errors**2, axis=-1), nan=np.inf, posinf=np.inf)
