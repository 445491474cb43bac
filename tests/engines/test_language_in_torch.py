"""Each part of the language in the torch engine and the torch module."""

import numpy as np
import pytest
import torch
from engines.language import DELAYED, EXAMPLES, SMOOTH, STARTS, dynamics_of
from numpy.testing import assert_allclose

from physid import Model, ModelError, OptionError
from physid.engines.grid import Grid
from physid.engines.simulation import make_engine, simulate
from physid.engines.torch.module import TorchModel


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "friction"])
def test_the_engines_agree(name):
    example, results = EXAMPLES[name], []
    dynamics, starts = dynamics_of(example), np.array([example.x0])
    grid = Grid.of(dynamics.system, [example.record(4)])
    for kind in ("compiled", "torch"):
        engine = make_engine(dynamics, grid, "midpoint", kind)
        tangents = engine.sensitivities(dynamics.theta, grid.records, engine.seed(starts, True), True)
        results.append(tangents[..., : 1 + starts.size + dynamics.theta.size])
    assert_allclose(*results, rtol=1e-8, atol=1e-10, equal_nan=False)


def assert_gradients_match_finite_differences(module, example, samples, substeps=None):
    record = example.record(samples)
    leaves = {"x0": torch.tensor(example.x0, dtype=torch.float64), "u": torch.tensor(record.input_matrix(["u", "w"]))}
    leaves |= {name: weight.detach() for name, weight in module.named_parameters()}

    def loss(leaves):
        weights = dict(leaves)
        arguments = weights.pop("x0"), weights.pop("u"), record.time
        options = {"hold": example.hold, "substeps": substeps, "return_states": True}
        y, x = torch.func.functional_call(module, weights, arguments, options)
        return y.sin().sum() + x.square().sum()

    gradients, rng = torch.func.grad(loss)(leaves), np.random.default_rng(0)
    for name, leaf in leaves.items():
        direction = torch.tensor(rng.normal(size=leaf.shape))
        up, down = (loss(leaves | {name: leaf + h * direction}).item() for h in (1e-5, -1e-5))
        along = (gradients[name] * direction).sum().item()
        assert along == pytest.approx((up - down) / 2e-5, rel=2e-4, abs=1e-5), name


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_module_equals_a_simulation_and_has_every_gradient(name):
    example = EXAMPLES[name]
    dynamics, record = dynamics_of(example), example.record(12)
    module = TorchModel(dynamics)
    y = module([example.x0] * 2, record.input_matrix(["u", "w"]), record.time, hold=example.hold)
    assert_allclose(y[1, :, 0].detach(), simulate(dynamics, record, np.array(example.x0))["y"], atol=1e-12)
    assert_gradients_match_finite_differences(
        module, example, 40 if name in DELAYED else 8, 2 if name in SMOOTH else None
    )


def test_an_opaque_net_beside_a_dead_time():
    torch.manual_seed(0)
    own = torch.nn.Sequential(torch.nn.Linear(1, 1), torch.nn.Tanhshrink())
    example = EXAMPLES["net"]._replace(equations="x' = 0.1*f(x) + w(t - L) + u; y = x", declared={"nets": {"f": own}})
    assert_gradients_match_finite_differences(example.model.to_torch(), example, 3)
    wrong = example._replace(declared={"nets": {"f": torch.nn.Linear(2, 1)}})
    with pytest.raises(ModelError, match="must map"):
        wrong.model.simulate(example.record(3), x0=0)


def test_eager_torch_steps_finely_over_the_switches_that_it_does_not_locate():
    module = Model("x' = where(x < 1, 2, 0.5) * x", outputs=["x"]).to_torch()
    with torch.no_grad():
        slope = torch.func.jacfwd(lambda x0: module(x0, None, [0, 0.5])[-1, 0])(torch.tensor([0.5]).double())
    assert slope.item() == pytest.approx(2 * np.exp(0.5 * (0.5 - np.log(2) / 2)), rel=1e-2)


@pytest.mark.parametrize(
    ("name", "feature"),
    [
        ("dead time", "dead times"),
        ("input derivative", "input derivatives"),
        ("ball", "events"),
        ("impulses", "impulses"),
    ],
)
def test_what_eager_torch_cannot_carry_is_refused_by_name(name, feature):
    example = EXAMPLES[name]
    module, x0 = example.model.to_torch(), torch.tensor(example.x0, dtype=torch.float64)

    def run(x0, solver=None):
        return module(x0, np.ones((2, 2)), [0, 0.1], solver, hold=example.hold).sum()

    with pytest.raises(OptionError, match=f"{feature}.*torchdiffeq"):
        run(x0, "dopri5")
    with pytest.raises(OptionError, match=f"{feature}.*second"):
        torch.func.jacrev(torch.func.grad(run))(x0)


def test_a_hold_must_have_the_derivatives_and_a_step_has_no_past():
    module = EXAMPLES["input derivative"].model.to_torch()
    with pytest.raises(OptionError, match='hold="linear"'):
        module([0.0], np.ones((2, 2)), [0, 0.1])
    with pytest.raises(OptionError, match="dead times"):
        module.step([0.0], [1.0, 1.0], 0.1)
    with pytest.raises(OptionError, match="dead times"):
        module.rates([0.0], [1.0, 1.0])


def test_declared_starts_and_their_gradients():
    module, u = STARTS.model.to_torch(), torch.tensor([[2.0, 1.0], [1.0, 0.0]], requires_grad=True)
    starts = module.initial(torch.full((4,), 3.0), u)
    assert_allclose(starts.detach(), [[16, 16, 7, 3], [4, 4, 6, 3]])
    starts[0, 1].backward()
    assert_allclose(u.grad, [[16, 0], [0, 0]])
    assert module.relative.grad.item() == pytest.approx(-32)
