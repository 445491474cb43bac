"""A heat exchanger with a pipe before its sensor: valve opening u in %, outlet temperature T in °C."""

import physid


def truth():
    """The wall and the sensor lag, and the pipe delays. It starts in equilibrium."""
    return physid.Model(
        """
        tau * wall' = T0 + K * u(t - L) - wall
        sensor * T' = wall - T
        """,
        inputs=["u"],
        outputs=["T"],
        params={
            "K": physid.Param(0.6, unit="K/%"),
            "T0": physid.Param(20, unit="°C"),
            "tau": physid.Param(80, min=0, unit="s"),
            # The data cannot tell which lag is which, so a bound says that the sensor is the quicker.
            "sensor": physid.Param(12, min=0, max=30, unit="s"),
            "L": physid.Param(23.4, unit="s"),
        },
        initial="steady",
    )
