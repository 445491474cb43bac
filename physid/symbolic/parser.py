"""Equation text to syntax trees. Nothing in the text is ever evaluated."""

from __future__ import annotations

import math
import re
from itertools import pairwise

from physid.errors import ModelError
from physid.symbolic import limits
from physid.symbolic.syntax import PRECEDENCE, Equation, Expr, Reference, error_at, shorten
from physid.symbolic.tokens import Token, statements

_INFIX = {"or": "or", "and": "and", "+": "sum", "-": "sum", "*": "product", "/": "product", "@": "product"}
_INFIX |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), "compare")
_MOST_DIGITS = 9  # of an index

PRIMES_HINT = "Write a derivative with primes: x' for dx/dt, x'' for d²x/dt²."
_CHOICE = "Write a choice as where(a > b, x, y)."
_EVENT = "Write an event as when h < 0: h' := -e*h', with commas between its resets."
_MATRIX = "Write a matrix row by row with commas, as in [[0, 1], [-a, -b]] @ x, and declare x in vectors."
_HINTS = {
    "=": "An equation has one '='. Start each on a new line, and check that the line before is complete.",
    "'": "A prime goes straight after the name of a state, as in x'.",
    "[": "Square brackets hold an index, as in x[k-1], A[0,1] or f(x)[0]. Group terms with ( ).",
    "{": "Group terms with ( ).",
    ",": "Write decimals with a point, and separate equations with ';' or a new line.",
    ".": "Write functions without a module, as in sin(x), and products with a plain '*'.",
    "%": "Comments start with '#', and a remainder is mod(a, b).",
    "/": "Comments start with '#', and a whole quotient is floor(a / b).",
    "|": "Write a magnitude as abs(x), and join conditions with 'or'.",
    "&": "Join conditions with 'and'.",
    "\\": "Write plain text, not LaTeX: theta, sin(x), a / b.",
    "√": "Write sqrt(x).",
    ":": f"Write an equation as left = right. {_EVENT}",
    ":=": f"Write an equation as left = right. {_EVENT}",
    "...": "To go on in the next line, end this line with an operator or a backslash.",
    "?": _CHOICE,
    "if": _CHOICE,
}


def parse_equations(text: str) -> list[Equation]:
    """The equations and events of a model."""
    limits.check_limit("characters of equations", len(text), limits.CHARACTERS)
    groups = list(statements(text))
    limits.check_limit("equations", len(groups), limits.EQUATIONS)
    if not groups:
        raise ModelError("The model has no equations. Write one for each state, such as x' = -a * x + u.")
    return [_Parser(tokens, f"line {tokens[0].line}: {_quote(text, tokens)}").equation() for tokens in groups]


def parse_expression(text: str, place: str) -> Expr:
    """A single expression. `place` tells in messages where it comes from."""
    limits.check_limit(f"characters in {place}", len(text), limits.CHARACTERS)
    groups, origin = list(statements(text)), f"{place}: {text.strip()}"
    if len(groups) != 1 or any(token.text == "=" for token in groups[0]):
        raise error_at(origin, "Expected one expression, without '='.")
    return _Parser(groups[0], origin).last_expression()


def _quote(text: str, tokens: list[Token]) -> str:
    """The tokens as they were typed, on one line."""
    gaps = ["", *(" " if after.start > before.end else "" for before, after in pairwise(tokens))]
    return "".join(gap + text[token.start : token.end] for gap, token in zip(gaps, tokens, strict=True))


