"""`physid export`."""

from argparse import Namespace

from physid.cli.values import initial_values, pairs
from physid.errors import OptionError
from physid.export.c_filter import with_filter
from physid.export.fmu import to_fmu
from physid.export.saved import load
from physid.files import write_atomically


def run(arguments: Namespace) -> int:
    dynamics, name = load(arguments.model), arguments.name or arguments.model.stem
    stepping = arguments.solver, arguments.substeps
    if arguments.to == "fmu":
        if arguments.filter:
            raise OptionError("--filter is for --to c.")
        if arguments.out.suffix.lower() == ".fmu":
            name = arguments.name
        x0, units = initial_values(arguments.x0), pairs("--units", arguments.units or [])
        print(f"Wrote {to_fmu(dynamics, arguments.out, name, x0, units, *stepping)}.")
        return 0
    if arguments.x0 or arguments.units:
        raise OptionError("--x0 and --units are for --to fmu.")
    for file, text in with_filter(dynamics, name, *stepping, arguments.filter).items():
        write_atomically(arguments.out / file, text)
        print(f"Wrote {arguments.out / file}.")
    return 0
