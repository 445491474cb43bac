"""Equilibria, and exact linear models around a point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array, Complex, Mask
from physid.data.options import name_table, number, whole
from physid.engines.dynamics import Dynamics
from physid.engines.pointwise import Points, evaluate, jacobians
from physid.errors import OptionError, check_choice, import_extra
from physid.symbolic.derivatives import Sum, linearise
from physid.symbolic.signals import as_inputs

# Numbers by name, or in the model's order.
Values = Mapping[str, float] | Sequence[float] | Array | float
_SIGNALS = ("state", "input", "delayed")
HIGHEST_PADE = 10  # beyond this order, an approximation of a dead time is ill-conditioned


@dataclass(frozen=True)
class Equilibrium:
    """A point at which the states stay as they are."""

    states: dict[str, float]
    inputs: dict[str, float]
    outputs: dict[str, float]


class Channel(NamedTuple):
    """What a column of B and D multiplies: the derivative of this order of input(t − delay)."""

    input: str
    order: int = 0
    delay: float = 0.0


@dataclass(frozen=True, eq=False)
class LinearModel:
    """δx' = A δx + B δu, or δx[k+1] if `discrete`, and δy = C δx + D δu.

    A delayed or differentiated input has a column of its own, named as the equations write it.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    discrete: bool
    dt: float | None  # the sample time of a discrete-time model, once a fit has set it
    channels: tuple[Channel, ...]  # one for each of `inputs`

    @property
    def sources(self) -> list[str]:
        """The model's own inputs, which the channels come from."""
        return list(dict.fromkeys(channel.input for channel in self.channels))

    @property
    def poles(self) -> Complex:
        """The eigenvalues of A: values of s, or of z if `discrete`."""
        return np.linalg.eigvals(self.A).astype(complex)

    def to_control(self, pade: int | None = None) -> Any:
        """A python-control `StateSpace` with the same names. Dead times need the order of a Padé approximation."""
        if not self.inputs and 1 in (len(self.states), len(self.outputs)):
            raise OptionError(
                "python-control cannot hold a linear system with no input and only one state or output. "
                "Use the matrices A and C, or the nonlinear system from the model's to_control()."
            )
        control, dt = import_extra("control", "control"), (self.dt or True) if self.discrete else 0
        plain = control.StateSpace(self.A, self.B, self.C, self.D, dt)
        names = [channel.input + "'" * channel.order for channel in self.channels]
        inputs, states = list(dict.fromkeys(names)), list(self.states)
        if any(channel.delay for channel in self.channels):
            if pade is None:
                raise OptionError(
                    "This model has dead times, which python-control cannot carry. to_control(pade=5) puts a Padé "
                    "approximation of that order in the place of each."
                )
            order = whole("pade", pade, 1, HIGHEST_PADE)
            delays = [control.ss(control.tf(*control.pade(channel.delay, order))) for channel in self.channels]
            plain = plain * control.append(*delays)
            states = [f"pade[{i}]" for i in range(plain.nstates - len(states))] + states
        merged = np.eye(len(inputs))[[inputs.index(name) for name in names]]
        matrices = plain.A, plain.B @ merged, plain.C, plain.D @ merged
        return control.StateSpace(*matrices, dt, states=states, inputs=inputs, outputs=list(self.outputs))


def by_name(what: str, values: Values | None, names: Sequence[str], default: Array | None = None) -> Array:
    """One number for each name. Those that a mapping leaves out come from `default`."""
    if values is None or isinstance(values, Mapping):
        given = name_table(what, values or {}, "{name: number}")
        for name in given:
            check_choice(f"name in {what}:", name, names)
        missing = [name for name in names if name not in given]
        if missing and default is None:
            raise OptionError(f"{what} has no value for {', '.join(map(repr, missing))}. Give one for each.")
        result = np.zeros(len(names)) if default is None else np.array(default, dtype=float)
        for name, value in given.items():
            result[names.index(name)] = number(f"{name!r} in {what}", value)
        return result
    listed = np.asarray(values, dtype=object).ravel()
    if len(listed) != len(names):
        raise OptionError(f"{what} needs one number for each of {list(names)}, or a mapping by name, not {values!r}.")
    return np.array([number(f"{name!r} in {what}", value) for name, value in zip(names, listed, strict=True)])


def _expand(dynamics: Dynamics, point: Array, time: float) -> tuple[Array, Array]:
    """The rates and then the outputs at (x, u), and their Jacobian."""
    system = dynamics.system
    x, u = np.split(point[None], [len(system.states)], axis=1)
    with np.errstate(all="ignore"):
        parts = [jacobians(dynamics, f, Points(x, u, np.array([time]))) for f in (system.rates, system.observations)]
    values = np.concatenate([part.values[0] for part in parts])
    return values, np.block([[part.states[0], part.inputs[0]] for part in parts])


