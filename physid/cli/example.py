"""`physid example`."""

import json
import re
import shlex
from argparse import Namespace
from pathlib import Path

from physid.errors import OptionError, check_choice
from physid.files import write_atomically
from physid.scenario.examples import examples_folder
from physid.scenario.roles import data_files, table_files
from physid.scenario.tables import read_toml

_COMMANDS = {".toml": "physid fit", ".py": "python", ".ipynb": "jupyter lab"}


def run(arguments: Namespace) -> int:
    root = examples_folder()
    examples = {path.stem: path for end in ("py", "toml") for path in sorted(root.glob(f"scenarios/[!_]*.{end}"))}
    examples |= {path.stem: path for path in root.glob("notebooks/*.ipynb")}
    if arguments.name is None:
        for name, path in sorted(examples.items(), key=lambda item: (list(_COMMANDS).index(item[1].suffix), item[0])):
            mark = "*" if _data_files(path) else " "
            print(f"{name:{max(map(len, examples))}} {mark} {_summary(path)}")
        print("\n`physid example NAME` copies one here, with its models. A * marks one that needs public data files.")
        return 0

    name = re.sub(r"\.(toml|py|ipynb)$", "", arguments.name)
    check_choice("example", name, examples)
    example, out = examples[name], arguments.out
    copies = {out / file.relative_to(root): file.read_bytes() for file in _with_needs(example, root)}
    changed = [str(target) for target, content in copies.items() if target.is_file() and target.read_bytes() != content]
    if changed and not arguments.force:
        raise OptionError(
            f"Nothing was copied, because the example would replace {', '.join(changed)}. "
            "Choose another folder with --out, or give --force."
        )
    for target, content in copies.items():
        write_atomically(target, content)
        print(f"Wrote {target}.")
    command = _COMMANDS[example.suffix] + " " + shlex.quote(str(out / example.relative_to(root)))
    if files := _data_files(example):
        print(f"Its data is not bundled; the top of {example.name} gives the source. Put it in a folder DIR as:")
        print(*(f"  DIR/{file}" for file in files), sep="\n")
        command += " --data-dir DIR"
    print(f"Run it with: {command}")
    return 0


def _summary(example: Path) -> str:
    """Its first line, without the sentence on the files that it needs: copying it prints those."""
    text = example.read_text("utf-8")
    if example.suffix == ".ipynb":
        text = "".join(json.loads(text)["cells"][0]["source"])
    first_line = text.partition("\n")[0].strip('#" ')
    return first_line.partition(" Needs ")[0]


def _data_files(example: Path) -> list[str]:
    if example.suffix != ".toml":
        return []
    document = read_toml(example)
    return [*data_files(document["data"]), *(f for model in document["models"].values() for f in table_files(model))]


def _with_needs(example: Path, root: Path) -> list[Path]:
    """The example, and the bundled files that it names, and so on."""
    bundled, files = sorted([*root.glob("models/*.py"), *root.glob("scenarios/*.*")]), [example]
    for file in files:
        named = re.findall(r"[\w-]+\.\w+", file.read_text("utf-8"))
        files.extend(other for other in bundled if other.name in named and other not in files)
    return files
