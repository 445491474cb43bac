import math
from functools import partial

import numpy as np
import pytest
from comparison.plants import BROKEN, CUBIC, LINEAR, MODELS, SIGNALS, outcome, record, with_net
from scipy.signal import lfilter

import physid
from physid.comparison import jobs

pytestmark = pytest.mark.usefixtures("fits")
TRAIN = record()


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def test_the_true_structure_wins_with_the_true_parameters():
    comparison = physid.compare(MODELS, TRAIN)
    assert list(comparison) == ["cubic", "linear"]
    found = {name: estimate.value for name, estimate in comparison.best.result.params.items()}
    assert found == pytest.approx({"a": 1, "b": 2, "c": 1}, rel=0.05)


def test_the_test_record_has_no_part_in_any_choice(fits):
    favours_linear = physid.fit(LINEAR, TRAIN).model.simulate(record(1), x0=0).with_signals({"u": record(1)["u"]})
    tested = physid.compare(MODELS, TRAIN, test=favours_linear, starts=2)
    assert tested["linear"].scores["test"]["x"].r2 > tested["cubic"].scores["test"]["x"].r2
    assert tested.best.name == "cubic"
    assert all(settings["validation"] is None for *_, settings in fits)
    assert outcome(tested) == outcome(physid.compare(MODELS, TRAIN, starts=2))


def test_the_last_quarter_is_held_back_and_the_model_is_then_fitted_to_all(fits):
    comparison = physid.compare(MODELS, TRAIN)
    assert comparison.ranked_on == "held back"
    assert sorted(len(data[0]) for _, data, _ in fits) == [150, 150, 200, 200]
    trial = physid.fit(LINEAR, TRAIN[:150])
    run = trial.model.simulate(TRAIN, x0={"x": trial.states["x"][0]})
    expected = rmse(run["x"][150:], TRAIN["x"][150:]) / TRAIN["x"].std()
    assert comparison["linear"].ranking_error == pytest.approx(expected, rel=1e-3)
    assert comparison["linear"].result.params == physid.fit(LINEAR, TRAIN).params


def test_each_record_holds_back_a_quarter_of_what_it_measured(fits):
    half_measured = TRAIN.with_signals({"x": np.where(np.arange(200) < 100, TRAIN["x"], np.nan)})
    physid.compare(MODELS, [half_measured, record(1, 80)])
    assert {tuple(map(len, data)) for _, data, _ in fits} == {(75, 60), (200, 80)}


def test_validation_data_ranks_with_one_fit_for_each_model(fits):
    validation = record(1)
    comparison = physid.compare(MODELS, TRAIN, validation=validation, validation_x0={"x": 0})
    assert (comparison.ranked_on, len(fits)) == ("validation", 2)
    for entry in comparison.entries.values():
        error = rmse(entry.result.model.simulate(validation, x0=0)["x"], validation["x"])
        assert entry.ranking_error == pytest.approx(error / TRAIN["x"].std())
        assert entry.scores["validation"]["x"].rmse == pytest.approx(error)


def test_records_too_short_to_cut_are_ranked_on_themselves_with_a_note():
    comparison = physid.compare(MODELS, [record(seed)[8:13] for seed in range(4)])
    assert comparison.ranked_on == "train"
    assert "too short" in comparison.notes[0]


def test_starts_keep_the_seed_that_does_best_on_validation():
    settings = {"validation": record(1), "iterations": 2}
    kept = physid.compare({"net": with_net()}, TRAIN, starts=3, seed=4, **settings).best
    assert kept.settings["seed"] in (4, 5, 6)
    errors = [
        physid.compare({"net": with_net(), "other": LINEAR}, TRAIN, starts=starts, seed=4, **settings)[
            "net"
        ].ranking_error
        for starts in (1, 2, 3)
    ]
    assert errors == sorted(errors, reverse=True)
    assert kept.ranking_error == errors[-1]


def test_starts_differ_and_only_the_winner_is_fitted_to_everything(fits):
    physid.compare({"cubic": CUBIC}, TRAIN, starts=3)
    assert [(len(data[0]), settings["seed"]) for _, data, settings in fits[:3]] == [(150, 0), (150, 1), (150, 2)]
    assert len({model.params["a"].value for model, *_ in fits[:3]}) == 3
    assert [len(data[0]) for _, data, _ in fits[3:]] == [200]


def test_a_final_fit_that_goes_astray_is_done_again_from_its_trial(monkeypatch):
    def fit(model, data, **settings):
        astray = model is CUBIC and len(data[0]) == len(TRAIN)
        return physid.fit(model, data, **settings | ({"iterations": 0} if astray else {}))

    monkeypatch.setattr(jobs, "fit", fit)
    comparison = physid.compare(MODELS, TRAIN)
    assert comparison.best.result.params["c"].value == pytest.approx(1, rel=0.05)
    assert len(comparison.best.result.states) == len(TRAIN)
    assert "refitted" in comparison.notes[0]


def test_a_sweep_crosses_sizes_with_settings():
    candidates = physid.sweep("net", with_net, hidden=[2, 3], loss=["squared", "huber"])
    assert list(candidates) == [f"net hidden={n} loss={loss}" for n in (2, 3) for loss in ("squared", "huber")]
    candidate = candidates["net hidden=3 loss=huber"]
    assert (tuple(candidate.model.nets["f"].net.hidden), candidate.settings) == ((3,), {"loss": "huber"})


def test_a_sweep_of_orders_finds_the_order():
    rng = np.random.default_rng(0)
    u = rng.normal(size=400)
    data = physid.Data({"u": u, "x": lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 0.1 * rng.normal(size=400)}, dt=1)
    orders = physid.sweep("linear", partial(physid.structures.linear, **SIGNALS), states=[1, 2])
    assert list(physid.compare(orders, data)) == ["linear states=2", "linear states=1"]


