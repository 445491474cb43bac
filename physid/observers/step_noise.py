"""The covariance that continuous white noise adds to a state over one step, on dual matrices."""

from __future__ import annotations

import math

import numpy as np

from physid.arrays import Array, Mask
from physid.observers.duals import blend, dot, helper, mix, product, symmetric

# Over an interval this short, in time constants, `SERIES` terms of e^Z leave an error of 1e-5 in the noise's effect.
SHORT_INTERVAL, SERIES = 0.2, 4
# Row j: the part of s^k / k! along the orthonormal Legendre polynomial j on [0, 1].
LEGENDRE = np.array(
    [[math.sqrt(2 * j + 1) * math.perm(k, j) / math.factorial(k + j + 1) for k in range(SERIES)] for j in range(3)]
)
MOST_HALVINGS = 60


@helper
def count_halvings(Z: Array, scale: Array) -> int:
    """How often a step must be halved to be short beside the fastest mode of the generator Z. A state that stands
    still, as a disturbance's does, drives the others but is no mode."""
    norm, halvings = 0.0, 0
    for j in range(len(scale)):
        total, moves = 0.0, False
        for i in range(len(scale)):
            total += abs(Z[i, j, 0]) / scale[i]
            moves = moves or Z[j, i, 0] != 0
        norm = max(norm, total * scale[j] * moves)
    while norm > SHORT_INTERVAL and halvings < MOST_HALVINGS:
        norm, halvings = norm / 2, halvings + 1
    return halvings


@helper
def spread_noise(
    Z: Array, halvings: int, terms: Array, effects: Array, spread: Array, flow: Array, room: Array
) -> None:
    """From the generator Z = h ∂rates/∂x, the mean and covariance over s in [0, 1] of v(s) = e^(Zs) g.

    g, in terms[0], is what each noise adds to the rates, times √h. The noises add ∫ v vᵀ ds to the state's covariance:
    the square of the mean, left in effects[0], and the covariance, left in `spread`. Doubling builds up a long step.
    """
    n, share, mean, half_change = len(Z), 0.5**halvings, effects[0], effects[1]
    for k in range(1, len(terms)):
        product(terms[k], 0.0, share, Z, terms[k - 1], n)
    for j in range(len(effects)):
        for k in range(j, len(terms)):
            mix(effects[j], 1.0 if k > j else 0.0, LEGENDRE[j, k], terms[k])
        if j:
            symmetric(spread, 1.0 if j > 1 else 0.0, 1.0, effects[j], effects[j], n)
    for k in range(SERIES + 2 if halvings else 0, 0, -1):
        product(room, 0.0, share / k if k <= SERIES + 1 else 0.0, Z, flow, n)
        mix(flow, 0.0, 1.0, room)
        for i in range(n):
            flow[i, i, 0] += 1
    for _ in range(halvings):
        mix(half_change, 0.0, -0.5, mean)
        product(half_change, 1.0, 0.5, flow, mean, n)
        mix(mean, 1.0, 1.0, half_change)
        product(room, 0.0, 1.0, flow, spread, n)
        symmetric(spread, 0.5, 0.5, room, flow, n)
        symmetric(spread, 1.0, 1.0, half_change, half_change, n)
        product(room, 0.0, 1.0, flow, flow, n)
        mix(flow, 0.0, 1.0, room)


@helper
def load_noise(g: Array, Z: Array, loading: Array, held: Mask, span: float) -> None:
    """What each noise adds to the rates, times √h."""
    for i in range(len(g)):
        for c in range(g.shape[1]):
            blend(g, i, c, 0.0, 0.0 if held[i] else math.sqrt(span), loading, i, c)
            for k in range(len(g)):
                if held[k] and loading[k, c, 0]:
                    dot(g, i, c, 1.0, 1 / math.sqrt(span), Z, i, k, loading, k, c, (1, 1))


@helper
def redraw(x: Array, P: Array, i: int, loading: Array, span: float) -> None:
    """State i becomes the mean of its white noise over a new step."""
    blend(x, i, 0, 0.0, 0.0, x, i, 0)
    for j in range(len(x)):
        blend(P, i, j, 0.0, 0.0, P, i, j)
        blend(P, j, i, 0.0, 0.0, P, i, j)
    dot(P, i, i, 0.0, 1 / span, loading, i, 0, loading, i, 0, (loading.shape[1], 1))
