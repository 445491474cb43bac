"""What each name in the equations stands for."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from physid.errors import ModelError, did_you_mean
from physid.symbolic import limits
from physid.symbolic.checks import split_entry
from physid.symbolic.declarations import Net
from physid.symbolic.functions import FUNCTIONS, NUMBERS
from physid.symbolic.hints import FUNCTION_HABITS, listed, name_hint
from physid.symbolic.parser import PRIMES_HINT
from physid.symbolic.signals import HIGHEST_ORDER
from physid.symbolic.syntax import Equation, Expr, Reference, error_at, references, rewrite, unparse, walk
from physid.symbolic.system import Signature
from physid.symbolic.tokens import KEYWORDS, NAME

INPUT, PARAMETER, CONSTANT, NET = "an input", "a parameter", "a constant", "a net"
DISTURBANCE, TABLE, VECTOR = "a disturbance", "a table", "a vector"
SIGNALS = (INPUT, DISTURBANCE)
_MOST_HINTS = 5
TIME = Reference("t")


@dataclass(frozen=True)
class Names:
    """The declared names, and the variables: all other names, which the equations must determine."""

    roles: Mapping[str, str]  # declared name -> INPUT, PARAMETER, CONSTANT or NET
    unknowns: Mapping[str, Reference]  # variable -> its highest derivative or latest sample, which is solved for
    lags: Mapping[str, int]  # variable or input -> how many past samples are used
    discrete: bool

    def states_of(self, name: str) -> list[Reference]:
        """The states that a variable or an input brings."""
        order = self.unknowns[name].order if name in self.unknowns else 0
        past = [Reference(name, shift=-lag) for lag in range(1, self.lags.get(name, 0) + 1)]
        return [*(Reference(name, primes) for primes in range(order)), *past]

    def successor(self, state: Reference) -> Reference:
        """A state's derivative, or its next sample."""
        if self.discrete:
            return Reference(state.name, shift=state.order + 1).plain()
        return Reference(state.name, state.primes + 1)

    def undeclared(self, found: Mapping[str, Equation]) -> ModelError:
        """The error for names that are neither declared nor determined, each with the first equation that uses it."""
        others = [name for name in (*self.roles, *self.unknowns) if name not in found]
        hints = dict.fromkeys(name_hint(name, equation, others, self.discrete) for name, equation in found.items())
        first, several = next(iter(found)), len(found) > 1
        sentences = [
            f"{listed(found)} {'are not declared, and have' if several else 'is not declared, and has'} no equation.",
            *[hint for hint in hints if hint][:_MOST_HINTS],
            f"Declare {'each' if several else 'it'} in params, inputs or constants, or add an equation: "
            f"{self.successor(Reference(first))} = ... or {first} = ...",
        ]
        return error_at(list_origins(found.values()), " ".join(sentences))


def declared_roles(groups: Mapping[str, Collection[str]]) -> dict[str, str]:
    """Name -> role, from role -> names."""
    roles: dict[str, str] = {}
    for role, names in groups.items():
        for name in dict.fromkeys(split_entry(name)[0] if role in (PARAMETER, CONSTANT) else name for name in names):
            if name in KEYWORDS:
                raise ModelError(f"{name!r} cannot name {role}: it joins conditions. Choose another name.")
            if not NAME.fullmatch(name):
                raise ModelError(
                    f"{name!r} cannot name {role}. Use letters, digits and '_', and start with a letter. "
                    "A data file's headers can be anything: `columns` maps them to names."
                )
            if name in roles:
                raise ModelError(f"{name!r} is declared twice, as {roles[name]} and as {role}. Rename or remove one.")
            roles[name] = role
        roles |= dict.fromkeys(names, role)
    return roles


def without_long_leads(equation: Equation, roles: Mapping[str, str]) -> Equation:
    """An equation for x[k+n], moved back in time to be one for x[k+1]. Its other samples become lags."""
    used = references(equation.left, equation.right)
    excess = max([ref.shift or 0 for ref in used if ref.name not in roles], default=0) - 1
    if excess <= 0 or any(ref.primes for ref in used):
        return equation
    if TIME in used and TIME.name not in roles:
        raise error_at(equation.origin, "An equation that uses t can look one sample ahead. Rewrite it for [k+1].")

    def moved(expr: Expr) -> Expr:
        if expr.kind != "name" or roles.get(expr.value.name, INPUT) not in SIGNALS or str(expr.value) in NUMBERS:
            return expr
        return expr._replace(value=Reference(expr.value.name, shift=expr.value.order - excess))

    return equation._replace(left=rewrite(equation.left, moved), right=rewrite(equation.right, moved))


