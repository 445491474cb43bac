"""The module's derivatives, and torch's transforms of it, against closed forms and against eager torch."""

import numpy as np
import pytest
import torch
from engines.examples import declare
from torch import func, nn
from torch.testing import assert_close

from physid.engines.torch import eager
from physid.engines.torch.module import TorchModel
from physid.errors import DataError, OptionError
from physid.symbolic.declarations import Net

FIXED = {"solver": "rk4", "substeps": 1}
TIME = torch.tensor([0.0, 0.1, 0.25], dtype=torch.float64)


def spring(net=None):
    nets = {"f": net or {"hidden": [2]}}
    return TorchModel(declare("x'' = u - a*x - f(x') + sin(t)\ny = a*x + u", ["y"], ["u"], {"a": 2.0}, nets))


def opaque():
    return spring(Net(module=nn.Sequential(nn.Linear(1, 1), nn.Softsign())))


def arguments(*batch):
    generator = torch.Generator().manual_seed(0)
    return [torch.randn((*batch, *shape), generator=generator, dtype=torch.float64) for shape in ((2,), (3, 1))]


@pytest.fixture
def no_eager(monkeypatch):
    monkeypatch.delattr(eager.Plant, "simulate")


@pytest.mark.parametrize("options", [{}, FIXED, {"solver": "implicit", "substeps": 2}, {"hold": "cubic"}], ids=str)
def test_the_kernels_give_the_gradients_of_eager_torch(options, monkeypatch):
    module, leaves = spring(), [part.requires_grad_() for part in arguments(2)]

    def gradients():
        y, x = module(*leaves, TIME, return_states=True, **options)
        y += 1  # the results are the user's to change
        return torch.autograd.grad(y.square().sum() + x.sin().sum(), [*leaves, *module.parameters()])

    with module.net("f").register_forward_hook(lambda *_: None):
        expected = gradients()
    monkeypatch.delattr(eager.Plant, "simulate")
    assert_close(gradients(), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    ("make", "options"),
    [(spring, {}), (spring, FIXED), (opaque, {}), (opaque, {"solver": "implicit", "substeps": 1})],
    ids=["default", "fixed", "eager", "eager implicit"],
)
def test_grad_jacrev_and_vmap(make, options, request):
    module, (x0, u) = make(), arguments(2)
    if make is spring:
        request.getfixturevalue("no_eager")

    def run(x0, u, weights=None):
        return func.functional_call(module, weights or {}, (x0, u, TIME), options)

    assert_close(func.vmap(run)(x0, u), run(x0, u))
    assert_close(func.vmap(run, (None, 1))(x0[0], u.transpose(0, 1)), run(x0[0], u))
    assert_close(func.jacrev(run, (0, 1))(x0[0], u[0]), torch.autograd.functional.jacobian(run, (x0[0], u[0])))
    weights = dict(module.named_parameters())
    for_each = func.vmap(func.grad(lambda w, x0, u: run(x0, u, w).sum()), (None, 0, 0))(weights, x0, u)
    expected = torch.autograd.grad(run(x0[1], u[1]).sum(), list(weights.values()))
    assert_close([gradient[1] for gradient in for_each.values()], list(expected), rtol=1e-5, atol=1e-7)


def test_vmap_over_an_ensemble(no_eager):
    modules, (x0, u) = [spring(), spring()], arguments()
    with torch.no_grad():
        modules[1].relative *= 2
        modules[1].net("f").scale *= 3
    together = func.vmap(lambda *state: func.functional_call(modules[0], state, (x0, u, TIME)))
    assert_close(together(*func.stack_module_state(modules)), torch.stack([module(x0, u, TIME) for module in modules]))


def test_vmap_keeps_the_checks():
    module, (x0, u) = spring(), arguments(2)
    with pytest.raises(OptionError, match="shares t"):
        func.vmap(module)(x0, u, TIME.expand(2, -1))
    with pytest.raises(OptionError, match="inside torch.func"):
        func.vmap(lambda x0, u: module(x0, u, TIME, "dopri5"))(x0, u)
    for each in (module, opaque()):
        with pytest.raises(DataError, match="x0 is not finite"):
            func.vmap(each, (0, 0, None))(x0 / 0, u, TIME)


