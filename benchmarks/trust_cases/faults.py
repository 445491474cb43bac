"""For each kind of warning, a fit that has the fault that it is for. Each maps a generator to a result."""

import numpy as np

import physid
from trust_cases import disturbed
from trust_cases.measured import CASES

TIME = np.arange(600) * 0.1
TRUTH = {"m": 1, "c": 0.4, "k": 2}


def spring(extra="", outputs=("x",), nets=None, **params):
    equations = f"m*x'' = u - c*x' - k*x {extra}; v = x'"
    return physid.Model(equations, inputs=["u"], outputs=list(outputs), params=TRUTH | params, nets=nets)


def drive(rng, hold="zero"):
    return physid.Data({"u": physid.excitation("noise", TIME, rng, bandwidth=1)}, time=TIME, hold=hold)


def measured(rng, plant=None, driven=None, level=0.05):
    """The input, and the plant's response with white noise of this share of its spread."""
    plant, driven = plant or spring(), drive(rng) if driven is None else driven
    run = plant.simulate(driven, x0=0)
    noisy = {y: run[y] + level * run[y].std() * rng.normal(size=len(run)) for y in plant.outputs}
    return physid.Data({"u": driven["u"], **noisy}, time=driven.time)


def delay(rng):
    driven = drive(rng)
    return physid.fit(spring(), measured(rng, driven=driven.delay({"u": 0.2})).with_signals({"u": driven["u"]}))


def feedthrough(rng):
    data = measured(rng)
    return physid.fit(spring(), data.with_signals({"x": data["x"] + 0.05 * data["u"]}))


def offset(rng):
    data = measured(rng)
    return physid.fit(spring(), data.with_signals({"x": data["x"] + 0.2 * data["x"].std()}))


def second_mode(rng):
    equations = "x'' = u - 0.4*x' - 2*x; z'' = u - 0.2*z' - 0.3*z; y = x + 0.05*z"
    data = measured(rng, physid.Model(equations, inputs=["u"], outputs=["y"]))
    return physid.fit(spring(), data.with_signals({"x": data["y"]}))


def pushed(rng):
    data = measured(rng, spring("+ where(t > 30 and t < 34, 1, 0)"))
    return physid.fit(spring(), data)


def one_sine(rng):
    data = measured(rng, driven=physid.Data({"u": np.sin(rng.uniform(1, 3) * TIME)}, time=TIME))
    return physid.fit(physid.structures.linear(inputs=["u"], outputs=["x"], states=2), data[300:])


def known_noise(rng):
    data = measured(rng)
    return physid.fit(spring(), data, sigma={"x": 0.025 * data["x"].std()})


FAULTS = {
    "delay": delay,
    "hold": lambda rng: physid.fit(spring(), measured(rng, driven=drive(rng, "cubic"))),
    "feedthrough": feedthrough,
    "offset": offset,
    "missing term": lambda rng: physid.fit(spring(), measured(rng, spring("- 0.1*x^3"))),
    "missing response": second_mode,
    "local": pushed,
    "feedback": lambda rng: physid.fit(spring(), disturbed.spring(rng, 1, 400), criterion="shooting"),
    "one step": lambda rng: physid.fit(spring(outputs="xv"), measured(rng, spring(outputs="xv")), criterion="one_step"),
    "horizon": lambda rng: physid.fit(spring(k=-2), disturbed.spring(rng, 1, 200, stiffness=-2), criterion="shooting"),
    "idle net": lambda rng: physid.fit(
        spring("- f(u)", nets={"f": {"hidden": [4]}}, m={"value": 1, "fixed": True}), measured(rng)
    ),
    "excitation": one_sine,
    "few samples": lambda rng: CASES["chain-3-samples"].fit(int(rng.integers(2**31))),
    "sigma": known_noise,
    "unidentifiable": lambda rng: physid.fit(spring("- d*x", d=1), measured(rng)),
    "vague": lambda rng: physid.fit(spring("- d*x^3 - e*x^2 - f*x'^3", d=0.1, e=0.1, f=0.1), measured(rng)),
    "bound": lambda rng: physid.fit(spring(c={"value": 0.3, "max": 0.35}), measured(rng)),
    "poor": lambda rng: physid.fit(spring(), measured(rng).with_signals({"u": drive(rng)["u"]})),
    "unfinished": lambda rng: physid.fit(spring(k=3), measured(rng), iterations=2),
    "off optimum": lambda rng: physid.fit(spring(k=2.1), measured(rng), iterations=0),
}
