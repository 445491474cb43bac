"""A whole scenario file."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from physid.comparison.candidates import Candidate
from physid.data.record import Data
from physid.engines.simulation import given_state
from physid.errors import OptionError, check_choice
from physid.fitting.options import Options
from physid.model import Model
from physid.scenario.model_files import model_from
from physid.scenario.models import build_model, expand
from physid.scenario.records import Record, Sources, read_records
from physid.scenario.roles import data_files, table_files
from physid.scenario.stems import file_stems
from physid.scenario.tables import Table, as_path, as_table, check_keys, read_toml, within


@dataclass(frozen=True)
class Scenario:
    """`records`, `x0` and `columns` have those of the keys "train", "validation" and "test" that the file has."""

    path: Path
    title: str
    records: dict[str, list[Data]]
    x0: dict[str, list[Any]]  # for each record, its known initial state or None
    columns: dict[str, list[Table]]  # for each record, signal name -> header or index
    candidates: dict[str, Candidate]  # each with all its fit settings
    stems: dict[str, str]  # of each candidate's file
    data_files: list[Path]


def load_scenario(
    path: str | os.PathLike[str],
    *,
    data_dir: str | os.PathLike[str] | None = None,
    only: Sequence[str] | None = None,
    seed: int | None = None,
) -> Scenario:
    """Read a scenario with its records and models. It runs the Python files that the scenario names.

    `data_dir` replaces the scenario's folder as the base of data files. `only` names the models or candidates to
    build. `seed` replaces the seed of every fit, and leaves simulated records and added noise as they are.
    """
    path = Path(path).expanduser()
    document = read_toml(path)
    if data_dir is not None and not Path(data_dir).expanduser().is_dir():
        raise OptionError(f"The data folder {data_dir} does not exist.")
    with within(str(path)):
        check_keys(document, ("title", "data", "models", "fit"))
        if not isinstance(title := document.get("title", path.stem), str):
            raise OptionError(f"title must be text, not {title!r}.")
        tables = as_table("[models]", document.get("models", {}))
        if not tables and (only is None or only):
            raise OptionError("There is no model. Add a table such as [models.grey].")
        shared = as_table("[fit]", document.get("fit", {}))
        with within("[fit]"):
            for _, alternative in expand("", {"fit": shared}):
                Options.of(alternative["fit"])

        expanded = _expanded(tables, shared, seed)
        for name in only or ():
            check_choice("model", name, tables | expanded)
        folder = path.parent if data_dir is None else Path(data_dir).expanduser()
        build = partial(build_model, base=path.parent, data_dir=folder)
        candidates = _built(expanded, only, build)

        listed = as_table("[data]", document.get("data", {}))
        sources = Sources(folder, partial(_model_to_simulate, tables, path.parent, build))
        records = read_records(listed, sources, to_fit=bool(candidates))
        files = [
            as_path("file", file, folder)
            for file in [*data_files(listed), *(f for table in tables.values() for f in table_files(table))]
        ]
        models, x0 = [candidate.model for candidate in candidates.values()], {}
        for role, each in records.items():
            with within(f"[data] {role}"):
                x0[role] = [_known_state(record, models, len(candidates) == len(expanded)) for record in each]
    data = {role: [record.data for record in each] for role, each in records.items()}
    columns = {role: [record.columns for record in each] for role, each in records.items()}
    return Scenario(path, title, data, x0, columns, candidates, file_stems(expanded), files)


def _expanded(tables: Table, shared: Table, seed: int | None) -> dict[str, tuple[str, Table]]:
    """For each candidate, the name of its model and its own table, with all its settings under "fit"."""
    expanded: dict[str, tuple[str, Table]] = {}
    for parent, table in tables.items():
        if not isinstance(table, dict) or not parent.strip():
            raise OptionError(f"Each model is a table with a name, such as [models.grey], but {parent!r} is not.")
        with within(f"[models.{parent}]"):
            settings = shared | as_table("fit", table.get("fit", {})) | ({} if seed is None else {"seed": seed})
            for name, chosen in expand(parent, table | {"fit": settings}):
                if name in expanded or (name != parent and name in tables):
                    raise OptionError(f"Two candidates are named {name!r}. Rename a model, or list each value once.")
                expanded[name] = parent, chosen
    return expanded


def _built(
    expanded: dict[str, tuple[str, Table]], only: Sequence[str] | None, build: Callable[[Table], Model]
) -> dict[str, Candidate]:
    candidates = {}
    for name, (parent, table) in expanded.items():
        if only is None or name in only or parent in only:
            with within(f"[models.{parent}]"):
                Options.of(table["fit"])
                candidates[name] = Candidate(build(table), table["fit"])
    return candidates


def _model_to_simulate(tables: Table, base: Path, build: Callable[[Table], Model], source: Any) -> Model:
    if isinstance(source, str) and source in tables:
        with within(f"[models.{source}]"):
            return build(tables[source])
    if ":" not in str(source) and not str(source).lower().endswith(".physid"):
        check_choice("model to simulate", source, [*tables, "file.py:name"])
    return model_from(source, base)


def _known_state(record: Record, models: list[Model], all_built: bool) -> Any:
    """A record's x0, without the states of models that are not being fitted."""
    if not models:
        return record.x0
    if not isinstance(record.x0, dict):
        for model in models:
            given_state(model.dynamics, record.x0)
        return record.x0
    states = [state for model in models for state in model.states]
    given: dict[str, Any] = {}
    for name, value in record.x0.items():
        owners = [model for model in models if name.rstrip("'") in model.dynamics.system.vectors]
        given |= given_state(owners[0].dynamics, {name: value}) if owners else {name: value}
    for name in given if all_built and not record.simulated else ():
        check_choice("state in x0:", name, dict.fromkeys(states))
    return {name: value for name, value in given.items() if name in states}
