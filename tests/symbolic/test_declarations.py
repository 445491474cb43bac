import math

import numpy as np
import pytest

from physid.errors import ModelError
from physid.symbolic.declarations import Net, Param, as_constants, as_initial, as_names, as_nets, as_params


def test_params_from_every_form():
    params = as_params({"a": np.float32(2), "b": {"value": 1, "min": 0, "max": None, "unit": "kg"}, "c": Param(3)})
    assert params == {"a": Param(2.0), "b": Param(1.0, 0.0, math.inf, "kg"), "c": Param(3.0)}
    assert all(type(param.value) is float for param in params.values())


def test_nets_from_every_form():
    nets = as_nets(
        {"f": {"hidden": 8, "scale": np.array([1, 2])}, "g": {"hidden": []}, "h": Net(hidden=[4, np.int8(3)])}
    )
    assert nets == {"f": Net(hidden=(8,), scale=(1.0, 2.0)), "g": Net(hidden=()), "h": Net(hidden=(4, 3))}


def test_a_torch_module_is_a_net():
    import torch

    module = torch.nn.Sequential(torch.nn.Linear(1, 1))
    assert as_nets({"f": module})["f"].module is module


def test_names():
    assert as_names("volts") == ("volts",)
    assert as_names(np.array(["p′", "q"])) == ("p'", "q")
    assert as_names(None) == ()


@pytest.mark.parametrize(
    ("convert", "declared", "message"),
    [
        (as_params, {"R": {"value": -1, "min": 0}}, r"'R': The start value -1.0 is outside its bounds \[0.0, inf\]"),
        (as_params, {"R": {"value": 1, "min": 2, "max": 0}}, "must be below max"),
        (as_params, {"R": {"value": 1, "min": math.nan}}, "min must be a number"),
        (as_params, {"R": {"value": 1, "units": "V"}}, "Did you mean 'unit'"),
        (as_params, {"R": {"value": 1, "unit": 3}}, "unit must be text"),
        (as_params, {"R": {"value": 1, "fixed": "no"}}, "true or false"),
        (as_params, {"R": {"min": 0}}, "no start value"),
        *[
            (as_params, {"R": bad}, "finite number")
            for bad in (math.nan, math.inf, "1", True, 1j, 10**400, ["1"], None)
        ],
        (as_params, ["R"], "must map each name"),
        (as_params, {f"p{n}": 1 for n in range(3000)}, "limit"),
        (as_nets, {"f": {"hiden": [3]}}, "'f': Unknown key 'hiden'. Did you mean 'hidden'"),
        *[(as_nets, {"f": {"hidden": bad}}, "whole number") for bad in (0, [8, -1], 2.5, "8", None, True)],
        (as_nets, {"f": {"activation": "Tanh"}}, "Did you mean 'tanh'"),
        (as_nets, {"f": {"scale": 0}}, "positive"),
        (as_nets, {"f": {"outputs": 0}}, "at least 1"),
        (as_nets, {"f": {"module": abs}}, "torch.nn.Module"),
        (as_nets, {"f": 8}, "Expected a Net"),
        (as_constants, {"g": "9.81"}, "'g'.*finite number"),
        (as_initial, {"x": math.nan}, "'x'.*finite number"),
        (as_names, ["u", "u"], "twice"),
        (as_names, {"u", "v"}, "order"),
        (as_names, [1], "must be text"),
    ],
)
def test_refusals(convert, declared, message):
    with pytest.raises(ModelError, match=message):
        convert(declared)
