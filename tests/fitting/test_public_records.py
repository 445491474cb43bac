"""Default fits of public data sets, against their published answers."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from seeds import SEEDS

import physid
from physid import structures
from physid.scenario.file import load_scenario

MODELS = Path(__file__).parents[2] / "models"
pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")


def declared(file, name):
    return runpy.run_path(str(MODELS / f"{file}.py"))[name]()


def fitted_scenario(name, folder, model=None, seed=0):
    """The fit of a bundled scenario's model, by default its first, and the scenario's records."""
    scenario = load_scenario(MODELS.parent / f"scenarios/{name}.toml", data_dir=folder)
    candidate = scenario.candidates[model or next(iter(scenario.candidates))]
    settings = {**candidate.settings, "seed": seed}
    return physid.fit(candidate.model, scenario.records["train"], **settings), scenario.records


def rlc_records(folder, seed):
    keys = {"time": "time", "columns": {"u": "V_IN", "v": 1, "i": "I_L"}}
    clean, rng = physid.read(folder / "rlc/RLC_data_id.csv", rows=[0, 4000], **keys), np.random.default_rng(seed)
    noisy = clean.with_signals({"v": clean["v"] + rng.normal(0, 10, 4000), "i": clean["i"] + rng.normal(0, 1, 4000)})
    return noisy, physid.read(folder / "rlc/RLC_data_val.csv", **keys)


@pytest.mark.parametrize("seed", SEEDS)
def test_rlc_with_a_net_for_the_inductance(public_data, seed):
    train, test = rlc_records(public_data, seed)
    result = physid.fit(declared("rlc", "saturating"), train, seed=seed)
    scores = result.model.score(test, x0=0)
    assert scores["v"].r2 >= 0.999 and scores["i"].r2 >= 0.995
    assert [result.params[name].value for name in "RC"] == pytest.approx([3, 270e-9], rel=0.03)


def test_rlc_with_samples_deleted(public_data):
    train, test = rlc_records(public_data, 0)
    rng = np.random.default_rng(1)
    train = train.with_signals({name: np.where(rng.random(4000) < 0.3, np.nan, train[name]) for name in "vi"})
    scores = physid.fit(declared("rlc", "saturating"), train).model.score(test, x0=0)
    assert scores["v"].r2 >= 0.999 and scores["i"].r2 >= 0.99


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("structure", "outputs"),
    [
        *((name, "vi") for name in ("state_space", "residual", "integral", "fully_observed", "input_output")),
        *((name, "v") for name in ("state_space", "residual", "integral", "mechanical", "input_output")),
    ],
)
def test_rlc_as_a_black_box(public_data, structure, outputs, seed):
    train, test = rlc_records(public_data, seed)
    model = structures.STRUCTURES[structure](inputs=["u"], outputs=list(outputs))
    scores = physid.fit(model, train, seed=seed).model.score(test)
    assert all(scores[name].r2 >= {"v": 0.99, "i": 0.98}[name] for name in outputs), scores


def test_emps_was_logged_under_feedback(public_data):
    result, records = fitted_scenario("emps", public_data, "physics")
    mass, *others = (param.value for param in result.model.params.values())
    assert mass == pytest.approx(95.11, rel=0.01)
    assert others == pytest.approx([203.5, 20.39, -3.16], rel=0.05)
    assert result.states["q"][0] == pytest.approx(records["train"][0]["q"][0], abs=1e-4)


def test_silverbox(public_data):
    result, records = fitted_scenario("silverbox", public_data, "grey")
    errors = [result.model.score(record)["y"].rmse for record in records["test"]]
    assert np.all(np.array(errors) <= [0.30e-3, 0.45e-3, 0.30e-3]), errors


@pytest.mark.parametrize("seed", SEEDS)
def test_tanks(public_data, seed):
    result, records = fitted_scenario("tanks", public_data, "grey", seed)
    assert result.model.score(records["test"])["y"].rmse <= 0.25


def test_cstr(public_data):
    data = physid.read(public_data / "cstr/cstr.dat", time=0, columns={"q": 1, "Ca": 2, "T": 3})
    scores = physid.fit(declared("cstr", "black_box"), data[:5000]).model.score(data[5000:])
    assert min(score.r2 for score in scores.values()) >= 0.999


@pytest.mark.parametrize(("name", "minimum"), [("pinene", 19.8721), ("gasoil", 5.2366e-3), ("methanol", 9.02229e-3)])
def test_cops_problems_reach_their_published_minimum(public_data, name, minimum):
    result, records = fitted_scenario(name, public_data)
    (data,) = records["train"]
    run = result.model.simulate(data)
    assert sum(np.sum((run[y] - data[y]) ** 2) for y in result.model.outputs) == pytest.approx(minimum, rel=1e-4)
    assert sum(score.samples * score.rmse**2 for score in result.scores.values()) == pytest.approx(minimum, rel=2e-4)


def test_theophylline_matches_r(public_data):
    """R fits the logarithms, whose standard errors are the relative ones."""
    params = fitted_scenario("theophylline", public_data)[0].params.values()
    assert [param.value for param in params] == pytest.approx(np.exp([-2.9196, 0.5752, -3.9159]), rel=1e-3)
    assert [param.stderr / param.value for param in params] == pytest.approx([0.1709, 0.1728, 0.1273], rel=0.01)


def test_pendulum_from_four_records(public_data):
    result, records = fitted_scenario("pendulum", public_data)
    assert (len(records["train"]), len(records["test"])) == (4, 2)
    assert result.params["a"].value == pytest.approx(64.1, rel=0.01)
    assert result.params["b"].value == pytest.approx(0.055, rel=0.05)


def test_tclab_predicts_the_step_from_the_sine(public_data):
    result, records = fitted_scenario("tclab", public_data)
    assert result.unidentifiable == [["CH", "CS", "Ub"]]
    assert result.model.score(records["test"])["TS"].r2 >= 0.99


def test_a_slow_time_constant_that_the_excerpt_cannot_show_does_not_run_off(public_data):
    slow = physid.read(
        public_data / "battery/A123_ocv.csv",
        dt=1,
        rows=[120, 9778],
        columns={"V": "Voltage", "q": "Discharge_Capacity"},
    )
    left = np.linspace(0, 1, 101)
    ocv = {"x": left, "y": np.interp((1 - left) * slow["q"][-1], slow["q"], slow["V"])}
    guesses = {"Q": 2.3, "R0": 0.02, "R1": 0.01, "tau1": 5, "R2": 0.01, "tau2": 300}
    model = physid.Model(
        "3600*Q*z' = -I; tau1*v1' = R1*I - v1; tau2*v2' = R2*I - v2; V = ocv(z) + offset - R0*I - v1 - v2",
        inputs=["I"],
        outputs=["V"],
        params={name: physid.Param(value, min=0) for name, value in guesses.items()} | {"offset": 0},
        tables={"ocv": ocv},
        initial={"z": 1, "v1": 0, "v2": 0},
    )
    data = physid.read(public_data / "battery/A123_dyn.csv", columns={"I": "current", "V": "voltage"})
    result = physid.fit(model, data)
    assert result.model.params["tau2"].value < 1000 and result.scores["V"].rmse < 0.0097
