import pytest
import sympy as sp
from symbolic.evaluation import evaluate, rates
from sympy.physics import mechanics

from physid.errors import ModelError
from physid.symbolic.build import build_system

t = mechanics.dynamicsymbols._t
x, y, u = mechanics.dynamicsymbols("x y u", real=True)
a, k = sp.symbols("a k", real=True)
f = sp.Function("f")


def test_lagranges_cart_pole():
    p, theta, force = mechanics.dynamicsymbols(r"p \theta F")
    cart, bob, length, g = sp.symbols("M m_{1} l g")
    across, up = p + length * sp.sin(theta), -length * sp.cos(theta)
    lagrangian = cart * p.diff() ** 2 / 2 + bob * (across.diff(t) ** 2 + up.diff(t) ** 2) / 2 - bob * g * up + force * p
    method = mechanics.LagrangesMethod(lagrangian, [p, theta])
    system = build_system(
        method.form_lagranges_equations(),
        inputs=[force],
        outputs=[p, theta.diff()],
        params={cart: 1, bob: 1, length: 1},
        constants={g: sp.Rational(981, 100)},
        initial={theta: sp.pi, p.diff(): length / 2},
    )
    assert system.states == ("p", "p'", "theta", "theta'")
    assert system.outputs == ("p", "theta'")
    values = {"p": 0.1, "p'": 0.2, "theta": 0.7, "theta'": -1.5, "F": 2, "M": 0.5, "m_1": 0.2, "l": 0.3}
    point = [(p.diff(), 0.2), (theta.diff(), -1.5), (theta, 0.7), (force, 2), (cart, 0.5), (bob, 0.2), (length, 0.3)]
    expected = method.rhs().subs([*point, (g, 9.81)])
    found = rates(system, values)
    assert [found["p'"], found["theta'"]] == pytest.approx([float(expected[2]), float(expected[3])])
    assert evaluate(system, system.initial["p'"], values) == [0.15]
    declared = {
        "constants": system.constants,
        "initial": system.initial_text,
        "params": dict.fromkeys(system.params, 1),
    }
    assert build_system(system.text, inputs=system.inputs, outputs=system.outputs, **declared) == system


def test_kanes_spring():
    frame, point = mechanics.ReferenceFrame("N"), mechanics.Point("P")
    point.set_vel(frame, y * frame.x)
    method = mechanics.KanesMethod(frame, [x], [y], kd_eqs=[x.diff() - y])
    active, inertial = method.kanes_equations([mechanics.Particle("P", point, a)], [(point, (u - k * x) * frame.x)])
    system = build_system([x.diff() - y, active + inertial], inputs=u, outputs=x, params={a: 1, k: 1})
    assert system.chains == (("x", "y"),)
    assert rates(system, {"x": 1, "y": 2, "u": 9, "a": 2, "k": 3}) == {"x": 2, "y": 3}


@pytest.mark.parametrize(
    "right",
    [
        sp.Piecewise((x, (x > 0) & (u <= 1)), (a, sp.Or(x < -1, sp.Eq(u, 2))), (-(x**2), True)),
        sp.Piecewise((1, sp.Xor(x > 0, u > 1)), (2, sp.Not((x > 0) & (u > 1))), (3, True)),
        sp.Min(x, u, 1) * sp.Max(x, 0) - sp.Abs(x) * sp.sign(u - 1) + sp.Heaviside(x) + sp.Heaviside(u - 2, 1),
        -sp.Rational(2, 3) * x / (a * u**2) - 1 / sp.sqrt(u) + u ** sp.Rational(-3, 2) + (-2) ** sp.floor(u),
        sp.exp(-x) * sp.E + sp.pi * sp.atan2(x, u) + sp.log(u, 10) + sp.Mod(x, u) + sp.ceiling(x) * sp.cot(u),
        sp.sin(a * t) - (x - a) * (u - 1) + a**-x,
    ],
)
@pytest.mark.parametrize("point", [(0.4, 0.5), (-1.3, 2), (-0.2, 1.5), (0.3, 1.5)])
def test_values_equal_sympys(right, point):
    system = build_system([sp.Eq(x.diff(), right)], inputs=[u], outputs=[x], constants={a: 1.5})
    expected = right.subs({x: point[0], u: point[1], a: 1.5}).subs(t, 0.8)
    assert rates(system, {"x": point[0], "u": point[1], "t": 0.8})["x"] == pytest.approx(float(expected))


def test_floats_are_exact():
    system = build_system(sp.Eq(x.diff(), (0.1 + 0.2) * x), outputs=x)
    assert rates(system, {"x": 1}) == {"x": 0.1 + 0.2}


def test_nets_matrices_and_another_name_for_time():
    s = sp.Symbol("s")
    v, w, second = sp.Function("v")(s), sp.Function("w")(s), sp.Function("g[1]")
    left = sp.Matrix([sp.Derivative(2 * v, s), w.diff(s)])
    system = build_system(sp.Eq(left, sp.Matrix([f(s), second(v, w)])), outputs=[v.func], nets={f: {}, "g": {}})
    assert system.text == "2 * v' = f(t)\nw' = g(v, w)[1]"


@pytest.mark.parametrize("sample", [lambda name, n: sp.Function(name)(n), lambda name, n: sp.IndexedBase(name)[n]])
@pytest.mark.parametrize("n", [sp.Symbol("n", integer=True), sp.Idx("k")])
def test_discrete_time(sample, n):
    equation = sp.Eq(sample("x", n + 1), a * sample("x", n) + sample("u", n - 1))
    system = build_system([equation], inputs=[sample("u", n)], outputs=[sample("x", n)], params={a: 1})
    assert system.text == "x[k+1] = a * x[k] + u[k-1]"


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ([x.diff() - sp.I], "not a finite real number"),
        ([x.diff() - sp.oo * x], "not a finite real number"),
        ([x.diff() - sp.gamma(x)], "uses gamma"),
        ([x.diff() - sp.Integral(x, t)], "uses Integral"),
        ([x.diff() - f(x)], "Declare an unknown function in nets"),
        ([x.diff() - x.subs(t, t - 1)], "neither a signal nor a net"),
        ([x.diff() - sp.Piecewise((1, x > 0))], r"End it with \(value, True\)"),
        ([x.diff() - sp.Symbol("a_1") - sp.Symbol("a_{1}")], "would both be called"),
        ([x.diff() - f(k).diff(k)], "several independent variables"),
        ([x.diff(), x.diff() == y], "not left == right"),
        ([x.diff((t, k))], "symbolic order"),
        ([x.diff() - a], "'a' is not declared"),
    ],
)
def test_refusals(equations, message):
    with pytest.raises(ModelError, match=message):
        build_system(equations, outputs=[x])


@pytest.mark.parametrize(("base", "number", "whole"), [(10, 1000, 3), (2, 2.0**29, 29)])
def test_a_logarithm_to_a_base_is_exact(base, number, whole):
    system = build_system([sp.Eq(x.diff(), sp.floor(sp.log(u, base)))], inputs=[u], outputs=[x])
    assert rates(system, {"x": 0, "u": number}) == {"x": whole}


def test_an_impulse_is_pointed_to_an_event():
    with pytest.raises(ModelError, match="when t > 5"):
        build_system([sp.Eq(x.diff(), sp.DiracDelta(t - 1))], outputs=[x])
