"""State-space and input-output models whose parts are nets and matrices.

All but `mechanical` are in discrete time, at the sample time of the data. `states` is their number, or "auto"
for that of the linear model which the data support. `hidden` and `activation` are those of every net.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from physid.errors import ModelError, PhysidWarning
from physid.model import Model
from physid.structures.order import ChosenOrder
from physid.structures.self_starting import SelfStarting
from physid.structures.signals import Hidden, Names, Signals, orders_of
from physid.symbolic.declarations import Net, Param


def state_space(
    inputs: Names = (),
    outputs: Names = (),
    states: int | str | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
) -> Model:
    """x[k+1] = f(x, u), y = g(x)."""
    if _is_auto(states):
        return _of_chosen_order(state_space, inputs, outputs, hidden=hidden, activation=activation)
    s = Signals(inputs, outputs, states)
    f, g = s.fresh("f"), s.fresh("g")
    lines = s.each("{name}[k+1] = {call}", s.x, f, s.x + s.u) + s.each("{name} = {call}", s.y, g, s.x)
    return s.model(lines, dict.fromkeys((f, g), _net(hidden, activation)))


def integral(
    inputs: Names = (),
    outputs: Names = (),
    states: int | str | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
) -> Model:
    """x[k+1] = x + f(x, u), y = g(x, u): Euler's step of an unknown continuous-time system."""
    if _is_auto(states):
        return _of_chosen_order(integral, inputs, outputs, hidden=hidden, activation=activation)
    s = Signals(inputs, outputs, states)
    f, g = s.fresh("f"), s.fresh("g")
    lines = s.each("{name}[k+1] = {name} + {call}", s.x, f, s.x + s.u) + s.each("{name} = {call}", s.y, g, s.x + s.u)
    return s.model(lines, dict.fromkeys((f, g), _net(hidden, activation)))


def fully_observed(
    inputs: Names = (),
    outputs: Names = (),
    states: int | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
    increment: bool = True,
) -> Model:
    """y[k+1] = y + f(y, u), or without `increment` y[k+1] = f(y, u). The outputs are the states."""
    s = Signals(inputs, outputs, states, per_output=1)
    f, right = s.fresh("f"), "{name} + {call}" if increment else "{call}"
    return s.model(s.each("{name}[k+1] = " + right, s.y, f, s.y + s.u), {f: _net(hidden, activation)})


def mechanical(
    inputs: Names = (),
    outputs: Names = (),
    states: int | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
    shared: bool = True,
) -> Model:
    """q'' = acc(q, q', u) for the measured positions q: one net for all, or without `shared` one for each."""
    s = Signals(inputs, outputs, states, per_output=2)
    arguments = [name + prime for name in s.y for prime in ("", "'")] + s.u
    groups = {s.fresh("acc"): s.y} if shared else {s.fresh(f"acc_{name}"): [name] for name in s.y}
    lines = [line for net, names in groups.items() for line in s.each("{name}'' = {call}", names, net, arguments)]
    return s.model(lines, dict.fromkeys(groups, _net(hidden, activation)))


def input_output(
    inputs: Names = (),
    outputs: Names = (),
    states: int | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
    na: int | Sequence[int] | None = None,
    nb: int | Sequence[int] | None = None,
    nk: int | Sequence[int] = 1,
) -> Model:
    """y[k] = ARX(z) + g(z), with z = y[k-1], ..., y[k-na], u[k-nk], ..., u[k-nk-nb+1] and ARX an affine map.

    Each order is one number, or one for each output (na) or input (nb, nk). na and nb default to `states`, or to 2.
    With one output, all but the newest sample of a signal enter as differences: its rate is then the missing state,
    and neighbours in finely sampled data are too alike for a net to find it.
    """
    s = Signals(inputs, outputs, states or 2)
    past = [
        (name, 1, count) for name, count in zip(s.y, orders_of("na", len(s.x) if na is None else na, s.y), strict=True)
    ]
    past += zip(s.u, orders_of("nk", nk, s.u), orders_of("nb", len(s.x) if nb is None else nb, s.u), strict=True)
    if not any(count and first + count > 1 for _, first, count in past):
        raise ModelError("With these na, nb and nk the model has no past sample to look at. Raise na or nb.")
    arguments = []
    for name, first, count in past:
        samples = [f"{name}[k-{lag}]" if lag else f"{name}[k]" for lag in range(first, first + count)]
        differences = samples[:1] + [f"{newer} - {older}" for newer, older in pairwise(samples)]
        arguments += differences if len(s.y) == 1 else samples
    arx, g = s.fresh("ARX"), s.fresh("g")
    parts = zip(s.each("{name}[k] = {call}", s.y, arx, arguments), s.each("{call}", s.y, g, arguments), strict=True)
    return s.model([" + ".join(pair) for pair in parts], {arx: Net(hidden=()), g: _net(hidden, activation)})


def linear(
    inputs: Names = (),
    outputs: Names = (),
    states: int | str | None = None,
    hidden: Hidden = (),
    activation: str = "tanh",
    feedthrough: bool = False,
) -> Model:
    """x[k+1] = A x + B u + a, y = C x + c, plus D u with `feedthrough`.

    Both maps are nets without hidden layers, and `model.linearize()` gives their matrices. A fit starts from a
    subspace estimate.
    """
    if _net(hidden, activation).hidden:
        warnings.warn("A linear model has no hidden layers, so `hidden` has no effect.", PhysidWarning, stacklevel=2)
    if _is_auto(states):
        return _of_chosen_order(linear, inputs, outputs, feedthrough=feedthrough)
    s = Signals(inputs, outputs, states)
    f, g = s.fresh("AB"), s.fresh("CD" if feedthrough else "C")
    lines = s.each("{name}[k+1] = {call}", s.x, f, s.x + s.u) + s.each(
        "{name} = {call}", s.y, g, s.x + s.u * feedthrough
    )
    return s.model(lines, dict.fromkeys((f, g), Net(hidden=())))


