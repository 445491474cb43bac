"""What the structure alone shows, against symmetries that are worked out by hand."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from physid import Model
from physid.analysis.identifiability import Group, structural_groups, symmetries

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
    assert symmetries(dynamics(*declaration)) == [Group(group, []) for group in groups]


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
    assert symmetries(dynamics(*declaration)) == [Group(names.split(), [net]) for names, net in groups.items()]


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
        ("x'' = f(x')" + "".join(f" + a{i}*x^{i}" for i in range(1, 9)), "x", " ".join(f"a{i}" for i in range(1, 9)), "f"),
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
