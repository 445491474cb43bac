"""Dead times, switching times and thresholds, from guesses to which no gradient leads."""

import numpy as np
import pytest

import physid
from physid import Data, Model
from physid.fitting.initialisation.methods import PLAIN
from physid.fitting.initialisation.timing import with_timed_starts

TIME = np.arange(0, 120, 0.5)


def lag(since, tau):
    return 1 - np.exp(-np.maximum(since, 0) / tau)


def record(y, **inputs):
    return Data({"y": y + np.random.default_rng(0).normal(0, 0.02, len(TIME)), **inputs}, time=TIME)


def fitted(equations, records, initial, **guess):
    inputs = ["u"] * ("u(" in equations)
    model = Model(equations, inputs=inputs, outputs="y", params=guess, initial=initial)
    return {name: param.value for name, param in physid.fit(model, records).params.items()}


def delayed(u, delay):
    return record(2 * lag(TIME[:, None] - TIME - delay, 1.5) @ np.diff(u, prepend=u[0]), u=u - u[0])


def test_a_dead_time_of_many_changes_of_the_input():
    u = np.repeat(np.random.default_rng(1).uniform(0, 1, 120), 2)
    found = fitted("tau*y' = K*u(t - L) - y", delayed(u, 21.3), {}, K=1, tau=4, L=55)
    assert found == pytest.approx({"K": 2, "tau": 1.5, "L": 21.3}, rel=0.03)


def test_a_switching_time_of_each_record_guessed_after_its_end():
    records = [record(2 * lag(TIME - on, 10)) for on in (52.2, 83.7)]
    on = {"value": 150, "per_record": True}
    found = fitted("tau*y' = where(t > on, K, 0) - y", records, {"y": 0}, K=1, tau=25, on=on)
    assert found == pytest.approx({"K": 2, "tau": 10, "on[0]": 52.2, "on[1]": 83.7}, rel=0.02)


def test_a_thermostat_whose_guessed_thresholds_are_never_reached():
    y, state, goal, start = np.empty_like(TIME), 18.0, 35, 0.0
    while start < TIME[-1]:
        y[start <= TIME] = goal + (state - goal) * np.exp((start - TIME[start <= TIME]) / 60)
        turn = 21 if goal == 35 else 19
        start, state, goal = start + 60 * np.log((state - goal) / (turn - goal)), turn, 45 - goal
    text = "tau*y' = 10 + K*on - y\nwhen y > set + band/2: on := 0\nwhen y < set - band/2: on := 1"
    found = fitted(text, record(y), {"on": 1}, K=60, tau=25, set=50, band=5.5)
    assert found == pytest.approx({"K": 25, "tau": 60, "set": 20, "band": 2}, rel=0.02)


@pytest.mark.parametrize("text", ["y' = a*y + (t > 3)", "y' = a*(t > on)"])
def test_nothing_is_run_unless_a_fitted_parameter_decides_a_timing(text):
    params = {"a": 1} | ({"on": {"value": 3, "fixed": True}} if "on" in text else {})
    dynamics = Model(text, outputs="y", params=params).dynamics
    assert list(with_timed_starts(None, dynamics, dynamics.trainable, PLAIN)) == [(PLAIN, dynamics)]
