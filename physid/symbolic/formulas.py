"""Formulas that take the place of nets."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from physid.errors import ModelError, check_choice
from physid.symbolic.arrays import Arrays
from physid.symbolic.functions import NUMBERS
from physid.symbolic.graph import Graph, Program
from physid.symbolic.lowering import Callables, Lowering
from physid.symbolic.parser import parse_equations, parse_expression
from physid.symbolic.syntax import Expr, Reference, references, rewrite
from physid.symbolic.system import System

_PLACE = "the formula"


def free_names(text: str) -> tuple[str, ...]:
    """The names in an expression, in reading order. Functions and `pi` are not among them."""
    return tuple(str(name) for name in references(parse_expression(text, _PLACE)) if str(name) not in NUMBERS)


def compile_expression(text: str, variables: Sequence[str], params: Sequence[str]) -> Program:
    """The program of an expression, with one result. Its "state" leaves index `variables`, and "param" `params`."""
    graph = Graph()
    leaves = [graph.add("state", value=index) for index in range(len(variables))]
    leaves += [graph.add("param", value=index) for index in range(len(params))]
    values = dict(zip(_placeholders([*variables, *params]), leaves, strict=True))
    return graph.program(
        [Lowering(graph, values, Callables(), f"{_PLACE}: {text}").number(parse_expression(text, _PLACE))]
    )


def replace_net(system: System, net: str, formulas: Sequence[str], arguments: Sequence[str]) -> str:
    """The equation text with a formula in place of each call of `net`.

    `formulas` has one expression for each output of the net, in which the names `arguments` stand for the arguments
    of the call. Their other names stay as they are, so the caller declares those that are new.
    """
    check_choice("net", net, system.nets, ModelError)
    signature = system.nets[net]
    if isinstance(formulas, str) or len(formulas) != signature.outputs:
        raise ModelError(f"Give a list with one formula for each of the {signature.outputs} outputs of {net!r}.")
    if len(arguments) != len(signature.arguments):
        raise ModelError(f"The net {net!r} takes {len(signature.arguments)} arguments, not {len(arguments)}.")
    trees, placeholders = [parse_expression(formula, _PLACE) for formula in formulas], _placeholders(arguments)

    def expanded(expr: Expr) -> Expr:
        if expr.kind != "call" or expr.value[0] != net:
            return expr
        values = dict(zip(placeholders, arrays.scalars(expr.args), strict=True))
        outputs = tuple(_substituted(tree, values) for tree in trees)
        return Expr("list", args=outputs) if expr.value[1] is None and outputs[1:] else outputs[expr.value[1] or 0]

    text = system.text
    equations = parse_equations(text)
    arrays = Arrays.of(system, equations)
    for equation in reversed(equations):
        left, right = rewrite(equation.left, expanded), rewrite(equation.right, expanded)
        if (left, right) != (equation.left, equation.right):
            start, end = equation.span
            # Comments inside an equation of several lines move above it.
            lines = [*re.findall(r"#[^\r\n]*", text[start:end]), str(equation._replace(left=left, right=right))]
            text = text[:start] + "\n".join(lines) + text[end:]
    return text


def _substituted(tree: Expr, values: Mapping[Reference, Expr]) -> Expr:
    return rewrite(tree, lambda expr: values.get(expr.value.plain(), expr) if expr.kind == "name" else expr)


def _placeholders(names: Sequence[str]) -> list[Reference]:
    found: list[Reference] = []
    for name in names:
        expr = parse_expression(name, f"a name in {_PLACE}")
        if expr.kind != "name" or expr.value.plain() in found:
            raise ModelError(f"{name!r} cannot stand for a value in {_PLACE}. Give each a plain name of its own.")
        found.append(expr.value.plain())
    return found
