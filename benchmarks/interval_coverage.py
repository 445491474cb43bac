"""How often 95 % intervals hold the truth, and how often each warning fires, in simulated experiments.

    python benchmarks/interval_coverage.py [NAME ...] [--experiments 200] [--processes 2] [--quick]

A name is a case, which is a right model, or a kind of warning, which stands for a fit with the fault that it is for.
"disturbed", "measured" and "faults" name all of one sort. It prints the tables of docs/trust.md. The exit status is 1
if a coverage is outside 90 to 99 %, or a warning fires on over 5 % of a case's fits or under 80 % of its fault's.
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from trust_cases import disturbed, measured
from trust_cases.faults import FAULTS

import physid

CASES = disturbed.CASES | measured.CASES
GROUPS = {"disturbed": disturbed.CASES, "measured": measured.CASES, "faults": FAULTS}
COVERAGE, MOST_FALSE, LEAST_TRUE = (0.9, 0.99), 0.05, 0.8
# A fault gets this share of the experiments, since its target is far from what is usually found.
FAULTS_SHARE = 0.2


class Experiment(NamedTuple):
    hits: dict  # whether each parameter's interval holds the truth; a miss if there is none
    band: float  # the share of a new simulation within its band, or NaN
    criterion: str
    false_warnings: set


def right_fit(name, seed):
    case = CASES[name]
    result, hits, band = case.fit(seed), {}, np.nan
    for param, estimate in result.params.items():
        low, high = estimate.interval(method="profile" if estimate.on_bound else case.method) or (np.inf, -np.inf)
        hits[param] = low <= case.truth[param] <= high
    if case.unseen:
        new, x0 = case.unseen
        _, lower, upper = result.bands(new, x0)
        # The first sample follows from x0 alone.
        band = np.mean([((lower[y] <= new[y]) & (new[y] <= upper[y]))[1:] for y in lower])
    return Experiment(hits, band, result.criterion, {caution.kind for caution in result.cautions} - set(case.expected))


def faulty_fit(kind, seed):
    return {caution.kind for caution in FAULTS[kind](np.random.default_rng(seed)).cautions}


def cases_table(pool, names, count):
    """Returns whether the targets are met."""
    header("case", "experiments", "by prediction", "intervals that hold", "band", "false warnings")
    met = True
    for name in names:
        hits, bands, criteria, kinds = zip(*pool.map(partial(right_fit, name), range(count)), strict=True)
        shares, rates = {param: np.mean([each[param] for each in hits]) for param in hits[0]}, rates_of(kinds)
        band = "" if np.isnan(bands[0]) else percent(np.mean(bands))
        row(name, count, percent(criteria.count("prediction") / count), listed(shares), band, listed(rates))
        met &= all(COVERAGE[0] <= share <= COVERAGE[1] for share in shares.values())
        met &= max(rates.values(), default=0) <= MOST_FALSE
    return met


def faults_table(pool, kinds, count):
    """Returns whether each warning finds its fault often enough."""
    header("warning", "experiments", "fires on its fault", "other warnings there")
    met = True
    for kind in kinds:
        others = rates_of(list(pool.map(partial(faulty_fit, kind), range(count))))
        fired = others.pop(kind, 0)
        row(kind, count, percent(fired), listed(others))
        met &= fired >= LEAST_TRUE
    return met


def rates_of(warned):
    return {kind: n / len(warned) for kind, n in Counter(kind for each in warned for kind in each).most_common()}


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def listed(shares):
    return ", ".join(f"{name} {percent(share)}" for name, share in shares.items())


def percent(share):
    return f"{100 * share:.1f}".removesuffix(".0")


def quiet():
    warnings.simplefilter("ignore", physid.PhysidWarning)


def main():
    known = [*GROUPS, *CASES, *FAULTS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {', '.join(known)}")
    parser.add_argument("--experiments", type=int, default=200, help="for each case; a fault gets a fifth as many")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one experiment each, which is too few to judge")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join(known)}")
    names = [name for given in arguments.names or GROUPS for name in GROUPS.get(given, [given])]
    count, met = 1 if arguments.quick else arguments.experiments, True
    with ProcessPoolExecutor(arguments.processes, initializer=quiet) as pool:
        if cases := [name for name in names if name in CASES]:
            met &= cases_table(pool, cases, count)
        if kinds := [name for name in names if name in FAULTS]:
            met &= faults_table(pool, kinds, max(round(FAULTS_SHARE * count), 1))
    return int(not (met or arguments.quick))


if __name__ == "__main__":
    sys.exit(main())