class _Parser:
    """Precedence climbing over the tokens of one equation."""

    def __init__(self, tokens: list[Token], origin: str) -> None:
        self.tokens = [*tokens, tokens[-1]._replace(kind="end", text="")]
        self.origin = origin
        self.position = 0
        self.depth = 0

    def equation(self) -> Equation:
        words = [token.text for token in self.tokens]
        # `when` is no keyword: a statement that begins with it but has no colon is an equation about a name.
        if words[0] == "when" and (":" in words or ":=" in words):
            return self._event()
        if words[0].lower() in ("when", "if") and ":=" in words:
            raise self._error(f"An event begins with 'when', not {words[0]!r}. {_EVENT}")
        if "=" not in words and "==" in words:
            raise self._error("Write an equation with a single '='. '==' compares, inside where(...).")
        left = self._checked(self._expression())
        if self._next.kind == "end":
            raise self._error(
                "This is not an equation: it has no '='. "
                "To continue the line above, end that line with an operator, or open a bracket on it."
            )
        self._expect("=")
        return Equation(left, self.last_expression(), self.origin, (self.tokens[0].start, self.tokens[-1].end))

    def _event(self) -> Equation:
        self._take()
        condition, resets = self._checked(self._expression()), list[Expr]()
        if self._next.text == "=":
            raise self._error("A condition compares with <, <=, >, >= or ==, not with a single '='.")
        if not self._accept(":"):
            raise self._error(f"A ':' must follow the condition. {_EVENT}")
        while not resets or self._accept(","):
            state = self._operand()
            if state.kind not in ("name", "entry") or not self._accept(":="):
                raise self._error(f"Each reset is a state, ':=' and its new value. {_EVENT}")
            resets += [state, self._checked(self._expression())]
        if self._next.kind != "end":
            raise self._unexpected()
        span = self.tokens[0].start, self.tokens[-1].end
        return Equation(Expr("when", args=(condition,)), Expr("resets", args=tuple(resets)), self.origin, span)

    def last_expression(self) -> Expr:
        expr = self._checked(self._expression())
        if self._next.kind != "end":
            raise self._unexpected()
        return expr

    def _expression(self, floor: int = 0) -> Expr:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise self._too_deep()
        expr = self._operand()
        while (kind := _INFIX.get(self._next.text)) and PRECEDENCE[kind] > floor:
            operators, operands = [], [expr]
            while _INFIX.get(self._next.text) == kind:
                operators.append(self._take().text)
                operands.append(self._expression(PRECEDENCE[kind]))
            expr = Expr(kind, tuple(operators), tuple(operands))
        self.depth -= 1
        return expr

    def _operand(self) -> Expr:
        if self._accept("+"):
            return self._expression(PRECEDENCE["neg"])
        for word, kind in (("-", "neg"), ("not", "not")):
            if self._accept(word):
                return Expr(kind, args=(self._expression(PRECEDENCE[kind]),))
        base = self._atom()
        if self._next.text == "." and self.tokens[self.position + 1].text == "T":
            self.position += 2
            base = Expr("transpose", args=(base,))
        if self._next.kind == "superscript":
            digits = self._take().text
            exponent = self._number(digits.removeprefix("-"))
            return Expr("power", args=(base, Expr("neg", args=(exponent,)) if digits[0] == "-" else exponent))
        if self._accept("^"):
            return Expr("power", args=(base, self._expression(PRECEDENCE["neg"])))
        return base

    def _atom(self) -> Expr:
        if self._next.kind == "number":
            return self._number(self._take().text)
        if self._accept("("):
            expr = self._expression()
            self._expect(")")
            return expr
        if self._accept("["):
            return self._list()
        if self._next.kind != "name":
            raise self._unexpected()
        name = self._take().text
        return self._call(name) if self._accept("(") else self._reference(name)

    def _list(self) -> Expr:
        entries = [self._expression()]
        while self._accept(",") and self._next.text != "]":
            entries.append(self._expression())
        if not self._accept("]"):
            raise self._error(f"Expected ',' or ']' after {self.tokens[self.position - 1].text!r}. {_MATRIX}")
        return Expr("list", args=tuple(entries))

    def _number(self, digits: str) -> Expr:
        if math.isinf(float(digits)):
            raise self._error(f"The number {shorten(digits, 30)} is too large. The largest is about 1.8e308.")
        return Expr("number", float(digits))

    def _call(self, name: str) -> Expr:
        arguments = [] if self._next.text == ")" else [self._expression()]
        while self._accept(",") and self._next.text != ")":
            arguments.append(self._expression())
        self._expect(")")
        index = None
        if self._accept("["):
            index = self._whole_number()
            if index is None or not self._accept("]"):
                raise self._error(f"Pick an output of {name!r} with a whole number from 0, as in {name}(...)[0].")
        return Expr("call", (name, index), tuple(arguments))

    def _reference(self, name: str) -> Expr:
        """A name with its primes, its time index and the indices of an entry, in any order."""
        primes, shift, indices = 0, None, list[int | None]()
        while self._next.text.startswith("'") or self._next.text == "[":
            if not self._accept("["):
                primes += len(self._take().text)
                continue
            if self._next.kind == "number" or shift is not None:
                indices.append(self._whole_number())
                while self._accept(","):
                    indices.append(self._whole_number())
                valid = None not in indices
            else:
                valid = (shift := self._shift()) is not None
            if not valid or not self._accept("]"):
                raise self._error(
                    f"The index of {name!r} must be k, or k plus or minus a whole number, as in {name}[k-1]. "
                    f"An entry of a vector or a matrix has whole numbers from 0, as in {name}[0,1]. "
                    f"A table and a dead time take round brackets: {name}(x), {name}(t - L)."
                )
        if primes and shift is not None:
            raise self._error(f"{name!r} has both a prime and a time index. Continuous and discrete time do not mix.")
        if primes and not indices and self._accept("("):
            return self._call(str(Reference(name, primes)))
        expr = Expr("name", Reference(name, primes, shift))
        return Expr("entry", tuple(indices), (expr,)) if indices else expr

    def _shift(self) -> int | None:
        if not self._accept("k"):
            return None
        sign = 1 if self._accept("+") else -1 if self._accept("-") else 0
        samples = self._whole_number() if sign else 0
        return None if samples is None else sign * samples

    def _whole_number(self) -> int | None:
        token = self._next
        is_whole = token.kind == "number" and token.text.isdigit() and len(token.text) <= _MOST_DIGITS
        return int(self._take().text) if is_whole else None

    @property
    def _next(self) -> Token:
        return self.tokens[self.position]

    def _take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def _accept(self, word: str) -> bool:
        found = self._next.text == word
        self.position += found
        return found

    def _expect(self, word: str) -> None:
        if self._accept(word):
            return
        words = [token.text for token in self.tokens]
        if word == ")" and words.count("(") > words.count(")"):
            raise self._error("A '(' is never closed. Add the missing ')'.")
        raise self._unexpected()

    def _checked(self, expr: Expr) -> Expr:
        """`expr`, if it is shallow enough for the recursive functions that read it."""
        level = [expr]
        for _ in range(limits.NESTING):
            level = [arg for part in level for arg in part.args]
            if not level:
                return expr
        raise self._too_deep()

    def _too_deep(self) -> ModelError:
        return self._error(f"The expression is nested more than {limits.NESTING} deep. Give its inner parts names.")

    def _unexpected(self) -> ModelError:
        token, before = self._next, self.tokens[self.position - 1]
        if token.kind == "end":
            return self._error(f"Something is missing after the last {before.text!r}.")
        if self.tokens[0].text == "when" and self.position >= 1 and "=" not in (other.text for other in self.tokens):
            return self._error(f"Unexpected {token.text!r} after {before.text!r}. {_EVENT}")
        if token.text not in _HINTS and (token.kind in ("name", "number") or token.text == "("):
            if re.search(r"\bd(²|\^2|\s*/\s*dt\b)", self.origin) and "dt" in self.origin:
                return self._error(f"An operator is missing before {token.text!r}. {PRIMES_HINT}")
            return self._error(
                f"An operator is missing between {before.text!r} and {token.text!r}. Write products with '*' and "
                "function arguments in brackets, and put units or remarks after a '#'."
            )
        place = f"after {before.text!r}" if self.position else "at the start"
        hint = _HINTS.get(token.text, "Check the brackets and operators around it.")
        return self._error(f"Unexpected {token.text!r} {place}. {hint}")

    def _error(self, message: str) -> ModelError:
        return error_at(self.origin, message)
