"""What the search spends its attempts on, and what it keeps."""

import numpy as np
import pytest
from scipy.integrate import odeint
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
    assert 2 <= len(log.attempts) <= 5 and all(attempt.origin == "new" for attempt in log.attempts)


def test_one_descent_on_sparse_samples_starts_from_the_guess():
    """Their slopes are far too flat for so fast a decay."""
    model = Model("y' = -k*y", outputs=["y"], params={"k": 3}, initial={"y": 5})
    result = physid.fit(model, Data({"y": decay(3, 5)}, time=TIMES), criterion="simulation", iterations=1)
    assert result.history[0].error < 1e-3


def test_guesses_of_zero_cannot_be_moved_and_do_not_keep_the_search_going(logs):
    data = Data({"y": [0.0, 2.0, 1.0, 4.0]}, dt=1)
    result = physid.fit(Model("y' = k", outputs=["y"], params={"k": 0}, initial={"y": 0}), data)
    assert result.params["k"].value == pytest.approx((2 + 2 * 1 + 3 * 4) / (1 + 4 + 9), rel=1e-4)
    (log,) = logs
    assert 3 <= len(log.hits("new")) <= 5


def test_a_model_that_is_all_net_is_not_choked_by_the_usual_decay(monkeypatch):
    """Coloured noise sends it to cross-validation, where a strong decay would leave a bare integrator."""
    rng = np.random.default_rng(0)
    data = Data({"u": np.repeat(rng.normal(size=10), 30)}, dt=0.02)
    plant = Model("v' = u - v - 0.5 * tanh(20 * v)", inputs=["u"], outputs=["v"])
    true = plant.simulate(data, x0=0)["v"]
    data = data.with_signals({"v": true + 0.002 * np.convolve(rng.normal(size=309), np.ones(10), "valid") / 3})
    result = physid.fit(Model("v' = u - f(v)", inputs=["u"], outputs=["v"], nets={"f": {}}), data)
    assert np.std(result.model.simulate(data, x0=0)["v"] - true) < 0.05 * true.std()


@pytest.mark.parametrize("samples", [20, 300])
@pytest.mark.parametrize(
    ("equation", "guess", "truth"),
    [
        ("y' = b*u - a*y", {"a": 1, "b": 1}, {"a": 1, "b": -2}),
        ("y' = u - y + c", {"c": 1e4}, {"c": -0.2}),
        ("tau*y' = K*u - y", {"tau": 1, "K": 1}, {"tau": -3, "K": 2}),
        ("tau*y' = u/m - y", {"tau": 1, "m": 1}, {"tau": 1, "m": -0.5}),
    ],
)
def test_an_unbounded_parameter_changes_its_sign(samples, equation, guess, truth):
    rng, model = np.random.default_rng(0), Model(equation, inputs=["u"], outputs=["y"], params=guess)
    data = Data({"u": np.repeat(rng.normal(size=10), samples // 10)}, dt=6 / samples)
    y = model.with_params(truth).simulate(data, x0=0)["y"]
    data = data.with_signals({"y": y + 0.01 * y.std() * rng.normal(size=samples)})
    # A divisor has to pass through infinity, which takes a search.
    for criterion in ["auto"] if "tau" in truth else ["auto", "simulation", "prediction"]:
        found = physid.fit(model, data, criterion=criterion).model.params
        assert {name: found[name].value for name in truth} == pytest.approx(truth, rel=0.1)


@pytest.mark.parametrize(("days", "declared"), [(200, False), (200, True), (110, True)])
def test_an_epidemic_is_not_taken_for_chaos(days, declared):
    time = np.linspace(0, days, 200)
    infected = odeint(lambda x, t: [-0.3 * x[0] * x[1], (0.3 * x[0] - 0.1) * x[1]], [1, 1e-7], time, atol=1e-16)[:, 1]
    params = {name: {"value": value, "min": 0} for name, value in {"b": 0.5, "g": 0.2, "I0": 1e-4}.items()}
    model = Model(
        "S' = -b*S*I; I' = b*S*I - g*I",
        outputs=["I"],
        params=params if declared else {name: params[name] for name in "bg"},
        initial={"S": 1, "I": "I0"} if declared else {"S": 1},
    )
    result = physid.fit(model, Data({"I": infected + 0.003 * np.random.default_rng(0).normal(size=200)}, time=time))
    assert result.horizon is None and result.warnings == []
    assert [result.params[name].value for name in "bg"] == pytest.approx([0.3, 0.1], rel=0.02)
