"""Formulas with unknown coefficients."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.distillation.region import Region
from physid.engines.pointwise import Points, run_program
from physid.symbolic.declarations import Param
from physid.symbolic.formulas import compile_expression
from physid.symbolic.graph import Program
from physid.symbolic.parser import parse_expression
from physid.symbolic.syntax import Expr, rewrite, unparse, walk

_SIMPLE_FUNCTIONS = ("abs", "sign", "sqrt", "min", "max", "relu")


@dataclass(frozen=True, eq=False)
class Form:
    """One expression for each output of a net, in its `arguments`. Only bounds and `fixed` count in `coefficients`."""

    texts: tuple[str, ...]
    arguments: tuple[str, ...]
    coefficients: Mapping[str, Param]

    @cached_property
    def programs(self) -> list[Program]:
        return [compile_expression(text, self.arguments, list(self.coefficients)) for text in self.texts]

    @cached_property
    def free(self) -> list[int]:
        return [index for index, param in enumerate(self.coefficients.values()) if not param.fixed]

    @cached_property
    def linear(self) -> list[int]:
        """Free coefficients in which the form is jointly linear. These are solved for, and the others searched."""
        found: list[int] = []
        for index in self.free:
            if all(_degree(program, [*found, index]) <= 1 for program in self.programs):
                found.append(index)
        return found

    @property
    def inner(self) -> list[int]:
        return [index for index in self.free if index not in self.linear]

    @cached_property
    def bounds(self) -> Array:
        """(2, coefficients)."""
        return np.array([(param.min, param.max) for param in self.coefficients.values()]).reshape(-1, 2).T

    @cached_property
    def complexity(self) -> int:
        """1 for each name, number and simple function, such as abs, and 2 for any other function."""
        total = 0
        for expr in walk(*(parse_expression(text, "the formula") for text in self.texts if text != "0")):
            total += expr.kind in ("name", "number", "call")
            total += expr.kind == "call" and expr.value[0] not in _SIMPLE_FUNCTIONS
        return total

    def values(self, region: Region, coefficients: Array) -> Array:
        """(..., coefficients) -> (..., outputs, calls, N)."""
        visited, batch = region.visited, coefficients.shape[:-1]
        points, columns = Points(visited, visited, visited[:, 0]), np.moveaxis(coefficients, -1, 0)[..., None]
        values = np.empty((*batch, len(self.texts), len(visited)))
        for output, program in enumerate(self.programs):
            values[..., output, :] = run_program(program, points, columns)[0]
        return values.reshape(*batch, *region.values.shape)

    def columns(self, region: Region, trials: Array) -> tuple[Array, Array]:
        """For trials (B, coefficients), the effect (B, rows) with the linear ones at zero, and theirs (B, L, rows)."""
        probes = np.repeat(trials[:, None], 1 + len(self.linear), axis=1)
        probes[:, :, self.linear] = np.eye(1 + len(self.linear))[:, 1:]
        values = self.values(region, probes)
        with np.errstate(all="ignore"):
            return region.novel(values[:, 0]), region.novel(values[:, 1:] - values[:, :1])


class Term(NamedTuple):
    text: str  # names other than the net's arguments are its inner coefficients
    lowest: float = -np.inf  # of those
    output: int = 0
    plain: bool = True  # whether it is the user's, or is found in the everyday laws of physics
    symmetric: bool = True  # whether it has the symmetry that the net shows, if any


class Proposal(NamedTuple):
    form: Form
    values: Array  # of its coefficients
    terms: tuple[Term, ...] = ()  # if it is a sum of terms

    def __str__(self) -> str:
        """The formula with numbers. Those of several outputs are joined by "; "."""
        values = zip(self.form.coefficients, self.values, strict=True)
        numbers = {name: f"{value:.4g}" for name, value in values if np.isfinite(value)}
        text = "; ".join(substitute(text, numbers) for text in self.form.texts)
        return text.replace("+ -", "- ").replace("- -", "+ ")


def substitute(text: str, values: Mapping[str, str]) -> str:
    """An expression with other expressions in place of some names."""
    trees = {name: parse_expression(value, "the formula") for name, value in values.items()}

    def swap(expr: Expr) -> Expr:
        return trees.get(str(expr.value.plain()), expr) if expr.kind == "name" else expr

    return unparse(rewrite(parse_expression(text, "the formula"), swap))


def _degree(program: Program, params: Sequence[int]) -> float:
    """The degree of a program as a polynomial in some parameters. Infinite if it is none."""
    rules: dict[str, Callable[..., Any]] = defaultdict(lambda: lambda *parts: math.inf if any(parts) else 0)
    rules |= {"const": lambda _: 0, "state": lambda _: 0, "param": lambda index: int(index in params)}
    rules |= {"add": max, "sub": max, "neg": lambda a: a, "mul": lambda a, b: a + b}
    rules |= {"div": lambda a, b: math.inf if b else a, "where": lambda test, a, b: math.inf if test else max(a, b)}
    return program.run(rules)[0]
