import os
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from physid.errors import ModelError
from physid.symbolic.build import build_system
from physid.symbolic.hybrid import hybrid
from physid.symbolic.typeset import latex_lines


def refusal(equations, **changes):
    with pytest.raises(ModelError) as caught:
        build_system(equations, **{"inputs": ["u"], "outputs": ["x"], "constants": {"mass": 1}, **changes})
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("# a remark\nx' = u / mas", ["'mas' is not declared", "Did you mean 'mass'?", "line 2: x' = u / mas"]),
        ("mas * x' = u", ["'mas' is not declared"]),
        ("x' = v", ["'v'", "has no equation", "v' = ..."]),
        ("x' = y'", ["state 'y' has no equation"]),
        ("x' = u\nx' = 2", ["'x' has two equations", "line 1", "line 2"]),
        ("x' = u\nx' = typo", ["'typo' is not declared"]),
        ("x' = u\nx = 2", ["'x' has two equations", "initial"]),
        ("x' = a\na = 1\na = 2", ["'a' has two equations", "line 2", "line 3"]),
        ("x' = a\na = b + x\nb = c\nc = 2*a", ["loop: a needs b needs c needs a", "line 2", "line 4"]),
        ("x[k] = x / 2 + u[k-1]", ["loop: x needs x"]),
        ("x''^2 = u", ["nonlinear in x''", "line 1"]),
        ("x' = u - drag\ndrag = abs(x')", ["nonlinear in x'", "abs()", "line 2"]),
        ("x' * y' = 1\nx' + y' = u", ["nonlinear in x' and y'"]),
        ("x' = where(x' > 0, 1, 2)", ["nonlinear in x'", "a condition"]),
        ("u / x[k+1] = 1", ["nonlinear in x[k+1]", "denominator"]),
        ("x' = y\ny[k+1] = u", ["Continuous and discrete", "line 1", "line 2"]),
        ("sin(x)*x' + u*y' = 1\n2*sin(x)*x' + (u + u)*y' = 0", ["x', y' cannot be solved"]),
        ("(mass - 1) * x' = u", ["cannot be solved", "constant that is zero"]),
        ("x' = y\ny' = u\nx + y = 1", ["nothing to solve for", "line 3"]),
        ("x' = u\nmass = 2", ["'mass' is declared as a constant"]),
        ("x' = u" + "'" * 4, ["zero under every hold"]),
        ("x[k+1] = u[k+1]", ["'u' is used before it is known"]),
        ("x[k+2] = t", ["uses t"]),
        ("x = 2 * u", ["no state"]),
        ("x' = 2x", ["operator is missing between '2' and 'x'"]),
        ("x' = mass(x + 1)", ["mass * (...)"]),
        ("dx/dt = -x", ["x' for dx/dt"]),
        ("d²x/dt² = -x", ["x'' for d²x/dt²"]),
        ("x'(t) = u", ["without an argument"]),
        ("x' = u(t)", ["without (t)"]),
        ("x' = u\nx(0) = 1", ["initial"]),
        ("x(k+1) = u", ["x[k+1]"]),
        ("x[n+1] = u", ["must be k"]),
        ("x' == u", ["single '='"]),
        ("x' = u\n + x", ["no '='", "line 2"]),
        ("x' = (u\ny' = x", ["never closed", "line 1"]),
        ("x' = 0,5", ["decimals with a point"]),
        ("x' = np.sin(x)", ["without a module"]),
        ("x' = 1 if x > 0 else 2", ["where("]),
        ("x' = where(x, 1, 2)", ["not a condition"]),
        ("x' = sinn(x)", ["Did you mean 'sin'?", "nets"]),
        ("x' = atan2(x)", ["takes 2 arguments, not 1"]),
        ("x' = max(x)", ["2 or more"]),
        ("x' = e^x", ["exp(x)"]),
        ("x' = 9**9**9", ["no finite real value"]),
        ("x' = u / (mass - 1)", ["no finite real value"]),
        ("x' = sqrt(-1)", ["no finite real value"]),
        ("x' = 1e999", ["too large"]),
        ("x' = -a*x + b*u\ny' = c", ["'a', 'b' and 'c' are not declared", "line 1", "line 2"]),
        ("xdot = u - x", ["x' in place of xdot"]),
        ("ddx = u - x", ["x'' in place of ddx"]),
        ("ẋ = u - x", ["x' in place of ẋ"]),
        ("x_next = u - x", ["x[k+1]"]),
        ("x = u/(mass*s + 1)", ["transfer function"]),
        ("x' = sat(u)", ["clip(x, low, high)"]),
        ("x' = u + ...\n 1", ["end this line with an operator"]),
        ("x' = [0 1; 1 0]*x", ["[[0, 1], [-a, -b]] @ x"]),
        ("x' = x(t - 1)", ["Only an input can have a dead time"]),
        ("x' = u(t - x)", ["u(t - x)", "no state", "line 1"]),
        ("x' = u(2*t)", ["does not depend on t"]),
        ("x' = u(t - floor(t))", ["does not depend on t"]),
        ("x' = u(t + 1)", ["negative"]),
        ("x[k+1] = u(t - 1)", ["u[k-3]"]),
        ("x' = u\nwhen x > 1: x = 0", ["':='", "line 2"]),
        ("x' = u\nwhen x > 1 x := 0", ["':' must follow"]),
        ("x' = u\nwhen x > 1", ["Write an event as"]),
        ("x' = u; x := 0", ["Write an event as"]),
        ("x' = u\nwhen x: x := 0", ["not a condition"]),
        ("x' = u\nwhen x > top: x := 0", ["'top' is not declared", "line 2"]),
        ("x' = u\nwhen x > 1: mass := 0", ["mass is a constant"]),
        ("x' = u\nwhen x > 1: x' := 0", ["x' is computed from the states"]),
        ("x' = u\nwhen x > 1: x := 0, x := 1", ["twice"]),
        ("x' = u\nwhen mass > 0: x := 0", ["never changes"]),
        ("x[k+1] = u\nwhen x > 1: x := 0", ["no events", "where("]),
        ("x' = a*foo(x) + bar(u)\ny' = c", ["Unknown function 'foo'", "Also not declared: 'bar', 'a' and 'c'"]),
        ("x = u*exp(-mass*s)/(s + 1)", ["K*u(t - L)"]),
        ("x' = u[t - 1]", ["u(t - L)"]),
        ("x' = diag(k)", ["[[a, 0], [0, b]]"]),
        ("x' = u\nif x > 1: x := 0", ["begins with 'when'", "line 2"]),
        ("x' = u\nwhen x = 1: x := 0", ["single '='", "line 2"]),
        ("# nothing", ["no equations"]),
        (None, ["must be text"]),
    ],
)
def test_bad_equations(text, parts):
    message = refusal(text)
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("text", "changes", "part"),
    [
        ("x' = f(x) + f(x, u)", {"nets": {"f": {}}}, "with 1 and with 2 arguments"),
        ("x' = f(x)[2]", {"nets": {"f": {"outputs": 2}}}, "no output [2]"),
        ("x' = f(x) + f(x)[1]", {"nets": {"f": {}}}, "Pick one"),
        ("x' = f()", {"nets": {"f": {}}}, "needs arguments"),
        ("x' = f * x", {"nets": {"f": {}}}, "'f' is a net"),
        ("x' = f(x')", {"nets": {"f": {}}}, "argument of a net"),
        ("x' = f(x)", {"nets": {"f": {"scale": [1, 2]}}}, "2 scales"),
        ("x' = u", {"nets": {"f": {}}}, "'f' is declared but never called"),
        ("x' = u", {"params": {"a": 1, "b": 2}}, "'a', 'b'"),
        ("x' = u", {"params": {"u": 1}}, "'u' is declared twice"),
        ("x' = u", {"inputs": ["u", "V in"]}, "'V in' cannot name an input"),
        ("x' = u", {"inputs": ["u", "or"]}, "'or' cannot name"),
        ("x' = u", {"outputs": ["X"]}, "Did you mean 'x'?"),
        ("x' = u", {"outputs": ["u"]}, "as an input and as an output"),
        ("x' = u", {"outputs": []}, "no outputs"),
        ("x' = u", {"initial": {"X": 0}}, "Did you mean 'x'?"),
        ("x' = u; y' = x", {"initial": {"x": "y", "y": "2*x"}}, "go in a circle"),
        ("x' = u; y' = x", {"initial": {"x": "x0", "y": "y0"}}, "'x0' and 'y0' are not declared"),
        ("x' = u - x", {"initial": {"x": "stedy"}}, "Did you mean 'steady'?"),
        ("x' = A' @ x", {"constants": {"A": [[1, 2], [3, 4]]}, "vectors": {"x": ["p", "q"]}}, "transpose as A.T"),
    ],
)
def test_bad_declarations(text, changes, part):
    assert part in refusal(text, **changes)


