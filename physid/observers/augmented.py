"""A system whose disturbances are further states, which is the form that the filter works on.

A drift is a state that noise drives. A declared white disturbance is a state that holds its mean over one step, so it
may stand anywhere, in an output too. White noise that is only added to a state's equation needs no state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.noise_model import Source
from physid.symbolic.graph import Graph, Node, Program
from physid.symbolic.signals import steady_inputs
from physid.symbolic.system import System


def default_sources(system: System) -> tuple[Source, ...]:
    """The declared disturbances, or else white noise on each state's equation that is more than bookkeeping."""
    if system.disturbances:
        return tuple(Source(kind, "declared", name) for name, kind in system.disturbances.items())
    exact = {name for chain in system.chains for name in chain[:-1] if not system.discrete}
    pushed = [name for name in system.states if name not in exact and not is_exact(system, name)] or system.states
    return tuple(Source("white", "state", name) for name in pushed)


def is_exact(system: System, state: str) -> bool:
    """Whether a state has no disturbance of its own: it only remembers another value, or only events change it."""
    at, rates = system.states.index(state), (system.disturbed or system).rates
    node = rates.nodes[rates.results[at]]
    if system.discrete:
        return node.op in ("state", "input") and node != Node("state", (), at)
    return node == Node("const", (), 0.0) and any(at in event.states for event in system.events)


def source_name(system: System, source: Source) -> str:
    """A declared name, or else what the source is added to, such as x'' or "drift of y"."""
    if source.place == "declared":
        return source.target
    name = source.target
    if source.place == "state" and not system.discrete:
        name += "'"
    elif source.place == "state":
        signal, lag = system.lags.get(name, (name, 0))
        name = f"{signal}[k{1 - lag:+d}]".replace("+0", "")
    return name if source.kind == "white" else f"drift of {name}"


class Augmented:
    """`dynamics` has the system's own nx states, and then one for each source that needs it: n in all."""

    def __init__(self, dynamics: Dynamics, sources: Sequence[Source]) -> None:
        plain = dynamics.system
        self.sources, self.nx = tuple(sources), len(plain.states)
        self.names = tuple(source_name(plain, source) for source in sources)
        stateful = [c for c, source in enumerate(sources) if source.place == "declared" or source.kind == "drift"]
        self.n = self.nx + len(stateful)
        # The source that each further state belongs to, and the state that each source's white noise drives.
        self.stateful: Indices = np.array(stateful, np.int64)
        self.driven: Indices = np.array(
            [
                self.nx + stateful.index(c) if c in stateful else plain.states.index(s.target)
                for c, s in enumerate(sources)
            ],
            np.int64,
        )
        self.held: Mask = np.array([False] * self.nx + [sources[c].kind == "white" for c in stateful])
        extra = np.zeros(len(stateful))
        self.dynamics = replace(
            dynamics,
            system=self._system(plain) if stateful else plain,
            state_center=np.append(dynamics.state_center, extra),
            state_spread=np.append(dynamics.state_spread, extra),
            noise_model=None,
        )

    def _system(self, plain: System) -> System:
        further = {self.sources[c]: self.nx + at for at, c in enumerate(self.stateful)}
        declared = {source.target: state for source, state in further.items() if source.place == "declared"}
        leaves = {
            Node("input", (), len(plain.inputs) + i): Node("state", (), declared[name])
            if declared
            else Node("const", (), 0.0)
            for i, name in enumerate(plain.disturbances)
        }
        system = (plain.disturbed or plain).with_programs(lambda program: program.with_leaves(leaves))

        def with_drifts(program: Program, place: str, targets: Sequence[str]) -> tuple[Graph, list[int]]:
            graph = Graph()
            results = graph.include(program)
            for source, state in further.items():
                if source.place == place:
                    at = targets.index(source.target)
                    results[at] = graph.add("add", results[at], graph.add("state", value=state))
            return graph, results

        graph, rates = with_drifts(system.rates, "state", plain.states)
        rates += [graph.add("state", value=state) if plain.discrete else graph.zero for state in further.values()]
        output_graph, outputs = with_drifts(system.observations, "output", plain.outputs)
        return replace(
            system,
            states=(*plain.states, *(self.names[c] for c in self.stateful)),
            inputs=plain.inputs,
            rates=graph.program(rates),
            observations=output_graph.program(outputs),
            disturbances={},
            disturbed=None,
        )

    @cached_property
    def rates_alone(self) -> Dynamics:
        """A discrete-time system whose next state is this one's rates, without events and with the inputs steady."""
        system = self.dynamics.system
        alone = replace(
            system,
            discrete=True,
            rates=steady_inputs(system.rates),
            observations=steady_inputs(system.observations),
            events=(),
        )
        return replace(self.dynamics, system=alone)

    def loading(self, root: Array) -> Array:
        """(n, m, ...): how unit noises drive the states, from a root (m, m, ...) of the sources' covariance."""
        loading = np.zeros((self.n, *root.shape[1:]))
        loading[self.driven] = root
        return loading

    def start_factors(self, drift_age: float, span: Array) -> Array:
        """(records, n − nx): each further state's first variance over its source's, before steps of `span`."""
        return np.where(self.held[self.nx :], 1 / span[:, None], drift_age)


def covariance_root(covariance: Array) -> Array:
    """A lower triangular L with L Lᵀ = covariance, which may be singular."""
    root = np.zeros_like(covariance)
    for j in range(len(root)):
        rest = covariance[j:, j] - root[j:] @ root[j]
        if rest[0] > 1e-14 * covariance[j, j]:
            root[j:, j] = rest / np.sqrt(rest[0])
    return root


def is_affine(program: Program) -> bool:
    """Whether the results are affine in the states, so that one linearisation holds everywhere."""
    degrees: list[int] = []
    for op, args, _ in program.nodes:
        of = [degrees[arg] for arg in args]
        if op == "mul":
            degrees.append(sum(of))
        elif op in ("add", "sub", "neg") or (op == "div" and not of[1]) or (op == "where" and not of[0]):
            degrees.append(max(of))
        else:
            degrees.append(1 if op == "state" else 2 * any(of))
    return all(degrees[result] <= 1 for result in program.results)
