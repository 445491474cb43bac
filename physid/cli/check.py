"""`physid check`."""

import math
import textwrap
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from physid.analysis.identifiability import structural_groups
from physid.comparison.candidates import Candidate
from physid.comparison.run import check_candidate
from physid.comparison.splits import Split
from physid.data.record import Data
from physid.fitting.sigma import RELATIVE, sigma_by_output
from physid.scenario.file import load_scenario
from physid.scenario.tables import Table, within
from physid.symbolic.declarations import Param

_MOST_GAPS = 4
_MOST_OTHERS = 12


def run(arguments: Namespace) -> int:
    scenario = load_scenario(arguments.scenario, data_dir=arguments.data_dir, only=arguments.model)
    models = [candidate.model for candidate in scenario.candidates.values()]
    used = dict.fromkeys(name for model in models for name in (*model.inputs, *model.outputs))
    for name, candidate in scenario.candidates.items():
        sigmas = sigma_by_output(candidate.settings.get("sigma"), candidate.model.outputs).values()
        used |= dict.fromkeys(sigma for sigma in sigmas if isinstance(sigma, str) and sigma != RELATIVE)
        _print(f"model {name}", _describe_model(candidate))
    for role, records in scenario.records.items():
        for record, x0, columns in zip(records, scenario.x0[role], scenario.columns[role], strict=True):
            known = None if role == "train" else x0
            _print(f"{role}: {record.name}", _describe_record(record, list(used), known, columns))
    with within(str(scenario.path)):
        held_out = [role for role in scenario.records if role != "train"]
        splits = {role: Split.of(role, scenario.records[role], scenario.x0[role], models) for role in held_out}
        for name, candidate in scenario.candidates.items():
            with within(f"Model {name!r}"):
                check_candidate(candidate, scenario.records["train"], splits)
    print("The scenario is ready to fit.")
    return 0


def _print(title: str, lines: Iterator[str]) -> None:
    print(title, textwrap.indent("\n".join(lines), "  "), sep="\n", end="\n\n")


def _describe_model(candidate: Candidate) -> Iterator[str]:
    dynamics = candidate.model.dynamics
    system = dynamics.system
    yield textwrap.indent(system.text, "  ")
    facts = {
        "time": ["discrete" if system.discrete else "continuous"],
        "inputs": system.inputs or ["none"],
        "outputs": system.outputs,
        "states": system.states,
        "chains": [" -> ".join(chain) for chain in system.chains],
        "quantities": [name for name in system.quantities if name not in system.outputs],
        "constants": [f"{name} = {value:g}" for name, value in system.constants.items()],
        "initial": [f"{name} = {value}" for name, value in system.initial_text.items()],
        "fit": [f"{key} = {value!r}" for key, value in candidate.settings.items()],
    }
    yield from (f"{kind}: {', '.join(items)}" for kind, items in facts.items() if items)
    yield from (f"parameter {name} = {_describe_param(param)}" for name, param in dynamics.params.items())
    for name, network in dynamics.networks.items():
        net, layers = network.net, "-".join(map(str, network.sizes))
        shape = f"layers {layers}, {net.activation if net.hidden else 'affine'}"
        kind = (shape if net.module is None else type(net.module).__name__) + ", positive" * net.positive
        yield f"net {name}({', '.join(system.nets[name].arguments)}): {kind}, {network.weights.size} weights"
    groups = structural_groups(dynamics)
    yield from (f"unidentifiable from any data: {', '.join(group)}" for group in groups)
    if not groups and dynamics.params:
        yield "identifiability: the structure alone shows no problem"


def _describe_param(param: Param) -> str:
    bounded = math.isfinite(param.min) or math.isfinite(param.max)
    remark = ", fixed" if param.fixed else f", in [{param.min:g}, {param.max:g}]" * bounded
    return f"{param.value:g} {param.unit}".rstrip() + remark


def _describe_record(record: Data, used: list[str], x0: Any, columns: Table) -> Iterator[str]:
    unit = f" {record.time_unit}".rstrip()
    steps = np.diff(np.unique(record.time))
    jitter = f" (the median of steps from {steps.min():.6g} to {steps.max():.6g})" if record.jitter >= 0.0005 else ""
    span = f"{record.time[0]:.6g} to {record.time[-1]:.6g}{unit}"
    yield f"{len(record)} samples, time {span}, sample time {record.dt:.6g}{unit}{jitter}"
    given = {"hold": record.hold, "warmup": record.warmup, "t0": record.t0, "x0": x0}
    yield ", ".join(f"{key}: {value}" for key, value in given.items() if value is not None)
    headers = {name: record.header_of(name) for name in used if name in record}
    gaps = record.gaps()
    for name, header in headers.items():
        values, runs = record[header], gaps.get(header, [])
        column = columns.get(header, header)
        label = name + f" (column {column!r})" * (column != name)
        if np.isnan(values).all():
            yield f"{label}: no sample"
            continue
        extent = f"{np.nanmin(values):.6g} to {np.nanmax(values):.6g} {record.units.get(header, '')}".rstrip()
        rows = ", ".join(f"{start}:{stop}" for start, stop in runs[:_MOST_GAPS]) + ", ..." * (len(runs) > _MOST_GAPS)
        missing = f"{np.isnan(values).sum()} missing, gaps in rows {rows}" if runs else "no gaps"
        yield f"{label}: {extent}, {missing}"
    if others := [header for header in record.names if header not in headers.values()]:
        yield f"unused columns: {', '.join(others[:_MOST_OTHERS])}" + ", ..." * (len(others) > _MOST_OTHERS)
