"""The torch module against torchdiffeq, and own modules against built-in nets: python benchmarks/torch_module.py."""

import runpy
import statistics
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torchdiffeq
from speed import rlc_record
from torch import nn

import physid

RLC = runpy.run_path(str(Path(__file__).parents[1] / "models" / "rlc.py"))
BATCH, SAMPLES, SEEDS = 62, 64, range(5)


def seconds(job: Callable[[], object], repeats: int) -> float:
    """The median, after a first run that compiles."""
    job()
    spans = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        spans.append(time.perf_counter() - began)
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
        'solver="rk4", substeps=1': lambda: module(x0, u, t, solver="rk4", substeps=1),
        "the same, with gradients to x0 and u": lambda: module(
            x0.clone().requires_grad_(), u.clone().requires_grad_(), t, solver="rk4", substeps=1
        ),
        "the default solver": lambda: module(x0, u, t),
    }
    print(f"Forward and backward, {BATCH} × {SAMPLES} samples:")
    exact, spans = module(x0, u, t).detach(), []
    for name, job in jobs.items():
        spans.append(seconds(lambda job=job: job().square().mean().backward(), 50 if spans else 7))
        error = ((job().detach() - exact).square().mean() / exact.square().mean()).sqrt()
        print(f"  {name}: {1e3 * spans[-1]:.2f} ms, {spans[0] / spans[-1]:.0f} times as fast, error {error:.0e}")


def fits(data: physid.Data) -> None:
    def own(activation: type[nn.Module]) -> Callable[[], physid.Net]:
        return lambda: physid.Net(module=nn.Sequential(nn.Linear(1, 8), activation(), nn.Linear(8, 1)), positive=True)

    nets = {"built in": lambda: physid.Net(hidden=(8,), positive=True)}
    nets |= {f"Sequential with {kind.__name__}": own(kind) for kind in (nn.Tanh, nn.GELU, nn.ELU)}
    print(f"A fit with a net for L, median of {len(SEEDS)} seeds:")
    for name, net in nets.items():
        spans, errors = [], []
        for seed in (0, *SEEDS):  # the first compiles
            torch.manual_seed(seed)
            began = time.perf_counter()
            equations = RLC["CIRCUIT"].format(inductance="L(i)")
            model = physid.Model(equations, **RLC["SIGNALS"], params=RLC["GUESSES"], nets={"L": net()})
            result = physid.fit(model, data, seed=seed)
            spans.append(time.perf_counter() - began)
            errors.append(result.scores["v"].rmse)
        print(f"  {name}: {statistics.median(spans[1:]):.3f} s, worst RMSE of v {max(errors):.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", physid.PhysidWarning)
    torch.set_num_threads(1)
    record = rlc_record(4000)
    simulations(record)
    fits(record)
