import re
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import physid
from physid.scenario.file import load_scenario
from physid.scenario.stems import file_stems

ROOT = Path(__file__).parents[2]
DATA = '[data]\ntrain = "a.csv"\n'
LAG = """
[models.lag]
equations = "y' = u - a * y"
inputs = ["u"]
outputs = ["y"]
params = { a = 2 }
"""
BOX = '[models.box]\ninputs = ["u"]\noutputs = ["y"]\n'
STEP = 'simulate = "lag"\nsamples = 2000\ndt = 0.01\ninput = { u = { kind = "step" } }\n'


@pytest.fixture
def load(tmp_path):
    rows = "".join(f"{k / 2},{k},{10 * k},{-k},{k // 10}\n" for k in range(20))
    (tmp_path / "a.csv").write_text("time,u,y,Other Level,run\n" + rows)

    def load(text, **options):
        (tmp_path / "s.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_scenario(tmp_path / "s.toml", **options)

    return load


def test_a_record_overrides_and_merges_the_shared_keys(load):
    scenario = load(
        """
        [data]
        time = 0
        hold = "linear"
        columns = { u = 2, y = "u" }
        train = ["a.csv", { file = "a.csv", dt = 3, rows = [5, 9], hold = "zero", columns = { y = "Other Level" } }]
        validation = { file = "a.csv", rows = [10], warmup = 4 }
        test = { file = "a.csv", group = "run", x0 = { y = 1 } }
        """
        + LAG
    )
    whole, part = scenario.records["train"]
    assert (whole.dt, whole.hold, whole["u"][1], whole["y"][1]) == (0.5, "linear", 10, 1)
    assert (part.dt, part.hold, list(part["u"]), list(part["y"])) == (3, "zero", [50, 60, 70, 80], [-5, -6, -7, -8])
    assert [(len(record), record.warmup) for record in scenario.records["validation"]] == [(10, 4)]
    assert scenario.x0 == {"train": [None, None], "validation": [None], "test": [{"y": 1}, {"y": 1}]}


def test_the_data_folder_moves_data_files_only(load, tmp_path):
    (tmp_path / "elsewhere" / "sub").mkdir(parents=True)
    (tmp_path / "a.csv").rename(tmp_path / "elsewhere" / "sub" / "a.csv")
    physid.structures.linear(["u"], ["y"], 3).save(tmp_path / "m.physid")
    scenario = load("[data]\ntrain = 'sub\\a.csv'\n[models.m]\nfrom = 'm.physid'", data_dir=tmp_path / "elsewhere")
    assert (len(scenario.records["train"][0]), len(scenario.candidates["m"].model.states)) == (20, 3)


def test_a_simulated_record_follows_its_model(load):
    scenario = load(
        f"[data]\n{STEP}train = {{ noise = {{ y = 0.1 }} }}\ntest = {{ x0 = 3, params = {{ a = 4 }} }}{LAG}"
    )
    (train,), (test,) = scenario.records.values()
    assert np.std(train["y"] - (1 - np.exp(-2 * train.time)) / 2) == pytest.approx(0.1, rel=0.05)
    assert test["y"] == pytest.approx(0.25 + 2.75 * np.exp(-4 * test.time), abs=1e-6)
    assert scenario.x0["test"] == [{"y": 3}]
    assert scenario.candidates["lag"].model.params["a"].value == 2


def test_the_seed_option_changes_the_fits_and_not_the_data(load):
    text = (
        f"[data]\n{STEP.replace('step', 'noise')}seed = 4\nnoise = {{ y = 1 }}\ntrain = [{{}}, {{}}]\ntest = {{}}{LAG}"
    )
    first, second = (
        load(text + "fit = { seed = 1, horizon = 9 }\n[fit]\nhorizon = 5\nlr = 1", seed=s) for s in (None, 7)
    )
    assert first.candidates["lag"].settings == {"seed": 1, "horizon": 9, "lr": 1}
    assert second.candidates["lag"].settings["seed"] == 7
    assert np.array_equal(first.records["train"][0]["y"], second.records["train"][0]["y"])
    assert len({record["u"][0] for records in first.records.values() for record in records}) == 3


def test_noise_is_added_to_a_file_record(load):
    text = '[data]\ntrain = { file = "a.csv", noise = { other_level = 2 }, seed = 3 }\ntest = "a.csv"' + LAG
    (train,), (test,) = load(text).records.values()
    assert train["Other Level"] - test["Other Level"] == pytest.approx(np.random.default_rng(3).normal(0, 2, 20))
    assert np.array_equal(train["y"], test["y"])


def test_lists_expand_to_candidates(load):
    text = f'{DATA}{BOX}structure = "integral"\nstates = [1, 3]\nhidden = [[4], [5, 6]]\n'
    sizes = {name: each.model.nets["f"].sizes for name, each in load(text).candidates.items()}
    assert sizes == {
        "box-states1-hidden4": (2, 4, 1),
        "box-states1-hidden5x6": (2, 5, 6, 1),
        "box-states3-hidden4": (4, 4, 3),
        "box-states3-hidden5x6": (4, 5, 6, 3),
    }
    assert len(load(text + LAG, only=["box"]).candidates) == 4
    assert list(load(text + LAG, only=["box-states3-hidden4"]).candidates) == ["box-states3-hidden4"]


def test_nets_and_fit_settings_expand_too(load):
    text = """equations = "y' = f(y, u)"\nnets = { f = { hidden = [[], [3]] } }
    fit = { criterion = ["shooting", "multistep"], weights = [1] }"""
    candidates = load(DATA + BOX + text).candidates
    assert len(candidates) == 4
    assert candidates["box-f-hidden0-multistep"].settings == {"criterion": "multistep", "weights": [1]}
    assert candidates["box-f-hidden3-shooting"].model.nets["f"].sizes == (2, 3, 1)


def test_lists_in_the_fit_table_apply_to_every_model_that_does_not_override_them(load):
    text = f'[data]\n{STEP}train = {{}}{LAG}{BOX}structure = "linear"\nfit = {{ seed = 5 }}\n[fit]\nseed = [1, 2]'
    seeds = {name: each.settings["seed"] for name, each in load(text).candidates.items()}
    assert seeds == {"lag-seed1": 1, "lag-seed2": 2, "box": 5}
    assert list(load(text, seed=9).candidates) == ["lag", "box"]


def test_a_list_of_orders_is_tried_and_a_table_is_per_signal(load):
    text = '[models.io]\nstructure = "input_output"\ninputs = ["u", "run"]\noutputs = ["y"]\nhidden = [4, 4]\n'
    candidates = load(f"{DATA}{text}na = [1, 2]\nnb = {{ run = 2, u = 1 }}").candidates
    assert list(candidates) == ["io-na1", "io-na2"]
    assert candidates["io-na1"].model.equations == "y[k] = ARX({0}) + g({0})".format(
        "y[k-1], u[k-1], run[k-1], run[k-1] - run[k-2]"
    )


def test_a_python_file_gives_a_model_or_a_function(load, tmp_path):
    (tmp_path / "m.py").write_text(
        "import physid\nready = physid.Model('y[k+1] = a * u', inputs='u', outputs='y', params={'a': 1})\n"
        "def made(): return ready\ndef broken(): return 1 / 0\nnumber = 3\n"
    )
    path = list(sys.path)
    scenario = load(DATA + '[models.a]\nfrom = "m.py:ready"\n[models.b]\nfrom = "m.py:made"\nparams = { a = 5 }')
    assert [each.model.params["a"].value for each in scenario.candidates.values()] == [1, 5]
    for name, message in [("mad", "Did you mean 'made'"), ("broken", "line 4: ZeroDivision"), ("number", "gives int")]:
        with pytest.raises(physid.PhysidError, match=message):
            load(f'{DATA}[models.a]\nfrom = "m.py:{name}"')
    assert sys.path == path


def test_x0_may_name_states_of_a_model_that_is_left_out(load):
    text = f'{DATA}test = {{ file = "a.csv", x0 = {{ y = 1 }} }}\n{BOX}structure = "linear"\n{LAG}'
    assert load(text, only=["box"]).x0["test"] == [{}]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA + LAG + "[fitt]", "Did you mean 'fit'"),
        (DATA + "colums = {}" + LAG, "[data]: Unknown key 'colums'. Did you mean 'columns'"),
        (DATA + 'test = ["a.csv", { file = "a.csv", row = [1] }]' + LAG, "[data] test 2: Unknown key 'row'. Did you"),
        (DATA + 'test = { fiel = "a.csv" }' + LAG, "Did you mean 'file'"),
        (DATA + 'test = "b.csv"' + LAG, "If b.csv is in another folder, name that folder with --data-dir"),
        (DATA + "samples = 9" + LAG, "`samples` is for simulated records"),
        (f"[data]\n{STEP}rows = [0, 9]\ntrain = {{}}{LAG}", "`rows` is for records from files"),
        (DATA + "x0 = 0" + LAG, "`initial`"),
        (DATA + 'test = "data\\bench.csv"' + LAG, "forward slashes"),
        (DATA + 'test = "C:\\Users\\me.csv"' + LAG, "forward slashes"),
        (DATA + "test = “a.csv”" + LAG, "straight quotes"),
        (DATA + "dt = 0,5" + LAG, "decimal point"),
        (DATA + 'test = { file = "a.csv", x0 = { yy = 0 } }' + LAG, "Did you mean 'y'"),
        ('[data]\ntrain = { file = "a.csv", x0 = 0 }' + LAG, "`initial`"),
        (DATA + "noise = { y = -1 }" + LAG, "standard deviation"),
        (f"[data]\n{STEP.replace('lag', 'lagg')}train = {{}}{LAG}", "Did you mean 'lag'"),
        (f"[data]\n{STEP}train = {{ samples = 1_000_000_000_000 }}{LAG}", "samples must be"),
        (LAG, "no training record"),
        (DATA, "no model"),
        (DATA + LAG + "param = {}", "[models.lag]: Unknown key 'param'. Did you mean 'params'"),
        (DATA + LAG.replace("a * y", "b * y"), "[models.lag]: "),
        (DATA + LAG + 'structure = "linear"', "exactly one"),
        (DATA + LAG + "fit = { horizn = 3 }", "[models.lag]: Unknown fit option 'horizn'. Did you mean 'horizon'"),
        (DATA + LAG + '[fit]\ncriterion = "shoot"', "[fit]: Unknown criterion"),
        (DATA + BOX + 'structur = "linear"', "Did you mean 'structure'"),
        (DATA + BOX + 'structure = "linear"\nna = 2', "Unknown key 'na'"),
        (DATA + BOX + 'structure = "linear"\nstates = []', "empty list"),
        (DATA + BOX + 'structure = "linear"\nstates = [1, 2]\n[models.box-states1]', "Two candidates"),
        (DATA + BOX + f'structure = "input_output"\nna = {[*range(99)]}\nnb = {[*range(99)]}', "limit is 1,000"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_mistake_is_placed_and_explained(load, text, message):
    with pytest.raises(physid.PhysidError, match=rf"(?s)s\.toml.*{re.escape(message)}"):
        load(text)


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize(
    ("line", "encoding", "message"),
    [
        ('title = "電流表"', "cp932", "Save it as UTF-8"),  # 電 starts as a curly quote does, 表 ends in a backslash
        ('title = """表"""', "cp932", "Save it as UTF-8"),
        ('title\u3000= "a"', "cp932", "Save it as UTF-8"),
        ('title = "成功"', "big5", "Save it as UTF-8"),
        ("# Kühler\ntitle = bench", "cp1252", "Text needs quotes"),
        ("title = “a”", "utf-16", "straight quotes"),
    ],
)
def test_a_code_page_is_blamed_where_it_may_break_the_file(load, line, encoding, message):
    with pytest.raises(physid.PhysidError, match=message):
        load(f"{line}\n{DATA}{BOX}".encode(encoding))


WHOLE = f"""
title = "t"
[data]
train = {{ file = "a.csv", rows = [0, 9], noise = {{ y = 1 }}, seed = 1 }}
time = "time"
columns = {{ y = 2 }}
[data.test]
{STEP}x0 = 0
noise = {{ y = 1 }}
units = {{ y = "m" }}
hold = "zero"
params = {{ a = 1 }}
{LAG}nets = {{ }}
fit = {{ weights = [1] }}
{BOX}structure = "input_output"
states = 2
na = 1
hidden = [2]
activation = "tanh"
[fit]
seed = 0
"""


@pytest.mark.parametrize(
    "value", ["true", "-1", "nan", '""', "[]", "[[]]", '["x", 1]', "{}", "{ y = [] }", "1979-05-27"]
)
def test_any_value_of_any_key_is_taken_or_refused_cleanly(load, value):
    lines, refused = WHOLE.split("\n"), 0
    load(WHOLE)
    for index, line in enumerate(lines):
        try:
            load("\n".join([*lines[:index], re.sub(r"= .*", f"= {value}", line), *lines[index + 1 :]]))
        except physid.PhysidError:
            refused += 1
    assert refused > 15


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace(" = ", "\u00a0= ").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(load, save):
    assert load(save(DATA + LAG)).candidates["lag"].model.equations == "y' = u - a * y"


@given(st.lists(st.text() | st.sampled_from(["a", "A", "../a", "..", "CON", "é", "e\u0301", "é" * 300]), unique=True))
def test_file_names_stay_in_the_folder_and_apart(names):
    stems = file_stems(names)
    assert len({unicodedata.normalize("NFD", stem).casefold() for stem in stems.values()}) == len(names)
    for stem in stems.values():
        assert re.fullmatch(r"[^./\\:\0][^/\\:\0]*", stem) and stem != "CON" and len(stem.encode()) < 240


def test_an_ordinary_name_is_its_own_file_name():
    assert file_stems(["a/b", "grey box 1.5", "a_b"]).items() >= {"grey box 1.5": "grey box 1.5", "a_b": "a_b"}.items()


@pytest.mark.parametrize("path", sorted(ROOT.glob("scenarios/*.toml")), ids=lambda path: path.name)
def test_the_bundled_scenarios_load(path, request):
    measured = not re.search(r"\bsimulate =", path.read_text("utf-8"))
    assert load_scenario(path, data_dir=request.getfixturevalue("public_data") if measured else None).candidates
