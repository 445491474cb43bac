"""Exact first derivatives of a program, as a short list of linear steps."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from physid.symbolic.graph import Graph, Program, Term

# A shared node that depends on more variables than this gets a step of its own, which keeps the size of the
# derivative proportional to that of the program, even through a dense mass matrix.
_MOST_TERMS = 4

# ("state" | "input" | "param", index), ("sum", step), ("call", step, output), or ("param_at", first, position): the
# parameter `first` + i, where i is the result at that position.
Variable = tuple[Any, ...]


class Sum(NamedTuple):
    """d = Σ coefficient · d(variable). A coefficient that is not finite is from an unused branch, and counts as 0."""

    terms: tuple[tuple[Variable, int], ...]  # the int is a position among the program's results


class Call(NamedTuple):
    """d(outputs) = ∂net/∂arguments · d(arguments) + ∂net/∂weights · d(weights)."""

    position: int  # of the "net" node among the program's results
    arguments: tuple[Variable | None, ...]  # None where the derivative is zero


@dataclass(frozen=True)
class Linearisation:
    """Run forwards, the steps give tangents; run backwards, they give gradients."""

    program: Program  # the original results, then the coefficients and calls
    steps: tuple[Sum | Call, ...]
    results: tuple[Variable | None, ...]  # the derivative of each original result


def linearise(program: Program, leaves: Collection[str]) -> Linearisation:
    """Differentiate with respect to the nets' weights and the kinds of leaf in `leaves`."""
    graph = Graph()
    results = graph.include(program)
    uses = Counter(arg for node in graph.nodes for arg in node.args)
    exported = list(results)
    steps: list[Sum | Call] = []
    calls: dict[int, int] = {}
    terms: list[dict[Variable, int]] = []

    def export(node: int) -> int:
        exported.append(node)
        return len(exported) - 1

    def as_variable(node: int) -> Variable | None:
        if list(terms[node].values()) not in ([], [graph.one]):
            steps.append(Sum(tuple((variable, export(factor)) for variable, factor in terms[node].items())))
            terms[node] = {("sum", len(steps) - 1): graph.one}
        return next(iter(terms[node]), None)

    for index, (op, args, value) in enumerate(list(graph.nodes)):
        if op == "net":
            steps.append(Call(export(index), tuple([as_variable(arg) for arg in args])))
            calls[index] = len(steps) - 1
            terms.append({})
        elif op == "result":
            terms.append({("call", calls[args[0]], value): graph.one})
        elif op == "param_at":
            terms.append({(op, value[0], export(args[0])): graph.one} if "param" in leaves else {})
        elif op == "delayed":
            own = {("input", value[0]): graph.one} if "input" in leaves and not value[1] else {}
            terms.append(own | _chain_rule(graph, index, [terms[args[0]]]))
        elif op in leaves:
            terms.append({(op, value): graph.one})
        else:
            terms.append(_chain_rule(graph, index, [terms[arg] for arg in args]))
            if uses[index] > 1 and len(terms[index]) > _MOST_TERMS:
                as_variable(index)
    derivatives = tuple(as_variable(result) for result in results)
    return Linearisation(graph.program(exported), tuple(steps), derivatives)


def along(graph: Graph, nodes: Sequence[int], rates: Mapping[int, int], nudge: int | None = None) -> list[int]:
    """The nodes of d(nodes)/ds, where each leaf in `rates` changes at the rate of its node and the others stand still.

    A net's slope is no operation, so it is a difference over a step of `nudge` in s. Without that it is an error.
    """
    moving: Variable = ("along",)
    terms: dict[int, dict[Variable, int]] = {}
    for index in graph.needed(nodes):
        op, args, value = graph.nodes[index]
        if index in rates or op == "net":
            rate = rates.get(index, graph.zero)
        elif op == "result":
            _, arguments, net = graph.nodes[args[0]]
            rate = graph.zero
            if any(terms[arg] for arg in arguments):
                if nudge is None:
                    raise NotImplementedError(net)
                moved = [
                    graph.add("add", a, graph.add("mul", nudge, terms[a].get(moving, graph.zero))) for a in arguments
                ]
                ahead = graph.add("result", graph.add("net", *moved, value=net), value=value)
                rate = graph.add("div", graph.add("sub", ahead, index), nudge)
        else:
            rate = _chain_rule(graph, index, [terms[arg] for arg in args]).get(moving, graph.zero)
        terms[index] = {} if rate == graph.zero else {moving: rate}
    return [terms[node].get(moving, graph.zero) for node in nodes]


