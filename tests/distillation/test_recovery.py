"""From noisy data to the law that made it."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from distillation.plants import drag, duffing, duffing_record, fit, record
from seeds import SEEDS

import physid
from physid.distillation.held_out import block_errors, blocks_of, is_worse
from physid.distillation.refit import Refit, Refitter
from physid.distillation.region import Region
from physid.distillation.symmetry import parities

pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")

RLC = runpy.run_path(str(Path(__file__).parents[2] / "models" / "rlc.py"))
ARCTANGENT = "L0 * ((1 - floor_share) * (atan(-sharpness * (abs(i) - knee)) / pi + 0.5) + floor_share)"
LAW = {"R": 3, "C": 270e-9, "L0": 50e-6, "floor_share": 0.1, "knee": 5, "sharpness": 5}
LEVELS = {"dt": 0.2, "x0": 1, "mean": 1, "std": 0.35, "bandwidth": 0.1}
NUMBER = r"(?<![\w^])(?<!\[k-)\d+\.?\d*(?:e[-+]?\d+)?"


def assert_law(found, law, within):
    """The same terms with the same signs, and nearly the same numbers."""
    assert re.sub(NUMBER, "#", found.formula) == re.sub(NUMBER, "#", law)
    numbers, expected = ([float(number) for number in re.findall(NUMBER, text)] for text in (found.formula, law))
    assert numbers == pytest.approx(expected, rel=within)


def assert_found(found, law, within=0.05):
    assert_law(found, law, within)
    assert not any("misses something" in warning for warning in found.warnings)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_duffing_net_becomes_a_cubic_spring(seed):
    found = physid.distill(duffing(seed))
    assert_found(found, "1 * x + 0.5 * x^3")
    assert found.model.params["c"].value == pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_friction_net_becomes_viscous_and_coulomb_friction(seed):
    data = record("2 * v' = u - 0.8 * v - 0.5 * sign(v)", "v", seed, noise=0.03, std=2, bandwidth=1)
    found = physid.distill(fit("m * v' = u - f(v)", data, "v", params={"m": 1}))
    assert_found(found, "0.8 * v + 0.5 * sign(v)")
    assert found.model.params["m"].value == pytest.approx(2, rel=0.05)


def test_a_jump_that_the_net_rounds_off_does_not_hide_stribeck_friction():
    truth = "v' = u - 0.5 * v - (0.4 + 0.4 * exp(-(v / 0.5)^2)) * tanh(v / 0.005)"
    data = record(truth, "v", samples=1500, noise=0.01, std=1.5, bandwidth=1)
    found = physid.distill(fit("v' = u - f(v)", data, "v"), max_coefficients=4)
    assert_found(found, "0.5 * v + 0.4 * sign(v) + 0.4 * sign(v) * exp(-(v / 0.5)^2)")


def noisy_rlc(u, clean, seed):
    rng = np.random.default_rng(seed)
    v, i = clean["v"] + 10 * rng.normal(size=len(u)), clean["i"] + rng.normal(size=len(u))
    return physid.Data({"u": u, "v": v, "i": i}, dt=5e-7)


@pytest.mark.parametrize(
    ("seed", "params"),
    [(0, None), (2, {"L0": 2e-5, "floor_share": 0.3, "sharpness": 2, "knee": {"min": 0, "unit": "A"}})],
)
def test_the_rlc_net_gives_the_arctangent_law(seed, params):
    rng = np.random.default_rng(100 + seed)
    u = physid.excitation("noise", 5e-7 * np.arange(4000), rng, std=80, bandwidth=150e3)
    data = noisy_rlc(u, RLC["truth"]().simulate(physid.Data({"u": u}, dt=5e-7)), seed)
    found = physid.distill(physid.fit(RLC["saturating"](), data), form=ARCTANGENT, params=params, seed=seed)
    for name, value in LAW.items():
        estimate = found.result.params[name]
        assert abs(estimate.value - value) < 3.5 * estimate.stderr
        assert estimate.stderr < value * (0.3 if name == "sharpness" else 0.04)


def test_the_authors_rlc_record_gives_what_a_direct_fit_of_the_law_does(public_data):
    columns = {"u": "V_IN", "v": 1, "i": "I_L"}
    clean = physid.read(public_data / "rlc" / "RLC_data_id.csv", time="time", columns=columns, rows=[0, 4000])
    data = noisy_rlc(clean["u"], clean, 0)
    found = physid.distill(physid.fit(RLC["saturating"](), data), form=ARCTANGENT)
    direct = physid.fit(RLC["full"]().with_params(LAW), data, criterion=found.result.criterion)
    for name, value in LAW.items():
        estimate = found.result.params[name]
        assert abs(estimate.value - direct.params[name].value) < 0.5 * estimate.stderr
        # The law itself misses this record by 0.3 A, which blunts the knee.
        assert estimate.value == pytest.approx(value, rel=0.4 if name == "sharpness" else 0.05)


def test_quadratic_drag():
    assert_found(physid.distill(drag()), "0.3 * v * abs(v)")


@pytest.mark.parametrize(
    ("equations", "outputs", "call", "law", "excitation"),
    [
        pytest.param("x'' = u - 0.8 * x' - {}", "x", "f(x)", "9 * sin(x)", {"std": 4, "bandwidth": 4}, id="pendulum"),
        pytest.param("s' = u - {}", "s", "f(s)", "2 * s / (0.7 + s)", LEVELS, id="Michaelis-Menten"),
        pytest.param("h' = u - {}", "h", "f(h)", "0.6 * sqrt(h)", LEVELS, id="outflow"),
        pytest.param(
            "x' = u - x\ny = {}", "y", "f(x)", "2 * tanh(x / 0.8)", {"std": 2, "bandwidth": 2}, id="saturating sensor"
        ),
        pytest.param(
            "x'' = u + {}",
            "x",
            "f(x, x')",
            "-1 * x + 1 * x' - 1 * x^2 * x'",
            {"bandwidth": 2},
            id="two arguments",
        ),
        pytest.param(
            "y[k] = {}",
            "y",
            "f(y[k-1], y[k-2], u[k-1])",
            "0.8 * y[k-1] + 0.3 * u[k-1] - 0.05 * y[k-1]^3",
            {"dt": 1, "bandwidth": 1, "std": 2, "noise": 0.02},
            id="discrete time with a needless lag",
        ),
    ],
)
def test_other_laws(equations, outputs, call, law, excitation):
    data = record(equations.format(f"({law})"), outputs, **excitation)
    assert_found(physid.distill(fit(equations.format(call), data, outputs)), law)


def test_a_net_with_two_outputs():
    data = record("a' = u - a - 0.5 * a * b\nb' = a^2 - 0.7 * b", "ab", noise=0.03, std=2, bandwidth=2)
    fitted = fit("a' = u + f(a, b)[0]\nb' = f(a, b)[1]", data, "ab", nets={"f": {"outputs": 2}})
    law = "-1 * a - 0.5 * a * b; -0.7 * b + 1 * a^2"
    found = physid.distill(fitted, max_coefficients=2)
    assert_found(found, law)
    assert len(found.plot().axes) == 3
    assert_found(physid.distill(fitted, form=["p * a + q * a * b", "r * b + s * a^2"]), law)
    with pytest.raises(physid.OptionError, match="one expression for each output"):
        physid.distill(fitted, form="p * a")


def test_all_calls_share_one_formula():
    data = record("a' = u - 0.6 * sqrt(a)\nb' = 0.6 * sqrt(a) - 0.6 * sqrt(b)", "ab", **LEVELS)
    found = physid.distill(fit("a' = u - f(a)\nb' = f(a) - f(b)", data, "ab"), arguments=["level"])
    assert_found(found, "0.6 * sqrt(level)")
    assert found.model.equations.splitlines()[1] == "b' = f_c1 * sqrt(a) - f_c1 * sqrt(b)"


def test_a_positive_net_gets_no_formula_that_is_negative_or_has_a_pole():
    data = record("(1 + 0.5 * v^2) * v' = u - v", "v", noise=0.03, std=3, bandwidth=1)
    fitted = fit("f(v) * v' = u - v", data, "v", nets={"f": {"positive": True}})
    assert_found(physid.distill(fitted), "1 + 0.5 * v^2")
    with pytest.raises(physid.FitError, match="times as fast as it ever did"):
        physid.distill(fitted, form="a * v^2")
    with pytest.raises(physid.FitError, match="No formula"):
        physid.distill(fitted, terms=["v", "v^3"])


def test_a_term_that_the_physics_has_is_left_to_it():
    fitted = fit("x'' = u - c * x' - k * x - f(x)", duffing_record(), "x", params={"c": 1, "k": 2})
    found = physid.distill(fitted)
    assert_found(found, "0.5 * x^3")
    assert found.model.params["k"].value == pytest.approx(1, rel=0.05)


def test_a_needless_net_becomes_zero():
    fitted = fit("x'' = u - c * x' - x - 0.5 * x^3 - f(x')", duffing_record(), "x", params={"c": 1})
    assert physid.distill(fitted).formula == "0"


def test_units_do_not_matter():
    data = record("x'' = u - 400 * x' - 1e6 * x - 0.5e18 * x^3", "x", dt=5e-5, std=2, bandwidth=3e3)
    found = physid.distill(fit("x'' = u - c * x' - f(x)", data, "x", params={"c": 100}))
    assert_found(found, "1e6 * x + 0.5e18 * x^3")


def test_two_nets_in_turn():
    fitted = fit("x'' = u - g(x') - f(x)", duffing_record(), "x", nets={"f": {"hidden": [4]}, "g": {"hidden": [2]}})
    with pytest.raises(physid.OptionError, match="Name one"):
        physid.distill(fitted)
    spring = physid.distill(fitted, "f", terms=["x", "x^2", "x^3"])
    assert_found(spring, "1 * x + 0.5 * x^3")
    assert_found(physid.distill(spring.result, terms=["x'", "sign(x')"]), "0.4 * x'")


def test_a_law_outside_the_library_is_warned_of_and_found_with_its_term():
    data = record("v' = u - 0.2 * v - 2 * max(v - 1, 0)", "v", noise=0.02, std=2, bandwidth=1)
    fitted = fit("v' = u - f(v)", data, "v")
    with pytest.warns(physid.PhysidWarning, match="misses something"):
        physid.distill(fitted, max_coefficients=3)
    found = physid.distill(fitted, max_coefficients=3, extra_terms=["max(v - stop, 0)"])
    assert_found(found, "0.2 * v + 2 * max(v - 1, 0)")


def test_only_the_visited_region_counts():
    """The law is linear where the data went, and the net is not beyond it."""
    data = record("v' = u - min(v, 5)", "v", mean=3, x0=3, std=0.5, bandwidth=1)
    found = physid.distill(fit("v' = u - f(v)", data, "v"))
    assert_found(found, "1 * v")
    assert found.ranges["v"] == pytest.approx((data["v"].min(), data["v"].max()), abs=0.1)


def test_the_nets_symmetry_is_found_whatever_its_offset():
    region = Region.of(drag(), "f")
    shapes = {"odd": lambda v: 5 + v**3, "even": np.cos, None: lambda v: np.maximum(v, 0)}
    assert [parities(shape, region) for shape in shapes.values()] == [[name] for name in shapes]
    assert parities(drag().model.nets["f"], region) == ["odd"]


def test_held_out_blocks_tell_a_wrong_law_from_the_right_one_but_not_a_needless_term():
    refitter, blocks = Refitter(drag(), "f", [], {}), blocks_of(drag().records)

    def errors(form):
        found = physid.distill(drag(), form=form)
        return block_errors(refitter, Refit(None, found.result, None), blocks)

    right, longer = errors("a * v * abs(v)"), errors("a * v * abs(v) + b * v^5")
    assert is_worse(errors("a * v"), right) and not is_worse(right, longer)


def test_the_friction_of_the_emps_axis_is_viscous_and_coulomb(public_data):
    keys = {"time": "t", "columns": {"F": "vir", "q": "qm"}, "gain": {"F": 35.15065}}
    data = physid.read(public_data / "emps" / "DATA_EMPS.mat", **keys).resample(0.01)
    model = physid.Model(
        "M*q'' = F - f(q')", inputs=["F"], outputs=["q"], params={"M": 50}, nets={"f": {"hidden": [4]}}
    )
    found = physid.distill(physid.fit(model, data))
    assert_law(found, "-3.16 + 203.5 * q' + 20.39 * sign(q')", within=0.15)
    # The real friction differs with the direction, and the net follows that.
    assert found.net_error < found.best.error < 0.03


def test_a_pushed_plant_is_refitted_by_prediction():
    rng = np.random.default_rng(0)
    u, x = np.repeat(2 * rng.normal(size=60), 10), [0.0]
    for held in u[:-1]:
        x.append(x[-1] + 0.1 * (held - x[-1] ** 3) + 0.03 * rng.normal())
    data = physid.Data({"u": u, "x": x + 0.01 * rng.normal(size=600)}, dt=1)
    keys = {"inputs": ["u"], "outputs": ["x"], "disturbances": ["d"], "nets": {"f": {"hidden": [4]}}}
    found = physid.distill(
        physid.fit(physid.Model("x[k+1] = x + 0.1*(u - f(x)) + d", **keys), data), terms=["x", "x^3"]
    )
    assert found.result.criterion == "prediction"
    assert_found(found, "1 * x^3")
