"""Profile intervals against closed forms and a profile by scipy."""

import math
import pickle

import numpy as np
import pytest
from analysis.springs import TRUTH, experiment, spring
from analysis.test_uncertainty import regression
from scipy import stats
from scipy.optimize import brentq

from physid import Data, Model, OptionError, fit


@pytest.mark.parametrize("pole", [0, 0.8])
def test_in_a_linear_model_it_is_the_interval_of_the_standard_error(pole):
    model, data, _ = regression(300, pole)
    for estimate in fit(model, data, criterion="shooting").params.values():
        assert estimate.interval(0.9, method="profile") == pytest.approx(
            estimate.interval(0.9), abs=estimate.stderr / 50
        )


def decay(level, **bounds):
    time = np.arange(8.0)
    y = np.exp(-time) + level * np.random.default_rng(2).normal(size=8)
    return fit(Model("y' = -k*y", outputs=["y"], params={"k": {"value": 0.8, **bounds}}), Data({"y": y}, time=time))


def test_a_skewed_profile_matches_scipy():
    result = decay(0.05)
    y, k = result.records[0]["y"], result.params["k"]

    def squares(rate):
        return np.linalg.lstsq(np.exp(-rate * np.arange(8.0))[:, None], y)[1][0]

    def excess(rate):
        return squares(rate) - squares(k.value) * (1 + stats.f.ppf(0.95, 1, 6) / 6)

    low, high = k.interval(method="profile")
    assert (low, high) == pytest.approx((brentq(excess, 0.1, k.value), brentq(excess, k.value, 9)), rel=0.005)
    assert high - k.value > 1.3 * (k.value - low)
    assert pickle.loads(pickle.dumps(k)).interval(method="profile") == (low, high)


def test_it_keeps_within_the_bounds():
    assert decay(0.05, min=0, max=1.3).params["k"].interval(method="profile")[1] == 1.3
    on_bound = decay(0.05, min=0, max=0.9).params["k"]
    low, high = on_bound.interval(method="profile")
    assert on_bound.interval() is None and 0.5 < low < high == 0.9


def test_it_is_unlimited_where_the_data_say_nothing():
    assert decay(0.4, min=0).params["k"].interval(method="profile")[1] == math.inf
    result = fit(spring(force="(k + d)*x", params=TRUTH | {"d": {"value": 1, "min": 0, "max": 5}}), experiment())
    assert result.params["d"].interval(method="profile") == (0, 5)


def test_a_fixed_parameter_has_none_and_a_wrong_method_is_refused():
    result = fit(spring().with_params({"m": {"fixed": True}}), experiment())
    assert result.params["m"].interval(method="profile") is None
    with pytest.raises(OptionError, match="profile"):
        result.params["k"].interval(method="profil")
    with pytest.raises(OptionError, match="Only the parameters"):
        result.noise["x"].interval(method="profile")