def _chain_rule(graph: Graph, index: int, incoming: list[dict[Variable, int]]) -> dict[Variable, int]:
    op, args, _ = graph.nodes[index]
    if op in ("where", "min", "max"):
        # Choosing, unlike multiplying by 0 or 1, keeps the NaN of an unused branch out.
        first = args[0] if op == "where" else graph.add("le", *(args if op == "min" else args[::-1]))
        then, otherwise = incoming[-2:]
        return {
            variable: graph.add("where", first, then.get(variable, graph.zero), otherwise.get(variable, graph.zero))
            for variable in {**then, **otherwise}
        }
    total: dict[Variable, int] = {}
    for rule, of_argument in zip(_PARTIALS.get(op, ()), incoming, strict=False):
        if of_argument:
            partial = Term(graph, index).lift(rule(Term(graph, index), *(Term(graph, arg) for arg in args)))
            for variable, factor in of_argument.items():
                total[variable] = graph.add("add", total.get(variable, graph.zero), graph.add("mul", partial, factor))
    return {variable: factor for variable, factor in total.items() if factor != graph.zero}


def _next_order(signal: int, order: int) -> tuple[int, int]:
    return signal, order + 1


# One rule per argument, of the result r and the arguments. Operations that are left out have derivative zero.
# Infinite slopes at zero count as zero, so that an empty tank does not stop a fit.
_PARTIALS: Mapping[str, tuple[Callable[..., Term | float], ...]] = {
    "add": (lambda r, a, b: 1, lambda r, a, b: 1),
    "sub": (lambda r, a, b: 1, lambda r, a, b: -1),
    "mul": (lambda r, a, b: b, lambda r, a, b: a),
    "div": (lambda r, a, b: 1 / b, lambda r, a, b: -r * (1 / b)),
    "pow": (
        lambda r, a, b: a("eq", 0)("and", b("lt", 1))("where", 0, b * a("pow", b - 1)),
        lambda r, a, b: a("eq", 0)("where", 0, r * a("log")),
    ),
    "atan2": (
        lambda r, a, b: (a * a + b * b)("eq", 0)("where", 0, b / (a * a + b * b)),
        lambda r, a, b: (a * a + b * b)("eq", 0)("where", 0, -a / (a * a + b * b)),
    ),
    "mod": (lambda r, a, b: 1, lambda r, a, b: -((a - r) / b + 0.5)("floor")),
    "delayed": (lambda r, lag: -lag("delayed", value=_next_order(*r.graph.nodes[r.node].value)),),
    "neg": (lambda r, a: -1,),
    "abs": (lambda r, a: a("sign"),),
    "sqrt": (lambda r, a: a("eq", 0)("where", 0, 0.5 / r),),
    "exp": (lambda r, a: r,),
    "log": (lambda r, a: 1 / a,),
    "log10": (lambda r, a: 1 / (a * math.log(10)),),
    "log2": (lambda r, a: 1 / (a * math.log(2)),),
    "erfc": (lambda r, a: (-a * a)("exp") * (-2 / math.sqrt(math.pi)),),
    "erf": (lambda r, a: (-a * a)("exp") * (2 / math.sqrt(math.pi)),),
    "sin": (lambda r, a: a("cos"),),
    "cos": (lambda r, a: -a("sin"),),
    "tan": (lambda r, a: r * r + 1,),
    "asin": (lambda r, a: a("abs")("eq", 1)("where", 0, 1 / (-a * a + 1)("sqrt")),),
    "acos": (lambda r, a: a("abs")("eq", 1)("where", 0, -1 / (-a * a + 1)("sqrt")),),
    "atan": (lambda r, a: 1 / (a * a + 1),),
    "sinh": (lambda r, a: a("cosh"),),
    "cosh": (lambda r, a: a("sinh"),),
    "tanh": (lambda r, a: -r * r + 1,),
    "asinh": (lambda r, a: 1 / (a * a + 1)("sqrt"),),
    "acosh": (lambda r, a: a("eq", 1)("where", 0, 1 / (a * a - 1)("sqrt")),),
    "atanh": (lambda r, a: 1 / (-a * a + 1),),
}
