"""Which parameters the structure alone leaves open, whatever the data.

A change δp of the parameters cannot be seen if a change ξ = A x + b of the states and a change δg of the nets undo it:

    f_p δp + f_g δg + f_x ξ = A f      for x' = f (and A f + b for x[k+1] = f)
    h_p δp + h_g δg + h_x ξ = 0        for y = h
    x0_p δp = ξ(x0)                    for the declared initial states

These equations are linear in the changes, and are solved at random points of a stand-in for the system. δg is any
function of the net's arguments: around each point lies a small cloud, in which δg is a polynomial of its own.

What these equations do not describe is held as it is: the states and parameters of events, the entries of fitted
tables, and states whose starts are tied to each other. The data then have to show whether those are determined.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import networkx as nx
import numpy as np
from scipy.linalg import qr

from physid.analysis.generic import Call, StandIn, is_affine
from physid.arrays import Array
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import Points
from physid.observers.hidden import measured_states
from physid.symbolic.system import System

# A singular value is zero below the first and not above the second. One between them leaves the question open.
_ZERO, _NOT_ZERO = 1e-9, 1e-7
_POLYNOMIAL_TERMS = 60
_MOST_ENTRIES = 10_000_000


class Group(NamedTuple):
    """Parameters that can change together without a trace in the outputs, if the `nets` change with them."""

    params: list[str]
    nets: list[str]
    to_fix: list[str]  # as many as must be fixed to determine the rest, and a choice that does


def structural_groups(dynamics: Dynamics) -> list[list[str]]:
    """The groups of free parameters that no data can tell apart. An empty list does not prove that there are none."""
    return [group.params for group in symmetries(dynamics)]


def symmetries(dynamics: Dynamics) -> list[Group]:
    names = [dynamics.system.params[i] for i in _open_params(dynamics)]
    if not names:
        return []

    def group(members: list[int], nets: list[str]) -> Group:
        return Group([names[i] for i in members], nets, [names[i] for i in to_fix(null, members)])

    with np.errstate(all="ignore"):
        conditions = _Conditions(dynamics)
        nets = list(dict.fromkeys(call.net for call in conditions.calls))
        null = conditions.null_space(nets)
        found = linked(null, np.flatnonzero(np.linalg.norm(null, axis=1) > 1e-4).tolist())
        if not found or not nets:
            return [group(members, []) for members in found]
        unaided = conditions.null_space([])
        aided = {net: conditions.null_space([net]) if len(nets) > 1 else null for net in nets}
    groups = []
    for members in found:
        # The squares of an orthonormal basis add up to the number of directions.
        least = np.sum(unaided[members] ** 2) + 0.5
        helping = [net for net in nets if np.sum(aided[net][members] ** 2) > least]
        groups.append(group(members, helping or nets * int(np.sum(null[members] ** 2) > least)))
    return groups


def _open_params(dynamics: Dynamics) -> list[int]:
    """A prior settles a parameter as a fixed value does, if less sharply."""
    system = dynamics.system
    held = {i for event in system.events for program in (event.condition, event.values) for i in program.uses("param")}
    for program in (*system.programs, *system.initial.values()):
        held.update(i for first, count in program.uses("param_at") for i in range(first, first + count))
    return [i for i, p in enumerate(dynamics.params.values()) if not (p.fixed or p.prior or i in held)]


def _held_states(system: System) -> set[int]:
    held = _in_events(system)
    for name, program in system.initial.items():
        if others := program.uses("state"):
            held |= others | {system.states.index(name)}
    return held


def _in_events(system: System) -> set[int]:
    return {i for e in system.events for i in (*e.states, *e.condition.uses("state"), *e.values.uses("state"))}


def to_fix(null: Array, members: Sequence[int]) -> list[int]:
    """The fewest `members`, which are rows of an orthonormal basis `null`, that stop all of them when they are held."""
    _, triangle, order = qr(null[list(members)].T, mode="economic", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return sorted(members[i] for i in order[: np.count_nonzero(sizes > 1e-3 * sizes[0])])


def linked(null: Array, members: Sequence[int]) -> list[list[int]]:
    """The `members`, which are rows of an orthonormal basis `null`, in the smallest groups that move on their own."""
    rows = null[list(members)]
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    components = nx.connected_components(nx.from_numpy_array(np.abs(rows @ rows.T) > 1e-3))
    return sorted(sorted(members[i] for i in component) for component in components)


class _Conditions:
    """The equations above, as a table (clouds, points, equations, unknowns)."""

    def __init__(self, dynamics: Dynamics) -> None:
        system, rng = dynamics.system, np.random.default_rng(0)
        self._system, self._stand_in = system, StandIn(dynamics, rng)
        self._free = _open_params(dynamics)
        self._states = _observable(system)
        results = self._stand_in.include(system.rates.select(self._states))
        results += self._stand_in.include(system.observations)
        self._equations, self.calls = len(results), list(self._stand_in.calls)
        self._declared = [i for i in self._states if system.states[i] in system.initial.keys() - system.steady]
        starts = [self._stand_in.include(system.initial[system.states[i]])[0] for i in self._declared]
        held = {*measured_states(system), *_held_states(system)}
        self._hidden = [i for i in self._states if i not in held]

        # Calls that share weights need one polynomial for all points, as does a net that is one.
        counts = Counter(call.net for call in self.calls)
        self._degrees = {
            call.net: 1 if is_affine(dynamics.networks[call.net]) else 3 if len(call.arguments) < 4 else 2
            for call in self.calls
            if counts[call.net] > 1 or is_affine(dynamics.networks[call.net])
        }
        local = [call for call in self.calls if call.net not in self._degrees]
        self._degree = next((d for d in (7, 5, 3) if _terms(local, d) <= _POLYNOMIAL_TERMS), 2)
        unknowns = len(self._free) + len(self._stand_in.sharpnesses) + len(self._hidden) * (len(self._states) + 1)
        unknowns += sum(_terms([call], self._degrees[call.net]) for call in self.calls if call not in local)
        clouds = unknowns // 3 + 4 if local else 2 * unknowns + 20
        points = 3 * _terms(local, self._degree) // 2 + 8 if local else 1
        self._table: Array | None = None
        if clouds * points * self._equations * (unknowns + len(self._states) + len(system.params)) < _MOST_ENTRIES:
            self._tabulate(results, starts, clouds, points, rng)

    def _tabulate(
        self, results: list[int], starts: list[int], clouds: int, size: int, rng: np.random.Generator
    ) -> None:
        differentiate = self._stand_in.differentiator(results + [a for call in self.calls for a in call.arguments])
        centres = self._stand_in.points(2 * clouds)
        found = differentiate(self._as_points(centres))
        # The tamer half keeps clear of poles.
        wildness = np.abs(np.concatenate([found.values[..., None], found.states, found.params], axis=2)).max((1, 2))
        centres = centres[np.argsort(wildness)[:clouds]]
        # What the polynomials leave out is then at the level of rounding.
        self._radius = 10 ** (-13 / (self._degree + 1))
        table = centres[:, None] + self._radius * rng.uniform(-1, 1, (clouds, size, centres.shape[1]))
        points = self._as_points(table.reshape(clouds * size, -1))
        found = differentiate(points)
        count, rates = self._equations, found.values[:, : len(self._states)]
        moves = found.states[:, :count, self._hidden, None] * self._affine(points.states[:, self._states])
        for column, state in enumerate(self._hidden):
            moves[:, self._states.index(state), column] -= self._affine(rates, float(self._system.discrete))[:, 0, 0]
        self._slopes = found.params[:, :count].reshape(clouds, size, count, -1)
        self._arguments = found.values[:, count:].reshape(clouds, size, -1)
        self._table = self._columns(found.params[:, :count], moves).reshape(clouds, size, count, -1)
        self._initial = self._initial_rows(starts) if starts else np.empty((0, self._table.shape[-1]))

    def _initial_rows(self, starts: list[int]) -> Array:
        points = self._as_points(self._stand_in.points(len(self._free) + len(self._states) + 4))
        found = self._stand_in.differentiator(starts)(points)
        points.states[:, self._declared] = found.values
        moves = -np.equal.outer(self._declared, self._hidden)[:, :, None].astype(float)
        rows = self._columns(found.params, moves * self._affine(points.states[:, self._states]))
        rows = rows.reshape(-1, rows.shape[-1])
        return rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)

    def _as_points(self, table: Array) -> Points:
        count = len(self._system.states)
        return Points(table[:, :count], table[:, count:-1], table[:, -1])

    @staticmethod
    def _affine(states: Array, constant: float = 1) -> Array:
        return np.column_stack([states, np.full(len(states), constant)])[:, None, None, :]

    def _columns(self, slopes: Array, moves: Array) -> Array:
        """The free parameters first, and then what may undo them."""
        chosen = slopes[..., self._free + self._stand_in.sharpnesses]
        return np.concatenate([chosen, moves.reshape(*moves.shape[:2], math.prod(moves.shape[2:]))], axis=2)

    def _net_columns(self, nets: Collection[str]) -> tuple[list[Array], list[Array]]:
        """The effects of the polynomials' coefficients: those of each cloud, and those that all clouds share."""
        local, shared, start = [], dict[str, Array](), 0
        for call in self.calls:
            arguments = self._arguments[..., start : (start := start + len(call.arguments))]
            if call.net not in nets:
                continue
            if call.net not in self._degrees:
                arguments = (arguments - arguments.mean(axis=1, keepdims=True)) / self._radius
                arguments /= np.maximum(np.abs(arguments).max(axis=1, keepdims=True), 1e-3)
            terms = _monomials(arguments, self._degrees.get(call.net, self._degree))
            effects = self._slopes[..., call.shifts, None] * terms[:, :, None, None, :]
            effects = effects.reshape(*effects.shape[:3], -1)
            if call.net in self._degrees:
                shared[call.net] = shared.get(call.net, 0) + effects
            else:
                local.append(effects)
        return local, list(shared.values())

    def null_space(self, nets: Collection[str]) -> Array:
        """An orthonormal basis (free parameters, directions) of what cannot be seen if these nets may change."""
        count = len(self._free)
        nothing = np.empty((count, 0))
        if self._table is None:
            return nothing
        local, shared = self._net_columns(nets)
        table = np.concatenate([self._table, *shared], axis=3)
        sizes = np.maximum(np.abs(table).max(axis=(1, 3), keepdims=True), 1) * math.sqrt(table.shape[1])
        table = (table / sizes).reshape(len(table), -1, table.shape[3])
        initial = np.pad(self._initial, ((0, 0), (0, table.shape[2] - self._initial.shape[1])))
        if not all(np.isfinite(part).all() for part in (table, initial, *local)):
            return nothing
        norms = np.maximum(np.sqrt((table**2).sum(axis=(0, 1)) + (initial**2).sum(axis=0)), 1e-4)
        if local:
            effects = (np.concatenate(local, axis=3) / sizes).reshape(*table.shape[:2], -1)
            table = np.array([_beside(*cloud) for cloud in zip(table, effects, strict=True)])
        rows = np.asarray(np.linalg.qr(np.concatenate([*table, initial]) / norms, mode="r"))
        nuisance = np.linalg.svd(rows[:, count:], compute_uv=False)
        _, singular, directions = np.linalg.svd(_beside(rows[:, :count], rows[:, count:]))
        # Many smooth terms, such as those of a hundred switches, can imitate any effect without being equal to it.
        if any(((values > _ZERO) & (values < _NOT_ZERO)).any() for values in (singular, nuisance)):
            return nothing
        return directions[np.count_nonzero(singular > _ZERO) :].T


