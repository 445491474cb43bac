"""The reverse of `loops.forward` for many cotangents at once, through one window."""

from __future__ import annotations

from physid.arrays import Array
from physid.engines.compiled.loops import Functions, Stepping, _move_point, call, kernel


def _pull_back(
    functions: Functions, stepping: Stepping, first: int, states: Array, tape: Array, cotangents: Array, room: Array
) -> None:
    """Take room[0] (nx · lanes) from the gradient after the last of the rows `states` to that at the first.

    `cotangents` is (n, ny · lanes). The other rows of `room` are the stages', and θ's gradient is added to the work.
    """
    stages, size, taped, carried = len(stepping.b), room.shape[1], len(tape), room[0]
    point, numbers, work = functions.point, functions.numbers, functions.rates_work
    for packed in range(len(states) - 1, -1, -1):
        row = first + packed
        share = 1 / max(stepping.substeps[row], 1)
        h = point[-1] = stepping.step[row] * share if stepping.keep else 1.0
        for substep in range(stepping.substeps[row] - 1, -1, -1):
            for s in range(stages - 1, -1, -1):
                taped -= 1
                _move_point(point, stepping, row, (substep + stepping.c[s]) * share)
                stage, factor = room[1 + s], h * stepping.b[s]
                for i in range(size):
                    stage[i] = factor * carried[i]
                for r in range(s + 1, stages):
                    later, factor = room[1 + r], h * stepping.a[r, s]
                    for i in range(size if factor else 0):
                        stage[i] += factor * later[i]
                call(functions.rates, tape[taped], point, numbers, stage, 0, work)
            for s in range(stages):
                stage, keep = room[1 + s], 1.0 if s else stepping.keep
                for i in range(size):
                    carried[i] = keep * carried[i] + stage[i]
        _move_point(point, stepping, row, 0.0)
        stage = room[1]
        for j in range(cotangents.shape[1]):
            stage[j] = cotangents[packed, j]
        call(functions.observations, states[packed], point, numbers, stage, 0, work)
        for i in range(size):
            carried[i] += stage[i]


pull_back = kernel(_pull_back, Stepping)
