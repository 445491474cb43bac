"""What an input does between its samples."""

import numpy as np

from physid.errors import check_choice

HOLDS = {"zero": 0, "linear": 1, "cubic": 3}
"""The degree of each hold's polynomial."""


def hold_polynomials(time: np.ndarray, values: np.ndarray, hold: str) -> np.ndarray:
    """Coefficients c (N, degree + 1, nu) of inputs sampled as `values` (N, nu) at `time` (N,).

    u(t[k] + s (t[k+1] - t[k])) = sum_d c[k, d] s^d for s in [0, 1]. The last row is the constant last sample.
    The cubic hold is the not-a-knot spline.
    """
    check_choice("hold", hold, HOLDS)
    values = np.asarray(values, dtype=np.float64)
    samples, inputs = values.shape
    coefficients = np.zeros((samples, HOLDS[hold] + 1, inputs))
    coefficients[:, 0] = values
    if hold == "linear":
        coefficients[:-1, 1] = np.diff(values, axis=0)
    elif hold == "cubic" and samples > 1 and inputs > 0:
        from scipy.interpolate import CubicSpline

        knots = np.asarray(time, dtype=np.float64) - time[0]
        knots *= (samples - 1) / knots[-1]  # steps near 1, whatever the unit of time
        spline = CubicSpline(knots, values)
        for degree in (1, 2, 3):
            coefficients[:-1, degree] = spline.c[3 - degree] * np.diff(knots)[:, None] ** degree
    return coefficients
