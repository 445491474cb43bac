"""Forgione and Piga's Algorithm 1 as a hand-written loop in eager torch, on scaled signals in single precision."""

import numpy as np
import torch
import track

HORIZON, BATCH, RATE, CHECK_EVERY = 64, 62, 2e-2, 100


def fit(job, clock):
    torch.manual_seed(job.seed)
    spread = job.y.std(axis=0)
    u, y = torch.tensor(job.u[:, None] / job.u.std()).float(), torch.tensor(job.y / spread).float()
    net = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
    torch.nn.init.zeros_(net[2].weight)
    hidden = y.clone().requires_grad_()
    optimizer = torch.optim.Adam([*net.parameters(), hidden], lr=RATE)

    def simulate(x, inputs):
        states = []
        for sample in inputs:
            states.append(x)
            x = x + 0.1 * net(torch.cat([x, sample], dim=-1))
        return torch.stack(states)

    def validate():
        w1, b1, w2, b2 = (weights.detach().double().numpy() for weights in net.parameters())
        states = np.zeros((len(job.check_u), 2))
        for k, drive in enumerate(job.check_u[:-1, None] / job.u.std() * w1[:, 2] + b1):
            states[k + 1] = states[k] + 0.1 * (w2 @ np.tanh(w1[:, :2] @ states[k] + drive) + b2)
        return states * spread

    for iteration in range(1, 1_000_000):
        rows = torch.arange(HORIZON)[:, None] + torch.randint(len(y) - HORIZON, (BATCH,))
        simulated = simulate(hidden[rows[0]], u[rows])
        optimizer.zero_grad()
        ((simulated - y[rows]).square().mean() + (simulated - hidden[rows]).square().mean()).backward()
        optimizer.step()
        if iteration % CHECK_EVERY == 0:
            clock.check(validate)


if __name__ == "__main__":
    torch.set_num_threads(1)
    np.seterr(all="ignore")
    track.run(fit, patience=120)