def residual(
    inputs: Names = (),
    outputs: Names = (),
    states: int | str | None = None,
    hidden: Hidden = (16,),
    activation: str = "tanh",
    A: Any = None,
    B: Any = None,
    C: Any = None,
    system: Any = None,
    trainable: bool | None = None,
) -> Model:
    """x[k+1] = A x + B u + f(x, u), y = C x + g(x, u).

    Give A, B and C, or a python-control `system`; a continuous-time one gives x' = A x + B u + f(x, u). They stay as
    given unless `trainable`. Without them, the linear part is estimated from the data first, and then fitted too.
    """
    given, dt = _given_matrices(A, B, C, system)
    if _is_auto(states) and not given:
        return _of_chosen_order(residual, inputs, outputs, hidden=hidden, activation=activation, trainable=trainable)
    s = Signals(inputs, outputs, len(given["A"]) if given and states is None else states)
    f, g = s.fresh("f"), s.fresh("g")
    nets = dict.fromkeys((f, g), _net(hidden, activation))
    params: dict[str, Param] = {}
    if given:
        parts, params = _matrix_products(s, given, fixed=not trainable)
    elif trainable is False:
        raise ModelError("A linear part that is not given has to be fitted. Give A, B and C, or leave `trainable` out.")
    else:
        ab, c = s.fresh("AB"), s.fresh("C")
        parts = s.each("{call}", s.x, ab, s.x + s.u) + s.each("{call}", s.y, c, s.x)
        nets |= dict.fromkeys((ab, c), Net(hidden=()))
    lefts = [name + ("'" if dt == 0 else "[k+1]") for name in s.x] + s.y
    calls = s.each("{call}", s.x, f, s.x + s.u) + s.each("{call}", s.y, g, s.x + s.u)
    lines = [f"{left} = {part} + {call}" for left, part, call in zip(lefts, parts, calls, strict=True)]
    return Model.of(replace(s.model(lines, nets, params).dynamics, dt=dt or None))


def _net(hidden: Any, activation: str) -> Net:
    return Net(hidden=hidden, activation=activation)


def _is_auto(states: Any) -> bool:
    return isinstance(states, str) and states == "auto"


def _of_chosen_order(structure: Callable[..., Model], inputs: Names, outputs: Names, **keys: Any) -> Model:
    """The structure with its default order, until a fit chooses one."""
    build = partial(structure, inputs, outputs, **keys)
    if structure is linear:
        return SelfStarting.by(ChosenOrder(linear=build, structure=None), build())
    return SelfStarting.by(ChosenOrder(linear=partial(linear, inputs, outputs), structure=build), build())


def _given_matrices(A: Any, B: Any, C: Any, system: Any) -> tuple[dict[str, np.ndarray], float | None]:
    """The matrices by letter, and the sample time: 0 in continuous time, None if it is that of the data."""
    matrices, dt = {letter: m for letter, m in zip("ABC", (A, B, C), strict=True) if m is not None}, None
    if system is not None:
        system = system.to_ss() if hasattr(system, "num") and hasattr(system, "to_ss") else system
        if matrices or not all(hasattr(system, letter) for letter in ("A", "B", "C", "D", "dt")):
            raise ModelError("Give either A, B and C, or `system` as a python-control system.")
        matrices = {letter: getattr(system, letter) for letter in "ABCD"}
        dt = None if system.dt is True else float(system.dt or 0)
    if matrices and not {"A", "C"} <= set(matrices):
        raise ModelError("Give A, B and C together, or none of them to have them estimated.")
    try:
        return {letter: np.atleast_1d(np.asarray(m, dtype=float)) for letter, m in matrices.items()}, dt
    except (TypeError, ValueError) as error:
        raise ModelError(f"A, B and C must be tables of numbers: {error}.") from error


def _matrix_products(s: Signals, given: dict[str, np.ndarray], fixed: bool) -> tuple[list[str], dict[str, Param]]:
    """The rows of A x + B u and then of C x + D u as text, and the entries as parameters."""
    terms: dict[str, list[str]] = {name: [] for name in s.x + s.y}
    params = {}
    for letter, rows, columns in (("A", s.x, s.x), ("B", s.x, s.u), ("C", s.y, s.x), ("D", s.y, s.u)):
        matrix, shape = given.get(letter, np.empty(0)), (len(rows), len(columns))
        if letter == "D" and not matrix.any():
            continue
        if matrix.shape != shape and not (matrix.ndim == 1 and min(shape) <= 1 and matrix.size == shape[0] * shape[1]):
            raise ModelError(
                f"{letter} must be {shape[0]} by {shape[1]} for these signals, but its shape is {matrix.shape}."
            )
        for (i, j), value in np.ndenumerate(matrix.reshape(shape)):
            if value or not fixed:
                name = s.fresh(f"{letter}{i + 1}_{j + 1}")
                params[name] = Param(float(value), fixed=fixed)
                terms[rows[i]].append(f"{name}*{columns[j]}")
    return [" + ".join(row) or "0" for row in terms.values()], params
