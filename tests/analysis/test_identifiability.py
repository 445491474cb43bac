"""What the structure alone shows, against symmetries that are worked out by hand, and what a fit then names."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from analysis.springs import DT, TRUTH, experiment, noise, response, spring
from hypothesis import given, settings
from hypothesis import strategies as st

from physid import Data, Model, fit, read
from physid.analysis import uncertainty
from physid.analysis.identifiability import Group, structural_groups, symmetries

MODELS = Path(__file__).parents[2] / "models"
TCLAB = "CH*TH' = Ua*(22.2 - TH) + Ub*(TS - TH) + 0.032*u; CS*TS' = Ub*(TH - TS)"
RLC = "C*v' = i; L(i)*i' = u - v - R*i"
CARTPOLE = """
(M + m)*p'' + m*l*cos(a)*a'' = u - b*p' + m*l*sin(a)*a'^2
m*l*cos(a)*p'' + m*l^2*a'' = m*9.81*l*sin(a) - c*a'
"""
TANKS = "a' = k4*u - k1*sqrt(max(a, 0)); b' = k2*sqrt(max(a, 0)) - k3*sqrt(max(b, 0)); y = min(b, 10)"
ORAL = "A' = -ka*A; c' = ka*A/V - ke*c"


def dynamics(equations, outputs, params, nets=None, initial=None):
    params = dict.fromkeys(params.split(), 1) if isinstance(params, str) else params
    nets = {name: {} for name in nets.split()} if isinstance(nets, str) else nets
    inputs = ["u"] if "u" in equations.replace("mu", "") else []
    return Model(equations, inputs=inputs, outputs=outputs.split(), params=params, nets=nets, initial=initial).dynamics


@pytest.mark.parametrize(
    ("declaration", "groups"),
    [
        (("m*x'' = -k*x", "x", "m k"), [["m", "k"]]),
        (("m*x'' = -k*x - c*x'", "x", "m k c"), [["m", "k", "c"]]),
        (("m*l*a'' = -m*9.81*sin(a)", "a", "m l"), [["m"]]),
        (("x' = -(a + b)*x + c*d*u", "x", "a b c d"), [["a", "b"], ["c", "d"]]),
        ((TCLAB, "TS", "CH CS Ua Ub"), [["CH", "CS", "Ub"]]),
        (("x' = -a*x + b*u; y = c*x", "y", "a b c"), [["b", "c"]]),
        (("x[k+1] = a*x + b*u; y = c*x + d", "y", "a b c d"), [["b", "c"]]),
        (("x' = -a*x + u + b; y = x + d", "y", "a b d"), [["b", "d"]]),
        (("x' = -a*x + u; z' = x - b*z^3", "x", "a b"), [["b"]]),
        ((TANKS, "y", "k1 k2 k3 k4"), [["k1", "k2", "k4"]]),
        ((ORAL, "c", "ka ke V"), [["V"]]),
        ((ORAL, "c", "ka ke V F", None, {"A": "F*320", "c": 0}), [["V", "F"]]),
        (("x' = -a*b*exp(-8750/(x + 300))*7.2e10 + u", "x", "a b"), [["a", "b"]]),
        (("y[k] = a*b*u[k-1] + c*y[k-2]", "y", "a b c"), [["a", "b"]]),
    ],
)
def test_symmetries_are_named(declaration, groups):
    assert [group[:2] for group in symmetries(dynamics(*declaration))] == [(group, []) for group in groups]


@pytest.mark.parametrize(
    ("declaration", "groups"),
    [
        (("m*x'' = u - c*x' - k*x - f(x)", "x", "m c k", "f"), {"k": "f"}),
        (("m*x'' = u - c*x' - k*x - f(x, x')", "x", "m c k", "f"), {"c": "f", "k": "f"}),
        (("m*x'' = u - c*x' - k*x - f(x, x', u)", "x", "m c k", "f"), {"m": "f", "c": "f", "k": "f"}),
        (("m*x'' = u - c*sign(x') - k*x - f(x')", "x", "m c k", "f"), {"c": "f"}),
        (("m*x'' = u - c*tanh(x'/s) - k*x - f(x')", "x", "m c k s", "f"), {"c": "f", "s": "f"}),
        (("x'' = u - c*x' - k*x - d*x*x' - f(x) - g(x')", "x", "c k d", "f g"), {"c": "g", "k": "f"}),
        (("x'' = -k*(x - u) - d*x - f(x - u)", "x", "k d", "f"), {"k": "f"}),
        (("x'' = u - c*x' - k*sin(x) - f(sin(x), cos(x))", "x", "c k", "f"), {"k": "f"}),
        (("x' = u - a*f(x)", "x", "a", "f"), {"a": "f"}),
        (("x'' = u - k*x - d*x^3 - f(x)", "x", "k d", {"f": {"hidden": []}}), {"k": "f"}),
        (("x' = u - k*x - f(x); z' = u - k*z - f(z) + d*x", "x z", "k d", "f"), {"k": "f"}),
        (("x[k+1] = a*x + b*u + f(x)", "x", "a b", "f"), {"a": "f"}),
        ((RLC, "v", "R C", "L"), {"R C": "L"}),
        ((CARTPOLE.replace("c*a'", "c*a' - f(a, a')"), "p a", "M m l b c", "f"), {"c": "f"}),
    ],
)
def test_what_a_net_absorbs_is_named_with_the_net(declaration, groups):
    found = [group[:2] for group in symmetries(dynamics(*declaration))]
    assert found == [(names.split(), [net]) for names, net in groups.items()]


@pytest.mark.parametrize(
    "declaration",
    [
        ("m*x'' = u - c*x' - k*x", "x", "m c k"),
        ("m*x'' = -k*x", "x", {"m": {"value": 2, "fixed": True}, "k": 1}),
        (CARTPOLE, "p a", "M m l b c"),
        (RLC, "v i", "R C", "L"),
        (TCLAB, "TS TH", "CH CS Ua Ub"),
        (ORAL, "c", "ka ke V", None, {"A": 320, "c": 0}),
        ("x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z", "x", "s r b"),
        ("M*q'' = 35.15*u - Fv*q' - Fc*sign(q') - off", "q", "M Fv Fc off"),
        ("x'' = u - c*sign(x') - f(x)", "x", "c", "f"),
        ("x'' = u - k*x - f(x - u)", "x", "k", "f"),
        ("x'' = u - k*x'^2 - f(x)[0] - f(x)[1]*x'", "x", "k", "f"),
        ("x' = u - k*x - f(x); z' = f(z) - z", "x z", "k", "f"),
        ("x' = u - where(x > top, a, where(x < 300, b, c))*x", "x", "top a b c"),
        ("x' = u - k*exp(-E/(8.314*x))", "x", {"k": 7.2e10, "E": 72750}),
        ("x' = -k*exp(-8750/x) + 1e-12*b*u", "x", "k b"),
        ("x' = u - k*x; y = floor(x/q)*q", "y", "k q"),
        ("X' = mu*S/(K + S)*X; S' = -mu*S/(K + S)*X/Y", "X S", "mu K Y"),
        ("x' = u" + "".join(f" + a{i}*x^{i}" for i in range(13)), "x", " ".join(f"a{i}" for i in range(13))),
        (
            "x'' = f(x')" + "".join(f" + a{i}*x^{i}" for i in range(1, 9)),
            "x",
            " ".join(f"a{i}" for i in range(1, 9)),
            "f",
        ),
        ("y' = u" + "".join(f" + a{i}*exp(-b{i}*t)" for i in range(8)), "y", " ".join(f"a{i} b{i}" for i in range(8))),
    ],
)
def test_no_false_alarm(declaration):
    assert structural_groups(dynamics(*declaration)) == []


@settings(max_examples=15)
@given(st.lists(st.floats(-15, 15), min_size=4, max_size=4))
def test_units_do_not_matter(exponents):
    gain, *values = (10**exponent for exponent in exponents)
    params = dict(zip("mck", values, strict=True))
    assert structural_groups(dynamics(f"m*x'' = {gain!r}*u - c*x' - k*x", "x", params)) == []
    assert structural_groups(dynamics(f"m*x'' = {gain!r}*u - c*x' - k*x - f(x)", "x", params, "f")) == [["k"]]
    assert structural_groups(dynamics(f"m*x'' = -c*x' - {gain!r}*k*x", "x", params)) == [["m", "c", "k"]]


def assert_named(result, groups):
    assert result.unidentifiable == groups
    named = {name for group in groups for name in group}
    for name, estimate in result.params.items():
        assert (estimate.stderr is None) == (name in named or estimate.on_bound)


def free_swing(c):
    x = response(np.zeros(300), 1, c, 2, x0=1)[:, 0] + 0.01 * noise(np.random.default_rng(0), 300)
    return Data({"u": np.zeros(300), "x": x}, dt=DT)


def test_a_fit_names_mass_and_stiffness():
    result = fit(Model("m*x'' = -k*x", outputs=["x"], params={"m": 1, "k": 1.5}), free_swing(c=0))
    assert_named(result, [["m", "k"]])
    assert result.params["k"].value / result.params["m"].value == pytest.approx(2, rel=1e-3)
    assert result.warnings[0].startswith("m and k are unidentifiable")


def test_a_fit_names_what_only_these_data_leave_open():
    assert structural_groups(spring().dynamics) == []
    assert_named(fit(spring(), free_swing(c=0.4)), [["m", "c", "k"]])
    never_reached = spring(force="k*x - d*max(x - 100, 0)", params=TRUTH | {"d": 1})
    assert_named(fit(never_reached, experiment()), [["d"]])


@pytest.mark.parametrize(
    ("declaration", "count"),
    [
        (("m*x'' = -k*x - c*x'", "x", "m k c"), 1),
        (("x' = -a*b*c*x + u", "x", "a b c"), 2),
        (("x' = -a*b*x + b*c*d*u", "x", "a b c d"), 2),
        (("C1*h' = P*u - (h - T)/R1 - (h - 21)/R2; C2*T' = (h - T)/R1", "T", "C1 C2 R1 R2 P"), 2),
    ],
)
def test_fixing_the_named_members_of_a_group_is_enough(declaration, count):
    equations, outputs, names = declaration
    (group,) = symmetries(dynamics(*declaration))
    params = {name: {"value": 1.3, "fixed": name in group.to_fix} for name in names.split()}
    assert len(group.to_fix) == count
    assert symmetries(dynamics(equations, outputs, params)) == []


def test_a_fit_says_how_many_to_fix():
    result = fit(spring(force="k*a*b*x", params=TRUTH | {"a": 1, "b": 1}), experiment())
    assert "Fix 2 of them" in result.warnings[0]


def test_many_switches_do_not_pass_for_an_arbitrary_function():
    curve = " + ".join(f"{np.sin(i):.3f}*relu(z - {i / 40})" for i in range(40))
    assert structural_groups(dynamics(f"z' = -u/Q; y = {curve} + d", "y", "Q d", None, {"z": 1})) == []


def test_the_data_overrule_a_symmetry_that_they_do_not_show(monkeypatch):
    monkeypatch.setattr(uncertainty, "symmetries", lambda _: [Group(["c"], [], ["c"])])
    assert_named(fit(spring(), experiment()), [])


def test_a_fit_names_what_a_net_absorbs():
    result = fit(spring(force="k*x - f(x)", nets={"f": {"hidden": [4]}}), experiment())
    assert_named(result, [["k"]])
    assert any("the net f can absorb its effect" in warning for warning in result.warnings)
    assert result.decay.idle == ("f",) and "The net f earns nothing" in str(result)


@pytest.mark.parametrize("file", ["tclab_sine_test_5min_period.csv", "tclab_step_test.csv"])
def test_tclab_from_one_sensor(public_data, file):
    """Ua follows from the steady state. Its error must not depend on where along the open direction the fit ends."""
    data = read(public_data / "tclab" / file, time="Time", columns={"TS": "T1", "u": "Q1"})
    params = {name: {"value": value, "min": 0} for name, value in {"CH": 5, "CS": 1, "Ua": 0.05, "Ub": 0.05}.items()}
    model = Model(TCLAB, inputs=["u"], outputs=["TS"], params=params)
    result, pinned = fit(model, data), fit(model.with_params({"CS": {"fixed": True}}), data)
    assert_named(result, [["CH", "CS", "Ub"]])
    assert pinned.unidentifiable == []
    assert result.params["Ua"].stderr == pytest.approx(pinned.params["Ua"].stderr, rel=0.01)


def test_the_cart_pole_raises_no_alarm():
    cartpole, rng = runpy.run_path(str(MODELS / "cartpole.py")), np.random.default_rng(0)
    drive = Data({"F": 1.5 * noise(rng, 1500, 0.9)}, dt=0.02)
    run = cartpole["truth"]().simulate(drive)
    data = drive.with_signals({name: run[name] + 0.01 * noise(rng, 1500) for name in "pa"})
    assert_named(fit(cartpole["physics"](), data), [])


def test_the_rlc_with_a_net_raises_no_alarm():
    rlc, rng = runpy.run_path(str(MODELS / "rlc.py")), np.random.default_rng(0)
    drive = Data({"u": 80 * noise(rng, 1500, 0.93)}, dt=5e-7)
    run = rlc["truth"]().simulate(drive)
    data = drive.with_signals({"v": run["v"] + 10 * noise(rng, 1500), "i": run["i"] + noise(rng, 1500)})
    result = fit(rlc["saturating"](), data)
    assert_named(result, [])
    assert result.params["R"].value == pytest.approx(3, abs=3 * result.params["R"].stderr)
    assert result.params["C"].value == pytest.approx(270e-9, abs=3 * result.params["C"].stderr)


def test_emps_raises_no_alarm(public_data):
    data = read(public_data / "emps" / "DATA_EMPS.mat", time="t", columns={"q": "qm", "u": "vir"})
    params = {"M": 95, "Fv": 200, "Fc": 20, "off": -3}
    model = Model("M*q'' = 35.15065*u - Fv*q' - Fc*sign(q') - off", inputs=["u"], outputs=["q"], params=params)
    assert_named(fit(model, data), [])


COPS = {
    "pinene": (
        "y1' = -(p1 + p2)*y1; y2' = p1*y1; y3' = p2*y1 - (p3 + p4)*y3 + p5*y5; y4' = p3*y3; y5' = p4*y3 - p5*y5",
        [1e-4] * 5,
        [100, 0, 0, 0, 0],
    ),
    "gasoil": ("y1' = -(p1 + p3)*y1^2; y2' = p1*y1^2 - p2*y2", [1] * 3, [1, 0]),
    "methanol": (
        "d = (p2 + p5)*y1 + y2; y1' = -(2*p2 - p1*y2/d + p3 + p4)*y1; y2' = p1*y1*(p2*y1 - y2)/d + p3*y1;"
        "y3' = p1*y1*(y2 + p5*y1)/d + p4*y1",
        [1] * 5,
        [1, 0, 0],
    ),
}


@pytest.mark.parametrize("name", COPS)
def test_the_cops_problems_raise_no_alarm(public_data, name):
    equations, guesses, start = COPS[name]
    params = {f"p{i}": {"value": guess, "min": 0} for i, guess in enumerate(guesses, 1)}
    initial = {f"y{i}": value for i, value in enumerate(start, 1)}
    model = Model(equations, outputs=list(initial), params=params, initial=initial)
    result = fit(model, read(public_data / "cops" / f"{name}.csv", time="t", t0=0), weights="equal")
    assert_named(result, [])
    assert [p for p, estimate in result.params.items() if estimate.on_bound] == ["p5"] * (name == "methanol")
