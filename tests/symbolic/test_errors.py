import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from physid.errors import ModelError
from physid.symbolic.build import build_system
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
        ("x' = u'", ["derivative of an input", "z' = f"]),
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
        ("x' = u; y' = x", {"initial": {"x": "y"}}, "may use parameters, constants and inputs"),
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


def test_text_never_runs(tmp_path):
    target = tmp_path / "made"
    assert "Unexpected" in refusal(f"x' = __import__('os').mkdir({os.fspath(target)!r})")
    assert not target.exists()


WORDS = (
    "x y u k t pi f sin where min mass 0 1 2.5 1e308 ' '' [k] [k+1] [k-1] [k+2] [0] ( ) ( ) [ ] , + - * / ^ = = ; \n"
)
TOKENS = st.sampled_from([*WORDS.split(" "), " ", "<", "==", " and ", " not ", "#", "²", "′", "\\"])
TERMS = st.recursive(
    st.sampled_from(["x", "y", "z", "u", "t", "0", "1", "1e308", "x@", "y@", "x@@", "z@", "u@"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(["{}+{}", "{}-{}", "{}*{}", "{}/{}", "({})^{}", "where({}>0,{},x)", "log({})*{}", "f({})*{}"]),
        inner,
        inner,
    ),
    max_leaves=4,
)
MODELS = st.builds(
    lambda lines, marks: "\n".join(map("=".join, lines)).replace("@@", marks[1]).replace("@", marks[0]),
    st.lists(st.tuples(TERMS, TERMS), min_size=1, max_size=3),
    st.sampled_from([("'", "''"), ("[k+1]", "[k+2]"), ("[k-1]", "[k+1]")]),
)


@settings(max_examples=600, derandomize=True, deadline=None)
@given(st.text() | st.lists(TOKENS, max_size=25).map(lambda tokens: "x' =" + "".join(tokens)) | MODELS)
def test_any_text_builds_or_is_refused(text):
    declared = {"inputs": "u", "outputs": "x", "nets": {"f": {}} if "f(" in text else {}}
    try:
        system = build_system(text, **declared)
    except ModelError:
        return
    assert build_system(system.text, **declared) == system
    assert len(system.rates.results) == len(system.states)
    assert not system.rates.uses("unknown")
    assert latex_lines(system)
