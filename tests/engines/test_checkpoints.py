"""State dicts by name, and by position."""

from pathlib import Path

import pytest
import torch
from torch import nn

import physid

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint1.pt"


def blank(order=1, **changes):
    params = {"k": 1, "m": {"value": 1, "fixed": True}, "c": 1} | changes
    nets = {"f": {"hidden": [2]}, "g": nn.Sequential(nn.Linear(1, 2), nn.GELU(), nn.Linear(2, 1))}
    params, nets = (dict(list(declared.items())[::order]) for declared in (params, nets))
    equations = "m*x'' = u - k*x - c*x' - f(x) - g(x')"
    return physid.Model(equations, inputs=["u"], outputs=["x"], params=params, nets=nets).to_torch()


def trained():
    module = blank()
    module.load_state_dict(torch.load(FIXTURE))
    return module


def end(module):
    return module([1.0, 0.0], [[1.0], [0.0], [0.0]], [0, 0.1, 0.2], "rk4", substeps=1)[-1, 0].item()


def test_a_checkpoint_by_position_gives_the_result_of_the_module_that_wrote_it():
    assert end(trained()) == pytest.approx(0.6320155239128139, rel=1e-12)


@pytest.mark.parametrize("assign", [False, True])
def test_the_order_of_the_declarations_does_not_matter(tmp_path, assign):
    torch.save(nn.ModuleDict({"plant": trained()}).state_dict(), tmp_path / "checkpoint.pt")
    state, reordered = torch.load(tmp_path / "checkpoint.pt"), nn.ModuleDict({"plant": blank(order=-1)})
    assert {"plant.relative.k", "plant.scale.k", "plant.fixed.m", "plant.nets.g.layers.0.bias"} <= set(state)
    reordered.load_state_dict(state, assign=assign)
    assert reordered["plant"].params == trained().params
    assert end(reordered["plant"]) == pytest.approx(end(trained()), rel=1e-12)
    assert "plant.relative.k" in state


def test_other_parameters_are_refused_by_name():
    other = blank(c={"value": 3, "fixed": True})
    with pytest.raises(RuntimeError, match=r'(?s)Missing.*"fixed.c".*Unexpected.*"relative.c"'):
        other.load_state_dict(trained().state_dict())
    other.load_state_dict(trained().state_dict(), strict=False)
    assert other.params["c"] == 3 and other.params["k"] == trained().params["k"]
    with pytest.raises(RuntimeError, match='"scale.k" must be a tensor of one number'):
        blank().load_state_dict(trained().state_dict() | {"scale.k": torch.ones(2)})
