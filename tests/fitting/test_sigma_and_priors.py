"""Known noise, priors and records that lack an output, against weighted least squares in closed form."""

import numpy as np
import pytest

import physid
from physid import Data, Model

pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")
TIME = np.linspace(0, 10, 40)


def ramp(slope=1.0):
    return Model("y' = a", outputs=["y"], params={"a": slope}, initial={"y": 0})


def test_error_bars_weigh_each_sample_and_give_the_standard_error():
    rng = np.random.default_rng(0)
    bars = rng.uniform(0.05, 2, 40)
    y = 2 * TIME + 1.3 * bars * rng.normal(size=40)
    found = physid.fit(ramp(), Data({"y": y, "bar": bars}, time=TIME), sigma={"y": "bar"}).params["a"]
    information = np.sum((TIME / bars) ** 2)
    assert found.value == pytest.approx(np.sum(TIME * y / bars**2) / information, rel=1e-6)
    assert found.stderr == pytest.approx(information**-0.5, rel=1e-3)


def test_known_noises_set_the_outputs_against_each_other():
    model = Model("y' = a; z = y", outputs=["y", "z"], params={"a": 1}, initial={"y": 0})
    result = physid.fit(model, Data({"y": 2 * TIME, "z": 3 * TIME}, time=TIME), sigma={"y": 1, "z": 2})
    assert result.params["a"].value == pytest.approx((2 + 3 / 4) / (1 + 1 / 4), rel=1e-5)


def test_relative_noise_follows_the_fitted_signal():
    """Weights from the measurements would give a slope too low by twice the squared share of the noise."""
    y = 2 * TIME * (1 + 0.2 * np.random.default_rng(0).normal(size=40))
    result = physid.fit(ramp(), Data({"y": y}, time=TIME), sigma={"y": "relative"})
    assert result.params["a"].value == pytest.approx(np.mean(y[1:] / TIME[1:]), rel=1e-3)


@pytest.mark.parametrize("settings", [{}, {"optimizer": "lbfgs"}, {"criterion": "simulation"}], ids=str)
def test_a_prior_pulls_as_one_more_measurement(settings):
    y = 2 * TIME + 3 * np.random.default_rng(0).normal(size=40)
    found = physid.fit(ramp({"value": 1, "prior": [1.5, 0.1]}), Data({"y": y}, time=TIME), sigma=3, **settings)
    precision = TIME @ TIME / 9 + 100
    assert found.params["a"].value == pytest.approx((TIME @ y / 9 + 150) / precision, rel=1e-4)
    assert found.params["a"].stderr == pytest.approx(precision**-0.5, rel=1e-3)


def test_a_record_may_lack_an_output_that_another_has():
    model = Model("y' = a; z' = b", outputs=["y", "z"], params={"a": 1, "b": 1}, initial={"y": 0, "z": 0})
    records = [Data({"y": 2 * TIME}, time=TIME), Data({"z": 3 * TIME}, time=TIME)]
    result = physid.fit(model, records, validation=records[0])
    assert [param.value for param in result.model.params.values()] == pytest.approx([2, 3], rel=1e-3)
    assert set(result.model.score(records)) == {"y", "z"}
    with pytest.raises(physid.DataError, match="'z'"):
        physid.fit(model, records[0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sigma": {"y": 0}}, "positive number"),
        ({"sigma": {"yy": 1}}, "Did you mean 'y'"),
        ({"sigma": {"y": "errors"}}, "names the column 'errors'"),
        ({"sigma": {"y": "bar"}}, "bar is 0 at t = 0"),
        ({"sigma": 1, "weights": "equal"}, "leave out `weights`"),
    ],
)
def test_a_wrong_sigma_is_named(settings, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.fit(ramp(), Data({"y": TIME, "bar": TIME}, time=TIME), **settings)
