"""physid's whole fit against jax-sysid's whole run, which has the least budget that succeeds on 9 seeds of 10."""

import tempfile
from statistics import median
from typing import NamedTuple

import numpy as np
from jobs import JOBS
from runners import runner

# Evaluations of the cost and its gradient.
LADDER = (20, 30, 50, 70, 100, 150, 200, 300, 500, 700, 1000)
SEEDS_PER_FAILURE = 10
FITS_HEADER = (
    *("job", "accuracy", "physid", "test", "seeds"),
    *("jax-sysid", "compiling", "budget", "test", "seeds", "ratio"),
)
PROCESS_HEADER = ("job", "physid, new model", "physid, new machine", "jax-sysid", "ratio, new machine")


class Heat(NamedTuple):
    """The runners' answers for one job. A process's first fit loads what is loaded once, and is timed apart."""

    job: str
    new_machine: dict
    new_model: dict
    ours: list[dict]
    peers_first: dict | None  # the peer does not run where no budget succeeds
    peers: list[dict]


def tasks(job, data_dir, folder, seeds):
    for seed in range(seeds):
        path = f"{folder}/{job}-{seed}.pickle"
        JOBS[job].records(data_dir, np.random.default_rng(seed)).save(path)
        yield {"job": job, "path": path, "seed": seed}


def race(job, data_dir, seeds):
    budget = JOBS[job].budget
    with tempfile.TemporaryDirectory() as folder:
        work, machine = list(tasks(job, data_dir, folder, seeds)), {"NUMBA_CACHE_DIR": f"{folder}/numba"}
        with runner("with_physid", PHYSID_CACHE=f"{folder}/first", **machine) as ask:
            new_machine = ask(**work[0])
        with runner("with_physid", PHYSID_CACHE=f"{folder}/second", **machine) as ask:
            new_model, ours = ask(**work[0]), [ask(**task) for task in work]
        if not budget:
            return Heat(job, new_machine, new_model, ours, None, [])
        with runner("with_jax_sysid") as ask:
            first, *peers = (ask(**task, budget=budget) for task in [work[0], *work])
    return Heat(job, new_machine, new_model, ours, first, peers)


def fits_row(heat):
    job = JOBS[heat.job]

    def tested(runs):
        return job.accuracy.median(runs), f"{sum(map(job.accuracy.is_met, runs))} of {len(runs)}"

    ours = median(run["seconds"] for run in heat.ours)
    cells = job.title, str(job.accuracy), f"{ours:.2f} s", *tested(heat.ours)
    if not heat.peers:
        return *cells, "", "", f"none up to {LADDER[-1]}", "", "", ""
    peers, compiling = (median(run[key] for run in heat.peers) for key in ("seconds", "compiling"))
    return (
        *cells,
        f"{peers:.1f} s",
        f"{100 * compiling:.0f} %",
        str(job.budget),
        *tested(heat.peers),
        f"{peers / ours:.1f}",
    )


def process_row(heat):
    machine = heat.new_machine["process"]
    cells = JOBS[heat.job].title, f"{heat.new_model['process']:.1f} s", f"{machine:.1f} s"
    if not heat.peers_first:
        return *cells, "", ""
    return *cells, f"{heat.peers_first['process']:.1f} s", f"{heat.peers_first['process'] / machine:.1f}"


def least_budget(first_successes, seeds):
    """The budget that is enough for 9 in 10 of the seeds, or None. `first_successes` yields each seed's least budget,
    or None, and is read only for as long as there is hope."""
    budgets, spared = [], seeds // SEEDS_PER_FAILURE
    for budget in first_successes:
        budgets.append(budget or np.inf)
        if budgets.count(np.inf) > spared:
            return None
    return sorted(budgets)[-1 - spared]


def calibrate(job, data_dir, seeds):
    """jax-sysid's budget. A seed that has succeeded is taken to succeed with more; the race counts whether it does."""
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": f"{folder}/jax", "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        with runner("with_jax_sysid", **cache) as ask:
            work = tasks(job, data_dir, folder, seeds)
            return least_budget((ask(**task, ladder=LADDER, accuracy=JOBS[job].accuracy) for task in work), seeds)
