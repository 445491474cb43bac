"""A slide that a drive pulls through a spring, and that sticks and slips: drive speed w, slide position x."""

import physid

EQUATIONS = """
r' = w
m * x'' = k*(r - x) - Fv*x' - friction
friction = sign(x') * (Fc + (Fs - Fc) * exp(-(x'/vs)^2))
"""


def truth():
    """Stribeck's friction: it takes Fs to break away, and less to keep moving."""
    return physid.Model(
        EQUATIONS,
        inputs=["w"],
        outputs=["x"],
        params={
            "m": physid.Param(2, min=0, unit="kg"),
            "Fv": physid.Param(8, min=0, unit="N s/m"),
            "Fc": physid.Param(3, min=0, unit="N"),
            "Fs": physid.Param(4.5, min=0, unit="N"),
            "vs": physid.Param(0.02, min=0.001, unit="m/s"),
        },
        constants={"k": 200},
        initial={"r": 0, "x": 0, "x'": 0},
    )
