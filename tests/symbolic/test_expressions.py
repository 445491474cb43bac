import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special
from symbolic.evaluation import rates, run

from physid.errors import ModelError
from physid.symbolic.build import build_system
from physid.symbolic.formulas import compile_expression, free_names, replace_net
from physid.symbolic.parser import parse_expression
from physid.symbolic.syntax import unparse

X, Y = 0.6, -1.7


def value(text):
    return run(compile_expression(text, ["x"], ["y"]), states=[X], params=[Y])[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -(X**2)),
        ("2^3^2 * x", 512 * X),
        ("x**-y*3", X**-Y * 3),
        ("x / y / 2 * 3 - x - -y", X / Y / 2 * 3 - X + Y),
        ("y^7 + y^-3 + y^0 + x^-0.5 + x^1.5", Y**7 + Y**-3 + 1 + X**-0.5 + X**1.5),
        ("1.e1 + .5E-1 + +2", 12.05),
        ("−x² × y⁻¹ · π ÷ 2", -(X**2) / Y * math.pi / 2),
        ("log10(x) + log2(x) + ln(x) + log(x, 3)", math.log10(X) + math.log2(X) + math.log(X) + math.log(X, 3)),
        ("arctan2(y, x) + arcsin(x) + arctanh(x)", math.atan2(Y, X) + math.asin(X) + math.atanh(X)),
        ("hypot(x, y) + mod(y, x) + pow(x, y)", math.hypot(X, Y) + Y % X + X**Y),
        ("cot(x) + sec(y) + csc(y)", 1 / math.tan(X) + 1 / math.cos(Y) + 1 / math.sin(Y)),
        ("coth(x) + sech(y) + erfc(y)", 1 / math.tanh(X) + 1 / math.cosh(Y) + math.erfc(Y)),
        ("sigmoid(y) + sigmoid(1000*y)", special.expit(Y)),
        ("softplus(y) + softplus(2000*x)", math.log1p(math.exp(Y)) + 2000 * X),
        ("min(x, 3, y) * max(y, x) + relu(y) + sgn(y)", Y * X - 1),
        ("clip(y, -1, 1) + 2*clip(x, 0, 0.5) + clip(x, 0, 1)", X),
        ("heaviside(x) + 2*heaviside(y) + 4*heaviside(x - x) + heaviside(x - x, 1)", 4),
        ("where(y < 0 < x <= 0.6, 1, 2)", 1),
        ("where(0 < y < x, 1, 2)", 2),
        ("where(x > 0 or y > 0 and x > 1, 1, 2)", 1),
        ("where(not x ≥ 0.6 or x != x, 1, 2)", 2),
        ("(x == 0.6) * 3 + (y > x)", 3),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


def test_simple_powers_avoid_pow():
    ops = {node.op for node in compile_expression("x^3 + x**(1/2) + x^-2", ["x"], []).nodes}
    assert "pow" not in ops
    assert "sqrt" in ops


@pytest.mark.parametrize(
    "text",
    [
        "x' = (1 +  # one\n\n  x\n  + 2)",
        "x' =\n 3 +\n x",
        "x' = 3 \\\n + x",
        "\ufeff;y = 3;; x’ = y + x;\r\n# the end",
        "y\u00a0= 3\rx′ = y – (−x)",
    ],
)
def test_layout(text):
    assert rates(build_system(text, outputs="x"), {"x": 4}) == {"x": 7}


def test_long_sums_and_deep_brackets():
    system = build_system("x' = " + " + ".join(f"{n}*x" for n in range(5000)), outputs="x")
    assert rates(system, {"x": 2}) == {"x": 5000 * 4999}
    assert value("abs(" * 95 + "y" + ")" * 95) == -Y


EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "2.0", "0.1", "1e-07", "0.30000000000000004"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from(["+", "-", "*", "/"]), inner),
        st.builds(str.format, st.sampled_from(["({})", "-{}", "({})**2", "abs({})", "2.0**-abs({})"]), inner),
    ),
    max_leaves=12,
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(EXPRESSIONS)
def test_arithmetic_reads_as_in_python_and_prints_back(text):
    tree = parse_expression(text, "test")
    assert parse_expression(unparse(tree), "test") == tree
    with contextlib.suppress(ZeroDivisionError):
        expected = eval(text, {"x": X, "y": Y})
        assert value(text) == pytest.approx(expected)


def test_free_names():
    assert free_names("b * sin(pi * v') + a * b + y[k-1]") == ("b", "v'", "a", "y[k-1]")


def test_a_formula_takes_the_place_of_a_net():
    text = "x' = -2 / f(x - v, v)[0]^2   # kept\nv' = f(f(v, x)[1],  # inner\n 3)[1] * g(x)\nE=v  # untouched"
    system = build_system(text, outputs="x", nets={"f": {}, "g": {}})
    replaced = replace_net(system, "f", ["c*v + x", "v - x^2"], ["v", "x"])
    assert all(part in replaced for part in ("# kept", "# inner", "E=v  # untouched"))
    nets = {"f": lambda a, b: [5 * a + b, a - b**2], "g": lambda a: [a + 1]}
    values = {"x": X, "v": Y, "c": 5}
    after = build_system(replaced, outputs="x", params={"c": 1}, nets={"g": {}})
    assert rates(after, values, nets) == pytest.approx(rates(system, values, nets))


@pytest.mark.parametrize(
    ("net", "formulas", "arguments", "message"),
    [
        ("ff", ["a"], ["a"], "Did you mean 'f'"),
        ("f", ["a", "a"], ["a"], "one formula for each"),
        ("f", ["a"], ["a", "b"], "takes 1 arguments"),
        ("f", ["a"], ["a + 1"], "plain name"),
        ("f", ["y = a"], ["a"], "without '='"),
    ],
)
def test_bad_replacements(net, formulas, arguments, message):
    with pytest.raises(ModelError, match=message):
        replace_net(build_system("x' = f(x)", outputs="x", nets={"f": {}}), net, formulas, arguments)
