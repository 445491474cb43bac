"""Errors and identifiability of dead times, switches, tables, events, priors and values for each record."""

import numpy as np
import pytest
from analysis.springs import kinds, stderrs, values
from scipy.optimize import curve_fit

from physid import Data, Model, fit
from physid.analysis.identifiability import structural_groups

TIME = np.linspace(0, 10, 41)


def noisy(clean, seed=0):
    return clean + np.random.default_rng(seed).normal(0, 0.01, np.shape(clean))


def peer_errors(exact, measured, result):
    found, covariance = curve_fit(lambda _, *p: np.ravel(exact(*p)), None, np.ravel(measured), values(result))
    assert values(result) == pytest.approx(found, rel=1e-3)
    return pytest.approx(np.sqrt(np.diag(covariance)), rel=0.01)


@pytest.mark.parametrize("drive, start", [("u(t - L)", 1), ("where(t > L, 1, 0)", 0)])
def test_a_dead_time_and_a_switching_time_have_the_errors_of_the_closed_form(drive, start):
    def exact(tau, gain, lag):
        return gain * -np.expm1(-np.maximum(TIME - start - lag, 0) / tau)

    measured, params = noisy(exact(2, 1.5, 1.4)), {"tau": 1.5, "K": 1, "L": 1.1}
    model = Model(f"tau*y' = K*{drive} - y", inputs=["u"] * start, outputs=["y"], params=params, initial={"y": 0})
    result = fit(model, Data({"u": 1.0 * (start <= TIME), "y": measured}, time=TIME))
    assert stderrs(result) == peer_errors(exact, measured, result) and result.warnings == []
    lag = result.params["L"]
    assert lag.interval(method="profile") == pytest.approx(lag.interval(), abs=0.2 * lag.stderr)


def decays(**each):
    params = {"k": {"value": 1, "per_record": True, **each}, "a": 1}
    measured = noisy(2 * np.exp(-np.outer([0.3, 0.4, 0.5], TIME)))
    model = Model("y' = -k*y", outputs=["y"], params=params, initial={"y": "a"})
    return fit(model, [Data({"y": y}, time=TIME) for y in measured]), measured


def test_values_for_each_record_have_the_errors_of_the_closed_form():
    result, measured = decays()
    assert list(result.params) == ["k[0]", "k[1]", "k[2]", "a"] and result.model.inputs == ()
    assert stderrs(result) == peer_errors(lambda *p: p[3] * np.exp(-np.outer(p[:3], TIME)), measured, result)
    assert result.scores["y"].rmse == pytest.approx(0.01, rel=0.15) and result.warnings == []
    assert result.records[0].names == ("y",) and "record number" not in str(result)
    assert result.linear.poles[0].real.value == pytest.approx(-0.4, rel=0.01)


@pytest.mark.parametrize("rule", ["mean", "last", 0.4])
def test_the_band_of_a_new_record_follows_how_it_gets_its_value(rule):
    result, _ = decays(new_record=rule)
    simulated, _, upper = result.bands(Data({"y": np.full(41, np.nan)}, time=TIME), x0=[1])
    error = (upper["y"] / simulated["y"] - 1)[-1] / TIME[-1] / 1.98
    expected = {"mean": 0.1 * np.sqrt(1 + 1 / 3), "last": result.params["k[2]"].stderr, 0.4: 0}[rule]
    assert error == pytest.approx(expected, rel=0.03)


def test_a_prior_is_one_more_measurement_and_settles_a_group():
    data, params = Data({"y": noisy(np.exp(-0.6 * TIME))}, time=TIME), {"a": {"value": 1, "prior": (0.2, 0.01)}, "b": 1}
    lone = fit(Model("y' = -b*y", outputs=["y"], params={"b": 1}), data, sigma={"y": 0.01}).params["b"]
    result = fit(Model("y' = -(a + b)*y", outputs=["y"], params=params), data, sigma={"y": 0.01})
    assert values(result) == pytest.approx([0.2, lone.value - 0.2], rel=1e-3) and kinds(result) == []
    assert stderrs(result) == pytest.approx([0.01, np.hypot(0.01, lone.stderr)], rel=1e-3)


def test_replicates_each_count():
    time = np.repeat(TIME[::4], 3)
    measured = noisy(np.exp(-0.6 * time))
    model = Model("y' = -k*y", outputs=["y"], params={"k": 1}, initial={"y": 1})
    result = fit(model, Data({"y": measured}, time=time))
    assert stderrs(result) == peer_errors(lambda k: np.exp(-k * time), measured, result) and result.warnings == []


TABLE = {"tables": {"f": {"x": [0, 1, 2], "y": [0, 1, 4]}}}


@pytest.mark.parametrize(
    "equations, declared, groups",
    [
        ("y' = a*u(t - b) - y", {}, []),
        ("y' = u(t - a - b) - y", {}, [["a", "b"]]),
        ("y' = a*u(t - b) + u - y", {}, []),
        ("y' = g(u(t - a), u) - b*y", {"nets": {"g": {"hidden": [4]}}}, []),
        ("y' = a*u' + b*u - y", {}, []),
        ("y' = a*f(b*u) - y", TABLE, []),
        ("y' = a*b*f(u) - y", TABLE, [["a", "b"]]),
        ("y' = log10(a*u) + b - y", {}, [["a", "b"]]),
        ("y' = a*erfc(u) + mod(u, b) - y", {}, []),
        ("z' = a*u - z; y = b*z", {"initial": "steady"}, [["a", "b"]]),
        ("z' = a*u - z; y = b*z; when z > 1: z := 0", {}, []),
        ("y' = u - y; when y > a: y := b", {}, []),
    ],
)
def test_the_structure_is_judged_with_every_part_of_the_language(equations, declared, groups):
    model = Model(equations, inputs=["u"], outputs=["y"], params={"a": 1, "b": 1}, **declared)
    assert structural_groups(model.dynamics) == groups
