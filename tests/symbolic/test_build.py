import json
import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter
from symbolic.evaluation import evaluate, rates, step_through

from physid.symbolic.build import build_system

CART_POLE = """
    (M + m) * p'' + m*l*cos(a) * a'' = F + m*l*a'^2*sin(a)    # the cart
    cos(a) * p'' + l * a'' = -g * sin(a)
"""


def test_a_net_may_multiply_a_derivative():
    system = build_system(
        "C * v' = i\nL(i) * i' = u - v - R * i", inputs=["u"], outputs=["v"], params={"R": 1, "C": 1}, nets={"L": {}}
    )
    found = rates(system, {"v": 2, "i": 3, "u": 20, "R": 4, "C": 0.5}, {"L": lambda i: [i * i]})
    assert found == pytest.approx({"v": 6, "i": 6 / 9})
    assert system.nets == {"L": (("i",), 1)}
    assert system.origins["i"] == "line 2: L(i) * i' = u - v - R * i"


def test_mass_matrix_and_outputs_of_every_kind():
    system = build_system(
        CART_POLE + "    felt = p'' / g",
        inputs=["F"],
        outputs=["p", "a′", "felt", "a''"],
        params={"M": 1, "m": 1, "l": 1},
        constants={"g": 9.81},
    )
    assert system.states == ("p", "p'", "a", "a'")
    assert system.chains == (("p", "p'"), ("a", "a'"))
    values = {"p": 0.1, "p'": 0.2, "a": 0.7, "a'": -1.5, "F": 2, "M": 0.5, "m": 0.2, "l": 0.3}
    mass = [[0.7, 0.06 * math.cos(0.7)], [math.cos(0.7), 0.3]]
    cart, pole = np.linalg.solve(mass, [2 + 0.06 * 2.25 * math.sin(0.7), -9.81 * math.sin(0.7)])
    assert list(rates(system, values).values()) == pytest.approx([0.2, cart, -1.5, pole])
    assert evaluate(system, system.observations, values) == pytest.approx([0.1, -1.5, cart / 9.81, pole])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(size=st.integers(1, 7), seed=st.integers(0, 1000))
def test_coupled_blocks_are_right_where_pivots_vanish(size, seed):
    random = np.random.default_rng(seed)
    strong = np.eye(size)[random.permutation(size)]
    written = (random.random((size, size)) < 0.6) | (strong > 0)
    matrix = size * strong + written * (random.random((size, size)) < 0.5) * random.uniform(-1, 1, (size, size))
    right = random.normal(size=size)
    lines = [" + ".join(f"a{i}_{j}*x{j}'" for j in np.flatnonzero(written[i])) + f" = {right[i]}" for i in range(size)]
    params = {f"a{i}_{j}": matrix[i, j] for i, j in np.argwhere(written)}
    found = rates(build_system(lines, outputs="x0", params=params), {k: float(v) for k, v in params.items()})
    assert [found[f"x{j}"] for j in range(size)] == pytest.approx(np.linalg.solve(matrix, right))


def test_a_banded_block_stays_small():
    lines = [" + ".join(f"c*{1 + 3 * (i == j)}*x{j}'" for j in range(60) if abs(i - j) < 2) + " = u" for i in range(60)]
    system = build_system(lines, inputs="u", outputs="x0", params={"c": 1})
    matrix = 4 * np.eye(60) + np.eye(60, k=1) + np.eye(60, k=-1)
    assert list(rates(system, {"c": 1, "u": 1}).values()) == pytest.approx(np.linalg.solve(matrix, np.ones(60)))
    assert len(system.rates.nodes) < 60 * 40


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("x' = b\nb = 2*a\na = x + u", 16),
        ("torque = 2*x'\ntorque = u - x", 1),
        ("inertia = 3*x'\nx' = u - inertia", 5 / 4),
        ("x' = i\n4*i = u - x", 0.5),
        ("u = 2*x' + x", 1),
        ("where(x > 0, 2*x', x' + 1) = u", 2.5),
        ("-(x' - u) / x = 1", 2),
        ("y' = u\nx' = y'^2", 25),
        ("x' = t + pi", 7 + math.pi),
    ],
)
def test_equations_are_solved_in_any_order_and_form(text, rate):
    system = build_system(text, inputs="u", outputs="x")
    assert rates(system, {"x": 3, "u": 5, "t": 7})["x"] == pytest.approx(rate)


def test_a_long_cascade_of_implicit_equations():
    system = build_system([f"q{n + 1}' + q{n}' = u" for n in range(999)] + ["q999' = 1"], inputs="u", outputs="q0")
    assert list(rates(system, {"u": 3}).values()) == [2, 1] * 500


def test_named_quantities_have_programs_and_labels():
    system = build_system("v' = -drag\ndrag = c * v * abs(v)", outputs="drag", params={"c": 1})
    assert evaluate(system, system.quantities["drag"], {"v": -3, "c": 2}) == [-18]
    assert list(system.rates.labels.values()) == ["drag"]


