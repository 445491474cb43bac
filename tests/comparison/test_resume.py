import json

import numpy as np
import pytest
from comparison.plants import CUBIC, LINEAR, MODELS, outcome, record, with_net

import physid
from physid.comparison import jobs

pytestmark = pytest.mark.usefixtures("fits")
TRAIN = record()


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path, fits, monkeypatch):
    counted = jobs.fit

    def interrupt_the_fourth(*arguments, **settings):
        if len(fits) == 3:
            raise KeyboardInterrupt
        return counted(*arguments, **settings)

    monkeypatch.setattr(jobs, "fit", interrupt_the_fourth)
    partial = physid.compare(MODELS, TRAIN, resume=tmp_path)
    assert partial.interrupted and partial.best.name == "cubic"
    monkeypatch.setattr(jobs, "fit", counted)
    resumed = physid.compare(MODELS, TRAIN, resume=tmp_path)
    assert len(fits) == 4 and not resumed.interrupted
    assert outcome(resumed) == outcome(physid.compare(MODELS, TRAIN))


def test_a_result_from_disk_is_whole(tmp_path, fits):
    first, again = (physid.compare({"net": with_net()}, TRAIN, resume=tmp_path).best.result for _ in range(2))
    assert len(fits) == 1
    assert (str(again), again.params, again.bic) == (str(first), first.params, first.bic)
    np.testing.assert_array_equal(again.net_band("f", [[0.5]]), first.net_band("f", [[0.5]]))
    np.testing.assert_array_equal(again.model.simulate(TRAIN)["x"], first.model.simulate(TRAIN)["x"])


def test_the_files_hold_json_and_numbers_but_no_pickle(tmp_path):
    physid.compare({"net": with_net()}, TRAIN, resume=tmp_path)
    (file,) = tmp_path.iterdir()
    with np.load(file, allow_pickle=False) as arrays:
        assert all(arrays[key].dtype.kind in "fiub" for key in arrays)
        assert json.loads(arrays["tree"].tobytes())


@pytest.mark.parametrize(
    ("model", "data", "settings"),
    [
        (CUBIC, TRAIN, {}),
        (LINEAR.with_params({"a": 0.6}), TRAIN, {}),
        (LINEAR.with_params({"a": {"max": 1}}), TRAIN, {}),
        (LINEAR, TRAIN.with_signals({"x": TRAIN["x"] + (np.arange(200) == 77)}), {}),
        (LINEAR, TRAIN, {"seed": 1}),
    ],
    ids=["equations", "start value", "bound", "one sample", "setting"],
)
def test_any_change_is_fitted_anew(model, data, settings, tmp_path, fits):
    physid.compare({"m": LINEAR}, TRAIN, resume=tmp_path)
    physid.compare({"m": model}, data, resume=tmp_path, **settings)
    assert len(fits) == 2


def test_a_damaged_file_is_fitted_anew(tmp_path, fits):
    first = physid.compare({"m": LINEAR}, TRAIN, resume=tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:500])
    assert outcome(physid.compare({"m": LINEAR}, TRAIN, resume=tmp_path)) == outcome(first)
    assert len(fits) == 2


def test_a_fit_with_the_users_own_code_is_never_kept(tmp_path):
    comparison = physid.compare({"m": LINEAR}, TRAIN, loss=lambda a, b: (a - b).square().mean(), resume=tmp_path)
    assert comparison.best.scores["train"]["x"].r2 > 0.9
    assert not list(tmp_path.iterdir())


def test_a_resumed_fit_keeps_the_value_of_each_record(tmp_path):
    params = {"a": 1, "b": {"value": 1, "per_record": True}}
    models = {"each": physid.Model("x' = b*u - a*x", inputs=["u"], outputs=["x"], params=params)}
    records = [record(cubic=0), (other := record(1, cubic=0)).with_signals({"x": 3 * other["x"]})]
    first, again = (physid.compare(models, records, resume=tmp_path).best.result for _ in range(2))
    assert again.scores == first.scores and again.scores["x"].r2 > 0.99
