"""A model as an nn.Module."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from engines.examples import cartpole, declare, generated_models, random_record, rlc, robertson
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.signal import lsim

from physid.data.hold import hold_polynomials
from physid.data.record import Data
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import simulate, with_solver
from physid.engines.torch.holds import held_inputs
from physid.engines.torch.module import TorchModel
from physid.errors import DataError, OptionError, SimulationError
from physid.symbolic.declarations import Net

HOLDS = ["zero", "linear", "cubic"]


def spring():
    return declare("x'' = u - a*x - f(x') + sin(t)\ny = a*x + u", ["y"], ["u"], {"a": 2.0}, {"f": {"hidden": [2]}})


def batch(samples=4):
    generator = torch.Generator().manual_seed(0)
    x0, u = (torch.randn(shape, generator=generator, dtype=torch.float64) for shape in ((2, 2), (2, samples, 1)))
    return x0, u, 5 + torch.arange(samples, dtype=torch.float64) ** 1.2 / 10


@settings(max_examples=10)
@given(generated_models(), st.sampled_from([None, *SCHEMES]), st.sampled_from(HOLDS))
def test_the_module_equals_a_simulation(dynamics, solver, hold):
    system, substeps = dynamics.system, 2 if solver == "implicit" else None
    record, x0 = random_record(dynamics, 6, hold), np.linspace(-0.5, 0.6, len(system.states))
    run = simulate(with_solver(dynamics, solver, substeps), record, x0)
    u, module = record.input_matrix(system.inputs), TorchModel(dynamics)
    with torch.inference_mode():
        y, x = module(x0, u, record.time, solver, hold=hold, substeps=substeps, return_states=True)
    assert_allclose(y, run.output_matrix(system.outputs), atol=1e-10)
    assert_allclose(x, run.output_matrix(system.states), atol=1e-10)


def circuit_error(solver, hold, options):
    """Relative to the exact response to a held random input, at microseconds and from a late start."""
    time, u = 5e-7 * np.arange(6), 80 * np.random.default_rng(0).normal(size=6)
    plant = ([[0, 1 / 270e-9], [-1 / 50e-6, -3 / 50e-6]], [[0], [1 / 50e-6]], np.eye(2), np.zeros((2, 1)))
    truth = lsim(plant, u, time, X0=[10, 1], interp=hold == "linear")[1]
    with torch.no_grad():
        y = TorchModel(rlc())([[10.0, 1.0]], u[None, :, None], time + 1e-3, solver, hold=hold, **options)
    return (np.abs(y[0].numpy() - truth) / np.abs(truth).max(0)).max()


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize("solver", [None, "dopri5", "dopri8", "bosh3"])
def test_adaptive_solvers_reach_the_exact_solution(solver, hold):
    assert circuit_error(solver, hold, {}) < 2e-7


@pytest.mark.parametrize("solver", ["fehlberg2", "adaptive_heun"])
def test_adaptive_solvers_of_low_order_follow_rtol(solver):
    loose, tight = (circuit_error(solver, "zero", {"rtol": rtol}) for rtol in (1e-3, 1e-5))
    assert tight < min(loose / 3, 1e-3)


@pytest.mark.parametrize("hold", ["zero", "linear"])
@pytest.mark.parametrize(
    ("solver", "order"),
    [("torchdiffeq.euler", 1), ("torchdiffeq.midpoint", 2), ("heun2", 2), ("heun3", 3), ("torchdiffeq.rk4", 4)],
)
def test_fixed_step_solvers_keep_their_order_with_held_inputs(solver, order, hold):
    coarse, fine = (circuit_error(solver, hold, {"substeps": substeps}) for substeps in (2, 4))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("hold", HOLDS)
@pytest.mark.parametrize("samples", [1, 2, 3, 400])
def test_holds_equal_those_of_the_data(hold, samples):
    rng = np.random.default_rng(0)
    time, u = np.cumsum(rng.uniform(0.1, 2, samples)), rng.normal(size=(samples, 2))
    assert_allclose(held_inputs(time, torch.tensor(u)[None], hold)[0], hold_polynomials(time, u, hold), atol=1e-11)


@pytest.mark.parametrize("solver", ["semi_implicit", "rk4", "implicit", "torchdiffeq.rk4"])
def test_gradcheck(solver):
    module, (x0, u, t) = TorchModel(spring()), batch()
    names, weights = zip(*module.named_parameters(), strict=True)

    def run(x0, u, *weights):
        options = {"hold": "cubic", "substeps": 1}
        return torch.func.functional_call(
            module, dict(zip(names, weights, strict=True)), (x0, u, t[: u.shape[1]], solver), options
        )

    leaves = [leaf.detach().requires_grad_() for leaf in (x0, u, *weights)]
    assert torch.autograd.gradcheck(run, leaves, fast_mode=True)
    # Second derivatives are eager, and slow.
    leaves[1] = u[:, : 2 if solver == "implicit" else 3].clone().requires_grad_()
    assert torch.autograd.gradgradcheck(run, leaves, fast_mode=True)


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "dopri5"},
        {"solver": "dopri5", "adjoint": True},
        {"solver": "torchdiffeq.rk4", "substeps": 4, "adjoint": True},
    ],
)
@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_torchdiffeq_gives_the_gradients_of_the_default(options, hold):
    module, (x0, u, t) = TorchModel(spring()), batch()
    leaves = [x0.requires_grad_(), u.requires_grad_(), *module.parameters()]
    ours, theirs = (torch.autograd.grad(module(x0, u, t, hold=hold, **o).square().sum(), leaves) for o in ({}, options))
    torch.testing.assert_close(theirs, ours, rtol=1e-5, atol=1e-6)


def test_the_adjoint_method_copes_with_the_scales_of_a_circuit():
    module, u, t = TorchModel(rlc()), 80 * batch(8)[1], 5e-7 * np.arange(8)
    direct, adjoint = (
        torch.autograd.grad(module(np.zeros(2), u, t, "dopri5", adjoint=adjoint).square().mean(), module.relative)
        for adjoint in (False, True)
    )
    torch.testing.assert_close(adjoint, direct, rtol=1e-5, atol=0)


def test_plain_adam_trains_parameters_of_any_size():
    t, u, x0 = 1e-6 * np.arange(20), 80 * torch.ones(1, 20, 1, dtype=torch.float64), np.zeros(2)
    target = TorchModel(rlc())(x0, u, t, "midpoint").detach()
    module = TorchModel(rlc().with_theta(np.array([2.0, 400e-9, 50e-6])))
    optimizer = torch.optim.Adam(module.parameters(), lr=0.05, betas=(0.8, 0.99))
    for _ in range(80):
        optimizer.zero_grad()
        ((module(x0, u, t, "midpoint") - target) / target.std(1)).square().mean().backward()
        optimizer.step()
    assert_allclose(module.to_dynamics().theta, [3, 270e-9, 50e-6], rtol=0.01)
    assert module.params["L"] == 50e-6


def test_bounds_are_the_users_to_enforce():
    module = TorchModel(rlc())
    module.relative.data[0] = -0.1
    assert module(np.zeros(2), np.ones((3, 1)), 1e-6 * np.arange(3)).isfinite().all()
    with pytest.raises(OptionError, match="R to -0.3.*clamp_params"):
        module.to_dynamics()
    module.clamp_params()
    assert_allclose(module.to_dynamics().theta, [0, 270e-9, 50e-6])


@pytest.mark.parametrize("net", [{"hidden": [3, 2]}, Net(module=torch.nn.Linear(1, 1))])
def test_state_dict_copies_and_the_way_back(net):
    dynamics = declare("x'' = u - a*x - forward(x')", ["x"], ["u"], {"a": 2.0}, {"forward": net})
    module, fresh, (x0, u, t) = TorchModel(dynamics), TorchModel(dynamics), batch()
    assert (module.to_dynamics().theta == dynamics.theta).all()
    module(x0, u, t).sum().backward()
    torch.optim.SGD(module.parameters(), lr=0.5).step()
    y = module(x0, u, t).detach()
    assert not torch.allclose(fresh(x0, u, t), y)
    fresh.load_state_dict(module.state_dict())
    assert torch.equal(fresh(x0, u, t), y) and torch.equal(copy.deepcopy(module)(x0, u, t), y)
    record = Data({"u": u[0, :, 0].numpy()}, time=t.numpy())
    assert_allclose(simulate(module.to_dynamics(), record, x0[0].numpy())["x"], y[0, :, 0], atol=1e-12)
    assert_allclose(module.net("forward")(u).detach(), module.to_dynamics().networks["forward"](u.numpy()))


@pytest.mark.parametrize("solver", [None, "dopri5", "implicit", "torchdiffeq.rk4"])
def test_float32(solver):
    module, (x0, u, t) = TorchModel(spring()), batch()
    truth = module(x0, u, t).float()
    torch.testing.assert_close(module(x0.float(), u.float(), t.float()), truth)
    single = module.to(torch.float32)(x0.float(), u.float(), t.float(), solver)
    torch.testing.assert_close(single, truth, atol=1e-4, rtol=1e-4)
    single.sum().backward()
    assert all(weight.grad.dtype == torch.float32 and weight.grad.any() for weight in module.parameters())


def test_time_may_start_anywhere_even_in_float32():
    module, u, t = TorchModel(cartpole()).float(), batch(6)[1], np.arange(6) / 64
    for solver in (None, "dopri5"):
        assert torch.equal(module(np.ones(4), u, t + 1.7e9, solver), module(np.ones(4), u, t, solver))


def test_a_stiff_model_without_inputs():
    module, t = TorchModel(with_solver(robertson(), "implicit", 1)), np.append(0, np.geomspace(1e-4, 40, 25))
    y = module([[1.0, 0, 0]], None, t)
    assert_allclose(y[0, -1].detach(), [0.7158, 9.185e-6, 0.2842], rtol=2e-3)  # Hairer and Wanner's values at t = 40
    y[0, -1, 0].backward()
    assert module.relative.grad[0] < 0 < module.relative.grad[2]


def test_the_right_hand_side_alone():
    module, x, u = TorchModel(rlc()), np.array([[1.0, 2.0], [0.0, 1.0]]), np.array([10.0])
    assert_allclose(module.rates(x, u).detach(), [[2 / 270e-9, 3 / 50e-6], [1 / 270e-9, 7 / 50e-6]])
    assert_allclose(module.observe(x[0], u).detach(), x[0])


def test_building_a_module_draws_no_random_numbers():
    before = torch.get_rng_state()
    TorchModel(spring())
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"solver": "dopri"}, OptionError, "Did you mean 'dopri"),
        ({"hold": "first"}, OptionError, "Unknown hold"),
        ({"adjoint": True}, OptionError, "torchdiffeq"),
        ({"rtol": 1e-3}, OptionError, "adaptive"),
        ({"solver": "dopri5", "substeps": 2}, OptionError, "its own steps"),
        ({"solver": "dopri5", "atol": [1, 2, 3]}, OptionError, "atol"),
        ({"substeps": 0}, OptionError, "substeps"),
        ({"x0": torch.zeros(2, 3)}, OptionError, "last axis of x0"),
        ({"x0": torch.zeros(3, 2)}, OptionError, "batch"),
        ({"u": None}, OptionError, "u is missing"),
        ({"u": torch.zeros(2, 5, 1)}, OptionError, "For 4 times"),
        ({"u": torch.full((2, 4, 1), torch.nan)}, DataError, "u is not finite"),
        ({"t": [0, 1, 1, 2]}, DataError, "increasing"),
        ({"t": torch.zeros(2, 4)}, OptionError, "shape"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        TorchModel(spring())(**dict(zip(("x0", "u", "t"), batch(), strict=True)) | change)


def test_a_discrete_model_keeps_its_sample_time():
    module = TorchModel(replace(declare("x[k+1] = x/2", ["x"]), dt=0.1))
    assert module([[8.0]], None, [0, 0.1, 0.2], "dopri5").flatten().tolist() == [8, 4, 2]
    with pytest.raises(DataError, match="steps of 0.1"):
        module([[8.0]], None, [0, 0.2, 0.4])


@pytest.mark.parametrize("solver", [None, "euler", "dopri5"])
def test_divergence_is_an_error(solver):
    options = {"rtol": 1e-3} if solver == "dopri5" else {}
    with pytest.raises(SimulationError, match="t = "):
        TorchModel(declare("x' = x^2", ["x"]))([[-1.0], [1.0]], None, np.arange(30) * 0.3, solver, **options)