def test_second_and_forward_derivatives_equal_the_closed_form():
    module, x0 = TorchModel(declare("x' = -x^2", ["x"])), torch.tensor([2.0], dtype=torch.float64)

    def end(x0):
        return module(x0, None, TIME)[-1, 0]  # x0 / (1 + x0 / 4)

    assert func.jacfwd(end)(x0).item() == pytest.approx(1.5**-2)
    assert torch.autograd.functional.jacobian(end, x0, vectorize=True).item() == pytest.approx(1.5**-2)
    assert func.hessian(end)(x0).item() == pytest.approx(-0.5 * 1.5**-3, rel=1e-5)
    assert torch.autograd.functional.hessian(end, x0).item() == pytest.approx(-0.5 * 1.5**-3, rel=1e-5)


class Step(nn.Module):
    def __init__(self, **options):
        super().__init__()
        self.plant, self.options = spring(), options

    def forward(self, x, u):
        return self.plant.step(x, u, 0.1, **self.options)


def test_export_of_an_own_module_leaves_the_batch_free():
    step, (x0, u), batch = Step(solver="euler"), arguments(4), {0: torch.export.Dim("batch")}
    step.plant = opaque()
    exported = torch.export.export(step, (x0[:2], u[:2, 0].clone()), dynamic_shapes=(batch, batch))
    assert_close(exported.module()(x0, u[:, 0]), step(x0, u[:, 0]))


def test_export():
    step, (x0, u) = Step(**FIXED), arguments(4)
    assert_close(step(x0, u[:, 0]), step.plant(x0, u, TIME, return_states=True, **FIXED)[1][:, 1])
    batch = {0: torch.export.Dim("batch")}
    exported = torch.export.export(step, (x0[:2], u[:2, 0].clone()), dynamic_shapes=(batch, batch))
    assert_close(exported.module()(x0, u[:, 0]), step(x0, u[:, 0]))
    options = {"solver": "midpoint", "hold": "linear"}
    exported = torch.export.export(step.plant, (x0, u, TIME), options)
    assert_close(exported.module()(x0, u, 2 * TIME, **options), step.plant(x0, u, 2 * TIME, **options))
    with pytest.raises(OptionError, match="fixed steps"):
        torch.export.export(Step(), (x0, u[:, 0]))


@pytest.mark.parametrize(("rate", "solver"), [(8, None), (8, "implicit"), (8, "dopri5"), (1e7, None)])
@pytest.mark.parametrize("level", [0, 1e5])
def test_gradients_at_rest(rate, solver, level):
    module = TorchModel(declare(f"p' = {rate}*(u - p + b)", ["p"], ["u"], {"b": 0.0}))
    u = torch.full((3, 1), float(level), dtype=torch.float64, requires_grad=True)
    by_b, by_u = torch.autograd.grad(module([level], u, [0, 1, 2], solver)[-1, 0], [module.relative, u])
    decay = np.exp(-rate)
    assert by_b.item() == pytest.approx(1 - decay**2, abs=1e-4)
    assert by_u.ravel().tolist() == pytest.approx([decay * (1 - decay), 1 - decay, 0], abs=1e-4)


def test_the_gradient_to_a_term_that_a_zero_switches_off():
    module = TorchModel(declare("x' = b*sin(40*t)", ["x"], params={"b": 0.0}))
    module([0.0], None, [0, 1])[-1, 0].backward()
    assert module.relative.grad.item() == pytest.approx((1 - np.cos(40)) / 40, rel=1e-3)


@pytest.mark.parametrize(("state", "loss"), [(1, 1), (1e7, 1), (1e-7, 1), (1, 1e-12)])
def test_the_adjoint_does_not_depend_on_units(state, loss):
    module = TorchModel(declare("p' = 8*(g*u - p)", ["p"], ["u"], {"g": 1.0}))
    (loss * module([state], [[state]] * 2, [0, 1], "dopri5", adjoint=True)[-1, 0] / state).backward()
    assert module.relative.grad.item() / loss == pytest.approx(1 - np.exp(-8), rel=1e-5)
