"""A positioning axis with friction (Janot, Gautier and Brunot): force F, position q."""

import physid


def physics():
    """A rigid mass with viscous and Coulomb friction, and an offset of the force."""
    params = {
        "M": physid.Param(50, min=0, unit="kg"),
        "Fv": physid.Param(100, min=0, unit="N s/m"),
        "Fc": physid.Param(10, min=0, unit="N"),
        "offset": physid.Param(0, unit="N"),
    }
    return physid.Model("M * q'' = F - Fv * q' - Fc * sign(q') - offset", inputs=["F"], outputs=["q"], params=params)
