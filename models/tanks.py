"""Two cascaded tanks (Schoukens, Mattsson, Wigren and Noël): pump voltage u, and the lower level y in volts."""

import physid

# The hidden upper level is in units of its tank's height. Once that tank is full, part of the excess falls below.
EQUATIONS = """
fall = k1 * sqrt(max(upper, 0))
excess = max(upper - 1, 0)
upper' = k4 * u - fall - 0.3 * excess
lower' = k2 * fall + k5 * excess - k3 * sqrt(max(lower, 0)) - 0.3 * max(lower - 10, 0){correction}
y = min(lower, 10)
"""
GUESSES = {"k1": 0.015, "k2": 10, "k3": 0.05, "k4": 0.004, "k5": 1}


def _tanks(correction, nets):
    params = {name: physid.Param(value, min=0) for name, value in GUESSES.items()}
    return physid.Model(EQUATIONS.format(correction=correction), inputs=["u"], outputs=["y"], params=params, nets=nets)


def physics():
    """Torricelli's law, with overflow."""
    return _tanks("", {})


def grey():
    """The same, with a net for what the lower tank's balance misses. Its arguments were chosen by cross-validation."""
    return _tanks(" + f(upper, lower, u)", {"f": physid.Net(hidden=(8,))})