def _equation(dynamics: Dynamics, row: int) -> str:
    system = dynamics.system
    name = (*system.states, *system.outputs)[row]
    return f"the equation for {name!r} ({system.origins[name]})" if name in system.origins else repr(name)


def linearize(dynamics: Dynamics, x: Values | None, u: Values | None = None, time: float = 0.0) -> LinearModel:
    """The exact first-order model around the states `x` and inputs `u`, which need not be an equilibrium."""
    own, nx = dynamics.system.inputs, len(dynamics.system.states)
    dynamics, channels = _with_channels(dynamics)
    system = dynamics.system
    if x is None and u is None and _is_affine(dynamics):
        x, u = np.zeros(nx), np.zeros(len(own))
    x, u = by_name("x", x, system.states), by_name("u", u, own)
    point = np.concatenate([x, [0.0 if channel.order else u[own.index(channel.input)] for channel in channels]])
    values, slopes = _expand(dynamics, point, number("time", time))
    if not np.isfinite(values).all():
        culprit = _equation(dynamics, int(np.argmin(np.isfinite(values))))
        raise OptionError(f"Cannot linearize here: {culprit} has no finite value. Choose another x or u.")
    # An input that acts only through its dead time needs no column beside that one.
    used = system.rates.uses("input") | system.observations.uses("input")
    idle = {own.index(channel.input) for channel in channels[len(own) :]} - used
    kept = sorted(set(range(len(channels))) - idle, key=lambda column: (own.index(channels[column].input), column))
    by_input = slopes[:, nx:][:, kept]
    return LinearModel(
        *(slopes[:nx, :nx], by_input[:nx], slopes[nx:, :nx], by_input[nx:]),
        system.states,
        tuple(system.inputs[column] for column in kept),
        system.outputs,
        system.discrete,
        dynamics.dt if system.discrete else None,
        tuple(channels[column] for column in kept),
    )


def _with_channels(dynamics: Dynamics) -> tuple[Dynamics, list[Channel]]:
    """The dynamics in which each delayed or differentiated input is a further input, and what every input is."""
    own = dynamics.system.inputs
    if not any(program.uses("delayed") for program in dynamics.system.programs):
        return dynamics, list(map(Channel, own))
    system, signals = as_inputs(dynamics.system)
    anywhere = Points(np.zeros((1, 0)), np.zeros((1, 0)), np.zeros(1))
    further = [Channel(own[one.input], one.order, evaluate(dynamics, one.delay, anywhere).item()) for one in signals]
    return replace(dynamics, system=system), [*map(Channel, own), *further]


def is_linear(dynamics: Dynamics) -> bool:
    """Whether the rates and outputs are affine in the states and inputs, without switches, and time-invariant."""
    curved = {name for name, one in dynamics.networks.items() if one.net.positive or not one.affine_weights.all()}
    for program in (dynamics.system.rates, dynamics.system.observations):
        degrees: list[int] = []  # in the states and inputs; 2 stands for anything but 0 and 1
        for op, args, value in program.nodes:
            parts = [degrees[arg] for arg in args]
            if op in _SIGNALS or op == "time":
                degrees.append(1 if op in _SIGNALS else 2)
            elif op in ("add", "sub", "neg", "result") or (op == "net" and value not in curved):
                degrees.append(max(parts))
            elif op == "mul" or (op == "div" and not parts[1]):
                degrees.append(sum(parts))
            else:
                degrees.append(max(parts) if op == "where" and not parts[0] else 2 * any(parts))
        if any(degrees[result] > 1 for result in program.results):
            return False
    return not dynamics.system.events


def _is_affine(dynamics: Dynamics) -> bool:
    """Whether the matrices are the same at every point."""
    for program in (dynamics.system.rates, dynamics.system.observations):
        linear = linearise(program, ("state", "input"))
        factors = linear.program.select(at for step in linear.steps if isinstance(step, Sum) for _, at in step.terms)
        if factors.uses("state") or factors.uses("input"):
            return False
    return all(network.affine_weights.all() and not network.net.positive for network in dynamics.networks.values())


