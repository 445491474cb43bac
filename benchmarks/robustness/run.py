"""How often a fit with default settings succeeds, by family: python benchmarks/robustness/run.py [DATA_DIR].

Without DATA_DIR it fits only the generated problems. A loss is a fit that ends worse than its start, or nets that
test worse than a linear model. A crash is an error that is no `PhysidError`.
"""

import argparse
import re
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import generated
import numpy as np
import public
import rigs

import physid

# A fit reaches the cost at the truth if −2 log likelihood is within this of it: a 95 % likelihood-ratio test.
SLACK = 3.84
# Where the structure is wrong or the sensor drifts, the truth is no minimum, and an RMSE this much larger is as good.
AS_GOOD = 1.05
# Nets lose to the linear model, or miss what is within reach, beyond this factor.
NET_MARGIN = 1.15


class Outcome(NamedTuple):
    success: bool
    loss: bool = False
    ratio: float = np.nan  # of the test error to what is within reach


Job = tuple[str, str, Callable[[], Outcome]]  # family, name, fit


def deviance(run: physid.Data, data: physid.Data, outputs: tuple[str, ...]) -> float:
    errors = [run[name] - data[name] for name in outputs]
    return sum(np.count_nonzero(~np.isnan(error)) * np.log(np.nanmean(error**2)) for error in errors)


def fit_generated(problem: generated.Problem) -> Outcome:
    guess, truth, data, true_run = problem.draw()
    result, plant = physid.fit(guess, data), generated.PLANTS[problem.plant]
    at_truth = deviance(true_run, data, truth.outputs)
    off = max(abs(np.log(result.model.params[name].value / param.value)) for name, param in truth.params.items())
    if plant.controller and plant.unmodelled:
        return Outcome(off < np.log(2))
    if result.model.dynamics.horizon:
        # No free run follows these data. A filter or the fitted states must, with parameters within a factor of 2.
        if result.criterion == "prediction":
            fits = result.aic < physid.fit(truth, data, criterion="prediction").aic + SLACK
        else:
            fits = deviance(result.states, data, truth.outputs) < at_truth + SLACK
        return Outcome(problem.family in ("unstable", "chaotic") and fits and off < np.log(2))
    start = {name: result.simulations[0][name][0] for name in truth.states}
    end = deviance(result.model.simulate(data, start), data, truth.outputs)
    samples = sum(score.samples for score in result.scores.values())
    slack = 2 * samples * np.log(AS_GOOD) if plant.unmodelled or plant.drift else SLACK
    try:
        began = deviance(guess.simulate(data, plant.x0), data, truth.outputs)
    except physid.SimulationError:
        began = np.inf
    return Outcome(end < at_truth + slack, loss=end > began + slack)


def fit_black_box(folder: Path, name: str, structure: str, seed: int) -> Outcome:
    record, error = public.RECORDS[name], public.black_box(folder, name, structure, seed)[1]
    if structure == "linear":
        return Outcome(error <= record.linear)
    lost = not error <= NET_MARGIN * record.linear
    return Outcome(not lost, lost, error / record.reach)


def fit_kinetics(problem: public.Kinetics, factor: int, seed: int) -> Outcome:
    start = problem.moved(factor, seed)
    end = problem.cost(physid.fit(start, problem.records, weights=problem.weights).model)
    return Outcome(end <= problem.reference + problem.slack, end > problem.cost(start) + problem.slack)


def fit_physics(folder: Path, name: str, model: str) -> Outcome:
    return Outcome(public.physics(folder, name, model)[1] <= public.PHYSICS[name, model])


def fit_rig(folder: Path, job: Callable[[Path], float], limit: float) -> Outcome:
    error = job(folder)
    return Outcome(error <= limit, ratio=error / limit)


def jobs(folder: Path | None, seeds: range) -> Iterator[Job]:
    for problem in generated.problems(seeds):
        yield f"generated: {problem.family}", " ".join(map(str, problem)), partial(fit_generated, problem)
    if folder is None:
        return
    for name in public.RECORDS:
        yield "records: linear", name, partial(fit_black_box, folder, name, "linear", 0)
        for structure in ("residual", "input_output"):
            for seed in (0, 1):
                yield f"records: {structure}", f"{name} {seed}", partial(fit_black_box, folder, name, structure, seed)
    for name, model in public.PHYSICS:
        yield "records: physics", f"{name} {model}", partial(fit_physics, folder, name, model)
    for name, (job, limit) in rigs.JOBS.items():
        yield "records: rigs", name, partial(fit_rig, folder, job, limit)
    for path in sorted(folder.glob("petab/*.json")):
        problem = public.Kinetics(path)
        for factor, seed in ((factor, seed) for factor in (3, 100) for seed in range(3)):
            yield "records: kinetics", f"{path.stem} {factor} {seed}", partial(fit_kinetics, problem, factor, seed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, metavar="DATA_DIR")
    parser.add_argument("--only", default="", help="a pattern in the names of the families or problems to fit")
    parser.add_argument("--seed", type=int, default=0, help="of the first generated problems")
    parser.add_argument("--seeds", type=int, default=1, help="each gives 207 generated problems")
    parser.add_argument("--verbose", action="store_true", help="print every fit, and not only those that miss")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows: dict[str, list[tuple[Outcome, bool, float]]] = defaultdict(list)
    for family, name, fit in jobs(arguments.folder, range(arguments.seed, arguments.seed + arguments.seeds)):
        if not re.search(arguments.only, f"{family} {name}"):
            continue
        began, crashed = time.process_time(), False
        try:
            outcome = fit()
        except Exception as error:
            outcome, crashed = Outcome(False), not isinstance(error, physid.PhysidError)
            print(f"{family}, {name}: {error!r}")
        row = outcome, crashed, time.process_time() - began
        rows[family].append(row)
        if family.startswith("generated"):
            rows[f"starts {name.split()[-2]:>3} times off"].append(row)
        if arguments.verbose:
            print(f"{family}, {name}: {row}", flush=True)
        elif not outcome.success or outcome.loss:
            print(f"{family}, {name}: {'loses' if outcome.loss else 'misses'}", flush=True)
    print("\n| family | fits | succeed | lose | crash | median CPU | most CPU | of reach |\n" + "|---" * 8 + "|")
    for family, found in sorted(rows.items()):
        outcomes, crashes, seconds = zip(*found, strict=True)
        successes, losses, ratios = zip(*outcomes, strict=True)
        reach = "" if np.isnan(ratios).all() else f"{np.exp(np.nanmean(np.log(np.minimum(ratios, 100)))):.2f}"
        counts = f"{len(found)} | {sum(successes)} | {sum(losses)} | {sum(crashes)}"
        print(f"| {family} | {counts} | {np.median(seconds):.1f} s | {max(seconds):.0f} s | {reach} |")


if __name__ == "__main__":
    main()
