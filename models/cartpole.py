"""A pole on a cart: force F, cart position p, and pole angle a, which is 0 upright and pi hanging."""

import physid

EQUATIONS = """
(M + m) * p'' + m * l * cos(a) * a'' = F - b * p' + m * l * sin(a) * a'^2
m * l * cos(a) * p'' + m * l^2 * a'' = m * g * l * sin(a) - c * a'
"""
SIGNALS = {"inputs": ["F"], "outputs": ["p", "a"]}
UNITS = {"M": "kg", "m": "kg", "l": "m", "b": "N s/m", "c": "N m s"}
HANGING = {"p": 0, "p'": 0, "a": "pi", "a'": 0}


def _cartpole(values, initial=None):
    params = {name: physid.Param(value, min=0, unit=UNITS[name]) for name, value in values.items()}
    return physid.Model(EQUATIONS, **SIGNALS, params=params, constants={"g": 9.81}, initial=initial)


def truth():
    """The plant that makes the data. It starts at rest, hanging."""
    return _cartpole({"M": 0.5, "m": 0.2, "l": 0.3, "b": 0.1, "c": 0.1 * 0.2 * 0.3}, HANGING)


def physics():
    """The full equations, with each parameter a factor of 2 to 3 off."""
    return _cartpole({"M": 1.2, "m": 0.08, "l": 0.7, "b": 0.3, "c": 0.002})


def chains():
    """Only the kinematics: two integrator chains, and a net for both accelerations."""
    return physid.structures.mechanical(**SIGNALS)
