"""A push is found at its time and in its equation, and steady noise is not taken for one."""

import numpy as np
import pytest
from analysis.springs import kinds, noise

from physid import Data, Model, fit
from physid.analysis import shocks
from physid.analysis.failures import failures


def tanks(upper="", lower=""):
    equations = f"a' = u - p*a {upper}; b' = q*(a - b) {lower}"
    return Model(equations, inputs=["u"], outputs=["a", "b"], params={"p": 1, "q": 0.5})


def measured(plant, seed):
    rng = np.random.default_rng(seed)
    drive = Data({"u": noise(rng, 600, 0.8)}, dt=0.1, time_unit="s")
    run = plant.simulate(drive, x0=0)
    return drive.with_signals({y: run[y] + 0.02 * noise(rng, 600) for y in "ab"})


@pytest.mark.parametrize(("where", "equation"), [("upper", "a'"), ("lower", "b'")])
def test_a_push_is_placed_in_its_record_time_and_equation(where, equation):
    pushed = tanks(**{where: "+ where(t > 30 and t < 34, 1, 0)"})
    result = fit(tanks(), [measured(tanks(), 0), measured(pushed, 1)])
    (found,) = result.failures
    assert (found.equation, found.record) == (equation, 1)
    assert (found.start, found.end) == pytest.approx((30, 34), abs=1)
    assert "local" in kinds(result) and any(f"{equation} from t = " in text for text in result.warnings)
    assert result.shocks[1].names == ("a'", "b'")


def test_a_long_record_takes_its_noises_from_the_worst_stretch(monkeypatch):
    monkeypatch.setattr(shocks, "filter_rows", lambda dynamics: 200)
    records = [measured(tanks(), 0), measured(tanks(upper="+ where(t > 3 and t < 6, 1, 0)"), 1)]
    (found,) = fit(tanks(), records, criterion="shooting").failures
    assert (found.equation, found.record, found.start) == ("a'", 1, pytest.approx(3, abs=1))


@pytest.mark.parametrize("pole", [0, 0.9, 0.99])
def test_steady_shocks_seldom_stand_out(pole):
    rng = np.random.default_rng(0)
    assert np.mean([bool(failures([Data({"x'": noise(rng, 500, pole)}, dt=1)])) for _ in range(100)]) <= 0.02


def test_two_stretches_are_both_found():
    values = noise(np.random.default_rng(0), 2000)
    values[300:340] += 8
    values[1500:1600] *= 4
    spans = [(each.start, each.end) for each in failures([Data({"x'": values}, dt=1)])]
    assert np.array(spans) == pytest.approx(np.array([(300, 340), (1500, 1600)]), abs=15)
