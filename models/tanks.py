"""Two cascaded tanks (Schoukens, Mattsson, Wigren and Noël): pump voltage u, and the lower level y in volts."""

import physid

# The hidden upper level is in units of its tank's height. Once that tank is full, part of the excess falls below.
# Its outflow is linear: given a square-root term as well, the fit puts that term at zero.
EQUATIONS = """
excess = max(upper - 1, 0)
upper' = k4 * (u - u0) - k1 * upper - 0.3 * excess
lower' = k2 * k1 * upper + k5 * excess - k3 * sqrt(max(lower - y0, 0)) - 0.3 * max(lower - 10, 0){correction}
y = min(lower, 10)
"""
GAINS = {"k1": 0.015, "k2": 10, "k3": 0.05, "k4": 0.004, "k5": 1}
OFFSETS = {"u0": 0, "y0": 0}


def _tanks(correction, nets):
    params = {name: physid.Param(value, min=0) for name, value in GAINS.items()} | OFFSETS
    return physid.Model(EQUATIONS.format(correction=correction), inputs=["u"], outputs=["y"], params=params, nets=nets)


def physics():
    """The balance of each tank, with overflow, and with offsets of the pump and the sensor."""
    return _tanks("", {})


def grey():
    """The same, with a net for the inflow that it misses. The net's argument was chosen by cross-validation."""
    return _tanks(" + f(upper)", {"f": physid.Net(hidden=(8,))})
