"""A program as the body of a C function of x, u and t."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from physid.engines.layers import FUNCTIONS, Activation
from physid.export.c_text import Identifiers, literal
from physid.symbolic.derivatives import Sum, Variable, linearise
from physid.symbolic.graph import UNARY, Program
from physid.symbolic.system import System

_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _PREFIX, _ATOM = range(7)
_INFIX = {
    "add": ("+", _SUM),
    "sub": ("-", _SUM),
    "mul": ("*", _PRODUCT),
    "div": ("/", _PRODUCT),
    "lt": ("<", _COMPARISON),
    "le": ("<=", _COMPARISON),
    "eq": ("==", _COMPARISON),
    "and": ("&&", _LOGIC),
    "or": ("||", _LOGIC),
}
_FUNCTIONS = {op: op for op in (*UNARY, *FUNCTIONS, "pow", "atan2")}
_FUNCTIONS |= {"abs": "fabs", "min": "minimum", "max": "maximum", "mod": "modulo"}
_TRUTHS = ("lt", "le", "eq", "and", "or", "not")
_LONGEST_INLINE = 70


class Term(NamedTuple):
    text: str
    precedence: int = _ATOM

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class Printer:
    """`prefix` starts the enumerators. With `net_slopes`, nets take a third argument for their Jacobian."""

    def __init__(self, system: System, names: Identifiers, prefix: str, net_slopes: bool) -> None:
        self.system, self.names, self.prefix, self.net_slopes = system, names, prefix, net_slopes

    def index(self, vector: str, name: str) -> str:
        """The enumerator of a signal in the vector x, u or y."""
        return self.names.of(f"{self.prefix}_{vector.upper()}", name)

    def assignments(self, program: Program, targets: Sequence[str]) -> list[str]:
        """Every state and input is read before the first target is written, so the vectors may be the same."""
        lines, results = self._statements(program, slopes=False)
        return lines + [f"{target} = {result.text};" for target, result in zip(targets, results, strict=True)]

    def activation(self, activation: Activation) -> dict[str, str]:
        """The name of an activation, and the bodies of its "value" and its "slope" as functions of z."""
        function = {"name": self.names.of("activation", activation.name, variant=activation.coefficients)}
        for position, part in enumerate(("value", "slope")):
            lines, (result,) = self._statements(activation.program().select([position]), slopes=False, argument="z")
            function[part] = "\n".join(f"    {line}" for line in (*lines, f"return {result.text};"))
        return function

    def jacobian(self, program: Program) -> list[str]:
        """Statements that fill f[NX] with the results, and J[NX][NX] with their derivatives by the states."""
        linear = linearise(program, ("state",))
        lines, values = self._statements(linear.program, slopes=True)
        lines += [f"f[{i}] = {values[i].text};" for i in range(len(linear.results))]
        column: list[str] = []
        needed: set[Variable | None] = set(linear.results)

        def tangent(variable: Variable | None) -> str:
            needed.add(variable)
            if variable is None:
                return "0.0"
            return f"(j == {variable[1]})" if variable[0] == "state" else "d" + "_".join(map(str, variable[1:]))

        def define(variable: Variable, terms: list[tuple[str, Variable | None]]) -> None:
            if variable in needed:
                total = " + ".join(f"usable({factor}) * {tangent(term)}" for factor, term in terms if term)
                column.insert(0, f"const double {tangent(variable)} = {total or '0.0'};")

        for index, step in reversed(list(enumerate(linear.steps))):
            if isinstance(step, Sum):
                define(("sum", index), [(values[at].text, variable) for variable, at in step.terms])
                if ("sum", index) not in needed:  # as under sign(); the compiler must not find its locals unused
                    lines += [f"(void)({values[at].text});" for _, at in step.terms]
                continue
            name = linear.program.nodes[linear.program.results[step.position]].value
            for j in range(self.system.nets[name].outputs):
                gains = (f"{values[step.position].text}slopes[{j}][{i}]" for i in range(len(step.arguments)))
                define(("call", index, j), list(zip(gains, step.arguments, strict=True)))
        column += [f"J[{i}][j] = {tangent(variable)};" for i, variable in enumerate(linear.results)]
        return [*lines, f"for (int j = 0; j < {self.prefix}_NX; ++j) {{", *(f"    {line}" for line in column), "}"]

    def _statements(self, program: Program, slopes: bool, argument: str = "") -> tuple[list[str], list[Term]]:
        """Definitions of what is named, shared or long, and the expressions of the results.

        An `argument` stands for the state of a program of one variable.
        """
        system, names = self.system, self.names
        uses = Counter([*(arg for node in program.nodes for arg in node.args), *program.results])
        lines: list[str] = []
        indices, temporaries = iter(range(len(program.nodes))), Counter[str]()

        def fresh(stem: str) -> str:
            temporaries[stem] += 1
            return f"{stem}{temporaries[stem]}"

        def read(vector: str, signals: Sequence[str], i: int) -> Term:
            local = names.of(vector, signals[i])
            lines.append(f"const double {local} = {vector}[{self.index(vector, signals[i])}];")
            return Term(local)

        def call(name: str, *arguments: Term) -> Term:
            local, outputs = fresh("call"), system.nets[name].outputs
            room = f", {local}slopes[{outputs}][{len(arguments)}]" if slopes else ""
            third = f", {local}slopes" if slopes else ", 0" if self.net_slopes else ""
            listed = ", ".join(argument.text for argument in arguments)
            lines.append(f"double {local}[{outputs}]{room};")
            lines.append(f"{names.of('net', name)}((const double[]){{{listed}}}, {local}{third});")
            return Term(local)

        def keep(op: str, function: Callable[..., Term], *arguments: Any) -> Term:
            index, term = next(indices), function(*arguments)
            simple = not program.nodes[index].args or op == "net"
            label = None if simple else program.labels.get(index)
            if simple or not (label or (uses[index] > 1 and op != "result") or len(term.text) > _LONGEST_INLINE):
                return term
            local = names.of("q", label) if label else fresh("s")
            lines.append(f"const {'int' if op in _TRUTHS else 'double'} {local} = {term.text};")
            return Term(local)

        table: dict[str, Callable[..., Term]] = {op: partial(_apply, name) for op, name in _FUNCTIONS.items()}
        table |= {op: partial(_infix, *form) for op, form in _INFIX.items()}
        table |= {
            "const": lambda value: Term(literal(value), _PREFIX if literal(value).startswith("-") else _ATOM),
            "state": (lambda _: Term(argument)) if argument else partial(read, "x", system.states),
            "input": partial(read, "u", system.inputs),
            "param": lambda i: Term(names.of("p", system.params[i])),
            "time": lambda: Term("t"),
            "step": lambda: Term("h"),
            "neg": lambda a: Term(f"-{a.within(_ATOM)}", _PREFIX),
            "not": lambda a: Term(f"!{a.within(_ATOM)}", _PREFIX),
            "where": lambda *parts: Term("{} ? {} : {}".format(*(part.within(_LOGIC) for part in parts)), _CHOICE),
            "net": call,
            "result": lambda j, called: Term(f"{called.text}[{j}]"),
        }
        return lines, program.run({op: partial(keep, op, function) for op, function in table.items()})


def _apply(function: str, *arguments: Term) -> Term:
    return Term(f"{function}({', '.join(argument.text for argument in arguments)})")


def _infix(symbol: str, precedence: int, left: Term, right: Term) -> Term:
    # Floating point is not associative, so the right side keeps its brackets; compilers want them in mixed logic too.
    return Term(f"{left.within(precedence + (precedence < _SUM))} {symbol} {right.within(precedence + 1)}", precedence)
