"""Equations in vectors and matrices to equations in their entries. Nothing after this step sees an array."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from physid.errors import ModelError
from physid.symbolic import limits
from physid.symbolic.checks import Shape, described, entry_names, shapes_of
from physid.symbolic.parser import parse_expression
from physid.symbolic.syntax import Equation, Expr, Reference, error_at, shorten, unparse, walk
from physid.symbolic.system import System


class _Value(NamedTuple):
    shape: Shape
    entries: list[Expr]  # row by row


# An expression in nets whose number of outputs is not declared: it takes the shape that its place calls for.
_Open = Callable[[Shape], _Value]


class Arrays:
    """The vectors and matrices of a model: those declared, and named quantities such as M = [[a, b], [b, c]].

    `nets` gives each net's number of outputs, or None where that is left to the equations.
    """

    def __init__(
        self,
        equations: Sequence[Equation],
        vectors: Mapping[str, Sequence[str]],
        declared: Sequence[str],
        nets: Mapping[str, int | None],
    ) -> None:
        self._nets, self._origin = nets, ""
        self._sizes: dict[int, tuple[Expr, int]] = {}
        self._members = {name: _entries_of(name, shape) for name, shape in shapes_of(declared).items()}
        self._members |= {name: _vector(name, members) for name, members in vectors.items()}
        parts = list(walk(*(side for equation in equations for side in (equation.left, equation.right))))
        self._used = bool(self._members) or any(map(_needs_arrays, parts))
        if self._used:
            self._name_quantities(equations, {*declared, *vectors, *(m for ms in vectors.values() for m in ms)})

    @classmethod
    def of(cls, system: System, equations: Sequence[Equation]) -> Arrays:
        entries = {entry for name, table in system.tables.items() for entry in entry_names(name, table.shape)}
        declared = [name for name in (*system.params, *system.constants) if name not in entries]
        return cls(equations, system.vectors, declared, {name: net.outputs for name, net in system.nets.items()})

    def members(self, name: str) -> list[str]:
        """The scalars that a name such as `x` or `x'` stands for: itself, unless it is an array."""
        reference = Reference(name.rstrip("'"), len(name) - len(name.rstrip("'")))
        if reference.name not in self._members:
            return [name]
        return [str(entry.value) for entry in self._named(reference).entries]

    def scalars(self, expressions: Sequence[Expr], origin: str = "") -> list[Expr]:
        """The entries of the expressions, one after another."""
        self._origin = origin or self._origin
        return [entry for expr in expressions for entry in self._closed(self._value(expr), ()).entries]

    def equations(self, equations: Sequence[Equation]) -> list[Equation]:
        """One equation for each entry."""
        if not self._used:
            return list(equations)
        found: list[Equation] = []
        size = 0
        for equation in equations:
            self._origin = equation.origin
            sides = [self._event(equation)] if equation.is_event else self._pairs(equation.left, equation.right)
            found += [equation._replace(left=left, right=right) for left, right in sides]
            size += sum(self._size(side) for pair in sides for side in pair)
            limits.check_limit("equations, counting each row of a vector", len(found), limits.EQUATIONS)
            limits.check_limit("operations or more", size, limits.OPERATIONS)
        return found

    def _name_quantities(self, equations: Sequence[Equation], taken: set[str]) -> None:
        """Give each named quantity the shape of its right side, after those that it uses."""
        waiting = {
            eq.subject.name: eq
            for eq in equations
            if eq.subject and not eq.subject.order and eq.subject.name not in taken
        }
        needs = {
            name: {expr.value.name for expr in walk(eq.right) if expr.kind == "name" and expr.value.name != name}
            for name, eq in waiting.items()
        }
        while ready := [name for name in waiting if not needs[name] & waiting.keys()]:
            for name in ready:
                self._origin = waiting[name].origin
                shape = self._closed(self._value(waiting.pop(name).right), ()).shape
                if math.prod(shape) > 1:
                    self._members[name] = _entries_of(name, shape)

    def _event(self, event: Equation) -> tuple[Expr, Expr]:
        condition = self._closed(self._value(event.left.args[0]), ())
        if len(condition.entries) > 1:
            raise self._error(event.left.args[0], f"is {described(condition.shape)}. Write an event for each entry.")
        states, values = event.right.args[::2], event.right.args[1::2]
        pairs = [pair for state, value in zip(states, values, strict=True) for pair in self._pairs(state, value)]
        return Expr("when", args=tuple(condition.entries)), Expr("resets", args=tuple(e for p in pairs for e in p))

    def _pairs(self, left: Expr, right: Expr) -> list[tuple[Expr, Expr]]:
        values = [self._value(left), self._value(right)]
        first, second = (self._closed(value, _widest(values)) for value in values)
        if _essential(first.shape) != _essential(second.shape) and len(second.entries) > 1:
            raise error_at(
                self._origin,
                f"The left side is {described(first.shape)}, and the right side is {described(second.shape)}. "
                'Check the sizes. Name the members of a state vector in vectors, as in {"x": ["p", "q"]}.',
            )
        return list(zip(first.entries, second.entries * (len(first.entries) // len(second.entries)), strict=True))

    def _value(self, expr: Expr) -> _Value | _Open:
        if expr.kind == "number":
            return _Value((), [expr])
        if expr.kind == "name":
            return self._named(expr.value)
        if expr.kind == "call" and expr.value[0] in self._nets:
            return self._net(expr)
        operands = [self._value(arg) for arg in expr.args]
        if expr.kind == "product":
            return self._product(expr, expr.value, operands)
        if expr.kind in ("list", "entry", "transpose"):
            return getattr(self, f"_{expr.kind}")(expr, [self._closed(operand, ()) for operand in operands])
        if expr.kind == "power" and len(_essential(_widest(operands))) == 2:
            raise self._error(expr, "raises a matrix. Write A @ A; in place of an inverse, write M @ x' = ...")
        if expr.kind == "call" and (name := expr.value[0].rstrip("'")) in self._members:
            signals = self._named(Reference(name, len(expr.value[0]) - len(name)))
            return self._each(expr, [signals, *operands], lambda u, *args: Expr("call", (str(u.value), None), args))
        return self._each(expr, operands, lambda *args: expr._replace(args=args))

    def _named(self, reference: Reference) -> _Value:
        shape, members = self._members.get(reference.name) or _Value((), [Expr("name", Reference(reference.name))])
        entries = [Reference(m.value.name, m.value.primes + reference.primes, reference.shift) for m in members]
        return _Value(shape, [Expr("name", entry) for entry in entries])

    def _net(self, call: Expr) -> _Value | _Open:
        (name, index), arguments = call.value, tuple(self.scalars(call.args))

        def outputs(shape: Shape) -> _Value:
            count = math.prod(shape)
            if count == 1:
                return _Value((), [call._replace(args=arguments)])
            return _Value(shape, [Expr("call", (name, j), arguments) for j in range(count)])

        return outputs(()) if index is not None else outputs((count,)) if (count := self._nets[name]) else outputs

    def _each(self, whole: Expr, operands: Sequence[_Value | _Open], build: Callable[..., Expr]) -> _Value | _Open:
        """Entry by entry. A scalar goes with every entry."""

        def closed(shape: Shape) -> _Value:
            values = [self._closed(operand, shape) for operand in operands]
            shape = _widest(values)
            count = math.prod(shape)
            for value in values:
                if len(value.entries) > 1 and _essential(value.shape) != _essential(shape):
                    raise self._error(whole, f"joins {described(shape)} and {described(value.shape)}. Check the sizes.")
            columns = [value.entries * (count // len(value.entries)) for value in values]
            return _Value(shape, [build(*(column[n] for column in columns)) for n in range(count)])

        undecided = any(map(callable, operands)) and not _essential(_widest(operands))
        return closed if undecided else closed(_widest(operands))

    def _product(self, expr: Expr, operators: tuple[str, ...], operands: list[_Value | _Open]) -> _Value | _Open:
        if "@" not in operators:
            shapes = [_essential(operand.shape) for operand in operands if isinstance(operand, _Value)]
            if {1, 2} <= set(map(len, shapes)):
                raise self._error(expr, "multiplies a matrix and a vector entry by entry. Write their product with @.")
            # Beside a vector, as in B * f(x), a net is a scalar factor.
            factors = [self._closed(operand, ()) for operand in operands] if any(shapes) else operands
            return self._each(expr, factors, lambda *args: Expr("product", operators, args))
        if len(operators) > limits.NESTING:
            raise self._error(expr, f"has more than {limits.NESTING} factors. Give its parts names.")
        total = operands[0]
        for operator, operand in zip(operators, operands[1:], strict=True):
            if operator == "@":
                total = self._matrix_product(expr, total, operand)
            else:
                total = self._product(expr, (operator,), [total, operand])
        return total

    def _matrix_product(self, whole: Expr, first: _Value | _Open, second: _Value | _Open) -> _Value:
        left = self._closed(first, second.shape[:1] if isinstance(second, _Value) else ())
        right = self._closed(second, left.shape[-1:])
        if not left.shape and not right.shape:
            raise self._error(whole, "has a scalar on both sides of @. Use *, or declare the names in vectors.")
        # A column and a row of one entry are written as often as not as a vector and a scalar.
        tall = left.shape if len(right.entries) > 1 or len(left.shape) == 2 else (len(left.entries), 1)
        inner, wide = (tall or (1,))[-1], right.shape or (1,)
        if inner != wide[0]:
            raise self._error(
                whole,
                f"multiplies {described(left.shape)} by {described(right.shape)}. The left needs as many columns as "
                "the right has rows. Name the members of a vector in vectors.",
            )
        rows, columns = len(left.entries) // inner, len(right.entries) // inner
        limits.check_limit("operations or more", rows * inner * columns, limits.OPERATIONS)

        def entry(i: int, j: int) -> Expr:
            pairs = zip(left.entries[i * inner : (i + 1) * inner], right.entries[j::columns], strict=True)
            terms = tuple(Expr("product", ("*",), pair) for pair in pairs)
            return Expr("sum", ("+",) * (inner - 1), terms) if inner > 1 else terms[0]

        return _Value((*tall[:-1], *wide[1:]), [entry(i, j) for i in range(rows) for j in range(columns)])

    def _list(self, expr: Expr, rows: list[_Value]) -> _Value:
        if len({row.shape for row in rows}) > 1 or len(rows[0].shape) > 1:
            raise self._error(expr, "is neither a vector nor a matrix. List scalars, or rows of equal length.")
        return _Value((len(rows), *rows[0].shape), [entry for row in rows for entry in row.entries])

    def _entry(self, expr: Expr, operands: list[_Value]) -> _Value:
        (shape, entries), indices = operands[0], expr.value
        name = expr.args[0].value.name
        if not shape:
            raise self._error(
                expr,
                f"is an entry, but {name!r} is a scalar. A time index must be k, as in {name}[k-1]. Declare a vector "
                "in vectors, and give known starts in `initial`.",
            )
        if len(indices) > len(shape) or any(index >= size for index, size in zip(indices, shape, strict=False)):
            raise self._error(expr, f"does not exist: {name!r} is {described(shape)}, and indices count from 0.")
        for index in indices:
            shape = shape[1:]
            entries = entries[index * math.prod(shape) : (index + 1) * math.prod(shape)]
        return _Value(shape, entries)

    def _transpose(self, expr: Expr, operands: list[_Value]) -> _Value:
        shape, entries = operands[0]
        if not shape:
            raise self._error(expr, "transposes a scalar. Remove the .T, or declare the name in vectors.")
        columns = shape[-1]
        return _Value(shape[::-1], [entry for j in range(columns) for entry in entries[j::columns]])

    def _closed(self, value: _Value | _Open, shape: Shape) -> _Value:
        value = value if isinstance(value, _Value) else value(shape)
        # Entries share their parts, so a short text can stand for more terms than could ever be read.
        limits.check_limit("operations or more", sum(map(self._size, value.entries)), limits.OPERATIONS)
        return value

    def _size(self, expr: Expr) -> int:
        if id(expr) not in self._sizes:
            self._sizes[id(expr)] = expr, 1 + sum(map(self._size, expr.args))
        return self._sizes[id(expr)][1]

    def _error(self, expr: Expr, problem: str) -> ModelError:
        return error_at(self._origin, f"{shorten(unparse(expr), 60)} {problem}")


def _needs_arrays(expr: Expr) -> bool:
    return expr.kind in ("list", "entry", "transpose") or (expr.kind == "product" and "@" in expr.value)


def _essential(shape: Shape) -> Shape:
    """A column or a row counts as a vector, and a single entry as a scalar."""
    return tuple(size for size in shape if size > 1)


def _widest(values: Sequence[_Value | _Open]) -> Shape:
    shapes = [value.shape for value in values if isinstance(value, _Value)]
    return max(shapes, key=lambda shape: (math.prod(shape), len(shape)), default=())


def _entries_of(name: str, shape: Shape) -> _Value:
    return _Value(shape, [Expr("name", Reference(entry)) for entry in entry_names(name, shape)])


def _vector(name: str, members: Sequence[str]) -> _Value:
    entries = [parse_expression(member, f"a member of the vector {name}") for member in members]
    for entry in entries:
        if entry.kind != "name" or entry.value.shift is not None:
            raise ModelError(f"The members of the vector {name!r} must be names, not {unparse(entry)!r}.")
    return _Value((len(entries),), entries)
