"""Linear plants with white noise on their rates, sampled exactly, and fits of the likelihood."""

import numpy as np
from scipy.linalg import expm

import physid


def sampled(A, B, W, step):
    """The transition, the input's gain and the noise's covariance over a step, by Van Loan's exponential."""
    n = len(A)
    gains = expm(np.block([[A, B], [np.zeros((B.shape[1], n + B.shape[1]))]]) * step)[:n]
    both = expm(np.block([[-A, W], [0 * A, A.T]]) * step)
    return gains[:, :n], gains[:, n:], both[n:, n:].T @ both[:n, n:]


def spring_matrices(m, c, k, push):
    return np.array([[0, 1], [-k / m, -c / m]]), np.array([[0], [1 / m]]), np.diag([0, (push / m) ** 2])


def spring_record(seed, n=800, k=2.0, gain=0.0, steps=(0.05,), load=0.0):
    """x'' = u + d − 0.4 x' − k x, with a noise of 0.005 on x. With `gain`, a PID controller sees the measured x."""
    rng = np.random.default_rng(seed)
    parts = [sampled(*spring_matrices(1, 0.4, k, 0.15), step) for step in steps]
    x, rows, time, last, rate, total, drift = rng.normal(size=2) * 0.1, [], 0.0, None, 0.0, 0.0, 0.0
    for wanted in np.repeat(rng.normal(size=n // 10), 10):
        y, which = x[0] + 0.005 * rng.normal(), rng.integers(len(steps))
        rate, last, total = (rate + (y - (last or y)) / steps[0]) / 2, y, total + y * steps[which]
        u = wanted - gain * (8 * y + 3 * rate + 3 * total)
        rows.append((time, u, y))
        F, G, Q = parts[which]
        x = F @ x + G[:, 0] * (u + drift) + np.linalg.cholesky(Q) @ rng.normal(size=2)
        time, drift = time + steps[which], drift + load * steps[which] ** 0.5 * rng.normal()
    time, u, y = np.array(rows).T
    return physid.Data({"u": u, "x": y}, time=time)


def spring(kind=None, **params):
    text, disturbances = "m*x'' = u - c*x' - k*x" + (" + d" if kind else ""), {"d": {"kind": kind}} if kind else {}
    params = {"m": 2, "c": 1, "k": 1} | params
    return physid.Model(text, inputs=["u"], outputs=["x"], params=params, disturbances=disturbances)


def likeliest(model, records, **options):
    return physid.fit(model, records, criterion="prediction", **options)


def values(result):
    return np.array([estimate.value for estimate in result.params.values()])


def stderrs(result):
    return np.array([estimate.stderr for estimate in result.params.values()])
