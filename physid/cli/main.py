"""Arguments and exit status. Nothing heavy is imported before a verb runs."""

import argparse
import importlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from physid import __version__
from physid.cli.streams import forgiving_streams
from physid.errors import FitError, PhysidError, SimulationError

_STATUS = "Exit status: 0 done, 1 a fit or a simulation failed or was interrupted, 2 bad input."


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args((sys.argv[1:] if argv is None else argv) or ["--help"])
    shown: set[str] = set()

    def show(message: object, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(f"warning: {message}", file=sys.stderr)

    with forgiving_streams(), warnings.catch_warnings():
        warnings.showwarning = show
        try:
            status: int = importlib.import_module(f"physid.cli.{arguments.verb}").run(arguments)
            sys.stdout.flush()
        except (Exception, KeyboardInterrupt) as error:
            if arguments.traceback:
                raise
            return _report(error)
    return status


def _report(error: BaseException) -> int:
    if isinstance(error, PhysidError | OSError):
        print(f"error: {error}", file=sys.stderr)
        return 1 if isinstance(error, FitError | SimulationError) else 2
    if isinstance(error, KeyboardInterrupt):
        print("Interrupted.", file=sys.stderr)
    else:
        print(f"error: unexpected {type(error).__name__}: {error}. --traceback shows where.", file=sys.stderr)
    return 1


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="physid", description="Fit equations and neural networks to measurements.", epilog=_STATUS
    )
    parser.add_argument("--version", action="version", version=f"physid {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="COMMAND")

    def verb(name: str, summary: str) -> argparse.ArgumentParser:
        added = verbs.add_parser(name, help=summary, description=summary.capitalize() + ".", epilog=_STATUS)
        added.add_argument("--traceback", action="store_true", help="show where an error came from")
        return added

    fit = verb("fit", "fit and compare the models of a scenario")
    check = verb("check", "show what a scenario means, without fitting")
    for each in (fit, check):
        each.add_argument("scenario", type=_path, metavar="SCENARIO", help="a .toml file")
        each.add_argument("--model", action="append", metavar="NAME", help="only this model; may be repeated")
    fit.add_argument("--out", type=_path, metavar="DIR", help="where the results go (default: out/<scenario>)")
    fit.add_argument("--seed", type=_count, metavar="N", help="the seed of every fit; the data stays the same")
    fit.add_argument("--scheduler", metavar="ADDRESS", help="run the fits on this Dask scheduler")
    fit.add_argument("--no-report", action="store_true", help="do not write report.html")

    simulate = verb("simulate", "run a saved model on the inputs of a record")
    export = verb("export", "write a saved model as C or as an FMU")
    for each in (simulate, export):
        each.add_argument("model", type=_path, metavar="MODEL", help="a .physid file")
    _add_simulate_options(simulate)
    for each in (fit, check, simulate):
        each.add_argument("--data-dir", type=_path, metavar="DIR", help="the base of the scenario's data files")
    export.add_argument("--to", choices=["c", "fmu"], default="c", help="C99, or an FMI 2.0 unit (default: c)")
    export.add_argument("--out", type=_path, default=Path(), metavar="DIR", help="the folder (default: this one)")
    export.add_argument("--name", help="of the files and their functions (default: that of MODEL)")
    export.add_argument(
        "--filter",
        action=argparse.BooleanOptionalAction,
        help="with --to c, also write the Kalman filter (default: if disturbances were fitted)",
    )
    export.add_argument("--x0", action="append", metavar="STATE=VALUE", help="an FMU's default initial state")
    export.add_argument("--units", action="append", metavar="NAME=UNIT", help="of an FMU's signals, such as v=m/s")
    for each in (simulate, export):
        each.add_argument("--solver", metavar="NAME", help="the scheme, such as rk4, in place of the model's")
        each.add_argument("--substeps", type=_count, metavar="N", help="a fixed number of steps per sample")

    example = verb("example", "list the bundled examples, or copy one out")
    example.add_argument("name", nargs="?", metavar="NAME", help="the example to copy")
    example.add_argument("--out", type=_path, default=Path(), metavar="DIR", help="the folder (default: this one)")
    example.add_argument("--force", action="store_true", help="replace files that differ from the example's")
    return parser


def _add_simulate_options(simulate: argparse.ArgumentParser) -> None:
    simulate.add_argument("data", type=_path, metavar="DATA", help="a data file, or a .toml scenario")
    simulate.add_argument("--out", type=_path, metavar="FILE", help="the CSV file (default: standard output)")
    simulate.add_argument(
        "--x0", action="append", metavar="STATE=VALUE", help="a known initial state, or one number for all"
    )
    simulate.add_argument("--warmup", type=_count, metavar="N", help="the samples that set the other initial states")
    simulate.add_argument(
        "--records", choices=["train", "validation", "test"], help="of a scenario (default: the last that it has)"
    )
    file = simulate.add_argument_group("for a data file; a scenario can give every other option of physid.read")
    file.add_argument("--time", metavar="COLUMN", help="the time column, by header or 0-based index")
    file.add_argument("--dt", type=float, help="the sample time")
    file.add_argument("--columns", action="append", metavar="NAME=COLUMN", help="such as u=V_IN,v=V_C")
    file.add_argument("--rows", type=_count, nargs=2, metavar=("START", "STOP"), help="0-based, without STOP")
    file.add_argument("--hold", choices=["zero", "linear", "cubic", "impulse"], help="what inputs do between samples")
    file.add_argument("--bad-lines", choices=["skip"], help="leave out lines that are no row of the table")


def _path(text: str) -> Path:
    """A shell leaves the ~ in --out=~/runs as it is."""
    return Path(os.path.expanduser(text))


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number of 0 or more, not {text!r}")
    return int(text)
