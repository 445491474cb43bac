"""physid against its peers, on the same data and one core: python benchmarks/race/run.py DATA_DIR.

It prints Markdown tables, with times in seconds of CPU. The first run installs jax-sysid, and pyPESTO with AMICI,
from PyPI into virtual environments of their own, under benchmarks/.peers or the folder that PHYSID_PEERS names. AMICI
needs a C++ compiler, and a quarter of an hour to build itself and the models.
"""

import argparse
from pathlib import Path

import kinetics_race
import records_race
from jobs import JOBS
from runners import keep_to_one_core


def print_table(header, rows):
    """Each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def race(jobs, problems, data_dir, seeds, starts):
    keep_to_one_core()
    heats = []

    def fits_rows():
        for job in jobs:
            heats.append(records_race.race(job, data_dir, seeds))
            yield records_race.fits_row(heats[-1])

    if jobs:
        print_table(records_race.FITS_HEADER, fits_rows())
        print_table(records_race.PROCESS_HEADER, map(records_race.process_row, heats))
    if problems:
        print_table(kinetics_race.HEADER, kinetics_race.race(problems, data_dir, starts))


def calibrate(jobs, problems, data_dir, seeds, starts):
    def rows():
        for job in jobs:
            yield job, str(JOBS[job].budget), str(records_race.calibrate(job, data_dir, seeds))
        for tool, budget in kinetics_race.BUDGETS.items() if problems else ():
            yield f"kinetics, {tool}", str(budget), str(kinetics_race.calibrate(tool, problems, data_dir, starts))

    print_table(("job", "stored budget", "found"), rows())


def count(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError("give 1 or more")
    return int(text)


def main():
    everything = [*JOBS, "kinetics"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path, help="holds rlc/, tanks/, ced/, daisy/ and petab/")
    parser.add_argument("--jobs", nargs="+", choices=[*everything, *kinetics_race.PROBLEMS], default=everything)
    parser.add_argument("--seeds", type=count, default=10, help="of each job against jax-sysid")
    parser.add_argument("--starts", type=count, default=3, help="of each kinetics problem, at each of two distances")
    parser.add_argument("--calibrate", action="store_true", help="find the peers' budgets again, and time nothing")
    arguments = parser.parse_args()
    if not arguments.data_dir.is_dir():
        parser.error(f"{arguments.data_dir} is no folder")
    jobs = [job for job in arguments.jobs if job in JOBS]
    problems = [name for name in kinetics_race.PROBLEMS if {name, "kinetics"} & set(arguments.jobs)]
    (calibrate if arguments.calibrate else race)(jobs, problems, arguments.data_dir, arguments.seeds, arguments.starts)


if __name__ == "__main__":
    main()
