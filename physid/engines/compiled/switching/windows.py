"""The kernel: windows run row by row. The modes of a first row follow from its state, so any row may be one."""

from __future__ import annotations

import math
from typing import Any

from physid.arrays import Array, Indices
from physid.engines.compiled.calls import by_reference, function
from physid.engines.compiled.loops import Doubling, Stepping, call, kernel
from physid.engines.compiled.switching import constants, locating, modes, motion, rows
from physid.engines.compiled.switching.constants import (
    CROSSINGS,
    FIRST,
    FORCED,
    OBSERVATIONS,
    STOP,
)
from physid.engines.compiled.switching.machine import Machine
from physid.engines.compiled.switching.modes import (
    remember,
    settle,
)
from physid.engines.compiled.switching.motion import (
    is_finite,
    kick,
    put_values,
)
from physid.engines.compiled.switching.rows import enter_row, run_row, run_row_accurately
from physid.symbolic.hybrid import Switch
from physid.symbolic.switches import Frame


@function
def _report(m: Machine, columns: Indices, bar: Array, outputs: Array, packed: int, window: int) -> None:
    width = len(m.tangent) // len(m.x)
    if not width:
        call(m.values[OBSERVATIONS], m.x, m.point, m.numbers, outputs, packed * outputs.shape[1], m.result)
        return
    put_values(m)
    call(m.tangents[OBSERVATIONS], m.tangent, m.point, m.numbers, m.result, 0, m.work[OBSERVATIONS])
    nx, kept = len(m.x) - 2, len(columns)
    for j in range(bar.shape[1] if len(bar) else outputs.shape[1] // kept):
        for column in range(kept):
            if not len(bar):
                outputs[packed, j * kept + column] = m.result[j * width + columns[column]]
            elif bar[packed, j]:
                value = (
                    m.tangent[j * width + columns[column]] if j < nx else m.result[(j - nx) * width + columns[column]]
                )
                outputs[window, column] += bar[packed, j] * value


def _forward(
    machine: Machine,
    newton: Any,
    doubling: Doubling,
    windows: Indices,
    substeps: Indices,
    columns: Indices,
    carried: Array,
    states: Array,
    outputs: Array,
    bar: Array,
    saved: Array,
    forced: Indices,
    most_crossings: float,
) -> float:
    """As `loops.forward`. `windows` holds each one's first row, count, and the first and stop of its record.

    `columns` are those of the tangents that `carried` and `outputs` have. With `bar` (n, nx + ny), `outputs` gets a row
    for each window: the sum of its states and outputs so weighted. `forced` counts each row's steps of chattering.
    Returns the number of crossings. Once they exceed `most_crossings`, the remaining rows are NaN.
    """
    m = by_reference(machine)
    nx, kept, packed, spent = len(m.x) - 2, len(columns), 0, 0
    width, crossings = len(m.tangent) // len(m.x), 0.0
    for window in range(len(windows)):
        first, count, m.place[FIRST], m.place[STOP] = (
            windows[window, 0],
            windows[window, 1],
            windows[window, 2],
            windows[window, 3],
        )
        for i in range(len(m.tangent)):
            m.tangent[i] = 0
        for i in range(nx):
            m.x[i] = carried[window, i * kept]
            for column in range(kept if width else 0):
                m.tangent[i * width + columns[column]] = carried[window, i * kept + column]
        for row in range(first, min(first + count + 1, m.place[STOP])):
            enter_row(m, newton, row, row == first)
            if row == first + count:
                break
            for i in range(states.shape[1]):
                states[packed, i] = m.x[i]
            _report(m, columns, bar, outputs, packed, window)
            packed += 1
            if substeps[row] > 0 or (m.step[row] == 0 and row + 1 < m.place[STOP]):
                remember(m)
                if kick(m, row, -1):
                    settle(m, True)
            if (doubling.tolerance > 0 and spent > doubling.budget) or crossings > most_crossings:
                m.x[0] = math.nan
            if substeps[row] > 0 and is_finite(m.x):
                if doubling.tolerance > 0:
                    substeps[row] = run_row_accurately(m, newton, doubling, saved)
                    spent += substeps[row]
                else:
                    run_row(m, newton, substeps[row], 1)
                crossings += m.status[CROSSINGS]
            forced[row], m.status[FORCED] = m.status[FORCED], 0
            if not is_finite(m.x):
                for i in range(nx):
                    m.x[i] = math.nan
        for i in range(nx):
            for column in range(kept if width else 0):
                carried[window, i * kept + column] = m.tangent[i * width + columns[column]]
            carried[window, i * kept] = m.x[i]
    return crossings


forward = kernel(_forward, Stepping, Switch, Frame, function, Machine, constants, motion, modes, locating, rows)
