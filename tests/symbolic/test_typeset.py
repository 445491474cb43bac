import pytest
from matplotlib.mathtext import MathTextParser

from physid.symbolic.build import build_system
from physid.symbolic.functions import FUNCTIONS
from physid.symbolic.typeset import latex_lines


def typeset(text, constants=(), nets=()):
    system = build_system(text, outputs="x", constants=dict.fromkeys(constants, 2), nets={net: {} for net in nets})
    lines = latex_lines(system)
    for line in lines:
        assert MathTextParser("path").parse(f"${line}$").width > 0
    return lines


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*x'' = -x'^2", r"2 \, \ddot{x} = -\dot{x}^{2}"),
        ("x''' = (x + 1)/(x - 1)*3", r"x^{(3)} = \frac{x + 1}{x - 1} \cdot 3"),
        ("x' = 1 - (x - 2) + -x*3", r"\dot{x} = 1 - \left(x - 2\right) + \left(-x \cdot 3\right)"),
        ("x[k+2] = sqrt(abs(x[k])) + 1e-7^x", r"x[k+2] = \sqrt{\left|x[k]\right|} + \left(10^{-7}\right)^{x}"),
    ],
)
def test_lines_read_as_written(text, expected):
    assert typeset(text) == [expected]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("theta1", r"\theta_{1}"),
        ("lambda", r"\lambda"),
        ("T_amb", r"T_{\mathrm{amb}}"),
        ("k_in_2", r"k_{\mathrm{in\_2}}"),
        ("_a_", r"\mathrm{\_a\_}"),
        ("frac", r"\mathrm{frac}"),
        ("ω", "ω"),
        ("Höhe", r"\mathrm{Höhe}"),
    ],
)
def test_names_stay_names(name, expected):
    assert typeset(f"x' = {name}", [name]) == [rf"\dot{{x}} = {expected}"]
    assert len(typeset(f"x' = {name}'^2\n{name}'''' = {name}'''^2")) == 2


def test_every_construct_renders():
    calls = [f"{name}({', '.join(['x > 1'] + ['x'] * (function.fewest - 1))})" for name, function in FUNCTIONS.items()]
    lines = ["x' = " + " + ".join(calls), "y = where(not x <= 1 and (x != 2 or x >= 3), net_a(x/2)[1], 2.5e30)"]
    assert len(typeset(lines, nets=["net_a"])) == 2


def test_matrices_events_and_dead_times():
    text = "x' = A.T @ x + [1, u'(t - 2)] * A[0,1]\nwhen p > 0: p := 0, q := -q"
    system = build_system(
        text, inputs="u", outputs="x", vectors={"x": ["p", "q"]}, constants={"A": [[1, 2e-9], [-3, 4]]}
    )
    lines = latex_lines(system)
    assert all(MathTextParser("path").parse(f"${line}$").width > 0 for line in lines)
    assert lines[1] == r"\mathrm{when}\;\; p > 0:\quad p \leftarrow 0,\quad q \leftarrow -q"
    assert r"\substack{\,p \\ \,q}" in lines[2]
    assert r"\substack{\,1 \\ \,-3}\quad \substack{\,2 \cdot 10^{-9} \\ \,4}" in lines[3]


def test_matrices_of_parameters_and_of_expressions_render():
    text = "M @ x'' = A @ x + B*u\nM = [[A[0,0], cos(q)/2], [cos(q)/2, sqrt(p'^2 + 1)]]"
    params = {"A": [[1, 2], [3, 4]], "B": [0, 1]}
    lines = latex_lines(build_system(text, inputs="u", outputs="x", vectors={"x": ["p", "q"]}, params=params))
    assert r"{A}_{1,0}" in lines[3]
    assert all(MathTextParser("path").parse(f"${line}$").width > 0 for line in lines)
