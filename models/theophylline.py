"""Theophylline after an oral dose: Dose in mg/kg, concentration c in mg/L. A is what is not yet absorbed."""

import physid


def subjects():
    """All subjects eliminate at one rate. Each absorbs at a rate, and has a clearance, of their own."""
    return physid.Model(
        """
        A' = -ka*A
        c' = ka*ke*A/Cl - ke*c
        """,
        inputs=["Dose"],
        outputs=["c"],
        params={
            "ke": physid.Param(0.1, min=0, unit="1/h"),
            "ka": physid.Param(1, min=0, unit="1/h", per_record=True, new_record="median"),
            "Cl": physid.Param(0.05, min=0, unit="L/h/kg", per_record=True),
        },
        initial={"A": "Dose", "c": 0},
    )
