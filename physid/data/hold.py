"""What an input does between its samples."""

from collections.abc import Collection

import numpy as np

from physid.errors import check_choice

HOLDS = {"zero": 0, "linear": 1, "cubic": 3}
"""The degree of each hold's polynomial."""
IMPULSE = "impulse"
"""Each sample is an area, delivered just after its row is measured. Between rows the input is zero."""
ALL_HOLDS = (*HOLDS, IMPULSE)
HOLDS_COMMENT = "# holds: "
"""Opens the first line of a CSV file that gives a hold for each column after the time."""


def hold_polynomials(time: np.ndarray, values: np.ndarray, hold: str | Collection[str]) -> np.ndarray:
    """Coefficients c (N, degree + 1, nu) of inputs sampled as `values` (N, nu) at `time` (N,).

    u(t[k] + s (t[k+1] - t[k])) = sum_d c[k, d] s^d for s in [0, 1]. `hold` is one for all inputs, or one for each, and
    the degree is the highest of theirs. A row that no time follows, as the last, is its constant sample. The cubic
    hold is the not-a-knot spline, begun anew at each switch. An impulse has only zeros here.
    """
    values = np.asarray(values, dtype=np.float64)
    samples, inputs = values.shape
    named = [hold] if isinstance(hold, str) else list(hold)
    for kind in named:
        check_choice("hold", kind, ALL_HOLDS)
    coefficients = np.zeros((samples, max((HOLDS.get(kind, 0) for kind in named), default=0) + 1, inputs))
    time = np.asarray(time, dtype=np.float64)
    for index, kind in enumerate(named * inputs if isinstance(hold, str) else named):
        if kind != IMPULSE:
            coefficients[:, 0, index] = values[:, index]
        if kind == "linear":
            coefficients[:-1, 1, index] = np.diff(values[:, index]) * (np.diff(time) > 0)
        elif kind == "cubic":
            coefficients[:, 1:, index] = _spline(time, values[:, index])
    return coefficients


def _spline(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The coefficients (N, 3) of s, s² and s³."""
    from scipy.interpolate import CubicSpline

    coefficients = np.zeros((len(time), 3))
    switches = np.flatnonzero((np.diff(time) == 0) & (np.diff(values) != 0)) + 1
    for rows in np.split(np.arange(len(time)), switches):
        rows = rows[np.diff(time[rows], append=np.inf) > 0]  # the last row of each time
        if len(rows) > 1:
            knots = time[rows] - time[rows[0]]
            knots *= (len(rows) - 1) / knots[-1]  # steps near 1, whatever the unit of time
            powers = CubicSpline(knots, values[rows]).c[2::-1].T
            coefficients[rows[:-1]] = powers * np.diff(knots)[:, None] ** np.arange(1, 4)
    return coefficients