BEYOND_LIMITS = {
    "characters": "x' = u" + " + u" * 200_000,
    "equations": "x' = u\n" * 5000,
    "brackets": "x' = " + "(" * 5000 + "u" + ")" * 5000,
    "signs": "x' = " + "-" * 5000 + "u",
    "powers": "x' = " + "u^" * 5000 + "u",
    "left nesting": "x' = " + "(" * 90 + "u" + "^u*u+u<u)" * 90,
    "lags": "x[k] = u[k-999999999]",
    "leads": "x[k+999999999] = x",
    "primes": "x" + "'" * 5000 + " = u",
    "events": "x' = u" + "\nwhen x > 1: x := 0" * 200,
    "vector rows": "".join(f"q{n} = [u, u, u, u]\n" for n in range(300)) + "x' = u",
    "matrix products": "x' = u\nM = " + " @ ".join(["[[x, u], [u, x]]"] * 40),
    "net outputs": "x' = f(x)[999999999]",
    "net weights": "x' = wide(x)",
}


@pytest.mark.parametrize("case", BEYOND_LIMITS)
def test_limits(case):
    text = BEYOND_LIMITS[case]
    nets = {name: net for name, net in {"f": {}, "wide": {"hidden": [9000, 9000]}}.items() if f"{name}(" in text}
    message = refusal(text, nets=nets)
    assert "the limit is" in message or "nested more than" in message
    assert len(message) < 500


