"""A lithium-ion cell as its open-circuit voltage, a resistor and two RC pairs: current I (discharging), voltage V."""

import physid

EQUATIONS = """
q' = I / 3600                       # the charge drawn since it was full, in Ah
tau1 * v1' = R1*I - v1
tau2 * v2' = R2*I - v2
V = ocv(q) - R0*I - v1 - v2
"""
# The voltage of an iron phosphate cell is steep at both ends, and all but flat between.
CHARGES = [0, 0.01, 0.03, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.65, 1.8, 1.9, 1.96, 2]


def cell():
    """The voltage table is fitted along with the circuit, from a straight line."""
    return physid.Model(
        EQUATIONS,
        inputs=["I"],
        outputs=["V"],
        params={
            "R0": physid.Param(0.02, min=0, unit="ohm"),
            "R1": physid.Param(0.01, min=0, unit="ohm"),
            "tau1": physid.Param(5, min=0, unit="s"),
            "R2": physid.Param(0.01, min=0, unit="ohm"),
            "tau2": physid.Param(300, min=0, unit="s"),
        },
        tables={"ocv": {"x": CHARGES, "y": [3.5 - q / 4 for q in CHARGES], "fit": True, "unit": "V"}},
        initial={"q": 0, "v1": 0, "v2": 0},
    )
