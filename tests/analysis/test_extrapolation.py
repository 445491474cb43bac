"""The sentences about nets that a simulation takes beyond their training data."""

import re

import numpy as np
import pytest
from analysis.springs import DT, experiment, spring

from physid import Data, PhysidWarning, fit
from physid.analysis.extrapolation import outside_training
from physid.engines.simulation import simulate

PARAMS = {"m": 1, "c": 0.4}


def sentences(model, u):
    record = Data({"u": u}, dt=DT)
    return outside_training(model.dynamics, record, simulate(model.dynamics, record, np.zeros(2)))


@pytest.fixture(scope="module")
def result():
    return fit(spring(force="f(x)", params=PARAMS, nets={"f": {"hidden": [4]}}), experiment(samples=1000))


@pytest.mark.parametrize("seed", range(4))
def test_a_record_like_the_training_one_is_inside(result, seed):
    assert sentences(result.model, experiment(seed)["u"]) == []


def test_a_larger_input_is_named_with_both_ranges(result):
    (sentence,) = sentences(result.model, 4 * experiment(1)["u"])
    found = re.search(r"net f .*: x spans (\S+) to (\S+), against (\S+) to (\S+) in training", sentence)
    least, most, low, high = map(float, found.groups())
    assert (low, high) == pytest.approx((result.states["x"].min(), result.states["x"].max()), rel=0.01)
    assert most - least > 2 * (high - low)


def test_the_warning_of_a_score_points_at_the_caller(result):
    record = experiment(1)
    with pytest.warns(PhysidWarning, match="outside the range") as caught:
        result.model.score(record.with_signals({"u": 4 * record["u"]}), x0=0)
    assert [warning.filename for warning in caught] == [__file__]


def test_one_short_excursion_in_a_long_record_is_found():
    model = spring(force="2*x - f(u)", params={"m": {"value": 1, "fixed": True}, "c": 0.4}, nets={"f": {"hidden": [2]}})
    u = np.zeros(100_000)
    u[54_321] = -50
    (sentence,) = sentences(fit(model, experiment(), weight_decay=1).model, u)
    assert "u spans -50 to 0" in sentence


def test_physics_affine_nets_and_unfitted_nets_have_no_range():
    u, affine = 10 * experiment()["u"], spring(force="f(x)", params=PARAMS, nets={"f": {"hidden": []}})
    assert sentences(spring(), u) == []
    assert sentences(fit(affine, experiment()).model, u) == []
    assert sentences(spring(force="f(x)", params=PARAMS, nets={"f": {"hidden": [4]}}), u) == []
