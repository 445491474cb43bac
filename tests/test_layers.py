import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "physid"
# Each part imports only itself and parts before it.
ORDER = (
    *("errors", "arrays", "files", "display", "symbolic", "data", "engines", "solvers", "stats", "linear"),
    *("observers", "fitting", "analysis", "plots", "export"),
    *("model", "structures", "result", "estimation", "distillation", "comparison", "report"),
    *("scenario", "cli", "__main__"),
)
SOURCES = sorted(path for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py")


def imported_parts(source):
    """Wherever the import stands: at the top, in a function, or for type checking."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "Imports are absolute."
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("physid.") and "__version__" not in name)


def test_imports_are_found_in_every_form():
    source = (
        "import physid.cli.main, numpy\ndef f():\n    from physid import report\n    from physid.data.read import x"
    )
    assert list(imported_parts(source)) == ["cli", "report", "data"]


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.relative_to(PACKAGE).as_posix())
def test_a_part_imports_only_earlier_parts(path):
    part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    assert part in ORDER, f"Give {part} its place in ORDER."
    assert set(imported_parts(path.read_text("utf-8"))) <= set(ORDER[: ORDER.index(part) + 1])


def test_no_module_imports_itself_by_way_of_others():
    paths = {".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path for path in SOURCES}
    paths = {name.removesuffix(".__init__"): path for name, path in paths.items()}

    def imported(path):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for alias in node.names if isinstance(node, ast.ImportFrom) else ():
                yield name if (name := f"{node.module}.{alias.name}") in paths else node.module

    order = TopologicalSorter({name: set(imported(path)) & set(paths) for name, path in paths.items()}).static_order()
    assert set(order) == set(paths)
