"""The race's jobs, its judges and the runners that need no other environment."""

import importlib
import json
from pathlib import Path

import numpy as np
import pytest

RACE = Path(__file__).parents[2] / "benchmarks/race"
TIMES = np.linspace(0, 5, 11)
pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")


@pytest.fixture
def race(monkeypatch):
    """Imports one of the race's scripts."""
    monkeypatch.syspath_prepend(RACE)
    return importlib.import_module


def conversion(dose, a=0.8, b=0.3):
    """A → B → nothing, in closed form."""
    return dose * a / (b - a) * (np.exp(-a * TIMES) - np.exp(-b * TIMES))


@pytest.fixture
def data_dir(tmp_path):
    """Holds one kinetics problem, whose samples are twice the truth plus 0.1, and so cost 21 × 0.3² there."""
    records = [
        {
            "name": f"dose {dose}",
            "time": TIMES.tolist(),
            "inputs": {"dose": [dose] * 11, "w_y": [2.0] * 11},
            "measurements": {"y": (2 * conversion(dose) + 0.1).tolist()},
        }
        for dose in (1.0, 4.0)
    ]
    records[0]["measurements"]["y"][3] = np.nan
    problem = {
        "equations": "flow = where(t <= 5, a*A, 0)\ny = w_y*B\nA' = -flow\nB' = flow - b*B",
        "params": {name: {"value": value, "min": 0.01, "max": 10} for name, value in (("a", 0.8), ("b", 0.3))},
        "constants": {},
        "initial": {"A": "dose", "B": 0.0},
        "inputs": ["dose", "w_y"],
        "outputs": ["y"],
        "weights": {"y": 3.0},
        "reference_cost": 21 * 0.3**2,
        "records": records,
    }
    (tmp_path / "petab").mkdir()
    (tmp_path / "petab/chain.json").write_text(json.dumps(problem))
    return tmp_path


def test_the_least_budget_spares_one_seed(race):
    least_budget = race("records_race").least_budget
    assert least_budget([None, 50, *[20] * 8], seeds=10) == 50
    assert least_budget([70, 50, *[20] * 8], seeds=10) == 50
    assert least_budget([70, 50, 20], seeds=3) == 70
    hopeless = iter([None] * 10)
    assert least_budget(hopeless, seeds=10) is None
    assert len(list(hopeless)) == 8


def test_scores_skip_the_warmup_and_fail_a_diverged_run(race):
    y = np.array([9.0, 1, -1, 1, -1]).reshape(1, 5, 1)
    records, accuracy = race("track").Records(y, y, y, y, dt=1, warmup=1), race("track").Accuracy(rmse=0.6)
    scores = records.scores(y / 2)
    assert scores == {"rmse": [0.5], "r2": [0.75]}
    assert accuracy.is_met(scores) and not accuracy.is_met(records.scores(y * np.nan))


def test_every_job_has_records_for_its_model(race, public_data):
    for job in race("jobs").JOBS.values():
        records, model = job.records(public_data, np.random.default_rng(0)), job.model()
        signals = model.inputs, model.outputs, model.inputs, job.states or model.outputs
        assert [array.shape[2] for array in records[:4]] == [len(names) for names in signals]
        assert job.budget in (None, *race("records_race").LADDER)


def test_physid_reaches_a_job_and_the_tables_show_it(race, tmp_path):
    records_race, job = race("records_race"), "cartpole_physics"
    (task,) = records_race.tasks(job, None, tmp_path, seeds=1)
    ours = race("with_physid").answer(**task) | {"seconds": 0.5, "process": 2.0}
    peers = ours | {"seconds": 4.0, "process": 6.0, "compiling": 0.25, "r2": [1, 1, 1, 0.9]}
    heat = records_race.Heat(job, ours, ours, [ours], peers, [peers])
    row = records_race.fits_row(heat)
    assert len(row) == len(records_race.FITS_HEADER)
    assert (row[4], *row[-3:]) == ("1 of 1", "0.9", "0 of 1", "8.0")
    assert records_race.process_row(heat)[1:] == ("2.0 s", "2.0 s", "6.0 s", "3.0")


def test_the_kinetics_judge_agrees_with_a_closed_form(race, data_dir):
    judge = race("reactions").Reactions(data_dir / "petab/chain.json")
    assert judge.cost([0.8, 0.3]) == pytest.approx(21 * 0.3**2, rel=1e-6)
    assert judge.is_optimum([0.8, 0.3]) and not judge.is_optimum([0.4, 0.3]) and not judge.is_optimum(None)


def test_the_kinetics_judge_agrees_with_the_collection(race, public_data):
    path = public_data / "petab/Boehm.json"
    judge = race("reactions").Reactions(path)
    assert judge.cost(judge.nominal) == pytest.approx(json.loads(path.read_text())["nominal_cost"], rel=1e-6)


@pytest.mark.parametrize("criterion", ["auto", "simulation"])
def test_both_tools_find_the_same_optimum(race, data_dir, criterion):
    task = {"path": str(data_dir / "petab/chain.json"), "start": [2.0, 0.1]}
    ours = race("kinetics_with_physid").answer(**task, criterion=criterion)
    scipy = race("track").within_budget(race("kinetics_with_scipy").LeastSquares)
    assert ours["params"] == pytest.approx(scipy(**task, budget=50)["params"], rel=1e-2)
    assert scipy(**task, ladder=[3, 50])[0] == scipy(**task, budget=3)["params"]