def classify(equations: Sequence[Equation], roles: Mapping[str, str]) -> Names:
    """Find the variables, and check that every name is used in a way that suits its role."""
    uses = [(expr.value, eq) for eq in equations for expr in walk(eq.left, eq.right) if expr.kind == "name"]
    discrete = _is_discrete(uses)
    # `t` and `pi` are the user's own once an equation is written for them.
    own = {ref.name for eq in equations for ref in references(eq.left) if ref.order > 0 or ref == eq.subject}
    built_in = {TIME.name, *NUMBERS} - own
    unknowns: dict[str, Reference] = {}
    lags: dict[str, int] = {}
    for reference, equation in uses:
        name = reference.name
        role = roles.get(name, "built in" if name in built_in else None)
        if role is not None:
            _check_use(reference, role, equation)
        elif reference.order >= unknowns.setdefault(name, Reference(name)).order:
            unknowns[name] = reference.plain()
        if reference.order < 0:
            lags[name] = max(lags.get(name, 0), -reference.order)
    for reference, equation in uses:
        if reference.name in {"dt", "dt2"} - own - roles.keys() and re.search(r"/\s*dt", equation.origin):
            raise error_at(
                equation.origin,
                f"{reference.name!r} is not declared. {PRIMES_HINT} If it is the sample time, declare it in constants.",
            )
    limits.check_limit("states", sum(lags.values()) + sum(ref.order for ref in unknowns.values()), limits.STATES)
    return Names(roles, unknowns, lags, discrete)


def _is_discrete(uses: list[tuple[Reference, Equation]]) -> bool:
    primed = next((use for use in uses if use[0].primes), None)
    indexed = next((use for use in uses if use[0].shift is not None), None)
    if primed and indexed:
        raise error_at(
            list_origins([primed[1], indexed[1]]),
            f"Continuous and discrete time are mixed: {primed[0]} is a derivative, and {indexed[0]} is a sample. "
            "Use primes throughout, or [k] throughout.",
        )
    return indexed is not None


def list_origins(equations: Iterable[Equation]) -> str:
    """The places of several equations, for `error_at`."""
    return "\n".join(dict.fromkeys(equation.origin for equation in equations))


def _check_use(reference: Reference, role: str, equation: Equation) -> None:
    name = reference.name
    if role in (NET, TABLE):
        problem = f"{name!r} is {role}. Call it with its arguments, as in {name}(x)."
    elif reference.primes and len(split_entry(name)[1]) == 2:
        matrix = split_entry(name)[0]
        problem = f"{matrix!r} is {role}, and a prime is a derivative. Write its transpose as {matrix}.T."
    elif role not in SIGNALS and reference != Reference(name):
        problem = f"{name!r} is {role}, so there is no {reference}. Write plain {name}, or give the state another name."
    elif reference.primes and role == DISTURBANCE:
        problem = f"{name!r} is a disturbance, which has no derivative. For a random walk, declare its kind as 'drift'."
    elif reference.primes > HIGHEST_ORDER:
        problem = f"{reference} is zero under every hold. If {name!r} is a state, remove it from inputs."
    elif reference.primes:
        return
    elif reference.order > 0:
        problem = (
            f"The input {name!r} is used before it is known. Shift the equation so that its latest input is "
            f"{name}[k], as in y[k] = a*y[k-1] + b*{name}[k]. If {name!r} is a state, remove it from inputs."
        )
    else:
        return
    raise error_at(equation.origin, problem)


def net_signatures(equations: Sequence[Equation], nets: Mapping[str, Net], names: Names) -> dict[str, Signature]:
    """Check every call, and find how each net is called."""
    calls: dict[str, list[tuple[Expr, Equation]]] = {name: [] for name in nets}
    for equation in equations:
        for expr in walk(equation.left, equation.right):
            if expr.kind == "call" and expr.value[0] in nets:
                calls[expr.value[0]].append((expr, equation))
            elif expr.kind == "call" and not _is_callable(expr, names):
                raise error_at(equation.origin, _not_a_function(expr, names) + _others(expr, equations, names))
    return {name: _signature(name, nets[name], calls[name]) for name in nets}


def undeclared_names(equations: Sequence[Equation], names: Names) -> dict[str, Equation]:
    """Each with its first use. A plain name that is never on a left side is a slip, even if it could be solved for."""
    on_left = {ref for equation in equations for ref in references(equation.left) if not equation.is_event}
    known = {*names.roles, TIME.name, *NUMBERS}
    found: dict[str, Equation] = {}
    for equation in equations:
        for ref in references(equation.left, equation.right):
            unknown = names.unknowns.get(ref.name)
            foreign = unknown is None and ref.name not in known
            if foreign or (unknown is not None and unknown.order == 0 and unknown not in on_left):
                found.setdefault(ref.name, equation)
    return found


