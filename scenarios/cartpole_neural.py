"""Train a neural controller through a fitted cart-pole, then let it balance the true one.

Run it as `python scenarios/cartpole_neural.py`.
"""

import runpy
from pathlib import Path

import numpy as np
import torch
from torch import nn

LQR_EXAMPLE = runpy.run_path(str(Path(__file__).with_name("cartpole_lqr.py")))
DT, MOST_FORCE = 0.05, 10.0
# For p, p', a and a': how far the starts are from upright at the origin, and what straying costs.
SPREAD = torch.tensor([0.5, 0.5, 0.3, 0.5], dtype=torch.float64)
WEIGHTS = torch.tensor([2.0, 0.5, 2.0, 0.02], dtype=torch.float64)


def closed_loop(plant, controller, x, samples):
    """The states (batch, samples, 4) of a plant whose force the controller sets at each sample."""
    path = []
    for _ in range(samples):
        x = plant.step(x, MOST_FORCE * controller(x), DT, "rk4", substeps=1)
        path.append(x)
    return torch.stack(path, 1)


def train(plant, iterations=80):
    """Gradients flow from the cost, back through the plant's equations, to the controller's weights."""
    # Without biases, the force is zero at the upright position.
    controller = nn.Sequential(nn.Linear(4, 16, bias=False), nn.Tanh(), nn.Linear(16, 1, bias=False), nn.Tanh())
    optimizer = torch.optim.Adam(controller.double().parameters(), lr=0.04, betas=(0.7, 0.95))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, iterations)
    for iteration in range(iterations):
        starts = SPREAD * (2 * torch.rand(32, 4) - 1)
        # The horizon grows, because a pole that has fallen gives no useful gradient.
        path = closed_loop(plant, controller, starts, samples=5 + iteration // 2)
        optimizer.zero_grad()
        (path.square() @ WEIGHTS).mean().backward()
        nn.utils.clip_grad_norm_(controller.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return controller


def main(seed=0):
    torch.manual_seed(seed)
    truth = LQR_EXAMPLE["CARTPOLE"]["truth"]()
    model = LQR_EXAMPLE["identify"](truth, np.random.default_rng(seed))
    controller = train(model.to_torch().requires_grad_(False))
    with torch.no_grad():
        path = closed_loop(truth.to_torch(), controller, SPREAD * (2 * torch.rand(100, 4) - 1), samples=160)
    position, _, angle, _ = path[:, -1].abs().amax(0).tolist()
    print(f"After 8 s, 100 true poles are within {angle:.1e} rad of upright, and their carts within {position:.1e} m.")
    return path


if __name__ == "__main__":
    main()
