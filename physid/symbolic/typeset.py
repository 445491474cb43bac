"""Equations as LaTeX, in the subset that MathJax and matplotlib's mathtext share."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from physid.symbolic.checks import entry_names, shapes_of
from physid.symbolic.functions import FUNCTIONS
from physid.symbolic.parameters import Param
from physid.symbolic.parser import parse_equations, parse_expression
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


_MOST_ENTRIES = 144  # of an array whose numbers are shown


class _Names(NamedTuple):
    nets: Collection[str]  # and the other functions that the user has named
    arrays: Collection[str]


def latex_lines(system: System, params: Mapping[str, Param] | None = None) -> list[str]:
    """One string for each equation as it was written, without dollar signs, and then one for each vector and matrix.

    The entries of `params` are shown as numbers, and without these as symbols.
    """
    system = system.declared or system
    shapes = shapes_of([*system.params, *system.constants, *system.quantities])
    shapes = {name: shape for name, shape in shapes.items() if name not in system.tables}
    names = _Names(
        {*system.nets, *system.tables, *system.inputs} - (FUNCTIONS.keys() & system.inputs), {*shapes, *system.vectors}
    )
    lines = [
        _latex(eq.left, names) + (r":\quad " if eq.is_event else " = ") + _latex(eq.right, names)
        for eq in parse_equations(system.text)
    ]
    for name, members in system.vectors.items():
        rows = [[_latex(parse_expression(member, name), names)] for member in members]
        lines.append(f"{_reference(Reference(name), bold=True)} = {_matrix(rows)}")
    numbers = {name: param.value for name, param in (params or {}).items()} | dict(system.constants)
    for name, shape in shapes.items():
        entries = entry_names(name, shape)
        if entries[0] not in system.quantities and len(entries) <= _MOST_ENTRIES:
            cells = [
                _number(float(f"{numbers[entry]:.4g}"))
                if entry in numbers
                else _latex(parse_expression(entry, name), names)
                for entry in entries
            ]
            columns = len(cells) // shape[0]
            rows = [cells[start : start + columns] for start in range(0, len(cells), columns)]
            lines.append(f"{_reference(Reference(name), bold=True)} = {_matrix(rows)}")
    return lines


def _matrix(rows: Sequence[Sequence[str]]) -> str:
    """mathtext has no arrays, so each column is a stack. It fails on an entry that begins with a brace."""
    stacks = [r"\substack{\," + r" \\ \,".join(column) + "}" for column in zip(*rows, strict=True)]
    return r"\left[" + r"\quad ".join(stacks) + r"\,\right]"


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


def _reference(reference: Reference, bold: bool = False) -> str:
    symbol = latex_name(reference.name)
    if bold:
        symbol = re.sub(r"^(\\mathrm\{[^{}]*\}|\\[a-zA-Z]+|.)", r"\\boldsymbol{\1}", symbol)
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


def _latex(expr: Expr, names: _Names) -> str:
    if expr.kind == "number":
        return _number(expr.value)
    if expr.kind == "name":
        return _reference(expr.value, bold=expr.value.name in names.arrays)
    if expr.kind == "entry":
        return f"{{{_reference(expr.args[0].value)}}}_{{{','.join(map(str, expr.value))}}}"
    if expr.kind == "list":
        rows = [row.args if row.kind == "list" else (row,) for row in expr.args]
        return _matrix(
            [[_latex(entry, names) for entry in row] for row in rows]
            if len(set(map(len, rows))) == 1
            else [[_latex(row, names)] for row in expr.args]
        )
    bare = [_latex(arg, names) for arg in expr.args]
    if expr.kind == "call":
        return _call(expr, bare, names.nets)
    if expr.kind == "when":
        return rf"\mathrm{{when}}\;\; {bare[0]}"
    if expr.kind == "resets":
        return r",\quad ".join(
            rf"{state} \leftarrow {value}" for state, value in zip(bare[::2], bare[1::2], strict=True)
        )
    parts = [_bracketed(part) if needs_brackets(expr, n) else part for n, part in enumerate(bare)]
    if expr.kind == "power":
        raised = expr.args[0].kind in ("name", "number") and "^" in bare[0]
        return f"{_bracketed(bare[0]) if raised else parts[0]}^{{{bare[1]}}}"
    if expr.kind == "transpose":
        return rf"{{{parts[0]}}}^{{\top}}"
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
    signal = Reference(name.rstrip("'"), name.count("'"))
    head = _reference(signal) if signal.name in nets or signal.primes else rf"\mathrm{{{name}}}"
    return head + _bracketed(", ".join(arguments)) + ("" if index is None else f"_{{{index}}}")


def _product(expr: Expr, bare: list[str], parts: list[str]) -> str:
    """Each run of factors, with the divisors that follow it, is one fraction: a*b/c*d is ab over c, times d."""
    runs: list[tuple[list[int], list[int]]] = [([0], [])]
    for n, operator in enumerate(expr.value, start=1):
        if operator != "/" and runs[-1][1]:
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
