"""A Crazyflie as a rigid body: four motor commands and the battery's voltage in; position, attitude and rates out."""

import physid

# Each rotor's thrust f lags behind the square of its voltage. Masses and inertias are inside the gains, since a flight
# cannot tell them apart. The trims are the unbalance of one flight.
EQUATIONS = """
tau * f' = (vbat / 3.7 * pwm / 65535)^2 - f
lift = kT * (f1 + f2 + f3 + f4)

x'' = lift * (cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw)) - cd * x' + gust_x
y'' = lift * (cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw)) - cd * y' + gust_y
z'' = lift * cos(roll)*cos(pitch) - 9.81 - cz * z' + trim_z + gust_z

turn = q*sin(roll) + r*cos(roll)
roll' = p + turn * tan(pitch)
pitch' = q*cos(roll) - r*sin(roll)
yaw' = turn / cos(pitch)

p' = kx * (f3 + f4 - f1 - f2) - cp * p + hx * y' + trim_p + gust_p + rest[0]
q' = ky * (f2 + f3 - f1 - f4) - cq * q + hy * x' + trim_q + gust_q + rest[1]
r' = kz * (f2 + f4 - f1 - f3) - cr * r + trim_r + gust_r + rest[2]
"""
GAINS = {"kT": 3.5, "kx": 50, "ky": 50, "kz": 15}
DECLARATIONS = {
    "vectors": {"f": ["f1", "f2", "f3", "f4"], "pwm": ["m1", "m2", "m3", "m4"]},
    "inputs": ["pwm", "vbat"],
    "outputs": ["x", "y", "z", "roll", "pitch", "yaw", "p", "q", "r"],
    "params": {
        "tau": physid.Param(0.05, min=0, unit="s"),
        **{name: physid.Param(guess, min=0) for name, guess in GAINS.items()},
        **{name: physid.Param(0.3, unit="1/s") for name in ("cd", "cz")},
        **{name: physid.Param(1, unit="1/s") for name in ("cp", "cq", "cr")},
        **{name: physid.Param(0) for name in ("hx", "hy")},
    },
    "disturbances": {f"gust_{axis}": {} for axis in "xyzpqr"} | {f"trim_{axis}": {"kind": "drift"} for axis in "zpqr"},
}


def physics():
    """Thrust, linear drag, and the moment that forward flight puts on the rotors."""
    return physid.Model(EQUATIONS + "rest = [0, 0, 0]", **DECLARATIONS)


def grey():
    """The physics, and a net for the rest of the moments, from the rotors' thrusts and the motion through the air."""
    net = physid.Net(hidden=(16,), outputs=3)
    return physid.Model(EQUATIONS + "rest = moments(f, x', y', z', p, q, r)", **DECLARATIONS, nets={"moments": net})
