"""Sympy equations to equation text, which is then parsed like any other, and is what a saved model keeps."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import sympy
from sympy.codegen.cfunctions import log2, log10
from sympy.core.function import AppliedUndef, UndefinedFunction
from sympy.matrices.expressions.matexpr import MatrixElement

from physid.errors import ModelError
from physid.symbolic import limits
from physid.symbolic.functions import FUNCTIONS
from physid.symbolic.hints import FUNCTION_HABITS
from physid.symbolic.syntax import Expr, Reference, error_at, shorten, unparse
from physid.symbolic.tokens import KEYWORDS, NAME

_RENAMED = {"Abs": "abs", "Min": "min", "Max": "max", "Mod": "mod", "Heaviside": "heaviside", "ceiling": "ceil"}
_ONE = Expr("number", 1.0)


def equations_text(equations: Any, nets: Collection[str], inputs: Collection[str]) -> str:
    """One line for each sympy equation, or expression that equals zero. Lines of text among them are kept.

    `nets` names the functions that are called with any arguments: nets and tables.
    """
    items = list(_flattened(equations))
    limits.check_limit("equations", len(items), limits.EQUATIONS)
    try:
        sides = {n: _sides(item, n + 1) for n, item in enumerate(items) if not isinstance(item, str)}
        converter = _Converter([side for pair in sides.values() for side in pair], nets, inputs)
        lines = {n: " = ".join(converter.text(side, f"equation {n + 1}") for side in sides[n]) for n in sides}
    except RecursionError:
        raise ModelError(
            f"An equation is nested more than {limits.NESTING} deep. Give its inner parts names."
        ) from None
    return "\n".join(lines.get(n, item) for n, item in enumerate(items))


def expression_text(expression: Any) -> str:
    """The text of one sympy expression."""
    return _Converter([expression], (), ()).text(expression, "the expression")


def name_of(item: Any) -> str:
    """The name that a symbol, a function of time or its derivative has in the text."""
    if isinstance(
        item, UndefinedFunction | sympy.IndexedBase | sympy.Symbol | sympy.MatrixSymbol | AppliedUndef | sympy.Indexed
    ):
        shift = _sample(item)[1] if isinstance(item, AppliedUndef | sympy.Indexed) else None
        return str(Reference(_plain_name(item), shift=shift or None))
    if isinstance(item, sympy.Derivative) and isinstance(item.expr, AppliedUndef) and item.derivative_count.is_Integer:
        return str(Reference(_plain_name(item.expr), int(item.derivative_count)))
    raise ModelError(f"{item} is not a name. Declare symbols and functions, and give an expression an equation.")


def _written_name(item: Any) -> str:
    return str(item.base.name if isinstance(item, sympy.Indexed) else item.name)


def _plain_name(item: Any) -> str:
    r"""A name without LaTeX: \theta_{1} is theta_1."""
    name = "_".join(re.findall(r"\w+", _written_name(item).replace("_{", "_")))
    if not NAME.fullmatch(name) or name in KEYWORDS:
        raise ModelError(f"The sympy name {_written_name(item)!r} cannot be used. Rename it with letters and digits.")
    return name


def _sample(item: Any) -> tuple[Any, int | None]:
    """(k, n) for x(k + n) or x[k + n] with a whole n. For anything else, (None, None)."""
    arguments = item.indices if isinstance(item, sympy.Indexed) else item.args
    if len(arguments) == 1 and isinstance(arguments[0], sympy.Expr):
        shift, symbol = arguments[0].as_coeff_Add()
        if shift.is_Integer and isinstance(symbol, sympy.Symbol | sympy.Idx):
            return symbol, int(shift)
    return None, None


def _flattened(item: Any) -> Iterator[Any]:
    if isinstance(item, sympy.Equality) and item.lhs.is_Matrix and item.rhs.is_Matrix:
        pairs = zip(_flattened(item.lhs), _flattened(item.rhs), strict=True)
        yield from (sympy.Eq(left, right, evaluate=False) for left, right in pairs)
    elif isinstance(item, sympy.MatrixBase | sympy.MatrixExpr):
        yield from sympy.Matrix(item).flat()
    elif isinstance(item, list | tuple | sympy.Tuple):
        for part in item:
            yield from _flattened(part)
    else:
        yield item


def _sides(item: Any, number: int) -> tuple[Any, Any]:
    if isinstance(item, sympy.Equality):
        return _differentiated(item.lhs), _differentiated(item.rhs)
    if isinstance(item, sympy.Expr):
        return _differentiated(item), sympy.S.Zero
    raise ModelError(
        f"Equation {number} is {shorten(repr(item))}, which is not an equation. "
        "Write sympy.Eq(left, right), not left == right, or give an expression that equals zero."
    )


def _differentiated(expression: Any) -> Any:
    """`expression` with derivatives of products and the like worked out, and nothing else evaluated."""
    return expression.replace(lambda part: isinstance(part, sympy.Derivative), lambda part: part.doit(deep=False))


def _with_based_logarithm(factors: list[Any]) -> list[Any]:
    """sympy writes log(x, 10) as log(x) / log(10), which is not exact at the powers of ten."""
    logarithms = [factor for factor in factors if isinstance(factor, sympy.log)]
    for base, exact in ((10, log10), (2, log2)):
        if logarithms and (inverse := 1 / sympy.log(base)) in factors:
            others = [factor for factor in factors if factor not in (logarithms[0], inverse)]
            return [*others, exact(*logarithms[0].args, evaluate=False)]
    return factors


class _Converter:
    """Turns sympy expressions that share one independent variable into syntax trees."""

    def __init__(self, expressions: Sequence[Any], nets: Collection[str], inputs: Collection[str]) -> None:
        self.nets, self.inputs = nets, inputs
        self.place = ""
        whole = sympy.Tuple(*expressions)
        signals = [item for item in whole.atoms(AppliedUndef, sympy.Indexed) if self._net(item) is None]
        shifted = {_sample(item)[0] for item in signals if _sample(item)[1]}
        own = [item for item in signals if not any(item in part.expr.args for part in whole.atoms(sympy.Subs))]
        varied = {v for item in whole.atoms(sympy.Derivative) if item.expr in own for v, _ in item.variable_count}
        clocks = {v for v in varied if v.is_Symbol} or shifted or {_sample(item)[0] for item in signals} - {None}
        if len(clocks) > 1:
            listed = " and ".join(sorted(map(str, clocks)))
            raise ModelError(f"The equations have several independent variables: {listed}. Use one symbol for time.")
        self.clock = next(iter(clocks), None)
        self.discrete = bool(shifted) and not varied
        self.taken: dict[str, str] = {}
        for item in sorted([*signals, *whole.atoms(sympy.Symbol) - {self.clock}], key=str):
            name, written = _plain_name(item), _written_name(item)
            if self.taken.setdefault(name, written) != written:
                raise ModelError(f"{self.taken[name]!r} and {written!r} would both be called {name!r}. Rename one.")

    def text(self, expression: Any, place: str) -> str:
        self.place = place
        return unparse(self._tree(expression))

    def _tree(self, item: Any) -> Expr:
        if item == self.clock and not self.discrete:
            if "t" in self.taken:
                raise self._error(item, "is the time, which the text calls t, but another symbol has that name.")
            return Expr("name", Reference("t"))
        if isinstance(item, sympy.Symbol):
            return Expr("name", Reference(_plain_name(item)))
        if isinstance(item, MatrixElement) and isinstance(item.parent, sympy.MatrixSymbol):
            indices = (int(item.i),) if item.parent.shape[1] == 1 else (int(item.i), int(item.j))
            return Expr("entry", indices, (Expr("name", Reference(_plain_name(item.parent))),))
        if isinstance(item, AppliedUndef | sympy.Indexed):
            return self._applied(item)
        if isinstance(item, sympy.Subs) and isinstance(item.expr, sympy.Derivative):
            # How sympy writes the derivative of u(t - L).
            signal = item.expr.expr
            if (
                isinstance(signal, AppliedUndef)
                and _plain_name(signal) in self.inputs
                and signal.args == item.variables
            ):
                return self._call(name_of(item.expr), *item.point)
        if isinstance(item, sympy.Derivative):
            return self._derivative(item)
        if item.is_Atom and item.is_number:
            return self._number(item)
        if isinstance(item, sympy.Add):
            return self._sum(item)
        if isinstance(item, sympy.Mul | sympy.Pow):
            return self._product(item)
        if isinstance(item, sympy.Piecewise):
            return self._piecewise(item)
        if isinstance(item, sympy.logic.boolalg.Boolean):
            return self._condition(item)
        name = _RENAMED.get(type(item).__name__, type(item).__name__)
        if name == "DiracDelta":
            raise self._error(item, f"is an impulse. {FUNCTION_HABITS['dirac']} Add it to the list as a line of text.")
        if name not in FUNCTIONS:
            raise self._error(
                item,
                f"uses {name}, which equations do not have. Rewrite it with elementary functions. "
                "Symbols made with real=True keep re, im and conjugate out of sympy's results.",
            )
        return self._call(name, *item.args)

    def _call(self, name: str, *arguments: Any, index: int | None = None) -> Expr:
        return Expr("call", (name, index), tuple([self._tree(argument) for argument in arguments]))

    def _net(self, item: Any) -> tuple[str, int | None] | None:
        """The net that `item` calls, and which output: Function("f[1]") is output 1 of f."""
        indexed = re.fullmatch(r"(.*)\[([0-9]{1,9})\]", _written_name(item))
        name, index = (_plain_name(sympy.Symbol(indexed[1])), int(indexed[2])) if indexed else (_plain_name(item), None)
        return (name, index) if name in self.nets and isinstance(item, AppliedUndef) else None

    def _applied(self, item: Any) -> Expr:
        if net := self._net(item):
            return self._call(net[0], *item.args, index=net[1])
        symbol, shift = _sample(item)
        is_input = isinstance(item, AppliedUndef) and _plain_name(item) in self.inputs
        if is_input and not self.discrete and item.args != (self.clock,) and item.has(self.clock):
            return self._call(_plain_name(item), *item.args)
        if symbol is None or symbol != self.clock or (shift and not self.discrete):
            raise self._error(
                item,
                "is neither a signal nor a net. Write a signal as x(t), or in discrete time as x(k - 1), without "
                "mixing the two. Only an input may be delayed. Declare an unknown function in nets.",
            )
        return Expr("name", Reference(_plain_name(item), shift=shift if self.discrete else None))

    def _derivative(self, item: Any) -> Expr:
        signal = self._tree(item.expr)
        if signal.kind != "name" or {v for v, _ in item.variable_count} != {self.clock}:
            raise self._error(item, "is not a signal's time derivative. For a net's slope, declare another net.")
        if not item.derivative_count.is_Integer:
            raise self._error(item, "has a symbolic order. Give the order as a whole number.")
        return Expr("name", Reference(signal.value.name, int(item.derivative_count)))

    def _number(self, item: Any) -> Expr:
        if item is sympy.pi and "pi" not in self.taken:
            return Expr("name", Reference("pi"))
        if not item.is_real or not math.isfinite(float(item)):
            raise self._error(item, "is not a finite real number. For a quantity called I, use sympy.Symbol('I').")
        if item.is_negative:
            return Expr("neg", args=(self._number(-item),))
        if item.is_Rational and item.q != 1 and max(item.p, item.q) < 2**53:
            return Expr("product", ("/",), (Expr("number", float(item.p)), Expr("number", float(item.q))))
        return Expr("number", float(item))

    def _sum(self, item: Any) -> Expr:
        first, *others = item.as_ordered_terms()
        minus = [term.as_coeff_Mul()[0].is_negative for term in others]
        terms = [first, *(-term if negative else term for term, negative in zip(others, minus, strict=True))]
        return Expr("sum", tuple("-" if negative else "+" for negative in minus), tuple(map(self._tree, terms)))

    def _product(self, item: Any) -> Expr:
        coefficient, rest = item.as_coeff_Mul()
        size = self._number(abs(coefficient))
        above, below = ([size.args[0]], [size.args[1]]) if size.args else ([size], [])
        for factor in _with_based_logarithm(rest.as_ordered_factors()):
            base, exponent = factor.args if isinstance(factor, sympy.Pow) else (factor, sympy.S.One)
            inverse = exponent.is_Number and exponent.is_negative
            (below if inverse else above).append(self._power(base, -exponent if inverse else exponent))
        above = [factor for factor in above if factor != _ONE] or [_ONE]
        if coefficient.is_negative:
            above[0] = Expr("neg", args=(above[0],))
        operators = ("*",) * (len(above) - 1) + ("/",) * len(below)
        return Expr("product", operators, (*above, *below)) if operators else above[0]

    def _power(self, base: Any, exponent: Any) -> Expr:
        if exponent is sympy.S.Half:
            return self._call("sqrt", base)
        tree = self._tree(base)
        return tree if exponent is sympy.S.One else Expr("power", args=(tree, self._tree(exponent)))

    def _piecewise(self, item: Any) -> Expr:
        *cases, (last, otherwise) = item.args
        if otherwise is not sympy.true:
            raise self._error(item, "is undefined where no condition holds. End it with (value, True).")
        tree = self._tree(last)
        for value, condition in reversed(cases):
            tree = Expr("call", ("where", None), (self._tree(condition), self._tree(value), tree))
        return tree

    def _condition(self, item: Any) -> Expr:
        if isinstance(item, sympy.core.relational.Relational):
            return Expr("compare", (item.rel_op,), (self._tree(item.lhs), self._tree(item.rhs)))
        if isinstance(item, sympy.And | sympy.Or | sympy.Not):
            word = type(item).__name__.lower()
            return Expr(word, (word,) * (len(item.args) - 1) or None, tuple(map(self._tree, item.args)))
        if isinstance(item, sympy.ITE | sympy.Xor | sympy.Implies | sympy.Equivalent):
            return self._tree(item.to_nnf(simplify=False))
        raise self._error(item, "is not a condition that equations have. Use comparisons, And, Or and Not.")

    def _error(self, item: Any, problem: str) -> ModelError:
        return error_at(self.place, f"{shorten(str(item), 80)} {problem}")
