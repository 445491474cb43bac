"""What distill takes and returns."""

import io

import numpy as np
import pytest
from distillation.plants import drag, duffing, duffing_record, fit, model

import physid
from physid.distillation import refit

TERMS = ["x", "x^2", "x^3"]


@pytest.fixture(scope="module")
def spring():
    return physid.distill(duffing(), terms=TERMS)


def test_the_result_is_an_ordinary_model(spring, tmp_path):
    values = {name: param.value for name, param in spring.model.params.items()}
    by_hand = model("x'' = u - c * x' - f_c1 * x - f_c2 * x^3", "x", params=values)
    data = duffing_record(1)
    expected = by_hand.simulate(data, x0=0)["x"]
    spring.model.save(tmp_path / "spring.physid")
    loaded = physid.load(tmp_path / "spring.physid")
    assert not loaded.nets
    assert loaded.simulate(data, x0=0)["x"] == pytest.approx(expected, abs=1e-4)
    assert any("f_c2" in text for text in loaded.to_c().values())
    rates = loaded.to_control().dynamics(0, [2, 0], [0])
    assert rates[1] == pytest.approx(-2 * values["f_c1"] - 8 * values["f_c2"])
    assert physid.fit(loaded, data).params["f_c2"].value == pytest.approx(0.5, rel=0.05)


def test_the_table_shows_accuracy_against_complexity(spring):
    frame = spring.to_frame()
    assert frame["complexity"].is_monotonic_increasing
    best = frame[frame["recommended"]].squeeze()
    assert (best["formula"], best["coefficients"], best["complexity"]) == (spring.formula, 2, 5)
    data = duffing_record()
    assert best["error"] == pytest.approx(spring.result.scores["x"].rmse / data["x"].std())
    assert (frame[frame["complexity"] < 5]["error"] > 2 * best["error"]).all()
    (starred,) = [line for line in repr(spring).splitlines() if line.startswith("*")]
    assert starred.endswith(spring.formula)
    assert all(not one.model.nets for one in spring.candidates if not one.failure)


def test_the_plot_draws_the_formula_over_the_visited_range(spring):
    figure = spring.plot()
    figure.savefig(io.BytesIO(), format="png")
    x, y = next(line for line in figure.axes[1].lines if "formula" in line.get_label()).get_data()
    assert (x.min(), x.max()) == spring.ranges["x"]
    assert y == pytest.approx(spring.best.coefficients["f_c1"] * x + spring.best.coefficients["f_c2"] * x**3)


def test_rival_forms_are_compared_and_an_undefined_one_is_reported():
    found = physid.distill(drag(), form=["a * v", "a * v * abs(v)", "a * v^3", "a * log(v)"])
    assert found.best.coefficients == pytest.approx({"a": 0.3}, rel=0.03)
    (failed,) = [one for one in found.candidates if one.failure]
    assert (failed.formula, failed.model) == ("a * log(v)", None)
    assert "a * log(v) failed: It is undefined" in repr(found)


def test_coefficients_keep_their_bounds_units_and_fixed_values():
    params = {"a": {"max": 0.28, "unit": "1/m"}, "n": {"value": 1, "fixed": True}}
    with pytest.warns(physid.PhysidWarning):
        found = physid.distill(drag(), form="a * v * abs(v)^n", params=params)
    a, n = found.result.params["a"], found.result.params["n"]
    assert (a.value, a.unit, a.on_bound, n.value) == (pytest.approx(0.28), "1/m", True, 1)


def test_an_expression_as_argument_and_a_constant_in_a_form():
    fitted = fit("x'' = u - 0.4 * x' - f(x / g)", duffing_record(), "x", constants={"g": 2})
    found = physid.distill(fitted, form="g * arg1 + b * arg1^3")
    assert found.best.coefficients == pytest.approx({"b": 4}, rel=0.02)


def test_a_loaded_model_with_several_records_gaps_and_validation():
    whole, check = duffing_record(1), duffing_record(2)
    gappy = physid.Data({"u": whole["u"], "x": np.where(np.arange(len(whole)) % 3, whole["x"], np.nan)}, dt=whole.dt)
    found = physid.distill(duffing().model, data=[duffing_record(), gappy], terms=TERMS, validation=check)
    assert found.best.coefficients == pytest.approx({"f_c1": 1, "f_c2": 0.5}, rel=0.03)
    assert found.scored_on == "validation"
    assert found.best.error == pytest.approx(found.model.score(check)["x"].rmse / check["x"].std())


def test_the_same_seed_gives_the_same_coefficients():
    first, second = (physid.distill(drag(), form="a * v * abs(v)^n", seed=3) for _ in range(2))
    assert first.best.coefficients == second.best.coefficients


def test_an_interruption_keeps_the_refits_so_far(monkeypatch, capsys):
    def fit_twice(*arguments, **settings):
        if len(done) == 2:
            raise KeyboardInterrupt
        done.append(physid.fit(*arguments, **settings))
        return done[-1]

    done = []
    monkeypatch.setattr(refit, "fit", fit_twice)
    with pytest.warns(physid.PhysidWarning, match="interrupted"):
        found = physid.distill(drag(), form=["a * v", "a * v * abs(v)", "a * v^3"], progress=True)
    assert found.result is done[1]
    assert capsys.readouterr().err.count("Refitting with") == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"net": "g"}, "Unknown net 'g'"),
        ({"form": "a * (x"}, r"\("),
        ({"form": "a * tan_h(x)"}, "tanh"),
        ({"form": "a * f(x)"}, "'f'"),
        ({"form": "c * x"}, "c is no argument of the net"),
        ({"form": "a * x + b * u"}, "u is no argument of the net"),
        ({"form": "a * x'"}, "x' is no argument of the net"),
        ({"form": "a * y"}, "uses no argument of the net"),
        ({"form": 3}, "must be text"),
        ({"form": []}, "one expression for each output"),
        ({"form": "a * x", "terms": ["x"]}, "not both"),
        ({"form": "gain * x", "params": {"gian": 1}}, "Did you mean 'gain'"),
        ({"form": "a * x", "params": {"a": {"min": 2, "max": 1}}}, "min"),
        ({"params": {"a": 1}}, "coefficients of a `form`"),
        ({"terms": []}, "`terms` is empty"),
        ({"extra_terms": ["y^2"]}, "uses no argument of the net"),
        ({"arguments": ["p", "q"]}, "a name to each of x"),
        ({"max_coefficients": 0}, "whole number"),
        ({"fit_options": {"los": "huber"}}, "Did you mean 'loss'"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_options_are_named(keys, message):
    with pytest.raises(physid.PhysidError, match=message):
        physid.distill(duffing(), **keys)


def test_what_cannot_be_distilled(spring):
    with pytest.raises(physid.OptionError, match="Pass them as `data`"):
        physid.distill(duffing().model)
    with pytest.raises(physid.OptionError, match="Pass records as `data=`"):
        physid.distill(duffing().model, duffing_record())
    with pytest.raises(physid.ModelError, match="no net"):
        physid.distill(spring.result)
    with pytest.raises(physid.OptionError, match="not str"):
        physid.distill("spring.physid")
    with pytest.raises(physid.ModelError, match="changes no state or output"):
        physid.distill(fit("x'' = u - c * x' - x - where(x > 100, f(x), 0)", duffing_record(), "x", params={"c": 1}))
