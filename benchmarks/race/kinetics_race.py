"""Optima found per second of CPU on the PEtab problems, from starts that are up to 3 and up to 100 times off.

Neither tool's compilation is counted. The peer has one budget for all problems: the least with which it finds 9 in 10
of the optima that any budget finds.
"""

from typing import NamedTuple

import numpy as np
from kinetics_with_physid import Kinetics
from reactions import Reactions
from runners import runner

PROBLEMS = ("Armistead", "Bertozzi", "Boehm", "Bruno", "Crauste", "Fujita", "Perelson", "Zhao")
FACTORS, SHARE = (3, 100), 0.9
# Evaluations of the residuals: `max_nfev`, as --calibrate finds it.
LADDER, BUDGET = (10, 15, 20, 30, 50, 70), 50
HEADER = ("problem", "physid", "CPU", "optima / s", "scipy", "CPU", "optima / s", "ratio")


class Tally(NamedTuple):
    optima: int
    starts: int
    seconds: float

    def cells(self):
        return f"{self.optima} of {self.starts}", f"{self.seconds:.1f} s", f"{self.optima / self.seconds:.2f}"


def tasks(path, seeds):
    problem = Kinetics(path)
    for factor in FACTORS:
        for seed in range(seeds):
            yield {"path": str(path), "start": [param.value for param in problem.moved(factor, seed).params.values()]}


def race(names, data_dir, seeds):
    """Yields the table's rows."""
    tallies = []
    with runner("kinetics_with_physid") as ours, runner("kinetics_with_scipy") as peer:
        for name in names:
            path = data_dir / f"petab/{name}.json"
            judge, work = Reactions(path), list(tasks(path, seeds))
            runs = [ours(**task) for task in work], [peer(**task, budget=BUDGET) for task in work]
            tallies.append([tally(judge, fits) for fits in runs])
            yield row(name, *tallies[-1])
    yield row("all", *(Tally(*map(sum, zip(*tool, strict=True))) for tool in zip(*tallies, strict=True)))


def tally(judge, fits):
    return Tally(sum(judge.is_optimum(fit["params"]) for fit in fits), len(fits), sum(fit["seconds"] for fit in fits))


def row(name, ours, peer):
    ratio = f"{ours.optima / ours.seconds * peer.seconds / peer.optima:.2f}" if peer.optima else ""
    return name, *ours.cells(), *peer.cells(), ratio


def calibrate(names, data_dir, seeds):
    optima = np.zeros(len(LADDER), int)
    with runner("kinetics_with_scipy") as ask:
        for name in names:
            path = data_dir / f"petab/{name}.json"
            judge = Reactions(path)
            for task in tasks(path, seeds):
                optima += list(map(judge.is_optimum, ask(**task, ladder=LADDER)))
    return LADDER[np.argmax(optima >= SHARE * optima.max())]
