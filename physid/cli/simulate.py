"""`physid simulate`."""

import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from physid.analysis.scores import scores_of
from physid.cli.values import initial_values, pairs
from physid.data.read import read
from physid.data.record import Data, as_records
from physid.data.write import csv_text, write_csv
from physid.engines.simulation import grid_for, simulate, with_solver
from physid.errors import OptionError
from physid.model import Model, load
from physid.observers.warmup import initial_state

_FILE_OPTIONS = ("time", "dt", "columns", "rows", "hold", "bad_lines")


def run(arguments: Namespace) -> int:
    model, x0 = load(arguments.model), initial_values(arguments.x0)
    dynamics = with_solver(model.dynamics, arguments.solver, arguments.substeps)
    is_scenario = arguments.data.suffix.lower() == ".toml"
    records, files = _from_scenario(arguments, model) if is_scenario else (_from_file(arguments), [])
    targets = _targets(arguments.out, len(records), [arguments.model, arguments.data, *files])
    grid_for(dynamics, [record for record, _ in records])  # refuses an unfit record before any file is written
    for (record, known), target in zip(records, targets, strict=True):
        start, skipped = initial_state(dynamics, record, known if x0 is None else x0, arguments.warmup)
        inputs = record.input_matrix(model.inputs, beside=model.outputs)
        simulated = simulate(dynamics, record, start).with_signals(dict(zip(model.inputs, inputs.T, strict=True)))
        _write(simulated, target)
        for line in _score_lines(model, record, simulated, skipped):
            print(line, file=sys.stderr if target is None else sys.stdout)
    return 0


def _from_scenario(arguments: Namespace, model: Model) -> tuple[list[tuple[Data, Any]], list[Path]]:
    """Each record with its known initial state, and all the scenario's data files."""
    from physid.scenario.file import load_scenario

    if given := [key for key in _FILE_OPTIONS if getattr(arguments, key) is not None]:
        raise OptionError(
            f"--{given[0].replace('_', '-')} is for a data file. Set it in the scenario's [data] table instead."
        )
    scenario = load_scenario(arguments.data, data_dir=arguments.data_dir, only=())
    role = arguments.records or list(scenario.records)[-1]
    if role not in scenario.records:
        raise OptionError(f"{scenario.path} has no {role} record.")
    known = [
        {name: value for name, value in x0.items() if name in model.states} if isinstance(x0, dict) else x0
        for x0 in scenario.x0[role]
    ]
    return list(zip(scenario.records[role], known, strict=True)), scenario.data_files


def _from_file(arguments: Namespace) -> list[tuple[Data, Any]]:
    if arguments.records or arguments.data_dir:
        raise OptionError("--records and --data-dir are for a scenario, whose name ends in .toml.")
    columns = {name: _column(text) for name, text in pairs("--columns", arguments.columns or []).items()}
    found = read(
        arguments.data,
        time=arguments.time and _column(arguments.time),
        dt=arguments.dt,
        columns=columns,
        rows=arguments.rows,
        hold=arguments.hold,
        bad_lines=arguments.bad_lines or "error",
    )
    return [(record, None) for record in as_records(found)]


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _targets(out: Path | None, count: int, sources: list[Path]) -> Sequence[Path | None]:
    if out is None:
        if count > 1:
            raise OptionError(f"There are {count} records. Give --out FILE, which is numbered for each.")
        return [None]
    if out.is_dir():
        raise OptionError(f"--out must name a file, but {out} is a folder.")
    targets = [out] if count == 1 else [out.with_name(f"{out.stem}-{n + 1}{out.suffix}") for n in range(count)]
    for target in targets:
        if target.exists() and any(source.exists() and target.samefile(source) for source in sources):
            raise OptionError(f"Writing {target} would replace a file that is being read. Choose another --out.")
    return targets


def _write(simulated: Data, target: Path | None) -> None:
    if target is None:
        sys.stdout.write(csv_text(simulated))
    else:
        write_csv(simulated, target)
        print(f"Wrote {target}.", file=sys.stderr)


def _score_lines(model: Model, record: Data, simulated: Data, skipped: int) -> list[str]:
    names = [name for name in model.outputs if name in record]
    measured = record.output_matrix(names, beside=model.inputs)[skipped:]
    if np.isnan(measured).all():
        return []
    scores = scores_of(names, measured, simulated.output_matrix(names)[skipped:])
    title = record.name + f", after a warm-up of {skipped} samples" * (skipped > 0)
    return [title, *(f"  {name}: R² {s.r2:.5f}, RMSE {s.rmse:.4g}, fit {s.fit:.2f} %" for name, s in scores.items())]
