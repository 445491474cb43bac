"""Dead times, tables, events, impulses and declared starts under the filter and its likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import physid


def assert_found(result, **truth):
    assert result.criterion == "prediction"
    for name, value in truth.items():
        assert abs(result.params[name].value - value) < 3.5 * result.params[name].stderr < 0.3 * abs(value)


def pushed(plant, drive, push, noise, x0=None, seed=0):
    """The plant's last input is a hidden white noise of intensity `push`, on a grid four times as fine."""
    rng, step = np.random.default_rng(seed), drive.dt / 4
    fine = {name: np.repeat(drive[name], 4) for name in drive.names}
    run = plant.simulate(physid.Data(fine | {"d": push / step**0.5 * rng.normal(size=4 * len(drive))}, dt=step), x0=x0)
    return drive.with_signals({y: run[y][::4] + noise * rng.normal(size=len(drive)) for y in plant.outputs})


def steps(n=600, dt=0.2):
    return physid.Data({"u": np.repeat(np.random.default_rng(1).uniform(0, 2, n // 15), 15)}, dt=dt)


def assert_online_is_whole(model, record, x0, **options):
    whole, kalman = model.filter(record, x0, **options), model.kalman_filter(x0, dt=record.dt, **options)
    for k in range(len(record)):
        kalman.update({y: record[y][k] for y in model.outputs})
        assert_allclose(kalman.x, [whole[name][k] for name in model.states], atol=1e-4)
        kalman.predict({u: record[u][k] for u in model.inputs})


def test_a_dead_time_with_a_steady_start():
    text, keys = "tau*x' = K*u(t - L) - x + d", {"outputs": ["x"], "initial": "steady"}
    plant = physid.Model(text, inputs=["u", "d"], outputs=["x"], params={"tau": 2, "K": 3, "L": 1.13})
    record = pushed(plant, steps(), 0.1, 0.02, x0=3 * steps()["u"][0])
    model = physid.Model(text, inputs=["u"], params={"tau": 1, "K": 2, "L": 0.8}, disturbances=["d"], **keys)
    result = physid.fit(model, record)
    assert_found(result, tau=2, K=3, L=1.13)
    assert result.noise["d"].value == pytest.approx(0.1, rel=0.15)
    assert_online_is_whole(result.model, record[:40], [1.0])


def test_a_fitted_table():
    text, knots = "x' = u - f(x) + d", [0, 0.7, 1.4, 2.1]
    plant = physid.Model(text, inputs=["u", "d"], outputs=["x"], tables={"f": {"x": knots, "y": [0, 0.5, 1.5, 3]}})
    table = {"f": {"x": knots, "y": knots, "fit": True}}
    model = physid.Model(text, inputs=["u"], outputs=["x"], tables=table, disturbances=["d"])
    assert_found(physid.fit(model, pushed(plant, steps(), 0.05, 0.01, x0=1)), **{"f[1]": 0.5, "f[2]": 1.5})


def test_a_correction_does_not_jump_over_a_relays_switch():
    text = "tau*T' = 30*on - T + d; on' = 0; when T > 21: on := 0; when T < 19: on := 1"
    keys = {"outputs": ["T"], "initial": {"on": 1}}
    plant = physid.Model(text, inputs=["d"], params={"tau": 20}, **keys)
    record = pushed(plant, physid.Data({"u": np.zeros(500)}, dt=0.2), 1.0, 0.02, x0={"T": 20})
    model = physid.Model(text, params={"tau": 20}, disturbances=["d"], **keys)
    noises = {"measurement_noise": 0.02, "process_noise": {"d": 1.0}, "initial_uncertainty": [1, 0]}
    heating = model.filter(record, **noises)["on"][:-3] > 0.5
    assert np.mean(heating == (record["T"][3:] > record["T"][:-3])) > 0.8
    assert_online_is_whole(model, record[:80], {"T": 20}, **noises)


def test_a_pushed_ball_keeps_bouncing():
    text, keys = "h'' = d - g; when h < 0: h' := -e*h'", {"outputs": ["h"]}
    plant = physid.Model(text, inputs=["d"], params={"g": 9.81, "e": 0.9}, **keys)
    record = pushed(plant, physid.Data({"u": np.zeros(400)}, dt=0.02), 0.2, 0.005, x0=[3, 0])
    assert_found(
        physid.fit(physid.Model(text, params={"g": 9, "e": 0.8}, disturbances=["d"], **keys), record), g=9.81, e=0.9
    )


def test_impulses_and_replicates():
    rng, decay = np.random.default_rng(0), np.exp(-0.5)
    dose = 5.0 * (np.arange(200) % 10 == 0)
    level = lfilter([0, 1], [1, -decay], 2 * dose * decay + 0.2 * (1 - decay**2) ** 0.5 * rng.normal(size=200))
    twice = {"dose": np.column_stack([0 * dose, dose]).ravel(), "c": np.repeat(level, 2) + 0.1 * rng.normal(size=400)}
    record = physid.Data(twice, time=np.repeat(np.arange(200.0), 2), hold={"dose": "impulse"})
    model = physid.Model(
        "c' = b*dose - k*c + d", inputs=["dose"], outputs=["c"], params={"b": 1, "k": 1}, disturbances=["d"]
    )
    result = physid.fit(model, record)
    assert_found(result, b=2, k=0.5)
    assert (result.noise["d"].value, result.noise["c"].value) == pytest.approx((0.2, 0.1), rel=0.15)
    kalman = result.model.kalman_filter([0], dt=1)
    assert kalman.predict(impulses={"dose": 5}) == pytest.approx(10 * decay, rel=0.05)


def test_a_state_starts_at_the_first_measurement_of_another():
    model = physid.Model("H' = T - H; T' = H - T", outputs=["T"], initial={"H": "T"})
    assert model.filter(physid.Data({"T": [300.0, 300]}, dt=1), measurement_noise=0.1)["H"] == pytest.approx(300)
    assert model.kalman_filter(dt=1, measurement_noise=0.1).update([300]) == pytest.approx([300, 300])
