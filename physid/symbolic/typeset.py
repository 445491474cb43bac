"""Equations as LaTeX, in the subset that MathJax and matplotlib's mathtext share."""

from __future__ import annotations

import re
from collections.abc import Collection

from physid.symbolic.parser import parse_equations
from physid.symbolic.syntax import Expr, Reference, needs_brackets
from physid.symbolic.system import System

_GREEK = re.compile(
    "alpha|beta|chi|epsilon|eta|iota|kappa|mu|nu|rho|tau|zeta|var(epsilon|phi|theta)"
    "|[dD]elta|[gG]amma|[lL]ambda|[oO]mega|[pP]hi|[pP]i|[pP]si|[sS]igma|[tT]heta|[uU]psilon|[xX]i"
)
_OPERATORS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "!=": r"\neq", "and": r"\wedge", "or": r"\vee"}
_ENCLOSED = {
    "sqrt": (r"\sqrt{", "}"),
    "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor "),
    "ceil": (r"\left\lceil ", r"\right\rceil "),
}


def latex_lines(system: System) -> list[str]:
    """One string for each equation as it was written, without dollar signs."""
    nets = system.nets
    return [f"{_latex(eq.left, nets)} = {_latex(eq.right, nets)}" for eq in parse_equations(system.text)]


def latex_name(name: str) -> str:
    """A user's name as a symbol: `theta1` and `theta_1` are θ with a subscript, and longer words stand upright."""
    parts = re.fullmatch(r"([^_]+)_(.+)|([^_0-9]+)([0-9]+)", name)
    if parts is None:
        return _word(name)
    return f"{_word(parts[1] or parts[3])}_{{{_word(parts[2] or parts[4])}}}"


def _word(word: str) -> str:
    if _GREEK.fullmatch(word):
        return f"\\{word}"
    # A name holds only letters, digits and underscores, so the underscore is all that LaTeX could misread.
    escaped = word.replace("_", r"\_")
    return escaped if len(word) == 1 or word.isdigit() else rf"\mathrm{{{escaped}}}"


def _reference(reference: Reference) -> str:
    symbol = latex_name(reference.name)
    if reference.primes > 2:
        return f"{symbol}^{{({reference.primes})}}"
    if reference.primes:
        head, *subscript = re.split(r"(?<!\\)(?=_\{)", symbol, maxsplit=1)
        return f"\\{'d' * reference.primes}ot{{{head}}}" + "".join(subscript)
    return symbol + str(reference).removeprefix(reference.name)


def _number(number: float) -> str:
    digits, _, exponent = repr(number).removesuffix(".0").partition("e")
    if not exponent:
        return digits
    return ("" if digits == "1" else rf"{digits} \cdot ") + f"10^{{{int(exponent)}}}"


def _bracketed(latex: str) -> str:
    return rf"\left({latex}\right)"


def _latex(expr: Expr, nets: Collection[str]) -> str:
    if expr.kind == "number":
        return _number(expr.value)
    if expr.kind == "name":
        return _reference(expr.value)
    bare = [_latex(arg, nets) for arg in expr.args]
    if expr.kind == "call":
        return _call(expr, bare, nets)
    parts = [_bracketed(part) if needs_brackets(expr, n) else part for n, part in enumerate(bare)]
    if expr.kind == "power":
        raised = expr.args[0].kind in ("name", "number") and "^" in bare[0]
        return f"{_bracketed(bare[0]) if raised else parts[0]}^{{{bare[1]}}}"
    if expr.kind == "neg":
        return f"-{parts[0]}"
    if expr.kind == "not":
        return rf"\neg {_bracketed(bare[0])}"
    if expr.kind == "product":
        return _product(expr, bare, parts)
    latex = parts[0]
    for operator, part in zip(expr.value, parts[1:], strict=True):
        latex += f" {_OPERATORS.get(operator, operator)} {_signed(part) if expr.kind == 'sum' else part}"
    return latex


def _signed(latex: str) -> str:
    """An operand that follows an operator."""
    return _bracketed(latex) if latex.startswith("-") else latex


def _call(expr: Expr, arguments: list[str], nets: Collection[str]) -> str:
    name, index = expr.value
    if name in _ENCLOSED and name not in nets:
        return arguments[0].join(_ENCLOSED[name])
    head = latex_name(name) if name in nets else rf"\mathrm{{{name}}}"
    return head + _bracketed(", ".join(arguments)) + ("" if index is None else f"_{{{index}}}")


def _product(expr: Expr, bare: list[str], parts: list[str]) -> str:
    """Each run of factors, with the divisors that follow it, is one fraction: a*b/c*d is ab over c, times d."""
    runs: list[tuple[list[int], list[int]]] = [([0], [])]
    for n, operator in enumerate(expr.value, start=1):
        if operator == "*" and runs[-1][1]:
            runs.append(([], []))
        runs[-1][operator == "/"].append(n)

    def side(factors: list[int]) -> str:
        return bare[factors[0]] if len(factors) == 1 else _juxtaposed([parts[n] for n in factors])

    pieces: list[str] = []
    for above, below in runs:
        pieces += [rf"\frac{{{side(above)}}}{{{side(below)}}}"] if below else [parts[n] for n in above]
    return _juxtaposed(pieces)


def _juxtaposed(factors: list[str]) -> str:
    latex = factors[0]
    for factor in factors[1:]:
        # Side by side, 2 and 3 would read as 23, and 2 and a half as a mixed number.
        latex += (r" \cdot " if re.match(r"(\\frac\{)?[0-9]", factor) else r" \, ") + _signed(factor)
    return latex