def equilibrium(
    dynamics: Dynamics,
    inputs: Values | None = None,
    guess: Mapping[str, float] | None = None,
    fixed: Values | None = None,
    outputs: Values | None = None,
    time: float = 0.0,
) -> Equilibrium:
    """Find a steady state with the given `inputs`, `fixed` states and `outputs`.

    The other states and inputs are solved for, starting at `guess`, or else at the mean of the training data.
    """
    system, nx, time = dynamics.system, len(dynamics.system.states), number("time", time)
    names = (*system.states, *system.inputs)

    def given(what: str, values: Values | None, among: Sequence[str]) -> Array:
        return by_name(what, values, among, np.full(len(among), np.nan))

    known = np.concatenate([given("fixed", fixed, system.states), given("inputs", inputs, system.inputs)])
    target = np.concatenate([np.zeros(nx), given("outputs", outputs, system.outputs)])
    guessed, free, rows = given("guess", guess, names), np.isnan(known), np.isfinite(target)
    if free.sum() > rows.sum():
        open_inputs = ", ".join(repr(name) for name, unknown in zip(names[nx:], free[nx:], strict=True) if unknown)
        raise OptionError(
            f"Too little is given to single out an equilibrium. Give {open_inputs} in inputs=, or ask for one value "
            "in outputs= or fixed= for each input that is to be solved for."
        )
    problem = _Balance(dynamics, time, target, free)
    known = np.where(free, guessed, known)
    usual = np.pad(dynamics.state_center, (0, len(system.inputs)))
    # At 0 many laws are flat or undefined, so the second start is off it.
    starts = [np.where(np.isnan(known), start, known) for start in (usual, usual + problem.sizes(usual))]
    attempts = []
    for start in starts:
        point, misses = problem.solve(start)
        if misses.max() <= 1e-8:
            levels = _expand(dynamics, point, time)[0][nx:]
            groups = (system.states, point[:nx]), (system.inputs, point[nx:]), (system.outputs, levels)
            return Equilibrium(*(dict(zip(group, values.tolist(), strict=True)) for group, values in groups))
        attempts.append((point, misses))
    point, misses = min(attempts, key=lambda attempt: attempt[1].max())
    row = int(np.flatnonzero(rows)[misses.argmax()])
    miss = problem.residuals(point)[0][misses.argmax()]
    place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))
    raise OptionError(
        f"Found no equilibrium. The search ended at {place}, where {_equation(dynamics, row)} "
        f"{f'is off by {miss:.3g}' if np.isfinite(miss) else 'has no finite value'}. "
        "Give a closer guess=, or fix fewer values; the model may also have no such equilibrium."
    )


@dataclass(frozen=True)
class _Balance:
    """The equations of an equilibrium, in the point (x, u)."""

    dynamics: Dynamics
    time: float
    target: Array  # of the changes of the states, and of the outputs; NaN for an output that may be anything
    free: Mask

    def residuals(self, point: Array) -> tuple[Array, Array]:
        values, slopes = _expand(self.dynamics, point, self.time)
        if self.dynamics.system.discrete:
            states = np.arange(len(self.dynamics.system.states))
            values[states] -= point[states]
            slopes[states, states] -= 1
        rows = np.isfinite(self.target)
        return (values - self.target)[rows], slopes[rows]

    def sizes(self, point: Array) -> Array:
        size = np.maximum(np.abs(point), np.pad(self.dynamics.state_spread, (0, len(self.dynamics.system.inputs))))
        return np.where(size > 0, size, 1.0)

    def solve(self, start: Array) -> tuple[Array, Array]:
        """The best point, and each residual relative to the size of its equation's terms."""
        point = start
        for rounds_left in reversed(range(4)):  # each round scales the problem anew
            sizes = np.maximum(self.sizes(start), np.abs(point))
            residuals, slopes = self.residuals(point)
            terms = np.abs(slopes) @ sizes
            with np.errstate(all="ignore"):
                misses = np.where(residuals == 0, 0, np.nan_to_num(np.abs(residuals) / terms, nan=np.inf))
                if not (rounds_left and misses.max() > 1e-14 and np.isfinite(residuals).all() and self.free.any()):
                    break
                point = self._descend(point, sizes, 1 / np.where(terms > 0, terms, np.abs(residuals) + 1))
        return point, misses

    def _descend(self, point: Array, sizes: Array, weights: Array) -> Array:
        from scipy.optimize import least_squares

        def moved(change: Array) -> Array:
            result = point.copy()
            result[self.free] += change * sizes[self.free]
            return result

        # This method's steps have the least norm, so what no equation pins down stays at its guess.
        found = least_squares(
            lambda change: weights * self.residuals(moved(change))[0],
            np.zeros(self.free.sum()),
            lambda change: (weights[:, None] * self.residuals(moved(change))[1] * sizes)[:, self.free],
            method="dogbox",
            xtol=1e-15,
            ftol=1e-15,
            gtol=1e-15,
            max_nfev=100,
        )
        return moved(found.x)
