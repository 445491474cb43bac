"""How often 95 % intervals hold the truth, and how often each warning fires, in simulated experiments.

    python benchmarks/interval_coverage.py [CASE or KIND ...] [--experiments 200] [--processes 2]

A case is a right model, and a kind of warning stands for a fit with the fault that it is for. The exit status is 1 if a
coverage is outside 90 to 99 %, or a warning fires on over 5 % of a case's fits or under 80 % of its fault's.
"""

import argparse
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from trust_cases import disturbed, measured
from trust_cases.faults import FAULTS

import physid

CASES = measured.CASES | disturbed.CASES
COVERAGE, MOST_FALSE, LEAST_TRUE = (0.9, 0.99), 0.05, 0.8


def right_fit(name, seed):
    """Whether each interval holds the truth, the share of a new simulation within its band, and the false warnings."""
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
    return hits, band, {caution.kind for caution in result.cautions} - set(case.expected)


def faulty_fit(kind, seed):
    return {caution.kind for caution in FAULTS[kind](np.random.default_rng(seed)).cautions}


def report_case(name, fits):
    """Print the coverages. Returns whether they are met, and the rate of each false warning."""
    hits, bands, kinds = zip(*fits, strict=True)
    shares = {param: np.mean([each[param] for each in hits]) for param in hits[0]}
    rates = {kind: count / len(hits) for kind, count in Counter(kind for each in kinds for kind in each).items()}
    band = "" if np.isnan(bands[0]) else f"band {np.mean(bands):6.1%}"
    print(f"{name:22} {band:11}   {listed(shares)}{f'   warned: {listed(rates)}' * bool(rates)}", flush=True)
    return all(COVERAGE[0] <= share <= COVERAGE[1] for share in shares.values()), rates


def listed(shares):
    return ", ".join(f"{name} {share:.1%}" for name, share in shares.items())


def quiet():
    warnings.simplefilter("ignore", physid.PhysidWarning)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {', '.join([*CASES, *FAULTS])}")
    parser.add_argument("--experiments", type=int, default=200, help="for each case; a fault gets a quarter as many")
    parser.add_argument("--processes", type=int, default=1)
    arguments = parser.parse_args()
    names, met, false_rates = arguments.names or [*CASES, *FAULTS], True, []
    if unknown := set(names) - {*CASES, *FAULTS}:
        parser.error(f"unknown name {unknown.pop()!r}; choose from {', '.join([*CASES, *FAULTS])}")
    with ProcessPoolExecutor(arguments.processes, initializer=quiet) as pool:
        for name in (name for name in names if name in CASES):
            covered, rates = report_case(name, pool.map(partial(right_fit, name), range(arguments.experiments)))
            met &= covered and max(rates.values(), default=0) <= MOST_FALSE
            false_rates.append(rates)
        print(f"\n{'warning':18}{'right: mean':>12}{'worst':>8}{'its fault':>11}   others on that fault")
        for kind in dict.fromkeys([*(name for name in names if name in FAULTS), *(k for r in false_rates for k in r)]):
            false = [rates.get(kind, 0) for rates in false_rates]
            line = f"{kind:18}{np.mean(false):12.1%}{max(false):8.1%}" if false else f"{kind:38}"
            if kind in names:
                fits = list(pool.map(partial(faulty_fit, kind), range(max(arguments.experiments // 4, 1))))
                rates = {other: n / len(fits) for other, n in Counter(k for each in fits for k in each).items()}
                fired = rates.pop(kind, 0)
                met &= fired >= LEAST_TRUE
                line += f"{fired:11.1%}   {listed(rates)}"
            print(line.rstrip(), flush=True)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