def test_limits_of_arrays_and_switches():
    assert "2,500 parameters, and the limit is 2,000" in refusal("x' = A[0,0]", params={"A": [[1] * 50] * 50})
    knots = range(2001)
    assert "the limit is 2,000" in refusal("x' = f(x)", tables={"f": {"x": knots, "y": knots, "fit": True}})
    with pytest.raises(ModelError, match="1,001 switches and dead times, and the limit is 1,000"):
        hybrid(build_system("x' = " + " + ".join(f"(x > {n})" for n in range(1001)), outputs="x"), degree=0)


def test_text_never_runs(tmp_path):
    target = tmp_path / "made"
    assert "Unexpected" in refusal(f"x' = __import__('os').mkdir({os.fspath(target)!r})")
    assert not target.exists()


WORDS = (
    "x y u k t pi f sin where min mass 0 1 2.5 1e308 ' '' [k] [k+1] [k-1] [k+2] [0] ( ) ( ) [ ] , + - * / ^ = = ; \n"
    " when : := @ .T [0,1] v A tab u(t-1)"
)
TOKENS = st.sampled_from([*WORDS.split(" "), " ", "<", "==", " and ", " not ", "#", "²", "′", "\\"])
TERMS = st.recursive(
    st.sampled_from(
        ["x", "y", "z", "u", "t", "0", "1", "1e308", "x@", "y@", "x@@", "z@", "u@", "v", "v@", "A", "v[1]"]
    ),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                "{}+{}",
                "{}-{}",
                "{}*{}",
                "{}/{}",
                "({})^{}",
                "where({}>0,{},x)",
                "log({})*{}",
                "f({})*{}",
                "[{},{}]",
                "A @ [{},{}]",
                "({}) @ ({})",
                "u(t-({}))*{}",
                "tab({})*sign({})",
                "u'(t-1)*mod({},{})",
                "erfc(log2({}))*floor({})",
                "[[{},1],[x,{}]].T @ v",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=4,
)
MODELS = st.builds(
    lambda lines, events, marks: re.sub(
        r"(?<! )@+", lambda found: marks[len(found[0]) > 1], "\n".join([*map("=".join, lines), *events])
    ),
    st.lists(st.tuples(TERMS, TERMS), min_size=1, max_size=3),
    st.lists(
        st.builds("when {} > 0: {} := {}".format, TERMS, st.sampled_from(["x", "x@", "v", "y"]), TERMS), max_size=1
    ),
    st.sampled_from([("'", "''"), ("[k+1]", "[k+2]"), ("[k-1]", "[k+1]")]),
)


@settings(max_examples=400, derandomize=True, deadline=None)
@given(
    st.text() | st.lists(TOKENS, max_size=25).map(lambda tokens: "x' =" + "".join(tokens)) | MODELS,
    st.sampled_from([None, "steady", {"x": "steady"}, {"v": "A @ [u, 1]"}, {"x": "y"}]),
)
def test_any_text_builds_or_is_refused(text, initial):
    declared = {"inputs": "u", "outputs": "x", "nets": {"f": {}} if "f(" in text else {}, "initial": initial}
    declared |= {"vectors": {"v": ["x", "y"]}, "constants": {"A": [[1, 2], [3, 4]]}}
    declared["tables"] = {"tab": {"x": [0, 1], "y": [1, 3]}} if "tab(" in text else {}
    try:
        system = build_system(text, **declared)
    except ModelError:
        return
    assert build_system(system.text, **declared) == system
    assert len(system.rates.results) == len(system.states)
    assert not system.rates.uses("unknown")
    assert latex_lines(system)
    if not system.discrete and (lowered := hybrid(system, degree=1)):
        assert not any(program.uses("delayed") for program in (lowered.rates, lowered.guards, *lowered.maps))


def test_a_name_when_keeps_its_meaning():
    system = build_system("when' = -when\nwhen * x' = 1\nwhen when < 1: when := 2", outputs="x")
    assert (system.states, len(system.events)) == (("when", "x"), 1)


def test_an_output_that_only_events_set_is_a_state():
    assert build_system("x' = 1\nwhen x > 1: hit := 1", outputs="hit").states == ("x", "hit")
