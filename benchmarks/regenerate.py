"""Measure the manual's tables and draw its pictures again: python benchmarks/regenerate.py DATA_DIR [TEXT ...].

A page marks what a script measures, and this puts the Markdown tables that the script prints in the place of the old:

    <!-- tables of: benchmarks/records.py DATA_DIR -->
    ...prose and tables...
    <!-- end -->

With TEXT, only the commands that hold one of those texts are run. Sentences that quote a figure are not touched.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SECTION = re.compile(r"<!-- tables of: (?P<command>.+?) -->\n(?P<text>.*?)<!-- end -->", re.DOTALL)
TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
# Each picture in docs/images: the script that draws it into a folder, and its name there.
PICTURES = {"rlc.png": ("scenarios/compare_rlc.py", "compare_rlc.png")}


def output_of(command: str, folder: str) -> str:
    print(command, flush=True)
    words = [word.replace("DATA_DIR", folder) for word in shlex.split(command)]
    done = subprocess.run([sys.executable, *words], cwd=ROOT, stdout=subprocess.PIPE, encoding="utf-8", check=False)
    print(done.stdout, flush=True)
    # A benchmark also fails when a figure misses its target, and the manual reports that figure all the same.
    if done.returncode and not TABLE.search(done.stdout):
        raise SystemExit(f"{command} failed.")
    return done.stdout


def with_tables(page: str, command: str, output: str) -> str:
    """The page with the tables of `output` in the section of `command`."""
    section = next(found for found in SECTION.finditer(page) if found["command"] == command)
    tables, places = TABLE.findall(output), len(TABLE.findall(section["text"]))
    if len(tables) != places:
        raise SystemExit(f"{command} printed {len(tables)} tables, but its section has {places}.")
    text = TABLE.sub(lambda _: tables.pop(0), section["text"])
    return page[: section.start("text")] + text + page[section.end("text") :]


def main(folder: str, *only: str) -> None:
    def wanted(command: str) -> bool:
        return not only or any(text in command for text in only)

    for page in sorted(ROOT.glob("docs/*.md")):
        for command in filter(wanted, [found["command"] for found in SECTION.finditer(page.read_text("utf-8"))]):
            output = output_of(command, str(Path(folder).resolve()))
            page.write_text(with_tables(page.read_text("utf-8"), command, output), "utf-8")
    for picture, (script, drawn) in PICTURES.items():
        if wanted(script):
            with tempfile.TemporaryDirectory() as out:
                output_of(f"{script} {shlex.quote(out)}", folder)
                shutil.copyfile(Path(out) / drawn, ROOT / "docs/images" / picture)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        raise SystemExit(__doc__)
    main(*sys.argv[1:])