def _others(call: Expr, equations: Sequence[Equation], names: Names) -> str:
    """A sentence on what else lacks a declaration, so that one round of edits mends it all."""
    known = {*FUNCTIONS, *names.roles, *names.unknowns}
    calls = [expr.value[0] for eq in equations for expr in walk(eq.left, eq.right) if expr.kind == "call"]
    if call.value[0].rstrip("'") in known:
        return ""
    others = dict.fromkeys(name for name in calls if name.rstrip("'") not in known and name != call.value[0])
    others |= dict.fromkeys(undeclared_names(equations, names))
    return f" Also not declared: {listed(others)}." if others else ""


def _is_callable(call: Expr, names: Names) -> bool:
    name = call.value[0]
    if name in FUNCTIONS or names.roles.get(name) == TABLE:
        return True
    shifted = len(call.args) == 1 and call.args[0].kind != "name" and TIME in references(*call.args)
    return shifted and not names.discrete and names.roles.get(name.rstrip("'")) == INPUT


def _not_a_function(call: Expr, names: Names) -> str:
    name, arguments = call.value[0], ", ".join(map(unparse, call.args))
    role = names.roles.get(name)
    if name.endswith("'"):
        return f"Write {name} without an argument. If it multiplies the bracket, add a '*'."
    if arguments.startswith("t - ") and (role or name in names.unknowns):
        if names.discrete:
            return f"A discrete-time model has no dead times. Delay {name!r} by whole samples, as in {name}[k-3]."
        return (
            f"Only an input can have a dead time, and {name!r} is {role or 'a variable'}. Delay the input that drives "
            f"it, or pass it through a few lags such as L/2*a' = {name} - a; L/2*b' = a - b."
        )
    if role in (None, INPUT) and name not in FUNCTION_HABITS and re.fullmatch(r"k( [-+] \d+)?", arguments):
        return f"{name!r} is not a function. Write a sample with square brackets: {name}[{arguments.replace(' ', '')}]."
    if role is not None or name in names.unknowns:
        fixes = {"t": f"Write plain {name}, without (t).", "0": "A known start belongs in `initial`."}
        dead_time = f" For a dead time, write {name}(t - L)." * (role == INPUT and not names.discrete)
        fix = fixes.get(arguments, f"For a product, write {name} * (...).{dead_time}")
        return f"{name!r} is {role or 'a variable'}, not a function. {fix} An unknown function belongs in nets."
    if name in ("diff", "der", "d", "D", "Derivative"):
        return f"Unknown function {name!r}. {PRIMES_HINT}"
    own = [other for other, role in names.roles.items() if role in (NET, TABLE)]
    hint = did_you_mean(name, own) or FUNCTION_HABITS.get(name.lower()) or did_you_mean(name, FUNCTIONS)
    return (
        f"Unknown function {name!r}. {hint}".rstrip()
        + " If it is to be learned, declare it in nets; if it is known at some points, in tables."
    )


def _signature(name: str, net: Net, calls: list[tuple[Expr, Equation]]) -> Signature:
    if not calls:
        raise ModelError(f"The net {name!r} is declared but never called. Use it in an equation, or remove it.")
    first, first_equation = calls[0]
    outputs = net.outputs or 1 + max(call.value[1] or 0 for call, _ in calls)
    limits.check_limit(f"outputs of the net {name!r}", outputs, limits.NET_OUTPUTS)
    for call, equation in calls:
        index = call.value[1]
        if not call.args:
            raise error_at(equation.origin, f"The net {name!r} needs arguments. An unknown number belongs in params.")
        if len(call.args) != len(first.args):
            raise error_at(
                list_origins([first_equation, equation]),
                f"The net {name!r} is called with {len(first.args)} and with {len(call.args)} arguments. "
                "All calls share one net: give each the same number, or declare a second net.",
            )
        if index is None and outputs > 1:
            raise error_at(equation.origin, f"The net {name!r} has {outputs} outputs. Pick one, as in {name}(...)[0].")
        if (index or 0) >= outputs:
            raise error_at(
                equation.origin,
                f"The net {name!r} has no output [{index}]: it is declared with outputs = {outputs}, and they count "
                "from 0. Lower the index, or declare more outputs.",
            )
    if isinstance(net.scale, tuple) and len(net.scale) != outputs:
        raise ModelError(f"The net {name!r} has {outputs} outputs but {len(net.scale)} scales. Give one, or one each.")
    weights = sum((before + 1) * after for before, after in pairwise((len(first.args), *net.hidden, outputs)))
    limits.check_limit(f"weights in the net {name!r}", weights, limits.NET_WEIGHTS)
    return Signature(tuple(map(unparse, first.args)), outputs)
