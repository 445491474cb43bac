"""Which equation determines which unknown, in what order they are solved, and which states form chains."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import networkx as nx

from physid.errors import ModelError
from physid.symbolic.names import Names, list_origins
from physid.symbolic.syntax import Equation, Reference, error_at, references


class Block(NamedTuple):
    """Equations that must be solved together. Most blocks are a single equation."""

    definitions: dict[Reference, Equation]  # `name = ...`, each after those that it uses
    unknowns: list[Reference]  # what the other equations are solved for, once the definitions are put into them
    equations: list[Equation]


class Plan(NamedTuple):
    blocks: list[Block]  # in an order of solution
    sources: dict[str, Equation]  # variable -> its equation, in the order of the text


def plan(equations: Sequence[Equation], names: Names) -> Plan:
    """Match equations to unknowns, and sort them into block-triangular form."""
    needs = [[ref for ref in references(eq.left, eq.right) if names.unknowns.get(ref.name) == ref] for eq in equations]
    solver = _match(equations, needs, names)
    dependencies = nx.DiGraph()
    dependencies.add_nodes_from(range(len(equations)))
    dependencies.add_edges_from((solver[ref], n) for n, refs in enumerate(needs) for ref in refs)
    condensed = nx.condensation(dependencies)
    members = {node: sorted(condensed.nodes[node]["members"]) for node in condensed}
    blocks: list[Block] = []
    places: dict[int, Reference] = {}
    for node in nx.lexicographical_topological_sort(condensed, key=members.get):
        inside = set(members[node])
        unknowns = list(dict.fromkeys(ref for n in members[node] for ref in needs[n] if solver[ref] in inside))
        places.update(zip(members[node], unknowns, strict=True))
        blocks.append(_block([equations[n] for n in members[node]], unknowns))
    return Plan(blocks, {ref.name: equations[solver[ref]] for _, ref in sorted(places.items())})


def _match(equations: Sequence[Equation], needs: list[list[Reference]], names: Names) -> dict[Reference, int]:
    """Unknown -> the position of its equation."""
    # With these weights, what is left unmatched in a faulty model is what its author would call the fault.
    pairs = nx.Graph()
    for n, equation in enumerate(equations):
        left = references(equation.left)
        for ref in needs[n]:
            pairs.add_edge(n, ref, weight=1 + (ref in left) + 2 * (ref.order > 0) + 4 * (ref == equation.subject))
    # One component at a time, since the time grows faster than the size. networkx's bipartite matchers recurse.
    matching: dict = {}  # both ways: position -> unknown, and unknown -> position
    for part in nx.connected_components(pairs):
        component = nx.Graph()
        component.add_edges_from(pairs.edges(sorted(n for n in part if isinstance(n, int)), data=True))
        for a, b in nx.max_weight_matching(component, maxcardinality=True):
            matching |= {a: b, b: a}
    if len(matching) < len(equations) + len(names.unknowns):
        raise _mismatch(equations, needs, names, matching)
    return {ref: matching[ref] for ref in names.unknowns.values()}


def _mismatch(equations: Sequence[Equation], needs: list[list[Reference]], names: Names, matching: dict) -> ModelError:
    spare = [n for n in range(len(equations)) if n not in matching]
    missing = [(ref, equations[n]) for n, refs in enumerate(needs) for ref in refs if ref not in matching]
    if plain := {ref.name: equation for ref, equation in missing if ref.order == 0}:
        return names.undeclared(plain)
    if not spare:
        ref, equation = missing[0]
        return error_at(equation.origin, f"The state {ref.name!r} has no equation of its own. Add one for {ref}.")
    equation, wanted = equations[spare[0]], needs[spare[0]]
    subject = equation.subject
    if subject is not None and subject.name in names.roles and not wanted:
        return error_at(
            equation.origin,
            f"{subject.name!r} is declared as {names.roles[subject.name]}, so it cannot have an equation too. "
            "Remove the declaration or the equation.",
        )
    if subject is not None and subject.name in names.unknowns and subject not in wanted:
        unknown = names.unknowns[subject.name]
        other = next(equations[n] for n, refs in enumerate(needs) if unknown in refs)
        return error_at(
            list_origins(sorted([equation, other], key=lambda eq: eq.span)),
            f"{subject.name!r} has two equations: one gives {subject}, and one holds {unknown}, which makes "
            f"{subject} a state. Remove one, or write {unknown} out in other terms. "
            "A known start belongs in `initial`.",
        )
    if not wanted:
        return error_at(
            equation.origin,
            "This equation has nothing to solve for: it holds no highest derivative, next sample or new name. "
            "If it is a constraint, use it to eliminate a state.",
        )
    ref = subject if subject is not None and subject in wanted else wanted[0]
    also = f", and {missing[0][0].name!r} has none" if missing else ""
    return error_at(
        list_origins(equations[n] for n in sorted([spare[0], matching[ref]])),
        f"{ref.name!r} has two equations{also}. Remove one, or correct the name in it.",
    )


def _block(equations: list[Equation], unknowns: list[Reference]) -> Block:
    definitions: dict[Reference, Equation] = {}
    others = []
    for equation in equations:
        subject = equation.subject
        if subject is not None and subject.order == 0 and subject in unknowns and subject not in definitions:
            definitions[subject] = equation
        else:
            others.append(equation)
    uses = nx.DiGraph()
    uses.add_nodes_from(definitions)
    uses.add_edges_from((ref, name) for name, eq in definitions.items() for ref in references(eq.right) if ref in uses)
    if not nx.is_directed_acyclic_graph(uses):
        loop = [name for name, _ in nx.find_cycle(uses.reverse())]
        raise error_at(
            list_origins(definitions[name] for name in loop),
            f"Algebraic loop: {' needs '.join(map(str, [*loop, loop[0]]))}. Solve these equations for one of the "
            "names, or break the loop with a state or a past sample.",
        )
    ordered = {name: definitions[name] for name in nx.topological_sort(uses)}
    return Block(ordered, [ref for ref in unknowns if ref not in definitions], others)


def find_chains(links: Mapping[Reference, Reference]) -> list[list[Reference]]:
    """The integrator chains, given state -> the state that is its rate. Each state is in one chain at most."""
    paths = nx.DiGraph()
    # Links written with primes come first, so that `q' = p'` cannot take p' away from p.
    for state, rate in sorted(links.items(), key=lambda link: link[0].name != link[1].name):
        paths.add_nodes_from((state, rate))
        if not paths.in_degree(rate) and not nx.has_path(paths, rate, state):
            paths.add_edge(state, rate)
    heads = [state for state in links if not paths.in_degree(state) and paths.out_degree(state)]
    return [list(nx.dfs_preorder_nodes(paths, head)) for head in heads]


def keep_together(states: Iterable[Reference], chains: list[list[Reference]]) -> list[Reference]:
    """The states, with each whole chain at the place of its earliest member."""
    chain_of = {state: chain for chain in chains for state in chain}
    return list(dict.fromkeys(member for state in states for member in chain_of.get(state, [state])))
