import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from symbolic.evaluation import evaluate, rates

from physid import Model, ModelError, Param
from physid.symbolic.build import build_system
from physid.symbolic.formulas import replace_net

A, B, C = np.array([[1.0, 2], [3, 5]]), np.array([7.0, 11]), np.array([[2.0, -1, 4], [0, 3, 1]])
X, U = np.array([0.3, -0.7]), 1.3
POINT = {"p": X[0], "q": X[1], "u": U, "a": 1.5}
KEYS = {"inputs": "u", "vectors": {"x": ["p", "q"]}, "constants": {"A": A, "B": B, "C": C, "column": B[:, None]}}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x' = A @ x + B * u", A @ X + B * U),
        ("x' = x @ A + B @ u + column * u + column @ u", X @ A + 3 * B * U),
        ("A @ x' = 2 * A.T @ x / u - 1", np.linalg.solve(A, 2 * A.T @ X / U - 1)),
        ("x' = C @ C.T @ sin(x) * x^2", C @ C.T @ np.sin(X) * X**2),
        ("x' = (x @ x) * A[1] + where(x > 0, A[0,1], x[0])", X @ X * A[1] + [2, X[0]]),
        (
            "M @ x' = y; M = [[1, p], [u, 2]]; y = A @ z; z = [q, 1]",
            np.linalg.solve([[1, X[0]], [U, 2]], A @ [X[1], 1]),
        ),
        ("x[0]' = 1; x'[1] = B @ x", [1, B @ X]),
        ("x[k+1] = A @ x[k] + B * u", A @ X + B * U),
        ("x' = 0", [0, 0]),
    ],
)
def test_values_equal_numpys(text, expected):
    system = build_system(text, outputs="x", **KEYS)
    assert (system.states, system.outputs) == (("p", "q"), ("p", "q"))
    assert_allclose(list(rates(system, POINT).values()), expected)
    assert build_system(system.text, **system.declaration) == system


@pytest.mark.parametrize(
    ("right", "expected"),
    [("A @ x + 2*f(x, u)", A @ X + 2 * np.array([X[0], U])), ("A @ f(x, u)", A @ [X[0], U]), ("B * f(x, u)", B * X[0])],
)
def test_a_net_has_as_many_outputs_as_its_place_needs(right, expected):
    system = build_system(f"x' = {right}", outputs="x", nets={"f": {}}, **KEYS)
    assert system.nets["f"].arguments == ("p", "q", "u")
    assert_allclose(list(rates(system, POINT, {"f": lambda p, q, u: (p, u)}).values()), expected)
    text = replace_net(system, "f", ["i", "w"][: system.nets["f"].outputs], ["i", "j", "w"])
    assert_allclose(list(rates(build_system(text, outputs="x", **KEYS), POINT).values()), expected)


def test_second_order_structure_with_vector_inputs_outputs_starts_and_resets():
    system = build_system(
        "A @ x'' + K @ x = w; y = C.T @ x; one = [[1, 1]] @ x'\nwhen x[0] > 1: x' := -x'",
        vectors={"x": ["p", "q"], "w": ["u", "v"]},
        inputs="w",
        outputs=["y", "one"],
        params={"K": {"value": np.eye(2), "fixed": [[0, 1], [1, 0]]}},
        constants=KEYS["constants"],
        initial={"x": [1, "u"], "x'": "2*B"},
    )
    assert (system.inputs, system.outputs) == (("u", "v"), ("y[0]", "y[1]", "y[2]", "one"))
    assert system.chains == (("p", "p'"), ("q", "q'"))
    assert system.events[0].states == (1, 3)
    assert [evaluate(system, program, POINT)[0] for program in system.initial.values()] == [1, U, 14, 22]


def test_entries_have_their_own_declarations():
    declared = {"value": A, "min": 0, "max": [[2, 3], [4, 6]], "fixed": np.eye(2, dtype=bool)}
    declared["prior"] = [[None, [2, 0.1]], [[3, 0.2], []]]
    model = Model("x' = G @ x", outputs="x", vectors={"x": ["p", "q"]}, params={"G": Param(**declared)})
    assert model.params["G[0,1]"] == Param(2, 0, 3, prior=(2, 0.1))
    assert model.params["G[1,1]"] == Param(5, 0, 6, fixed=True)
    changed = model.with_params(G=A / 2).with_params({"G[1,0]": 4})
    assert changed.array("G").tolist() == [[0.5, 1], [4, 2.5]]
    assert changed.params["G[0,1]"] == Param(1, 0, 3, prior=(2, 0.1))


def test_sympy_matrices_delays_and_tables():
    t, delay = sympy.symbols("t L")
    p, q, u, curve = map(sympy.Function, ("p", "q", "u", "curve"))
    x, gain = sympy.Matrix([p(t), q(t)]), sympy.MatrixSymbol("G", 2, 2)
    push = sympy.Matrix([u(t - delay) + u(t).diff(t), curve(p(t)) + u(t - 2).diff(t)])
    keys = {"inputs": [u], "outputs": [p], "params": {gain: A, delay: 1}, "tables": {curve: {"x": B, "y": B}}}
    system = build_system([sympy.Eq(x.diff(t), gain * x + push)], **keys)
    assert system.text.split("\n") == [
        "p' = p * G[0,0] + q * G[0,1] + u(-L + t) + u'",
        "q' = curve(p) + p * G[1,0] + q * G[1,1] + u'(t - 2)",
    ]


@pytest.mark.parametrize(
    ("text", "changes", "part"),
    [
        ("x' = A * x", {}, "Write their product with @"),
        ("x' = C @ x", {}, "a 2×3 matrix by a vector of 2"),
        ("x' = C.T @ x", {}, "left side is a vector of 2, and the right side is a vector of 3"),
        ("x' = x + C[0]", {}, "joins a vector of 3 and a vector of 2"),
        ("z' = A @ z", {}, "Name the members"),
        ("x' = A[2,0]", {}, "count from 0"),
        ("x' = u[0]", {}, "'u' is a scalar"),
        ("x' = u @ u", {}, "scalar on both sides"),
        ("x' = A^-1 @ x", {}, "M @ x'"),
        ("x' = [[1, 2], [3]] @ x", {}, "equal length"),
        ("x' = 0\nwhen x > 0: p := 0", {}, "event for each entry"),
        ("x' = 0", {"initial": {"x": [1, 2, 3]}}, "3 values for 'x', which needs 2"),
        ("x' = 0", {"vectors": {"x": ["p", "2*q"]}}, "must be names"),
        ("x' = G @ x", {"params": {"G": [[1, 2], [3]]}}, "rows of different lengths"),
        ("x' = G @ x", {"params": {"G": {"value": A, "fixed": [True, False]}}}, "fixed is a vector of 2"),
        ("x' = G @ x", {"params": {"G": {"value": A, "max": 4}}}, r"entry \[1,1\]"),
        ("x' = G @ x", {"params": {"G[1,1]": 1}}, "only in part"),
        ("x' = x", {"params": {"G": A}}, "No equation uses 'G'"),
        ("x' = " + "A @ " * 40 + "x", {}, "the limit is"),
    ],
)
def test_bad_arrays(text, changes, part):
    with pytest.raises(ModelError, match=part):
        build_system(text, outputs="p", **KEYS | changes)
