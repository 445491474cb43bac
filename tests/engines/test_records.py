import numpy as np
import pytest
from numpy.testing import assert_allclose

from physid import Data, Model, ModelError, Param
from physid.engines.records import for_records, merged

RECORDS = [Data({"u": [1.0, 1.0]}, dt=1)] * 3


def decay(**k):
    table = {"f": {"x": [0, 1], "y": [0, 1], "fit": True}}
    params = {"k": {"per_record": True, **k}, "x0": Param(2, per_record=True)}
    return Model(
        "x' = d - k*f(x)", inputs="u", outputs="x", params=params, initial={"x": "x0*u"}, tables=table, disturbances="d"
    )


def test_each_record_has_its_own_values_alone_or_together():
    dynamics, records = for_records(decay(value=[1, 2, 6], min=[0, 1, 2], prior=[1, 5]).dynamics, RECORDS)
    assert list(dynamics.params) == ["k[0]", "k[1]", "k[2]", "x0[0]", "x0[1]", "x0[2]", "f[0]", "f[1]"]
    assert dynamics.params["k[2]"] == Param(6, min=2, prior=(1, 5))
    assert dynamics.system.disturbed.inputs[-1] == "d"
    model = Model.of(dynamics).with_params({"x0[1]": 5})
    assert_allclose([model.simulate(record)["x"][1] for record in records], [2, 5, 2] * np.exp([-1, -2, -6]), rtol=1e-5)
    back = Model.of(merged(model.dynamics))
    assert (back.inputs, list(back.array("x0")), back.params["x0"].value) == (("u",), [2, 5, 2], 3)
    assert back.for_record(1).simulate(RECORDS[0])["x"][1] == pytest.approx(5 * np.exp(-2))


@pytest.mark.parametrize(("rule", "value"), [("mean", 3), ("median", 2), ("first", 1), ("last", 6), (0.5, 0.5)])
def test_the_value_of_a_new_record(rule, value):
    model = Model.of(merged(for_records(decay(value=[1, 2, 6], new_record=rule).dynamics, RECORDS)[0]))
    assert model.params["k"].value == value
    assert model.with_params(k=4).params["k"].value == 4


def test_changes_reach_the_records():
    model = decay(value=[1, 2, 6], max=[7, 8, 9])
    assert list(model.with_params({"k[0]": 4}).array("k")) == [4, 2, 6]
    assert [(p.value, p.min, p.max) for p in model.with_params(k={"min": 1}).params["k"].records] == [
        (1, 1, 7),
        (2, 1, 8),
        (6, 1, 9),
    ]
    assert list(model.with_params(k=[3, 4]).array("k")) == [3, 4]
    assert model.with_params(k={"per_record": False}).params["k"] == Param(3, max=9)
    with pytest.raises(ModelError, match="values for 3 records, but there are 2"):
        for_records(model.dynamics, RECORDS[:2])
    with pytest.raises(ModelError, match="from 0 to 2"):
        model.for_record(3)
