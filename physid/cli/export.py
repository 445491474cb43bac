"""`physid export`."""

from argparse import Namespace

from physid.export.c import to_c
from physid.export.saved import load
from physid.files import write_atomically


def run(arguments: Namespace) -> int:
    name = arguments.name or arguments.model.stem
    for file, text in to_c(load(arguments.model), name, arguments.solver, arguments.substeps).items():
        write_atomically(arguments.out / file, text)
        print(f"Wrote {arguments.out / file}.")
    return 0
