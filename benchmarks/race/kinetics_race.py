"""Optima found per second of CPU on the PEtab problems, from starts that are up to 3 and up to 100 times off.

No tool's compilation is counted. Each peer has one budget for all problems: the least with which it finds 9 in 10
of the optima that any budget finds.
"""

from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from kinetics_with_physid import Kinetics
from reactions import Reactions
from runners import runner

PROBLEMS = ("Armistead", "Bertozzi", "Boehm", "Bruno", "Crauste", "Fujita", "Perelson", "Zhao")
FACTORS, SHARE = (3, 100), 0.9
# Evaluations of the residuals, as --calibrate finds them.
LADDER, BUDGETS = (10, 15, 20, 30, 50, 70, 100), {"scipy": 50, "pypesto": 50}
# Each entry's tool and keywords. The peers make one descent from each start, and so does the criterion "simulation".
OURS = {"physid": ("physid", {"criterion": "auto"}), "physid, one descent": ("physid", {"criterion": "simulation"})}
PEERS = {"scipy": ("scipy", {"budget": BUDGETS["scipy"]}), "pyPESTO": ("pypesto", {"budget": BUDGETS["pypesto"]})}
HEADER = ("problem", *OURS, *PEERS, "ratio", "ratio, one descent")


class Tally(NamedTuple):
    optima: int
    starts: int
    seconds: float

    @property
    def rate(self):
        return self.optima / self.seconds

    def __str__(self):
        return f"{self.optima} of {self.starts} in {self.seconds:.1f} s"


def tasks(path, seeds):
    problem = Kinetics(path)
    for factor in FACTORS:
        for seed in range(seeds):
            yield {"path": str(path), "start": [param.value for param in problem.moved(factor, seed).params.values()]}


def race(names, data_dir, seeds):
    """Yields the table's rows."""
    tallies, entries = [], (OURS | PEERS).values()
    with ExitStack() as stack:
        ask = {tool: stack.enter_context(runner(f"kinetics_with_{tool}")) for tool in {tool for tool, _ in entries}}
        for name in names:
            path = data_dir / f"petab/{name}.json"
            judge, work = Reactions(path), list(tasks(path, seeds))
            tallies.append([tally(judge, [ask[tool](**task, **keys) for task in work]) for tool, keys in entries])
            yield row(name, tallies[-1])
    yield row("all", [Tally(*map(sum, zip(*tool, strict=True))) for tool in zip(*tallies, strict=True)])


def tally(judge, fits):
    return Tally(sum(judge.is_optimum(fit["params"]) for fit in fits), len(fits), sum(fit["seconds"] for fit in fits))


def row(name, tallies):
    best = max(peer.rate for peer in tallies[len(OURS) :])
    return name, *map(str, tallies), *(f"{ours.rate / best:.2f}" if best else "" for ours in tallies[: len(OURS)])


def calibrate(tool, names, data_dir, seeds):
    optima = np.zeros(len(LADDER), int)
    with runner(f"kinetics_with_{tool}") as ask:
        for name in names:
            path = data_dir / f"petab/{name}.json"
            judge = Reactions(path)
            for task in tasks(path, seeds):
                optima += list(map(judge.is_optimum, ask(**task, ladder=LADDER)))
    return LADDER[np.argmax(optima >= SHARE * optima.max())]
