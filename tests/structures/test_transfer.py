"""Transfer functions from no start values, on responses that scipy made."""

import numpy as np
import pytest
from scipy import signal

import physid
from physid.structures import transfer_function

IO = {"inputs": ["u"], "outputs": ["y"]}
FINE = 4  # steps of the truth in one sample, so that a dead time may end between samples


def response(numerator, denominator, delay, u, dt=1.0):
    fine = np.repeat(u - u[0], FINE)
    late = np.r_[np.zeros(round(delay * FINE / dt)), fine][: len(fine)]
    moved = signal.lsim((numerator, denominator), late, dt / FINE * np.arange(len(fine)), interp=False)[1][::FINE]
    return moved + u[0] * numerator[-1] / denominator[-1]


def noisy(y, seed=0):
    return y + 0.02 * y.std() * np.random.default_rng(seed).normal(size=len(y))


def levels(seed=1, count=30, length=20):
    return np.repeat(np.random.default_rng(seed).normal(size=count), length)


def assert_covers(result, **truth):
    for name, value in truth.items():
        assert abs(result.params[name].value - value) < 4 * result.params[name].stderr < 0.3 * abs(value)


@pytest.mark.parametrize("dt", [1e-5, 60])
def test_a_resonance_with_an_inverse_response_and_a_long_dead_time_in_any_unit_of_time(dt):
    u, b, a = 3 + levels(), [-0.2 / dt, 0.1 / dt**2], [1, 0.1 / dt, 0.09 / dt**2]
    data = physid.Data({"u": u, "y": 50 + noisy(response(b, a, 47.25 * dt, u, dt))}, dt=dt)
    result = physid.fit(transfer_function(**IO, poles=2, zeros=1, delay=True), data)
    assert_covers(result, b1=b[0], b0=b[1], a1=a[1], a0=a[2], L=47.25 * dt, offset=50)
    (delay,) = result.linear.dead_times.values()
    assert (delay.value, delay.stderr) == pytest.approx((result.params["L"].value, result.params["L"].stderr), rel=1e-3)


def test_each_input_has_its_own_lag_and_dead_time():
    u, v = levels(1), levels(2, 40, 15)
    y = noisy(response([0.2], [1, 0.1], 3.5, u) + response([-0.3], [1, 0.4], 12, v))
    model = transfer_function(["u", "v"], ["y"], delay=True, offset=False)
    result = physid.fit(model, physid.Data({"u": u, "v": v, "y": y}, dt=1))
    assert_covers(result, b0_u=0.2, a0_u=0.1, L_u=3.5, b0_v=-0.3, a0_v=0.4, L_v=12)


def test_a_step_test_that_begins_at_the_step_is_taken_from_rest():
    time = np.sort(np.r_[0, np.random.default_rng(0).uniform(0, 100, 150)])
    data = physid.Data({"u": 50, "y": noisy(20 + 30 * (1 - np.exp(-time / 25)))}, time=time)
    result = physid.fit(transfer_function(**IO), data)
    assert_covers(result, a0=1 / 25, b0=0.6 / 25, offset=20)
    assert "step from 0" in result.reason
    with pytest.raises(physid.DataError, match="before the step"):
        physid.fit(transfer_function(**IO, delay=True), data)


def test_the_start_keeps_what_the_user_set():
    data = physid.Data({"u": levels(), "y": noisy(response([0.2], [1, 0.1], 8, levels()))}, dt=1)
    model = transfer_function(**IO, delay=True).with_params({"L": {"max": 5}, "b0": 7})
    start = model.started([data], physid.fit).model
    assert (start.params["L"].value, start.params["b0"].value) == (pytest.approx(5), 7)


def test_the_responses_hold_the_dead_time():
    from physid.linear.responses import step_response, transfer

    linear = physid.Model("2*y' = u(t - L) + u - y", **IO, params={"L": 0.35}).linearize()
    time, s = 0.1 * np.arange(30), np.array([1j, 7j])
    expected = 2 - np.exp(-time / 2) - np.exp(-np.maximum(time - 0.35, 0) / 2)
    np.testing.assert_allclose(step_response(linear, 0.1, 30)[:, 0, 0], expected, atol=1e-12)
    np.testing.assert_allclose(transfer(linear, s)[:, 0, 0], (1 + np.exp(-0.35 * s)) / (2 * s + 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"poles": 0}, "1 or more"),
        ({"poles": 1, "zeros": 2}, "no more zeros"),
        ({"delay": -1}, "0 or more"),
        ({"delay": "auto"}, "true for an unknown"),
        ({"initial": "stedy"}, "Did you mean 'steady'"),
        ({"inputs": []}, "needs inputs"),
    ],
)
def test_bad_keys_are_named(keys, message):
    with pytest.raises(physid.ModelError, match=message):
        transfer_function(**IO | keys)
