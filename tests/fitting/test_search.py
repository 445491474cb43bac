"""What the search spends its attempts on, and what it keeps."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import physid
from physid import Data, Model
from physid.fitting.selection import search

pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")
TIMES = np.array([0.0, 1, 2, 4, 7])


def decay(rate, start):
    return start * np.exp(-rate * TIMES)


@pytest.fixture
def logs(monkeypatch):
    """The log of each search that runs."""
    made = []

    class Kept(search.Log):
        def __init__(self):
            super().__init__()
            made.append(self)

    monkeypatch.setattr(search, "Log", Kept)
    return made


@pytest.mark.parametrize("seed", range(3))
def test_attempts_that_agree_end_the_search_at_the_exact_optimum(logs, seed):
    measured = decay(0.4, 5) + 0.3 * np.random.default_rng(seed).normal(size=len(TIMES))
    model = Model("y' = -k*y", outputs=["y"], params={"k": {"value": 2, "min": 0}, "y0": 1}, initial={"y": "y0"})
    found = physid.fit(model, Data({"y": measured}, time=TIMES)).model.params
    expected = least_squares(lambda p: decay(*p) - measured, [0.4, 5], xtol=1e-14, ftol=1e-14).x
    assert [found["k"].value, found["y0"].value] == pytest.approx(expected, rel=1e-3)
    (log,) = logs
    assert 2 <= len(log.attempts) <= 5 and all(attempt.independent for attempt in log.attempts)


def test_one_descent_on_sparse_samples_starts_from_the_guess():
    """Their slopes are far too flat for so fast a decay."""
    model = Model("y' = -k*y", outputs=["y"], params={"k": 3}, initial={"y": 5})
    result = physid.fit(model, Data({"y": decay(3, 5)}, time=TIMES), criterion="simulation", iterations=1)
    assert result.history[0].error < 1e-3


def test_a_route_that_repeats_another_is_not_judged_again(logs):
    """No window is shorter than so few samples, and no straight line fits them."""
    data = Data({"y": [0.0, 3.0, -1.0]}, dt=1)
    physid.fit(Model("y' = k", outputs=["y"], params={"k": 1}, initial={"y": 0}), data)
    (log,) = logs
    from_guess = [attempt.method for attempt in log.attempts if attempt.start.theta[0] == 1]
    assert 0 < len(from_guess) < len(search.methods.WITH_PARAMETERS)


def test_guesses_of_zero_cannot_be_moved_and_do_not_keep_the_search_going(logs):
    data = Data({"y": [0.0, 2.0, 1.0, 4.0]}, dt=1)
    result = physid.fit(Model("y' = k", outputs=["y"], params={"k": 0}, initial={"y": 0}), data)
    assert result.params["k"].value == pytest.approx((2 + 2 * 1 + 3 * 4) / (1 + 4 + 9), rel=1e-4)
    (log,) = logs
    assert 3 <= len(log.independent) <= 5


def test_a_model_that_is_all_net_is_not_choked_by_the_usual_decay(monkeypatch):
    """Coloured noise sends it to cross-validation, where a strong decay would leave a bare integrator."""
    rng = np.random.default_rng(0)
    data = Data({"u": np.repeat(rng.normal(size=10), 30)}, dt=0.02)
    plant = Model("v' = u - v - 0.5 * tanh(20 * v)", inputs=["u"], outputs=["v"])
    true = plant.simulate(data, x0=0)["v"]
    data = data.with_signals({"v": true + 0.002 * np.convolve(rng.normal(size=309), np.ones(10), "valid") / 3})
    result = physid.fit(Model("v' = u - f(v)", inputs=["u"], outputs=["v"], nets={"f": {}}), data)
    assert np.std(result.model.simulate(data, x0=0)["v"] - true) < 0.05 * true.std()


def test_a_precisely_measured_position_starts_where_it_was_measured():
    """A friction that fades makes the position drift, which a free start would take up."""
    time = np.arange(3000) * 0.005
    data = Data({"F": np.sin(time) + np.sin(2.3 * time)}, time=time, hold="cubic")
    signals = {"inputs": ["F"], "outputs": ["q"]}
    plant = Model("q'' = F - 2*q' - 0.05*exp(-t/8)", **signals)
    noise = 1e-7 * np.random.default_rng(0).normal(size=len(time))
    data = data.with_signals({"q": plant.simulate(data, {"q": 1, "q'": 0.2})["q"] + noise})
    model = Model("q'' = F - c*q' - offset", **signals, params={"c": 1, "offset": 0})
    result = physid.fit(model, data, criterion="shooting")
    assert [result.simulations[0][name][0] for name in ("q", "q'")] == pytest.approx([1, 0.2], abs=1e-3)
    assert result.params["c"].value == pytest.approx(2, rel=0.05) and result.params["c"].stderr > 0
