"""Which records and files a scenario lists, before any is read."""

from collections.abc import Iterator
from typing import Any

from physid.scenario.tables import Table

ROLES = ("train", "validation", "test")


def listed_records(table: Table) -> Iterator[tuple[str, list[Any]]]:
    """Each role that the table has, and its records. A bare path becomes a table."""
    for role in (role for role in ROLES if role in table):
        items = table[role] if isinstance(table[role], list) else [table[role]]
        yield role, [{"file": item} if isinstance(item, str) else item for item in items]


def data_files(table: Table) -> list[str]:
    """The paths that a valid table names, as it writes them."""
    tables = [table, *(item for _, items in listed_records(table) for item in items)]
    parts = [part for keys in tables if "file" in keys for part in listed_files(keys["file"])]
    return list(dict.fromkeys(part["file"] for part in parts))


def table_files(model: Any) -> list[Any]:
    """The `file` of each lookup table in a model's table."""
    tables = model.get("tables") if isinstance(model, dict) else None
    declared = tables.values() if isinstance(tables, dict) else ()
    return [table["file"] for table in declared if isinstance(table, dict) and "file" in table]


def listed_files(file: Any) -> list[Any]:
    """The files of one record. A bare path becomes a table."""
    return (
        [item if isinstance(item, dict) else {"file": item} for item in file]
        if isinstance(file, list)
        else [{"file": file}]
    )
