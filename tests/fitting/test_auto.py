"""Which criterion `auto` takes, and that the parameters are then right."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from observers.pushed import spring, spring_record
from scipy.signal import lfilter

import physid
from physid.fitting.criteria import prediction
from physid.fitting.criteria.auto import Facts, decide
from physid.fitting.prediction import first_noises

SPRING, LAG = {"m": 1, "c": 0.4, "k": 2}, {"tau": 10, "K": 2}
ROOT = Path(__file__).parents[2]


def assert_right(result, truth, criterion="prediction", why="depends on past outputs"):
    assert (result.criterion, result.status) == (criterion, "converged")
    assert why in result.why
    for name, value in truth.items():
        assert abs(result.params[name].value - value) < 3.5 * result.params[name].stderr, name


def lag(delayed="u", **guesses):
    return physid.Model(f"tau*y' = K*{delayed} - y", inputs=["u"], outputs=["y"], params={"tau": 4, "K": 1} | guesses)


def pi_loop(drift=0.0, push=0.0, delay=0, n=600):
    """10 y' = 2 u − y under PI control, with a drift on the output or white noise on the state."""
    rng, decay = np.random.default_rng(0), np.exp(-0.1)
    state, load, total, inputs, outputs = 0.0, 0.0, 0.0, [], []
    for wanted in np.repeat(rng.normal(size=n // 30), 30):
        outputs.append(state + load + 0.03 * rng.normal())
        total += wanted - outputs[-1]
        inputs.append(0.6 * (wanted - outputs[-1]) + 0.08 * total)
        state = decay * state + 2 * (1 - decay) * inputs[max(len(inputs) - 1 - delay, 0)] + push * rng.normal()
        load += drift * rng.normal()
    return physid.Data({"u": inputs, "y": outputs}, dt=1)


OPEN = Facts(declared=False, obstacle="", feedback="", physical=True, nets=False)
WHITE, COLOURED = ({"stable": True, "white_residuals": white} for white in (True, False))


@pytest.mark.parametrize(
    ("facts", "action"),
    [
        ({}, "test the free run"),
        ({"obstacle": "the weights were given", "feedback": "u"}, "output error"),
        # A model that passes its own test is right.
        (WHITE, "output error"),
        (WHITE | {"feedback": "u"}, "output error"),
        (WHITE | {"stable": False}, "output error"),
        (WHITE | {"stable": False, "feedback": "u"}, "test the likelihood"),
        (COLOURED, "test the likelihood"),
        (COLOURED | {"white_innovations": True}, "likelihood"),
        (COLOURED | {"white_innovations": True, "simulates_as_well": False}, "output error"),
        (COLOURED | {"white_innovations": True, "feedback": "u"}, "likelihood"),
        ({"declared": True}, "test the likelihood"),
        ({"declared": True, "white_innovations": True}, "likelihood"),
        # Any other is an approximation.
        (COLOURED | {"white_innovations": False}, "output error"),
        (COLOURED | {"nets": True}, "output error"),
        (COLOURED | {"physical": False, "feedback": "u"}, "output error"),
        (COLOURED | {"nets": True, "feedback": "u"}, "test the likelihood"),
        (COLOURED | {"white_innovations": False, "feedback": "u"}, "compare horizons"),
        (COLOURED | {"white_innovations": False, "stable": False}, "compare horizons"),
        (COLOURED | {"white_innovations": False, "stable": False, "physical": False}, "compare horizons"),
        ({"declared": True, "white_innovations": False}, "compare horizons"),
    ],
    ids=str,
)
def test_the_decision(facts, action):
    found, reason = decide(OPEN._replace(**facts))
    assert found == action and bool(reason) != action.startswith("test")


def test_residuals_without_a_correlation_at_lag_one_are_not_white():
    rng, (y, u) = np.random.default_rng(0), np.zeros((2, 1500))
    for k in range(2, len(y)):
        y[k] = -0.6 * y[k - 2] + u[k - 2] + 0.4 * rng.normal()
        u[k] = rng.normal() + 0.9 * y[k]
    model = physid.Model("y[k] = a*y[k-2] + b*u[k-2]", inputs=["u"], outputs=["y"], params={"a": -0.3, "b": 0.5})
    assert_right(physid.fit(model, physid.Data({"u": u, "y": y}, dt=1)), {"a": -0.6, "b": 1})


def test_rows_of_input_long_before_the_first_measurement_do_not_rule_the_filter_out():
    rng, decay = np.random.default_rng(0), np.exp(-0.1)
    u = np.repeat(rng.normal(size=900), 5)
    y = lfilter([0, 1], [1, -decay], 2 * (1 - decay) * u + 0.03 * rng.normal(size=4500)) + 0.02 * rng.normal(size=4500)
    y[:2500] = np.nan
    assert_right(physid.fit(lag(), physid.Data({"u": u, "y": y}, dt=1)), LAG, why="disturbed")


def test_a_net_in_a_loop_with_a_wandering_load():
    model = physid.Model(
        "tau*y' = K*u - y + f(y)", inputs=["u"], outputs=["y"], params=lag().params, nets={"f": {"hidden": [3]}}
    )
    found = physid.fit(model, pi_loop(drift=0.03)).model.params
    assert found["K"].value / found["tau"].value == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("closed", [False, True])
def test_white_noise_gets_the_output_error_without_any_filter(closed, monkeypatch):
    record = pi_loop()
    if not closed:
        drive = record.with_signals({"u": np.repeat(np.random.default_rng(1).normal(size=30), 20)})
        noise = 0.03 * np.random.default_rng(2).normal(size=len(drive))
        record = drive.with_signals({"y": lag(**LAG).simulate(drive, x0=0)["y"] + noise})
    monkeypatch.delattr(prediction, "maximise")
    result, plain = physid.fit(lag(), record), physid.fit(lag(), record, criterion="shooting")
    assert_right(result, LAG, "shooting", "noise of a sensor")
    assert result.model.params == plain.model.params
    assert len(result.history) == len(plain.history)


@pytest.mark.parametrize("k", [2, -2])
def test_a_disturbed_loop_gets_prediction_without_a_long_search(k):
    result = physid.fit(spring(k=k / 2), spring_record(0, k=k, gain=1))
    assert_right(result, SPRING | {"k": k})
    assert len(result.history) < 100


def test_a_short_record_in_which_only_the_newest_output_shows_the_controller():
    assert_right(physid.fit(spring(), spring_record(0, n=300, gain=1)), SPRING, why="one-step errors are white")


def test_an_open_loop_gets_prediction_if_the_model_is_right():
    assert_right(physid.fit(spring(), spring_record(0)), SPRING, why="the plant is disturbed")


def test_an_open_loop_keeps_the_output_error_if_the_model_is_not():
    drive = physid.Data({"u": np.repeat(np.random.default_rng(0).normal(size=30), 20)}, dt=1)
    plant = physid.Model("10*x' = 2*u - x; 3*y' = x - y", inputs=["u"], outputs=["y"])
    noise = 0.01 * np.random.default_rng(1).normal(size=len(drive))
    result = physid.fit(lag(), drive.with_signals({"y": plant.simulate(drive, x0=0)["y"] + noise}))
    assert_right(result, {}, "shooting", "stable but not exact")


def test_a_declared_drift_does_not_bend_the_mass():
    text, keys = "M*q'' = F - Fv*q' - offset", {"inputs": ["F"], "outputs": ["q"]}
    keys["params"] = {"M": 2, "Fv": 5, "offset": 0.1}
    plant, pushed = (
        physid.Model(text, **keys),
        physid.Model(text + " + d", disturbances={"d": {"kind": "drift"}}, **keys),
    )
    errors = []
    for seed in range(4):
        rng, time = np.random.default_rng(seed), np.arange(800) * 0.025
        force, push = (physid.excitation("noise", time, rng, std=s, bandwidth=b) for s, b in ((4, 3), (0.1, 0.3)))
        position = plant.simulate(physid.Data({"F": force + push}, time=time), 0)["q"]
        data = physid.Data({"F": force, "q": position}, time=time)
        fits = physid.fit(pushed, data), physid.fit(plant, data, criterion="shooting")
        errors.append([result.model.params["M"].value - 2 for result in fits])
    declared, optimum = np.linalg.norm(errors, axis=0)
    assert declared < 0.1 * optimum


def test_a_declared_start_is_no_surer_than_a_step():
    rng = np.random.default_rng(1)
    u = rng.normal(size=300)
    walk = 1 + np.cumsum(2 * u + 0.1 * rng.normal(size=300)) - 2 * u
    model = physid.Model("y' = c*u", inputs=["u"], outputs=["y"], params={"a": 0, "c": 1}, initial={"y": "a"})
    result = physid.fit(model, physid.Data({"u": u, "y": walk}, dt=1), criterion="prediction")
    assert_right(result, {"a": 1, "c": 2}, why="")
    assert result.params["a"].stderr == pytest.approx(0.1, rel=0.2)


def test_a_long_record_is_tried_on_an_excerpt(monkeypatch):
    monkeypatch.setattr(first_noises, "_MOST_ROWS", 600)
    fits = [physid.fit(spring(), [spring_record(3 * n + k, n=800) for k in range(3)]) for n in range(8)]
    assert sum(result.criterion == "prediction" for result in fits) >= 7
    assert_right(fits[-1], SPRING, why="the plant is disturbed")


def test_a_load_that_makes_the_plant_look_like_an_integrator():
    for seed in range(6):
        rng, decay, level, load, rows = np.random.default_rng(seed), np.exp(-0.1), 0.0, 0.0, []
        for wanted in np.repeat(rng.normal(size=20), 30):
            rows.append((u := 0.5 * (wanted - (y := level + 0.01 * rng.normal())), y))
            load += 0.3 * rng.normal()
            level = decay * level + 2 * (1 - decay) * (u + load)
        assert_right(physid.fit(lag(), physid.Data(dict(zip("uy", np.array(rows).T, strict=True)), dt=1)), LAG, why="")


def test_a_drift_under_integral_control():
    assert_right(physid.fit(lag(), pi_loop(drift=0.03)), LAG)


@pytest.mark.parametrize("drift", [0, 0.01])
def test_a_drift_may_start_far_from_zero(drift):
    record = pi_loop(drift=drift)
    record = record.with_signals({"y": record["y"] + 50})
    keys = {"inputs": ["u"], "outputs": ["y"], "params": lag().params, "disturbances": {"d": {"kind": "drift"}}}
    result = physid.fit(physid.Model("tau*x' = K*u - x; y = x + d", **keys), record)
    assert_right(result, LAG, why="declares")
    assert result.noise["d"].value == pytest.approx(drift, abs=0.003)
    assert result.noise["y"].value == pytest.approx(0.03, rel=0.1)
    assert result.model.filter(record)["d"][100] == pytest.approx(50, abs=0.3)


def test_an_offset_that_the_model_lacks_is_taken_for_a_drift():
    record = pi_loop()
    result = physid.fit(lag(), record.with_signals({"y": record["y"] + 1}))
    assert_right(result, LAG)
    assert len(result.history) < 150


def test_a_dead_time_in_a_disturbed_loop():
    model = lag("u(t - L)", L={"value": 1, "min": 0})
    assert_right(physid.fit(model, pi_loop(push=0.05, delay=3)), LAG | {"L": 3})


def test_a_sensor_is_no_better_than_its_rounding():
    record = pi_loop(push=0.1)
    result = physid.fit(lag(), record.with_signals({"y": np.round(record["y"] / 0.2) * 0.2}), criterion="prediction")
    assert result.noise["y"].value >= 0.999 * 0.2 / 12**0.5


def test_discrete_time():
    model = physid.Model("y[k+1] = a*y[k] + b*u[k]", inputs=["u"], outputs=["y"], params={"a": 0.5, "b": 1})
    assert_right(physid.fit(model, pi_loop(push=0.05)), {"a": np.exp(-0.1), "b": 2 - 2 * np.exp(-0.1)})


def test_a_thermostat():
    rng, decay, room, on, rows = np.random.default_rng(0), np.exp(-0.1), 1.0, 0, []
    for _ in range(600):
        measured = room + 0.02 * rng.normal()
        on = 1 if measured < 0.7 else 0 if measured > 1.3 else on
        rows.append((on, measured))
        room = decay * room + 2 * (1 - decay) * on + 0.04 * rng.normal()
    assert_right(physid.fit(lag(), physid.Data(dict(zip("uy", np.array(rows).T, strict=True)), dt=1)), LAG)


def test_outliers_do_not_hide_the_controller():
    record, rng = spring_record(0, gain=1), np.random.default_rng(0)
    spikes = (rng.uniform(size=len(record)) < 0.03) * rng.normal(size=len(record))
    assert_right(physid.fit(spring(), record.with_signals({"x": record["x"] + spikes}), loss="huber"), SPRING)


def test_values_for_each_record_with_a_prior_and_known_noise():
    model = spring(m={"value": 2, "prior": [1, 0.01]}, k={"value": 1, "per_record": True})
    records = [spring_record(k, n=400, k=k, gain=1, steps=(0.03, 0.05)) for k in (2, 4)]
    result = physid.fit(model, records, sigma=0.005)
    assert_right(result, {"m": 1, "c": 0.4, "k[0]": 2, "k[1]": 4})
    assert result.params["m"].stderr < 0.01
    assert result.noise["x"].value == pytest.approx(0.005)


def test_relative_noise_follows_the_prediction():
    rng, decay, state, rows = np.random.default_rng(0), np.exp(-0.1), 3.0, []
    for u in np.repeat(rng.uniform(0.5, 3, 50), 20):
        rows.append((u, state * (1 + 0.2 * rng.normal())))
        state = decay * state + 2 * (1 - decay) * u + 0.05 * rng.normal()
    record = physid.Data(dict(zip("uy", np.array(rows).T, strict=True)), dt=1)
    # Weights from the measurements would make K too small by twice the noise's variance, which is 8 %.
    assert_right(physid.fit(lag(), record, criterion="prediction", sigma="relative"), LAG, why="")


def test_given_weights_ask_for_that_sum_of_squares():
    assert_right(physid.fit(lag(), pi_loop(push=0.02), weights="equal"), {}, "shooting", "weights")


def test_the_cartpole_is_identified_while_it_is_balanced():
    example = runpy.run_path(str(ROOT / "scenarios/cartpole_balanced.py"))
    result, inside = example["main"](samples=1000)
    assert_right(result, example["TRUTH"], why="declares disturbances")
    assert result.params["l"].value == pytest.approx(0.3, rel=0.02)
    assert result.noise["d"].value == pytest.approx(0.3 * 0.01**0.5, rel=0.15)
    assert 0.88 < inside < 0.995


def test_emps_with_a_white_disturbance_on_its_force(public_data):
    emps = runpy.run_path(str(ROOT / "models/emps.py"))
    model = physid.Model(emps["EQUATION"] + " + d", **emps["SIGNALS"], params=emps["GUESSES"], disturbances=["d"])
    keys = {"time": "t", "columns": {"F": "vir", "q": "qm"}, "gain": {"F": 35.15065}}
    found = physid.fit(model, physid.read(public_data / "emps/DATA_EMPS.mat", **keys)).model.params
    assert found["M"].value == pytest.approx(95.1, rel=0.01)
    assert (found["Fv"].value, found["Fc"].value) == pytest.approx((203.5, 20.4), rel=0.05)
