"""A model for each part of the language, for the tests of every back end."""

from typing import NamedTuple

import numpy as np

from physid import Data, Model

KNOTS = [-1.0, -0.3, 0.1, 0.6, 1.5]
CURVE = {"x": KNOTS, "y": [-2.0, -0.4, 0.3, 0.5, 1.9]}
SURFACE = {"x": [KNOTS[::-1], [-0.5, 0.2, 2.0]], "y": np.arange(15.0).reshape(5, 3) ** 0.7 / 4}


class Example(NamedTuple):
    equations: str
    params: dict
    x0: list
    hold: object = "zero"
    declared: dict = {}  # noqa: RUF012

    @property
    def model(self):
        return Model(self.equations, inputs=["u", "w"], outputs=["y"], params=self.params, **self.declared)

    def record(self, samples, even=False):
        """`w` is often zero and often stays the same, as doses and commands do."""
        rng = np.random.default_rng(0)
        steps = np.full(samples, 0.25) if even else rng.uniform(0.15, 0.35, samples)
        signals = {"u": rng.uniform(-1, 1, samples), "w": np.resize([0.9, 0, 0, 0.7, 0.7, 0], samples)}
        return Data(signals, time=np.cumsum(steps) - steps[0], hold=self.hold)


DOSE = {"u": "zero", "w": "impulse"}
SMOOTH = {
    "tables": Example(
        "x' = 3*u - a*f(x) + g(x, w); y = h(x + u)",
        {"a": 1.2},
        [0.4],
        declared={"tables": {"f": CURVE, "g": SURFACE, "h": CURVE | {"interpolation": "cubic", "outside": "hold"}}},
    ),
    "fitted table": Example(
        "x' = 3*u - f(x) + w; y = f(x)", {}, [0.4], declared={"tables": {"f": CURVE | {"fit": True}}}
    ),
    "matrices": Example(
        "x' = A @ x + B * u; y = p + k*w",
        {"A": [[-0.5, 1], [-2, -0.3]], "k": {"value": 2, "per_record": True, "prior": [2, 1]}},
        [0.4, -0.2],
        {"u": "linear", "w": "zero"},
        {"vectors": {"x": ["p", "q"]}, "constants": {"B": [0, 1]}},
    ),
    "functions": Example("x' = log2(2 + u) - log10(a + x^2) + erfc(x); y = mod(3*u + x, -a) + w", {"a": 0.7}, [0.4]),
}
DELAYED = {
    "dead time": Example("x' = w(t - L) - x + u(t - 0.5); y = x + w(t - L)", {"L": 0.37}, [0.4]),
    "dead time of a line": Example("x' = u(t - 2*L) - x*w; y = x + u(t - L)", {"L": 0.17}, [0.4], "linear"),
    "input derivative": Example("x' = a*(u' - x) + w'(t - 0.3); y = x", {"a": 1.5}, [0.4], "linear"),
    "impulses": Example("x' = a*w - x + u; z' = w*sin(z); y = x + z + w", {"a": 1.5}, [0.4, 1.0], DOSE),
    "delayed impulses": Example("x' = w(t - L)*(1 + u^2) - x; y = x", {"L": 0.33}, [0.4], DOSE),
}
SWITCHED = {
    "spline": Example("x' = u(t - L) - x + w; y = x + u''", {"L": 0.4}, [0.4], "cubic"),
    "pulse": Example("x' = where(on < t < on + 0.01, 50, 0) + floor(2*t) - x + u*w; y = x", {"on": 0.61}, [0.4]),
    "friction": Example("x'' = 3*u + w - x - y; y = Fc*sign(x')", {"Fc": 1.3}, [0.4, 0.2]),
    "ball": Example("h'' = u + w - 9; y = h\nwhen h < 0: h' := -e*h'", {"e": 0.5}, [0.3, 0.0]),
    "relay": Example(
        "T' = 9*on - T + u*w; y = T\nwhen T > high: on := 0\nwhen T < 1: on := 1", {"high": 1.3}, [0.5, 1.0]
    ),
    "timed events": Example(
        "x' = -x; y = x\nwhen t > s: x := x + 1\nwhen w > 0.5: x := a*x + u", {"s": 0.4, "a": 0.5}, [0.4]
    ),
    "net": Example(
        "x' = f(x, w(t - L)) + u - x; y = x\nwhen x > 0.45: x := 0.1",
        {"L": 0.3},
        [0.4],
        declared={"nets": {"f": {"hidden": [2]}}},
    ),
}
EXAMPLES = SMOOTH | DELAYED | SWITCHED

# The level x stands at (u/a)², its sensor at the level, and n follows the state that is left free.
STARTS = Example(
    "x' = u - a*sqrt(x); s' = x - s; n' = w; m' = -m; y = s",
    {"a": 0.5},
    [],
    declared={"initial": {"x": "steady", "s": "x", "n": "2*m + w"}},
)


def dynamics_of(example):
    """With any net away from zero."""
    dynamics = example.model.dynamics
    theta = dynamics.theta
    theta[len(dynamics.params) :] += 0.3
    return dynamics.with_theta(theta)
