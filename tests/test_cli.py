import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import physid
from physid.cli.main import main
from physid.comparison import workers
from physid.data.write import write_csv

ROOT = Path(__file__).parents[1]
LAG = """
equations = "y' = u - a * y"
inputs = ["u"]
outputs = ["y"]
params = { a = { value = 1, unit = "1/s" } }
"""
SCENARIO = f"""
[data]
train = "step.csv"
test = [
    {{ file = "step.csv", rows = [0, 100], x0 = {{ y = 0 }} }},
    {{ file = "step.csv", rows = [20, 200], warmup = 5 }},
]
columns = {{ u = "Drive" }}
[models.lag]{LAG}"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder with a scenario, its data (a = 2), and the true model."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PHYSID_THREADS", "1")
    time = np.arange(200) * 0.02
    y = (1 - np.exp(-2 * time)) / 2 + np.random.default_rng(0).normal(0, 1e-3, 200)
    write_csv(physid.Data({"Drive": np.ones(200), "y": y}, time=time, units={"y": "m"}), "step.csv")
    Path("s.toml").write_text(SCENARIO)
    physid.Model("y' = u - a * y", inputs="u", outputs="y", params={"a": 2}).save("true.physid")

    def run(command, status=0):
        found = main(command.split())
        output = capsys.readouterr()
        assert found == status, output.err
        return output

    return run


def results(folder="out/s"):
    return json.loads(Path(folder, "results.json").read_text(), parse_constant=pytest.fail)


def test_fit_writes_models_results_and_a_report(run):
    output = run("fit s.toml")
    assert "converged" in output.out and "Fitting" in output.err
    assert {path.name for path in Path("out/s").iterdir()} == {"lag.physid", "results.json", "report.html"}
    lag = results()["models"]["lag"]
    assert (results()["format"], lag["status"], lag["unidentifiable"]) == (1, "converged", [])
    assert lag["seconds"] > 0 and lag["compile_seconds"] >= 0
    assert abs(lag["params"]["a"]["value"] - 2) < 4 * lag["params"]["a"]["stderr"] < 0.01
    assert physid.load("out/s/lag.physid").params["a"].value == lag["params"]["a"]["value"]
    assert lag["scores"]["train"]["y"]["rmse"] == pytest.approx(1e-3, rel=0.2)
    each = [record["scores"]["y"] for record in lag["records"]["test"]]
    assert [score["samples"] for score in each] == [100, 175]
    pooled = sum(score["samples"] * score["rmse"] ** 2 for score in each) / 275
    assert lag["scores"]["test"]["y"]["rmse"] ** 2 == pytest.approx(pooled)


def test_a_transfer_function_with_known_noise_says_how_it_was_fitted(run):
    model = 'structure = "transfer_function"\ninputs = ["u"]\noutputs = ["y"]\nfit = { sigma = 1e-3 }'
    Path("s.toml").write_text(SCENARIO.replace(LAG, f"\n{model}").replace("y = 0", "x = 0"))
    run("fit s.toml --no-report")
    lag = results()["models"]["lag"]
    assert (lag["criterion"], lag["decay"], lag["settings"]["sigma"]) == ("shooting", None, 1e-3)
    assert lag["noise"]["y"]["value"] == pytest.approx(1e-3, rel=0.1)
    assert "output error was chosen" in lag["why"]
    assert lag["linear"]["poles"][0]["time_constant"]["value"] == pytest.approx(0.5, rel=0.01)


def test_files_of_an_earlier_run_are_kept_and_named(run):
    Path("out/s").mkdir(parents=True)
    for name in ("old.physid", "report.html"):
        Path("out/s", name).write_text("earlier")
    assert "earlier run: old.physid, report.html." in run("fit s.toml --no-report").err
    assert Path("out/s/report.html").read_text() == "earlier"


def test_a_blocked_output_is_found_before_fitting(run, monkeypatch):
    fitted = fits_that(monkeypatch, None)
    Path("out/s/report.html").mkdir(parents=True)
    assert "report.html, because it is a folder" in run("fit s.toml", 2).err
    assert fitted == []


def test_the_demo_recovers_the_circuit(run):
    run(f"fit {ROOT}/scenarios/rlc.toml --model grey --seed 3 --out o --no-report")
    (grey,) = results("o")["models"].values()
    assert [grey["params"][name]["value"] for name in "RC"] == pytest.approx([3, 270e-9], rel=0.03)
    assert grey["scores"]["test"]["v"]["r2"] > 0.999 and grey["scores"]["test"]["i"]["r2"] > 0.995
    assert grey["settings"]["seed"] == 3 and not Path("o/report.html").exists()


def test_names_cannot_leave_the_folder_or_collide(run):
    Path("s.toml").write_text(f'{SCENARIO}[models."../lag"]{LAG}[models.LAG]{LAG}')
    run("fit s.toml --no-report")
    files = {model["file"] for model in results()["models"].values()}
    assert {path.relative_to("out/s").as_posix() for path in Path("out").rglob("*.physid")} == files
    assert len({file.lower() for file in files}) == 3


def fits_that(monkeypatch, outcome):
    """Records every fit, and replaces that of a model with a parameter b by `outcome`."""
    real, fitted = workers.run_job, []

    def run_job(job, progress=False):
        fitted.append(list(job.model.params))
        return outcome() if outcome and "b" in job.model.params else real(job, progress)

    monkeypatch.setattr(workers, "run_job", run_job)
    other = LAG.replace("a *", "b *").replace("{ a =", "{ b =")
    Path("s.toml").write_text(SCENARIO.replace("test =", "validation =") + "[models.other]" + other)
    return fitted


def test_a_failed_fit_does_not_lose_the_others(run, monkeypatch):
    fits_that(monkeypatch, lambda: "It broke.")
    assert "It broke." in run("fit s.toml --no-report", 1).out
    models = results()["models"]
    assert (models["other"]["status"], models["other"]["error"]) == ("failed", "It broke.")
    assert Path("out/s", models["lag"]["file"]).exists()


def test_an_interrupted_run_keeps_what_is_done_and_resumes(run, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        fits_that(patch, interrupt)
        assert "resume" in run("fit s.toml", 1).err
    assert results()["interrupted"] and Path("out/s/lag.physid").exists()
    fitted = fits_that(monkeypatch, None)
    run("fit s.toml --no-report")
    assert fitted == [["b"]] and not results()["interrupted"]
    assert not Path("out/s/.resume").exists()


def test_check_counts_a_column_of_error_bars_as_used(run):
    Path("bars.csv").write_text("t,y,bar,spare\n0,4,0.1,0\n1,2,0.2,0\n2,1,0.1,0\n")
    model = """equations = "y' = -k * y"\noutputs = ["y"]\nparams = { k = 2 }\nfit = { sigma = "bar" }"""
    Path("s.toml").write_text('[data]\ntrain = "bars.csv"\ntime = "t"\n[models.decay]\n' + model)
    shown = run("check s.toml").out
    assert "bar: 0.1 to 0.2" in shown and "unused columns: spare" in shown


def test_check_shows_what_was_understood(run):
    Path("gaps.csv").write_text("t (ms),Drive (V),y,spare\n0,1,0,0\n2,1,,0\n4,1,,0\n6,1,3,0\n")
    spring = """equations = "m * y'' = -k * y"\noutputs = ["y"]\nparams = { m = 1, k = 2 }"""
    Path("s.toml").write_text(SCENARIO.replace('train = "step', 'train = "gaps') + "[models.spring]\n" + spring)
    shown = run("check s.toml").out
    for fact in ("m * y'' = -k * y", "chains: y -> y'", "4 samples", "sample time 2 ms", "rows 1:3"):
        assert fact in shown
    assert "u (column 'Drive'): 1 to 1 V, no gaps" in shown and "unused columns: spare" in shown
    assert "unidentifiable from any data: m, k" in shown
    assert not Path("out").exists()


def test_simulate_a_file(run):
    output = run("simulate true.physid step.csv --columns u=Drive --x0 y=0")
    Path("printed.csv").write_text(output.out)
    simulated = physid.read("printed.csv")
    assert simulated["y"] == pytest.approx((1 - np.exp(-2 * simulated.time)) / 2, abs=1e-7)
    assert "y: R² 0.9999" in output.err


def test_simulate_inputs_alone(run):
    Path("u.csv").write_text("0\n0\n0\n")
    assert "x0" in run("simulate true.physid u.csv --dt 0.5 --columns u=0", 2).err
    assert run("simulate true.physid u.csv --dt 0.5 --columns u=0 --x0 1 --out y.csv").out == ""
    assert physid.read("y.csv")["y"] == pytest.approx(np.exp([0, -1, -2]))


def test_simulate_with_a_chosen_scheme(run):
    Path("u.csv").write_text("0\n0\n0\n")
    run("simulate true.physid u.csv --dt 0.5 --columns u=0 --x0 1 --solver euler --substeps 2 --out y.csv")
    assert physid.read("y.csv")["y"] == pytest.approx([1, 0.5**2, 0.5**4])


def test_simulate_a_scenario(run):
    assert "warm-up of 5" in run("simulate true.physid s.toml --out y.csv").out
    assert [len(physid.read(f"y-{n}.csv")) for n in (1, 2)] == [100, 180]
    assert physid.read("y-1.csv")["y"][0] == 0


def test_simulate_needs_neither_models_nor_a_training_record(run):
    Path("d.toml").write_text('[data]\ntest = { file = "step.csv", columns = { u = "Drive" } }')
    assert "RMSE 0.0010" in run("simulate true.physid d.toml").err  # the noise


def test_a_diverging_simulation_is_a_failure(run):
    physid.load("true.physid").with_params({"a": -500}).save("bad.physid")
    assert "error: " in run("simulate bad.physid step.csv --columns u=Drive --x0 1", 1).err


def test_export(run):
    run("export true.physid --to c --out c --name plant")
    assert "plant_step" in Path("c/plant.h").read_text() and '"plant.h"' in Path("c/plant.c").read_text()
    run("export true.physid --solver euler --substeps 7")
    expected = physid.load("true.physid").to_c("true", solver="euler", substeps=7)
    assert {name: Path(name).read_text("utf-8") for name in expected} == expected


def test_example_copies_and_never_overwrites_silently(run):
    assert {"rlc", "cartpole"} <= set(run("example").out.split())
    assert "physid fit scenarios/rlc.toml" in run("example rlc").out
    run("example rlc")
    run("check scenarios/rlc.toml")
    Path("scenarios/rlc.toml").unlink()
    Path("models/rlc.py").write_text("mine")
    assert "--force" in run("example rlc", 2).err
    assert Path("models/rlc.py").read_text() == "mine" and not Path("scenarios/rlc.toml").exists()
    run("example rlc --force")
    assert Path("models/rlc.py").read_bytes() == (ROOT / "models/rlc.py").read_bytes()


def test_an_example_on_public_data_says_which_files_it_needs(run, monkeypatch):
    Path("package/examples/scenarios").mkdir(parents=True)
    Path("package/examples/scenarios/rig.toml").write_text("# A rig. Needs step.csv under --data-dir." + SCENARIO)
    monkeypatch.setattr(physid, "__file__", "package/__init__.py")
    assert "rig * A rig.\n" in run("example").out
    assert run("example rig").out.endswith("DIR/step.csv\nRun it with: physid fit scenarios/rig.toml --data-dir DIR\n")
    assert "--data-dir" in run("check scenarios/rig.toml", 2).err
    run("check scenarios/rig.toml --data-dir .")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit nothing.toml", "Cannot read nothing.toml"),
        ("fit step.csv", "not valid TOML"),
        ("check true.physid", "A scenario is a .toml file"),
        ("fit s.toml --model lagg", "Did you mean 'lag'"),
        ("fit s.toml --out step.csv", "Cannot write"),
        ("fit s.toml --data-dir nowhere", "nowhere"),
        ("simulate s.toml step.csv", "not a saved physid model"),
        ("simulate true.physid step.csv", "'u'"),
        ("simulate true.physid step.csv --out step.csv", "would replace"),
        ("simulate true.physid s.toml --records train --out step.csv", "would replace"),
        ("simulate true.physid step.csv --x0 y=one", "takes numbers"),
        ("simulate true.physid s.toml", "--out"),
        ("example rcl", "rlc"),
    ],
)
def test_bad_input_gives_a_short_message(run, command, message):
    output = run(command, 2)
    assert output.out == "" and output.err.startswith("error: ") and message in output.err


@pytest.mark.parametrize("verb", ["check", "fit"])
def test_a_missing_column_is_bad_input(run, verb):
    Path("s.toml").write_text(SCENARIO.replace('columns = { u = "Drive" }', ""))
    assert "s.toml: Model 'lag'" in run(f"{verb} s.toml", 2).err


def test_a_warning_is_one_plain_line(run):
    Path("s.toml").write_bytes(("# Kühler\n" + SCENARIO).encode("cp1252"))
    (line,) = run("check s.toml").err.splitlines()
    assert line.startswith("warning: s.toml is not UTF-8")


@pytest.mark.parametrize("words", ["", "--help", "--version", "fit --help", "example"])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "physid", *words.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "physid" in done.stdout and "argparse" in imported
    assert not imported & {"numpy", "scipy", "numba", "torch", "sympy", "networkx", "matplotlib"}


def test_a_closed_pipe_costs_no_file(run):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "physid", "fit", "s.toml"], stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert {path.name for path in Path("out/s").iterdir()} == {"lag.physid", "results.json", "report.html"}