def test_a_net_may_take_a_derivative_that_is_already_known():
    system = build_system("x' = f(y', x)[1]\ny' = f(x, 2)[0]", outputs="x", nets={"f": {}})
    assert system.nets["f"] == (("y'", "x"), 2)
    assert rates(system, {"x": 3, "y": 0}, {"f": lambda a, b: [a + b, a * b]}) == {"x": 15, "y": 5}


@pytest.mark.parametrize(
    ("text", "states", "chains"),
    [
        ("x''' = -x", "x x' x''", ["x x' x''"]),
        ("x' = v; a' = w; v' = -x; w' = -a", "x v a w", ["x v", "a w"]),
        ("v' = -x; v = x'", "x v", ["x v"]),
        ("x' = v; v' = x", "x v", ["x v"]),
        ("x' = x", "x", []),
        ("v - x' = 0; -v' + w = 0; w' = 1", "x v w", ["x v w"]),
        ("q' = x'; x'' = -x", "q x x'", ["x x'"]),
        ("z' = 1; 2*y' + x' = 0; x' - y' = z", "z y x", []),
    ],
)
def test_state_order_and_chains(text, states, chains):
    system = build_system(text, outputs="x")
    assert system.states == tuple(states.split())
    assert system.chains == tuple(tuple(chain.split()) for chain in chains)
    values = {name: 10.0 + n for n, name in enumerate(system.states)}
    assert all(rates(system, values)[chain[0]] == values[chain[1]] for chain in system.chains)


@pytest.mark.parametrize(
    "text",
    [
        "y[k] = a*y[k-1] - 0.2*y[k-2] + u[k-1] + 3*u[k-2]",
        "y[k+1] = a*y - 0.2*y[k-1] + u + 3*u[k-1]",
        "y[k+2] - a*y[k+1] + 0.2*y[k] = u[k+1] + 3*u[k]",
        "2*y[k] - 2*a*y[k-1] = w[k-1]\nw = -0.4*y[k-1] + 2*u + 6*u[k-1]",
        "y[k+1] + z[k+1] = (a - 0.2)*y + z + 4*u\ny[k+1] - z[k+1] = (a + 0.2)*y + z - 2*u",
    ],
)
def test_every_way_to_write_a_filter(text):
    system = build_system(text, inputs="u", outputs="y", params={"a": 1})
    u = np.random.default_rng(0).normal(size=12)
    assert system.discrete
    assert step_through(system, u, {"a": 0.9}) == pytest.approx(lfilter([0, 1, 3], [1, -0.9, 0.2], u))


def test_lags_are_states():
    system = build_system("y[k] = g(u[k-1], y[k-2], u[k])", inputs="u", outputs="y", nets={"g": {}})
    assert system.states == ("y[k-1]", "y[k-2]", "u[k-1]")
    assert system.lags == {"y[k-1]": ("y", 1), "y[k-2]": ("y", 2), "u[k-1]": ("u", 1)}
    assert list(system.quantities) == ["y"]


@pytest.mark.parametrize(
    "name", ["I", "E", "S", "N", "gamma", "lambda", "k", "t", "pi", "sign", "min", "ω₀", "if", "dt"]
)
def test_declared_names_are_the_users_own(name):
    system = build_system(f"x[k+1] = min(9, sign(x)) / {name}", outputs="x", params={name: 1})
    assert rates(system, {"x": -2, name: 4}) == {"x": -0.25}
    system = build_system(f"{name}' = -2 * {name}", outputs=name)
    assert rates(system, {name: 4}) == {name: -8}


def test_initial_states():
    initial = {"A": "f * Dose / two", "c": np.float32(-0.5)}
    declared = {"inputs": "Dose", "outputs": "c", "params": {"f": 1}}
    system = build_system("A' = -A; c' = A", constants={"two": np.int64(2)}, initial=initial, **declared)
    assert evaluate(system, system.initial["A"], {"f": 3, "Dose": 4}) == [6]
    assert evaluate(system, system.initial["c"], {}) == [-0.5]
    stored = json.loads(json.dumps({"constants": system.constants, "initial": system.initial_text}))
    assert build_system(system.text, **stored, **declared) == system


def test_the_text_is_kept_with_its_comments():
    system = build_system(CART_POLE, inputs="F", outputs="p", constants=dict.fromkeys("Mmlg", 1))
    assert system.text.splitlines() == [line.strip() for line in CART_POLE.strip().splitlines()]


def test_text_needs_neither_sympy_nor_torch():
    code = (
        "import sys; from physid.symbolic.build import build_system;"
        "build_system('x[k+1] = f(x)', outputs='x', nets={'f': {}}); print({'sympy', 'torch'} & set(sys.modules))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_a_disturbance_is_zero_in_the_system_and_an_input_of_the_disturbed_one():
    system = build_system("2*x'' = u + d - x", inputs=["u"], outputs=["x"], disturbances={"d": {"kind": "drift"}})
    point = {"x": 1, "x'": 5, "u": 3, "d": 4}
    assert (system.inputs, system.disturbed.inputs, system.disturbances) == (("u",), ("u", "d"), {"d": "drift"})
    assert rates(system, point) == {"x": 5, "x'": 1}
    assert rates(system.disturbed, point) == {"x": 5, "x'": 3}
    assert build_system(system.text, **system.declaration) == system
