"""Users' modules that are plain stacks, against the modules themselves."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from engines.examples import declare, every_plain_module
from numpy.testing import assert_allclose
from torch import nn

import physid
from physid.engines.torch.module import TorchModel
from physid.symbolic.declarations import Net


class Own(nn.Module):
    """Its layers are declared in another order than they run."""

    def __init__(self, between=torch.tanh):
        super().__init__()
        self.last, self.first, self.between = nn.Linear(3, 1), nn.Linear(2, 3), between

    def forward(self, x):
        return self.last(self.between(self.first(x))).squeeze(-1)


def network_of(module):
    return declare("x'' = -f(x, x')", ["x"], nets={"f": Net(module=module)}).networks["f"]


@pytest.mark.parametrize("module", [Own(), Own(lambda z: z.relu_()), *every_plain_module()])
def test_a_plain_stack_equals_its_module(module):
    network, points = network_of(module), 3 * np.random.default_rng(0).normal(size=(50, 2))
    assert not network.opaque
    for ours, theirs in zip(*(n.with_slopes(points) for n in (network, replace(network, recognised=()))), strict=True):
        assert_allclose(ours, theirs, atol=1e-12)


class Detached(torch.autograd.Function):
    """tanh, with another slope."""

    @staticmethod
    def forward(ctx, z):
        return z.tanh()

    @staticmethod
    def backward(ctx, bar):
        return bar


def hooked():
    module = Own()
    module.first.register_forward_hook(lambda *_: None)
    return module


def tied():
    shared = nn.Linear(2, 2)
    return nn.Sequential(shared, nn.Tanh(), shared, nn.Linear(2, 1))


@pytest.mark.parametrize(
    "module",
    [
        Own(lambda z: z + z.tanh()),
        Own(lambda z: z.clamp(max=1e9)),
        Own(lambda z: z.tanh() if z.abs().max() < 1e9 else z),
        Own(lambda z: z.tanh() if z.shape[0] < 10 else z.relu()),
        Own(lambda z: nn.functional.dropout(z, 0.1)),
        Own(nn.Softplus(threshold=1)),
        Own(Detached.apply),
        Own(nn.LayerNorm(3)),
        hooked(),
        tied(),
    ],
)
def test_anything_else_is_left_to_torch(module):
    before = torch.get_rng_state()
    assert network_of(module).opaque
    assert torch.equal(torch.get_rng_state(), before)


def test_the_module_follows_what_the_user_does_to_a_net():
    torch.manual_seed(0)
    own = nn.Sequential(nn.Linear(2, 9), nn.ELU(), nn.Dropout(0.5), nn.Linear(9, 1, bias=False))
    own[0].bias.requires_grad_(False)
    module = TorchModel(declare("x'' = -f(x, x')", ["x"], nets={"f": Net(module=own)}))
    layers = module.net("f").layers

    def end(solver="euler"):
        return module([1.0, 1.0], None, [0, 0.1, 0.2], solver)[-1, 0]

    layers[0].bias += 1
    assert end().item() == pytest.approx(end("torchdiffeq.euler").item(), rel=1e-12)
    module.train()
    assert end() != end()
    module.eval()
    layers[0].bias.requires_grad_()
    assert torch.autograd.grad(end(), layers[0].bias)[0].any()
    layers[0].bias.requires_grad_(False)
    layers[1] = nn.Tanh()
    assert end().item() == pytest.approx(end("torchdiffeq.euler").item(), rel=1e-12)


def test_a_fit_compiles_a_module_and_gives_back_one_of_its_kind(tmp_path):
    torch.manual_seed(0)
    own, time = Own(), 0.1 * np.arange(150)
    before = copy.deepcopy(own.state_dict())
    drive = physid.Data({"u": np.sin(time) + np.sin(2.3 * time)}, time=time)
    truth = physid.Model("x' = u - tanh(2*x)", inputs=["u"], outputs=["x"]).simulate(drive, x0=0)
    data = drive.with_signals({"x": truth["x"] + 0.01 * np.random.default_rng(0).normal(size=150)})
    model = physid.Model("x' = u - f(x, u)", inputs=["u"], outputs=["x"], nets={"f": own})
    result = physid.fit(model, data, engine="compiled")
    assert result.scores["x"].rmse < 0.012
    result.model.save(tmp_path / "own.physid")
    loaded, points = physid.load(tmp_path / "own.physid", {"f": Own()}), np.array([[0.3, 0.1]])
    net = loaded.to_torch().net("f")
    assert type(net.layers) is Own and not loaded.nets["f"].opaque
    assert_allclose(net(torch.tensor(points)).detach(), result.model.nets["f"](points))
    torch.testing.assert_close(own.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("activation", [nn.GELU(), nn.ELU(), nn.Softplus(threshold=40), nn.Mish()], ids=str)
def test_compiled_activations_are_accurate_to_rounding(activation):
    own, z = nn.Sequential(nn.Linear(1, 1, bias=False), activation), np.append(np.linspace(-12, 12, 999), [-1e3, 1e3])
    nn.init.ones_(own[0].weight)
    model = physid.Model("x' = 0; y = f(u)", inputs=["u"], outputs=["y"], nets={"f": own})
    run = model.simulate(physid.Data({"u": z}, dt=1), x0=0, engine="compiled")
    assert_allclose(run["y"], activation(torch.tensor(z)), rtol=2e-15, atol=12 * 4e-16)  # z times a rounded gate
