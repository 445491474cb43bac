"""`physid fit`."""

import contextlib
import sys
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

from physid.comparison.run import compare
from physid.comparison.table import Comparison
from physid.errors import ModelError, OptionError, PhysidWarning
from physid.files import write_atomically
from physid.scenario.file import load_scenario
from physid.scenario.results import results_json
from physid.scenario.tables import within


def run(arguments: Namespace) -> int:
    scenario = load_scenario(arguments.scenario, data_dir=arguments.data_dir, only=arguments.model, seed=arguments.seed)
    out = arguments.out or Path("out", scenario.path.stem)
    model_files = {name: f"{scenario.stems[name]}.physid" for name in scenario.candidates}
    _require_writable(out, [*model_files.values(), "results.json", "report.html"])
    resume = out / ".resume"
    print(f"Fitting {', '.join(scenario.candidates)}.", file=sys.stderr)
    try:
        with within(str(scenario.path)):
            comparison = compare(
                scenario.candidates,
                scenario.records["train"],
                validation=scenario.records.get("validation"),
                test=scenario.records.get("test"),
                validation_x0=scenario.x0.get("validation"),
                test_x0=scenario.x0.get("test"),
                scheduler=arguments.scheduler,
                resume=resume,
            )
    finally:
        with contextlib.suppress(OSError):
            resume.rmdir()  # if it is empty

    saved = _save_models(comparison, model_files, out)
    write_atomically(out / "results.json", results_json(comparison, saved))
    written = [*saved.values(), "results.json"]
    _show(comparison)
    if not arguments.no_report and not comparison.interrupted:
        from physid.report.page import write_report

        write_report(comparison, out / "report.html", title=scenario.title)
        written.append("report.html")
    done = not comparison.interrupted and len(saved) == len(comparison)
    if done:
        _forget(resume)
    print(f"Wrote to {out}: {', '.join(written)}.", file=sys.stderr)
    present = [file.name for pattern in ("*.physid", "report.html") for file in sorted(out.glob(pattern))]
    if earlier := [file for file in present if file not in written]:
        print(f"Left there from an earlier run: {', '.join(earlier)}.", file=sys.stderr)
    if comparison.interrupted:
        print("Run the same command again to resume.", file=sys.stderr)
    return 0 if done else 1


def _require_writable(folder: Path, files: list[str]) -> None:
    """Before the fits, so that their work is not lost."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OptionError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out.") from None
    if blocked := [folder / file for file in files if (folder / file).is_dir()]:
        raise OptionError(f"Cannot write {blocked[0]}, because it is a folder. Move it, or choose another --out.")


def _save_models(comparison: Comparison, files: dict[str, str], out: Path) -> dict[str, str]:
    saved = {}
    for name, entry in comparison.entries.items():
        if entry.result is not None:
            try:
                entry.result.model.save(out / files[name])
                saved[name] = files[name]
            except ModelError as error:
                warnings.warn(f"{name}: {error}", PhysidWarning, stacklevel=1)
    return saved


def _forget(resume: Path) -> None:
    """A finished run leaves nothing to resume, so that the next one fits, and times, afresh."""
    with contextlib.suppress(OSError):
        for file in resume.glob("*.npz"):
            file.unlink()
        resume.rmdir()


def _show(comparison: Comparison) -> None:
    print(comparison)
    first, *others = comparison.entries.values()
    if first.result is not None:
        print(f"\n{first.name}: {first.result}")
    sys.stdout.flush()
    for entry in others:
        for text in entry.warnings:
            warnings.warn(f"{entry.name}: {text}", PhysidWarning, stacklevel=1)
