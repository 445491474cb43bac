"""A program as the body of a C function of x, u and t."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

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
_LEAF_OF_ARGUMENT = {"x": "state", "u": "input", "p": "input", "t": "time", "h": "step"}


class Term(NamedTuple):
    text: str
    precedence: int = _ATOM

    def within(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


@dataclass(frozen=True)
class Printer:
    """`prefix` starts the enumerators. With `net_slopes`, nets take a third argument for their Jacobian."""

    system: System
    names: Identifiers
    prefix: str
    net_slopes: bool
    # What has been printed: the values of each operation, and the name of each list of numbers.
    used: dict[str, set[Any]] = field(default_factory=lambda: defaultdict(set))
    arrays: dict[tuple[float, ...], str] = field(default_factory=dict)
    # For programs that are not the system's own: the places in x of further states, and the expression of each input.
    extra_states: Sequence[str] = ()
    inputs: Mapping[int, str] | None = None

    def reading(self, extra_states: Sequence[str], inputs: Mapping[int, str]) -> Printer:
        return replace(self, extra_states=extra_states, inputs=inputs)

    def entries(self, first: int) -> str:
        """The array of the fitted table whose parameters begin there."""
        return self.names.of("table", self.system.params[first].partition("[")[0])

    def body(self, program: Program, lines: list[str], arguments: str) -> str:
        """Of a function with these one-letter arguments, which a compiler must not find unused."""
        unused = [f"(void){argument};" for argument in arguments if not program.uses(_LEAF_OF_ARGUMENT[argument])]
        return "\n".join(f"    {line}" for line in unused + lines)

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

    def jacobian(self, program: Program, states: str) -> list[str]:
        """Statements that fill f with the results, and J, row after row, with their derivatives by the `states`."""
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
        column += [f"J[{i} * {states} + j] = {tangent(variable)};" for i, variable in enumerate(linear.results)]
        return [*lines, f"for (int j = 0; j < {states}; ++j) {{", *(f"    {line}" for line in column), "}"]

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
            if argument or (vector == "u" and self.inputs is not None):
                return Term(argument or (self.inputs or {})[i])
            if i >= len(signals):
                return Term(f"x[{self.extra_states[i - len(signals)]}]")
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
            self.used[op].add(program.nodes[index].value)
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
            "state": partial(read, "x", system.states),
            "input": partial(read, "u", system.inputs),
            "param": lambda i: Term(names.of("p", system.params[i])),
            "time": lambda: Term("t"),
            "step": lambda: Term("h"),
            "neg": lambda a: Term(f"-{a.within(_ATOM)}", _PREFIX),
            "not": lambda a: Term(f"!{a.within(_ATOM)}", _PREFIX),
            "where": lambda *parts: Term("{} ? {} : {}".format(*(part.within(_LOGIC) for part in parts)), _CHOICE),
            "cell": lambda knots, x: Term(f"cell({self._array(knots)}, {len(knots)}, {x.text})"),
            "entry": lambda numbers, i: Term(f"{self._array(numbers)}[(int){i.within(_ATOM)}]"),
            "param_at": lambda place, i: Term(f"{self.entries(place[0])}[(int){i.within(_ATOM)}]"),
            "net": call,
            "result": lambda j, called: Term(f"{called.text}[{j}]"),
        }
        return lines, program.run({op: partial(keep, op, function) for op, function in table.items()})

    def _array(self, numbers: tuple[float, ...]) -> str:
        if numbers not in self.arrays:
            prefix, table = next(_roles(self.system, numbers), ("table", "numbers"))
            self.arrays[numbers] = self.names.of(prefix, table, variant=numbers)
        return self.arrays[numbers]


def _roles(system: System, numbers: tuple[float, ...]) -> Iterator[tuple[str, str]]:
    """What a list of numbers is to each table that has it, and the table's name."""
    for name, table in system.tables.items():
        if numbers == table.y:
            yield "table", name
        for knots in table.x:
            rising = np.array(knots) * np.sign(knots[1] - knots[0])
            for role, values in (("knots", rising), ("widths", np.diff(rising)), ("per_width", 1 / np.diff(rising))):
                if numbers == tuple(values):
                    yield role, name


def _apply(function: str, *arguments: Term) -> Term:
    return Term(f"{function}({', '.join(argument.text for argument in arguments)})")


def _infix(symbol: str, precedence: int, left: Term, right: Term) -> Term:
    # Floating point is not associative, so the right side keeps its brackets; compilers want them in mixed logic too.
    return Term(f"{left.within(precedence + (precedence < _SUM))} {symbol} {right.within(precedence + 1)}", precedence)
