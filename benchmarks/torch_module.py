"""The torch module against torchdiffeq, and own modules against built-in nets, in CPU time.

python benchmarks/torch_module.py [--quick]
"""

import argparse
import runpy
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torchdiffeq
from speed import print_table, rlc_record
from torch import nn

import physid

RLC = runpy.run_path(str(Path(__file__).parents[1] / "models" / "rlc.py"))
BATCH, SAMPLES = 62, 64


def seconds(job: Callable[[], object], repeats: int) -> float:
    """The median, after a first run that compiles."""
    job()
    spans = []
    for _ in range(repeats):
        began = time.process_time()
        job()
        spans.append(time.process_time() - began)
    return statistics.median(spans)


def by_torchdiffeq(module: nn.Module, x0: torch.Tensor, u: torch.Tensor, t: torch.Tensor) -> torch.Tensor:
    """The same circuit as it would be written by hand: one call of odeint, with one step of RK4 a sample."""
    params, inductance, dt = module.params, module.net("L"), t[1] - t[0]

    def rates(now: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        v, i = x[:, :1], x[:, 1:]
        held = u[:, min(int(now / dt), SAMPLES - 1)]
        return torch.cat([i / params["C"], (held - v - params["R"] * i) / inductance(i)], -1)

    return torchdiffeq.odeint(rates, x0, t, method="rk4", options={"perturb": True}).transpose(0, 1)


def simulations(data: physid.Data) -> None:
    model = physid.fit(RLC["saturating"](), data).model
    module, run = model.to_torch(), model.simulate(data, x0=0)
    rows = np.arange(BATCH * SAMPLES).reshape(BATCH, SAMPLES)
    x0 = torch.tensor(np.column_stack([run["v"], run["i"]])[rows[:, 0]])
    u, t = torch.tensor(data["u"][rows, None]), torch.tensor(data.time[:SAMPLES])
    jobs = {
        "torchdiffeq's RK4": lambda: by_torchdiffeq(module, x0, u, t),
        '`solver="rk4", substeps=1`': lambda: module(x0, u, t, solver="rk4", substeps=1),
        "the same, with gradients to `x0` and `u`": lambda: module(
            x0.clone().requires_grad_(), u.clone().requires_grad_(), t, solver="rk4", substeps=1
        ),
        "the default solver": lambda: module(x0, u, t),
    }
    exact, spans, table = module(x0, u, t).detach(), [], []
    for name, job in jobs.items():
        spans.append(seconds(lambda job=job: job().square().mean().backward(), 30 if spans else 5))
        error = ((job().detach() - exact).square().mean() / exact.square().mean()).sqrt()
        table.append([name, f"{1e3 * spans[-1]:.1f} ms", f"{spans[0] / spans[-1]:.0f}", f"{error:.0e}"])
    print_table(["forward and backward", "time", "times as fast", "error against the default solver"], table)


def fits(data: physid.Data, seeds: range) -> None:
    def own(activation: type[nn.Module]) -> Callable[[], physid.Net]:
        return lambda: physid.Net(module=nn.Sequential(nn.Linear(1, 8), activation(), nn.Linear(8, 1)), positive=True)

    nets = {"built in": lambda: physid.Net(hidden=(8,), positive=True)}
    nets |= {f"`nn.Sequential` with `{kind.__name__}`": own(kind) for kind in (nn.Tanh, nn.GELU, nn.ELU)}
    table = []
    for name, net in nets.items():
        spans, errors = [], []
        for seed in (0, *seeds):  # the first compiles
            torch.manual_seed(seed)
            began = time.process_time()
            equations = RLC["CIRCUIT"].format(inductance="L(i)")
            model = physid.Model(equations, **RLC["SIGNALS"], params=RLC["GUESSES"], nets={"L": net()})
            result = physid.fit(model, data, seed=seed)
            spans.append(time.process_time() - began)
            errors.append(result.scores["v"].rmse)
        table.append([name, f"{statistics.median(spans[1:]):.2f} s", f"{max(errors):.2f} V"])
    print_table(["the net for L", f"a fit, median of {len(seeds)} seeds", "worst RMSE of v"], table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed for each fit")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", physid.PhysidWarning)
    torch.set_num_threads(1)
    record = rlc_record(4000)
    simulations(record)
    fits(record, range(1 if quick else 3))