def _beside(columns: Array, others: Array) -> Array:
    """What no combination of the `others`, which are of order one at most, can cancel in the columns."""
    reached, rest = others.any(axis=1), columns.copy()
    if reached.any():
        basis, triangle, _ = qr(others[reached], mode="economic", pivoting=True)
        basis = basis[:, np.abs(np.diag(triangle)) > _ZERO]
        rest[reached] -= basis @ (basis.T @ columns[reached])
    return rest


def _terms(calls: list[Call], degree: int) -> int:
    return sum(math.comb(len(call.arguments) + degree, degree) * len(call.shifts) for call in calls)


def _monomials(arguments: Array, degree: int) -> Array:
    """(..., n) -> (..., terms): all products of up to `degree` arguments."""
    terms: dict[tuple[int, ...], Array] = {(): np.ones(arguments.shape[:-1])}
    for order in range(1, degree + 1):
        for factors in combinations_with_replacement(range(arguments.shape[-1]), order):
            terms[factors] = terms[factors[:-1]] * arguments[..., factors[-1]]
    return np.stack(list(terms.values()), axis=-1)


def _observable(system: System) -> list[int]:
    """The states that the outputs depend on, at once or later."""
    states = latest = system.observations.uses("state") | _in_events(system)
    while latest := system.rates.select(sorted(latest)).uses("state") - states:
        states = states | latest
    return sorted(states)
