"""A positioning axis with friction (Janot, Gautier and Brunot): force F, position q."""

import physid

EQUATION = "M * q'' = F - Fv * q' - Fc * sign(q') - offset"
SIGNALS = {"inputs": ["F"], "outputs": ["q"]}
GUESSES = {
    "M": physid.Param(50, min=0, unit="kg"),
    "Fv": physid.Param(100, min=0, unit="N s/m"),
    "Fc": physid.Param(10, min=0, unit="N"),
    "offset": physid.Param(0, unit="N"),
}


def physics():
    """A rigid mass with viscous and Coulomb friction, and an offset of the force."""
    return physid.Model(EQUATION, **SIGNALS, params=GUESSES)


def asymmetric():
    """The same, with a viscous friction of Fv + Fa forwards and Fv − Fa backwards, as cross-validation chose."""
    return physid.Model(EQUATION + " - Fa * abs(q')", **SIGNALS, params=GUESSES | {"Fa": physid.Param(0, unit="N s/m")})


def grey():
    """The physics, and a net for the rest of the friction. Cross-validation prefers that to a net for all of it."""
    return physid.Model(EQUATION + " - f(q')", **SIGNALS, params=GUESSES, nets={"f": physid.Net(hidden=(8,))})