def test_a_candidates_settings_override_the_common_ones():
    models = {"short": physid.Candidate(CUBIC, {"iterations": 1}), "long": CUBIC}
    comparison = physid.compare(models, TRAIN, iterations=200)
    assert [comparison[name].settings["iterations"] for name in models] == [1, 200]
    assert [comparison[name].status for name in models] == ["max_iterations", "converged"]


def test_a_tie_points_to_the_simpler_model():
    nearly = 1.002 * physid.fit(CUBIC, TRAIN).params["a"].value
    simpler = CUBIC.with_params({"a": {"value": nearly, "fixed": True}})
    start = {"x": physid.fit(CUBIC, TRAIN).states["x"][0]}
    comparison = physid.compare({"cubic": CUBIC, "simpler": simpler}, TRAIN, validation=TRAIN, validation_x0=start)
    assert comparison.notes[0].startswith("simpler is within 2% of cubic, with 2 unknowns against 3")


def test_a_failed_fit_loses_no_other():
    comparison = physid.compare({"broken": BROKEN, **MODELS}, TRAIN)
    assert outcome(comparison)[:2] == outcome(physid.compare(MODELS, TRAIN))
    assert (comparison["broken"].status, comparison["broken"].result) == ("failed", None)
    assert "broken: The fit cannot start" in str(comparison)
    with pytest.raises(physid.FitError, match="No model was fitted"):
        _ = physid.compare({"broken": BROKEN}, TRAIN).best


def test_a_record_that_cannot_be_simulated_costs_only_its_own_score():
    explosive = CUBIC.with_params({"c": {"value": -0.01, "fixed": True}})
    entry = physid.compare({"m": explosive}, TRAIN, test=[record(1), record(2)], test_x0=[{"x": 0}, {"x": 1e3}]).best
    assert entry.error.startswith("Test record 2 could not be simulated")
    assert [bool(scores) for scores in entry.record_scores["test"]] == [True, False]
    assert "test" not in entry.scores


def test_a_test_record_beyond_a_nets_range_gets_a_warning():
    comparison = physid.compare({"net": with_net()}, record(size=0.3), test=[record(1, size=0.25), record(2, size=2)])
    (warning,) = comparison.best.extrapolations
    assert warning.startswith("Test record 2") and "net f outside" in warning
    assert warning in comparison.best.warnings
    assert "outside its training range in: net" in str(comparison)


def test_the_table_is_a_data_frame():
    pytest.importorskip("pandas")
    test = record(1)
    comparison = physid.compare({"broken": BROKEN, **MODELS}, TRAIN, test=test)
    frame = comparison.to_frame()
    assert list(frame.index) == ["cubic", "linear", "broken"]
    assert list(frame["rank"][:2]) == [1, 2] and list(frame["unknowns"]) == [3, 2, 1]
    assert frame.loc["linear", "test_x_r2"] == comparison["linear"].result.model.score(test)["x"].r2
    assert frame.loc["cubic", "bic"] < frame.loc["linear", "bic"]
    assert math.isnan(frame.loc["broken", "test_x_rmse"]) and "cannot start" in frame.loc["broken", "error"]


@pytest.mark.parametrize(
    ("models", "keywords", "message"),
    [
        ([LINEAR], {}, "mapping of names"),
        ({"net": with_net}, {}, "Call it"),
        (MODELS, {"critrion": "one_step"}, "criterion"),
        ({"a": LINEAR, "b": physid.Candidate(CUBIC, {"starts": 0})}, {}, "Model 'b': starts"),
        (MODELS, {"patience": 3}, "validation data"),
        (MODELS, {"test": physid.Data({"x": [0, 1, 2]}, dt=1)}, "'u'"),
        (MODELS, {"test": TRAIN, "test_x0": {"y": 0}}, "test_x0"),
        (MODELS, {"test": TRAIN, "test_x0": [0, 0]}, "2 initial states for 1 record"),
        (MODELS, {"executor": "tcp://127.0.0.1:8786"}, "goes in `scheduler`"),
        (MODELS, {"resume": True}, "path of a folder"),
    ],
)
def test_bad_input_is_refused_before_any_fit(models, keywords, message, fits):
    with pytest.raises(physid.PhysidError, match=message):
        physid.compare(models, TRAIN, **keywords)
    assert not fits


def test_a_discrete_model_is_checked_at_the_sample_time_of_its_fit(fits):
    """That of the longest record. Each of the others is within 1 % of it, though not of each other."""
    model = physid.Model("x[k+1] = a*x + b*u", inputs=["u"], outputs=["x"], params={"a": 0.5, "b": 1})
    fast, slow = (physid.Data({"u": TRAIN["u"][:50], "x": TRAIN["x"][:50]}, dt=dt) for dt in (0.0992, 0.1008))
    assert physid.compare({"m": model}, [fast, TRAIN, slow]).best.result.model.dynamics.dt == pytest.approx(0.1)


@pytest.mark.parametrize(("choices", "message"), [({"hiden": [2]}, "hidden"), ({"hidden": 2}, "list of one or more")])
def test_a_bad_sweep_names_the_fix(choices, message):
    with pytest.raises(physid.OptionError, match=message):
        physid.sweep("net", with_net, **choices)


def test_a_delayed_input_keeps_its_past_in_the_held_back_rows():
    plant = physid.Model("x' = b*u(t - 2.5) - x", **SIGNALS, params={"b": 2})
    data = TRAIN.with_signals({"x": plant.simulate(TRAIN, 0)["x"]})
    assert physid.compare({"delayed": plant, "linear": LINEAR}, data)["delayed"].ranking_error < 1e-3
