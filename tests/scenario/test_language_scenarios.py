"""The bundled scenarios that show tables, dead times, friction and values for each record."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import least_squares

import physid
from physid.cli.example import _data_files
from physid.scenario.file import load_scenario

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")


def loaded(name, model, folder=None):
    scenario = load_scenario(ROOT / f"scenarios/{name}.toml", data_dir=folder)
    return scenario.candidates[model].model, scenario.records


@pytest.mark.parametrize(
    ("name", "model", "truth"),
    [("dead_time", "second_order", "process"), ("servo", "stribeck", "servo")],
)
def test_a_simulated_plant_is_recovered_within_its_errors(name, model, truth):
    guess, records = loaded(name, model)
    result = physid.fit(guess, records["train"])
    for key, param in runpy.run_path(str(ROOT / f"models/{truth}.py"))["truth"]().params.items():
        found = result.params[key]
        assert abs(found.value - param.value) < 4 * found.stderr < param.value / 2, key


def test_the_servo_sticks_and_slips():
    plant = runpy.run_path(str(ROOT / "models/servo.py"))["truth"]()
    run = plant.simulate(physid.Data({"w": np.full(300, 0.01)}, dt=0.01))
    # The spring of 200 N/m reaches the 4.5 N of breaking away after 2.25 s.
    assert np.abs(run["x"][:225]).max() < 1e-15 and run["x"][230] > 1e-5
    assert run["friction"][:225] == pytest.approx(2 * run.time[:225])


def test_twelve_subjects_equal_a_fit_of_the_closed_form(public_data):
    model, records = loaded("theophylline_all", "subjects", public_data)
    result = physid.fit(model, records["train"], criterion="simulation")

    def residuals(logs):
        ke, *others = np.exp(logs)
        return np.concatenate(
            [
                run["Dose"] * ka * ke / (cl * (ka - ke)) * (np.exp(-ke * run.time) - np.exp(-ka * run.time)) - run["c"]
                for run, ka, cl in zip(records["train"], others[:12], others[12:], strict=True)
            ]
        )

    best = np.exp(least_squares(residuals, np.log([0.1, *[1] * 12, *[0.05] * 12]), ftol=1e-12).x)
    assert [param.value for param in result.params.values()] == pytest.approx(best, rel=0.02)
    assert result.model.params["ka"].value == pytest.approx(np.median(best[1:13]), rel=0.02)


def test_the_cell_follows_its_measured_table(public_data):
    model, records = loaded("battery", "measured_table", public_data)
    assert physid.fit(model, records["train"][0][:6000], criterion="simulation").scores["V"].rmse < 0.01


def test_the_file_of_a_table_is_among_those_that_an_example_needs():
    assert _data_files(ROOT / "scenarios/battery.toml") == ["battery/A123_dyn.csv", "battery/A123_ocv.csv"]
