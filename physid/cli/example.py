"""`physid example`."""

import re
import shlex
from argparse import Namespace
from pathlib import Path

import physid
from physid.errors import OptionError, check_choice
from physid.files import write_atomically


def run(arguments: Namespace) -> int:
    package = Path(physid.__file__).parent
    # A wheel holds the examples inside the package, and a checkout beside it.
    root = package / "examples" if (package / "examples").is_dir() else package.parent
    examples = {path.stem: path for end in ("py", "toml") for path in sorted(root.glob(f"scenarios/[!_]*.{end}"))}
    if arguments.name is None:
        for name, path in sorted(examples.items(), key=lambda item: (item[1].suffix == ".py", item[0])):
            first_line = path.read_text("utf-8").partition("\n")[0].strip('#" ')
            print(f"{name:{max(map(len, examples))}}  {first_line}")
        print("\n`physid example NAME` copies one here, with its models.")
        return 0

    check_choice("example", arguments.name, examples)
    example, out = examples[arguments.name], arguments.out.expanduser()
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
    command = "physid fit" if example.suffix == ".toml" else "python"
    print(f"Run it with: {command} {shlex.quote(str(out / example.relative_to(root)))}")
    return 0


def _with_needs(example: Path, root: Path) -> list[Path]:
    """The example, and the bundled files that it names or imports, and so on."""
    bundled, files = sorted([*root.glob("models/*.py"), *root.glob("scenarios/*.*")]), [example]
    for file in files:
        text = file.read_text("utf-8")
        for other in bundled:
            name, stem = re.escape(other.name), re.escape(other.stem)
            if other not in files and re.search(
                rf"\b{name}\b|^\s*(from|import) [\w., ]*\b{stem}\b", text, re.MULTILINE
            ):
                files.append(other)
    return files
