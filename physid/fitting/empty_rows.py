"""Rows that hold neither a measurement nor a change of input. They are left out of a fit, so they cannot change it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from physid.arrays import Indices
from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.fitting.criteria.prediction import by_horizon
from physid.fitting.outcome import Outcome, simulated
from physid.fitting.problem import Candidate, Problem
from physid.solvers.measurements import Measurements


def without_empty_rows(problem: Problem, dynamics: Dynamics, records: list[Data]) -> tuple[Problem, Indices | None]:
    """The problem on the other rows, and which those are; None if they are all."""
    data, system, options = problem.data, dynamics.system, problem.options
    # These count in rows.
    if system.discrete or dynamics.substeps or options.horizon or options.criterion in ("one_step", "multistep"):
        return problem, None
    kept, shorter = np.ones(len(data.grid), bool), []
    for record, rows in zip(records, data.grid.samples, strict=True):
        inputs = record.input_matrix(system.inputs, beside=system.outputs)
        holds = record.holds(system.inputs, beside=system.outputs)
        kept[rows] = data.seen[rows].any(axis=1) | _shapes_inputs(inputs, holds)
        signals = zip(
            (*system.inputs, *system.outputs), np.hstack([inputs, data.outputs[rows]])[kept[rows]].T, strict=True
        )
        hold = dict(zip(system.inputs, holds, strict=True)) or "zero"
        shorter.append(Data(dict(signals), time=record.time[kept[rows]], hold=hold, t0=record.t0))
    if kept.all() or max(map(len, shorter)) < 2:
        return problem, None
    data, left = Measurements.of(dynamics, shorter), np.flatnonzero(kept)
    return replace(problem, data=data, spans=data.grid.records, noise=problem.noise.on_rows(left)), left


def _shapes_inputs(inputs: np.ndarray, holds: tuple[str, ...]) -> np.ndarray:
    """(N,): the first row, and those without which an input would be another function of time."""
    needed = np.arange(len(inputs)) == 0
    for signal, hold in zip(inputs.T, holds, strict=True):
        changed = np.diff(signal, prepend=signal[0]) != 0
        by_hold = {"zero": changed, "linear": changed | np.roll(changed, -1), "impulse": signal != 0}
        needed |= by_hold.get(hold, changed.any())
    return needed


def on_every_row(problem: Problem, outcome: Outcome, rows: Indices) -> Outcome:
    """The outcome of a fit to those `rows`, with its states on all the problem's."""
    latest = np.searchsorted(rows, np.arange(len(problem.data.grid)), "right") - 1

    def spread(candidate: Candidate) -> Candidate:
        return replace(candidate, states=candidate.states[latest], noise=candidate.noise.on_rows(latest))

    filtered = outcome.filtered and spread(outcome.filtered)
    if filtered and outcome.horizon and outcome.horizon > 1:
        # A horizon counts all rows.
        horizon = round(outcome.horizon * len(latest) / len(rows))
        found = by_horizon(problem, filtered.dynamics, filtered, horizon, outcome.by_horizon)
        return replace(found, why=outcome.why, decay=outcome.decay)
    runs_free = len(outcome.candidate.run.at.defects) == len(problem.data.grid.records.first)
    return replace(outcome, candidate=simulated(problem, spread(outcome.candidate), runs_free), filtered=filtered)
