"""A series RLC circuit whose inductor saturates (Forgione and Piga, 2020): input u, capacitor voltage v, current i."""

import physid

CIRCUIT = """
C * v' = i
{inductance} * i' = u - v - R * i
"""
SIGNALS = {"inputs": ["u"], "outputs": ["v", "i"]}
# Each is a factor of 2 to 3 off.
GUESSES = {"R": physid.Param(1, min=0, unit="ohm"), "C": physid.Param(6e-7, min=0, unit="F")}


def truth():
    """The circuit that makes the data."""
    law = "L = 50e-6 * (0.9 * (atan(-5 * (abs(i) - 5)) / pi + 0.5) + 0.1)"
    return physid.Model(
        CIRCUIT.format(inductance="L") + law, **SIGNALS, params={"R": 3, "C": 270e-9}, initial={"v": 0, "i": 0}
    )


def constant():
    """The textbook circuit, which ignores the saturation."""
    params = GUESSES | {"L": physid.Param(20e-6, min=0, unit="H")}
    return physid.Model(CIRCUIT.format(inductance="L"), **SIGNALS, params=params)


def saturating():
    """The circuit with its inductance as an unknown function of the current."""
    nets = {"L": physid.Net(hidden=(8,), positive=True)}
    return physid.Model(CIRCUIT.format(inductance="L(i)"), **SIGNALS, params=GUESSES, nets=nets)


def full():
    """The circuit with the right law of saturation, and its coefficients unknown."""
    law = "L = L0 * ((1 - floor_share) * (atan(-sharpness * (abs(i) - knee)) / pi + 0.5) + floor_share)"
    params = GUESSES | {
        "L0": physid.Param(25e-6, min=0, unit="H"),
        "floor_share": physid.Param(0.3, min=0, max=1),
        "sharpness": physid.Param(2, min=0, unit="1/A"),
        "knee": physid.Param(3, min=0, unit="A"),
    }
    return physid.Model(CIRCUIT.format(inductance="L") + law, **SIGNALS, params=params)
