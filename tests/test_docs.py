import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from physid.scenario import records
from physid.scenario.file import load_scenario

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    """Each block's first line number and its text."""
    text = page.read_text("utf-8")
    found = re.finditer(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return [(text.count("\n", 0, block.start(1)) + 1, block[1]) for block in found]


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_python_of_a_page_runs(page, tmp_path, monkeypatch):
    script = ""
    for line, code in blocks(page, "python"):
        script += "\n" * (line - 1 - script.count("\n")) + code  # so that an error gives the page's line
    (path := tmp_path / "page.py").write_text(script, "utf-8")
    (tmp_path / "work").mkdir()
    monkeypatch.setenv("MPLBACKEND", "Agg")
    done = subprocess.run([sys.executable, path], cwd=tmp_path / "work", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    "text", [pytest.param(text, id=f"{page.name}:{line}") for page in PAGES for line, text in blocks(page, "toml")]
)
def test_toml_parses_and_a_whole_scenario_loads(text, tmp_path, monkeypatch):
    tables = tomllib.loads(text)
    assert tables
    if {"data", "models"} <= tables.keys():
        # The reader's own data files are not here. Their keys are checked all the same.
        monkeypatch.setattr(records, "read", lambda file, **keys: stand_in(keys))
        (path := tmp_path / "page.toml").write_text(text.replace("../models/", f"{ROOT.as_posix()}/models/"), "utf-8")
        assert load_scenario(path).candidates


def stand_in(keys):
    return records.Data({name: [0.0, 1.0] for name in keys.get("columns", ())}, time=[0, 1])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\(([^)#:\s]+)(?:#[^)]*)?\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_measured_tables_can_be_regenerated():
    script = runpy.run_path(str(ROOT / "benchmarks/regenerate.py"))
    page = "| a |\n<!-- tables of: run.py -->\nFirst\n\n| 1 |\n| 2 |\n\nand\n| 3 |\n<!-- end -->\n"
    expected = "| a |\n<!-- tables of: run.py -->\nFirst\n\n| x |\n\nand\n| \\y |\n<!-- end -->\n"
    assert script["with_tables"](page, "run.py", "noise\n| x |\n\n| \\y |\n") == expected
    commands = [found["command"] for page in PAGES for found in script["SECTION"].finditer(page.read_text("utf-8"))]
    assert commands and all((ROOT / command.split()[0]).is_file() for command in commands)
    assert {path.name for path in ROOT.glob("docs/images/*")} == set(script["PICTURES"])
