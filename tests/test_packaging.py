import configparser
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import physid

ROOT = Path(__file__).parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PROJECT, EXTRAS = PYPROJECT["project"], PYPROJECT["project"]["optional-dependencies"]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A wheel built from the checkout, unpacked as an installer would."""
    folder = tmp_path_factory.mktemp("wheel")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


def files_in(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and "__pycache__" not in path.parts)
    return {path.relative_to(folder).as_posix() for path in files}


def names_of(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


def found_in_source(pattern):
    sources = (path.read_text("utf-8") for path in (ROOT / "physid").rglob("*.py"))
    return {found for source in sources for found in re.findall(pattern, source, re.MULTILINE)}


def test_physid_is_the_only_importable_name(installed):
    info = f"physid-{physid.__version__}.dist-info"
    assert {path.name for path in installed.iterdir()} == {"physid", info}
    entry_points = configparser.ConfigParser()
    entry_points.read(installed / info / "entry_points.txt")
    assert dict(entry_points["console_scripts"]) == {"physid": "physid.cli.main:main"}


def test_the_wheel_holds_the_types_the_templates_and_the_examples(installed):
    shipped = files_in(installed / "physid")
    assert {"py.typed", "export/templates/model.c.jinja", "report/templates/page.html"} <= shipped
    folders = ("models", "scenarios", "notebooks")
    examples = {f"examples/{folder}/{file}" for folder in folders for file in files_in(ROOT / folder)}
    assert shipped == files_in(ROOT / "physid") | examples


def test_an_installed_wheel_copies_an_example_that_checks(installed, tmp_path):
    script = (
        "import physid; from physid.cli.main import main; print(physid.__file__);"
        "raise SystemExit(main(['example', 'rlc']) or main(['check', 'scenarios/rlc.toml', '--model', 'grey']))"
    )
    environment = os.environ | {"PYTHONPATH": str(installed)}
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(str(installed))
    assert files_in(tmp_path) == {"scenarios/rlc.toml", "models/rlc.py"}


def test_every_library_that_is_imported_outright_is_a_dependency():
    modules = found_in_source(r"^\s*(?:import|from(?= [\w.]+ import)) (\w+)[\w. ,(]*$")
    libraries, providers = modules - {"physid", *sys.stdlib_module_names}, packages_distributions()
    assert {canonicalize_name(providers[module][0]) for module in libraries} == names_of(PROJECT["dependencies"])


def test_every_extra_that_a_message_names_exists_and_is_part_of_all():
    named = found_in_source(r'import_extra\("[\w.]+", "(\w+)"\)')
    assert named == EXTRAS.keys() - {"all", "dev"} == Requirement(EXTRAS["all"][0]).extras


def test_the_constraints_pin_every_requirement_within_its_range():
    lines = (ROOT / "constraints.txt").read_text("utf-8").splitlines()
    pairs = (line.split("==") for line in lines if not line.startswith("#"))
    pins = {canonicalize_name(name): version for name, version in pairs}
    wanted = [PYPROJECT["build-system"]["requires"], PROJECT["dependencies"], *EXTRAS.values()]
    for requirement in (Requirement(text) for texts in wanted for text in texts):
        assert requirement.name == "physid" or pins[canonicalize_name(requirement.name)] in requirement.specifier
