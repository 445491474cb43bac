"""What every fit promises, held on seeded random problems."""

import warnings

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import physid
from physid import Data, Model, structures

pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")
SPRING = "m*x'' = u - c*x' - k*x"
TRUTH = {"m": 1.0, "c": 0.5, "k": 2.0}
AT_REST = {"x": 0, "x'": 0}
seeds = st.integers(0, 2**32 - 1)


def few(count):
    """Shrinking a seed takes hundreds of fits, and tells nothing."""
    return settings(max_examples=count, phases=[Phase.generate])


def spring(values, more="", **keys):
    params = {name: {"value": value, "min": 0} for name, value in values.items()}
    return Model(SPRING + more, inputs=["u"], outputs=["x"], params=params, **keys)


def record(rng, samples=200, noise=0.02, more="", drift=0.0):
    """The spring from rest under random steps. `more` and `drift` are what a fit's model lacks."""
    data = Data({"u": np.repeat(rng.normal(size=samples // 10), 10)}, dt=0.25)
    error = noise * rng.normal(size=samples) + drift * np.cumsum(rng.normal(size=samples))
    return data.with_signals({"x": spring(TRUTH, more).simulate(data, AT_REST)["x"] + error})


def guess(rng, factor):
    return {name: value * factor ** rng.uniform(-1, 1) for name, value in TRUTH.items()}


def values(result):
    return [param.value for param in result.model.params.values()]


def rmse(model, data, **keys):
    return model.score(data, **keys)[model.outputs[0]].rmse


@few(8)
@given(seeds, st.sampled_from([1, 3, 100]), st.sampled_from([None, 1, 4]))
def test_no_fit_ends_worse_than_its_start(seed, factor, iterations):
    rng = np.random.default_rng(seed)
    data, start = record(rng, more="- x^3"), spring(guess(rng, factor), initial=AT_REST)
    result = physid.fit(start, data, criterion="shooting", iterations=iterations)
    assert rmse(result.model, data) <= rmse(start, data) * (1 + 1e-4)


@pytest.mark.parametrize("criterion", ["shooting", "simulation"])
@pytest.mark.parametrize("optimizer", ["lm", "adam"])
def test_a_fit_that_is_cut_short_keeps_a_good_guess(criterion, optimizer):
    data, start = record(np.random.default_rng(0), noise=0.1), spring(TRUTH, initial=AT_REST)
    result = physid.fit(start, data, criterion=criterion, optimizer=optimizer, iterations=1)
    assert rmse(result.model, data) <= rmse(start, data) * (1 + 1e-4)


@few(15)
@given(
    seeds,
    st.sampled_from(["x' = a*x^2 + u", "x' = sqrt(a - x) + log(u + x)", "x[k+1] = a*x + u", "x'' = exp(a*x) - u/a"]),
    st.sampled_from([0.0, 1e-300, -3.0, 1e6, 1e300]),
    st.sampled_from([2, 5, 40]),
    st.sampled_from([0.0, 1e-200, 1.0, 1e150]),
)
def test_only_physid_errors_leave_a_fit(seed, equation, value, samples, size):
    rng = np.random.default_rng(seed)
    time = np.arange(samples) if "[k" in equation else np.cumsum(rng.pareto(0.5, samples))
    x = np.where(rng.random(samples) < 0.3, np.nan, size * rng.normal(size=samples))
    model = Model(equation, inputs=["u"], outputs=["x"], params={"a": value})
    try:
        result = physid.fit(model, Data({"u": rng.normal(size=samples), "x": x}, time=time), iterations=30)
    except physid.PhysidError as error:
        assert str(error)
    else:
        assert np.isfinite(values(result)).all()


@few(4)
@given(seeds, st.sampled_from(["", "- x^3"]))
def test_fitting_again_gains_nothing_and_the_scores_are_the_models(seed, more):
    rng = np.random.default_rng(seed)
    data = record(rng, more=more)
    result = physid.fit(spring(guess(rng, 3), initial=AT_REST), data)
    assert result.status == "converged"
    assert result.scores == result.model.score(data)
    assert physid.fit(result.model, data).scores["x"].rmse == pytest.approx(result.scores["x"].rmse, rel=1e-3)


def test_the_scores_of_an_unknown_start_are_those_from_the_fitted_one():
    data = record(np.random.default_rng(0))[35:]
    result = physid.fit(spring(TRUTH), data)
    assert result.scores == result.model.score(data, x0={name: result.states[name][0] for name in AT_REST})


@few(3)
@given(seeds, st.booleans())
def test_rows_without_a_measurement_change_nothing(seed, with_net):
    rng = np.random.default_rng(seed)
    data = record(rng, more="- x^3")
    time = np.union1d(data.time, rng.uniform(0, data.time[-1] + 5, 300))
    latest = np.searchsorted(data.time, time, "right") - 1
    padded = Data(
        {"u": data["u"][latest], "x": np.where(np.isin(time, data.time), data["x"][latest], np.nan)}, time=time
    )
    model = spring(guess(rng, 3), **({"more": "- f(x)", "nets": {"f": {"hidden": [3]}}} if with_net else {}))
    plain, with_rows = physid.fit(model, data), physid.fit(model, padded)
    assert values(with_rows) == pytest.approx(values(plain), rel=1e-9)
    assert with_rows.scores["x"].rmse == pytest.approx(plain.scores["x"].rmse, rel=1e-3)
    assert len(with_rows.states) == len(padded)


@few(6)
@given(seeds, *[st.sampled_from([1e-6, 1e-2, 3600, 1e7])] * 3)
def test_units_change_nothing(seed, second, newton, metre):
    rng = np.random.default_rng(seed)
    data, start = record(rng), guess(rng, 10)
    factors = newton / metre * np.array([second**2, second, 1])
    converted = Data({"u": newton * data["u"], "x": metre * data["x"]}, time=second * data.time)
    result = physid.fit(spring(dict(zip(start, factors * list(start.values()), strict=True))), converted)
    assert values(result) / factors == pytest.approx(values(physid.fit(spring(start), data)), rel=1e-3)


@few(4)
@given(seeds, st.sampled_from([2, 4]))
def test_a_stable_plant_gets_a_black_box_that_runs_free(seed, states):
    """A rectified output, a drift and too many or too few states all invite unstable poles."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.normal(size=100), 4)
    inner = lfilter([0, 0.1], np.poly([0.9, 0.8 + 0.4j, 0.8 - 0.4j]).real, u)
    data = Data({"u": u, "y": np.abs(inner + 1) + 0.02 * np.cumsum(rng.normal(size=400))}, dt=1)
    result = physid.fit(structures.linear(["u"], ["y"], states=states), data)
    assert result.scores["y"].horizon is None
    assert np.abs(np.linalg.eigvals(result.model.linearize().A)).max() ** 400 < 2
    assert result.model.score(data)["y"].r2 > 0


def with_and_without_a_net(train):
    return [
        physid.fit(model, train)
        for model in (spring(TRUTH, "+ f(x, x', u)", nets={"f": {"hidden": [6]}}), spring(TRUTH))
    ]


@pytest.mark.parametrize("seed", range(2))
def test_a_net_that_has_nothing_to_learn_shrinks_to_nothing(seed):
    rng = np.random.default_rng(seed)
    learned, plain = with_and_without_a_net(record(rng))
    assert values(learned) == pytest.approx(values(plain), rel=1e-3)
    assert learned.decay.idle == ("f",) and learned.decay.error > 0 and "earns nothing" in str(learned)
    assert not learned.model.nets["f"](rng.normal(size=(9, 3))).any()
    assert [caution.kind for caution in learned.cautions] == ["idle net"]
    with warnings.catch_warnings(action="error"):
        learned.model.simulate(Data({"u": np.full(50, 100.0)}, dt=0.25), AT_REST)


@pytest.mark.parametrize(("seed", "memory"), [(2, 0.95), (3, 0.95), (2, 1), (3, 1)])
def test_a_net_that_could_learn_a_disturbance_does_no_harm(seed, memory):
    """The second half of the record is held out. With a memory of 1, the sensor's error is a random walk."""
    rng = np.random.default_rng(seed)
    data = record(rng, 400)
    data = data.with_signals({"x": data["x"] + lfilter([0.01], [1, -memory], rng.normal(size=400))})
    learned, plain = with_and_without_a_net(data[:200])
    assert rmse(learned.model, data[200:]) < 1.25 * rmse(plain.model, data[200:])
    assert learned.decay.error > 0


def test_a_net_with_something_to_learn_earns_its_place_despite_a_drift():
    rng = np.random.default_rng(0)
    train, test = record(rng, 600, 0.005, "- 2*x^3", drift=0.001), record(rng, 200, 0, "- 2*x^3")
    result = physid.fit(spring(TRUTH, "- f(x)", nets={"f": {"hidden": [6]}}), train)
    assert rmse(result.model, test, x0=0) < 0.3 * rmse(physid.fit(spring(TRUTH), train).model, test, x0=0)
    assert result.decay.method == "cross-validation" and result.decay.error < result.decay.error_without_nets
    assert "cross-validated error" in str(result)
    again = physid.fit(result.model, train)
    assert again.scores["x"].rmse == pytest.approx(result.scores["x"].rmse, rel=0.02)


def test_validation_scores_every_iterate_and_keeps_the_best():
    rng = np.random.default_rng(0)
    train, check = record(rng, 100, drift=0.02), record(rng, 100)
    result = physid.fit(spring(guess(rng, 3), initial=AT_REST), train, validation=check)
    errors = [entry.validation_error for entry in result.history]
    assert None not in errors
    assert rmse(result.model, check) / train["x"].std() <= min(errors) * 1.011


def crossed(seed, disturbed, sigma, initial, per_record, gain=1):
    """A lag in two records, under a controller if it is `disturbed`. Its sensor reads `gain` times the state."""
    rng, decay, records = np.random.default_rng(seed), np.exp(-0.1), []
    for _ in range(2):
        state, rows = 4.0, []
        for wanted in np.repeat(rng.uniform(2, 3, 15), 15):
            y = state + 0.02 * rng.normal()
            rows.append((u := wanted - disturbed * 0.8 * (y - 5), gain * y, gain * 0.02))
            state = decay * state + 2 * (1 - decay) * u + disturbed * 0.05 * rng.normal()
        records.append(Data(dict(zip(("u", "y", "bar"), np.transpose(rows), strict=True)), dt=1))
    params = {"tau": {"value": 4, "min": 0}, "K": {"value": 1, "per_record": per_record}}
    params |= {"x0": 3} if initial == "x0" else {}
    keys = {"params": params, "initial": {} if initial is None else {"x": initial}}
    model = Model(f"tau*x' = K*u - x; y = {gain}*x", inputs=["u"], outputs=["y"], **keys)
    return model, records, {"y": gain * 0.02 if sigma == "known" else sigma} if sigma else None


@few(14)
@given(
    st.integers(0, 999),
    st.booleans(),
    st.sampled_from([None, "known", "bar", "relative"]),
    st.sampled_from(["squared", "huber", "cauchy"]),
    st.sampled_from([None, 4, "x0"]),
    st.booleans(),
)
def test_every_option_survives_every_path(seed, disturbed, sigma, loss, initial, per_record):
    def fitted(gain, **options):
        model, records, noise = crossed(seed, disturbed, sigma, initial, per_record, gain)
        return physid.fit(model, records, sigma=noise, loss=loss, **options)

    def assert_alike(other):
        assert other.criterion == result.criterion
        for name, estimate in result.params.items():
            assert other.params[name].value == pytest.approx(estimate.value, abs=0.1 * estimate.stderr)
            assert other.params[name].stderr == pytest.approx(estimate.stderr, rel=0.05)

    result = fitted(1)
    assert result.status == "converged" and (result.criterion == "prediction" or not disturbed)
    for name, estimate in result.params.items():
        assert abs(estimate.value - {"t": 10, "K": 2, "x": 4}[name[0]]) < 4 * estimate.stderr
    assert_alike(fitted(1, criterion=result.criterion, horizon=result.horizon))
    assert_alike(fitted(1000))


def test_a_net_of_the_time_of_day_does_not_hurt_a_building():
    """The occupants' heat differs from day to day, and the net could only learn that of the days that it saw."""
    for seed in range(3):
        rng, time = np.random.default_rng(seed), np.arange(24 * 16.0)
        outside, heat = 5 - 4 * np.cos(2 * np.pi * time / 24), np.repeat(rng.uniform(0, 4, 64), 6)
        people = lfilter([0.03], [1, -0.97], rng.normal(size=len(time)))
        decay = np.exp(-1 / 20)
        room = 15 + lfilter([0, 1 - decay], [1, -decay], outside + 5 * (heat + people) - 15)
        signals = {"Ta": outside, "P": heat, "hour": time % 24, "T": room + 0.03 * rng.normal(size=len(time))}
        data, keys = Data(signals, time=time), {"outputs": ["T"], "params": {"tau": 10, "R": 3}}
        plain = Model("tau*T' = Ta - T + R*P", inputs=["Ta", "P"], **keys)
        learning = Model("tau*T' = Ta - T + R*P + f(hour)", inputs=["Ta", "P", "hour"], nets={"f": {}}, **keys)
        errors = [rmse(physid.fit(model, data[:192]).model, data[192:]) for model in (learning, plain)]
        assert errors[0] < 1.3 * errors[1]
