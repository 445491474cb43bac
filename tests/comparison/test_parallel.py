import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from subprocess import PIPE

import pytest
from comparison.plants import CUBIC, LINEAR, MIXED, outcome, record, wait_until, with_net

import physid
from physid.comparison import jobs, workers

TRAIN = record()
TWO_CORES = os.environ | {"PHYSID_THREADS": "2", "PYTHONPATH": os.pathsep.join(sys.path)}


@pytest.fixture(scope="module")
def serial():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PHYSID_THREADS", "1")
        return outcome(physid.compare(MIXED, TRAIN, starts=2))


def test_one_model_is_fitted_once_and_in_this_process(fits, monkeypatch):
    monkeypatch.setenv("PHYSID_THREADS", "4")
    monkeypatch.setattr(workers, "_Helper", None)
    comparison = physid.compare({"only": CUBIC}, TRAIN, test=record(1))
    assert (len(fits), comparison.ranked_on, comparison.best.status) == (1, None, "converged")


@pytest.fixture
def helper_first(monkeypatch):
    """Two local processes, of which this one waits until the other has taken all the other jobs."""
    monkeypatch.setenv("PHYSID_THREADS", "2")
    take, here = workers._take, []

    def take_and_wait(waiting):
        job = take(waiting)
        if threading.current_thread() is threading.main_thread():
            wait_until(lambda: not waiting)
        return job

    def fit(model, data, **settings):
        here.append(model)
        return physid.fit(model, data, **settings)

    monkeypatch.setattr(workers, "_take", take_and_wait)
    monkeypatch.setattr(jobs, "fit", fit)
    return here


def test_local_processes_give_the_serial_results(serial, helper_first):
    assert outcome(physid.compare(MIXED, TRAIN, starts=2)) == serial
    assert len(helper_first) < 8  # the trials alone are eight


def test_a_dead_local_process_costs_only_its_own_fit(helper_first):
    models = {"here": with_net(), "dies": physid.Candidate(CUBIC, {"loss": lambda *_: os._exit(1)}), "next": LINEAR}
    comparison = physid.compare(models, TRAIN, validation=record(1))
    assert [comparison[name].status for name in models] == ["converged", "failed", "converged"]
    assert "died" in comparison["dies"].error


def test_a_fit_that_cannot_be_sent_is_done_here(helper_first):
    lock = threading.Lock()

    def loss(simulated, measured):
        with lock:
            return (simulated - measured).square().mean()

    comparison = physid.compare({"a": CUBIC, "b": physid.Candidate(LINEAR, {"loss": loss})}, TRAIN, validation=TRAIN)
    assert helper_first == [CUBIC, LINEAR]
    assert comparison["b"].scores["train"]["x"].r2 > 0.9


KILLED = """
import time
import physid
from comparison.plants import MODELS, record
from physid.comparison import jobs, workers

def announce(helper):
    print("a helper is ready", flush=True)
    time.sleep(600)

jobs.fit = lambda *arguments, **settings: time.sleep(600)
workers._Helper._work = announce
physid.compare(MODELS, record())
"""


@pytest.mark.skipif(os.name != "posix", reason="helpers watch their parent only on POSIX")
def test_no_helper_outlives_a_killed_caller():
    with subprocess.Popen([sys.executable, "-c", KILLED], env=TWO_CORES, stdout=PIPE, stderr=PIPE, text=True) as caller:
        assert caller.stdout.readline() == "a helper is ready\n"
        caller.kill()
        # The helpers share its pipes, which close only when the last of them is gone.
        assert caller.communicate(timeout=120)[0] == ""


SCRIPT = """
import os, pathlib, time
import torch
import physid
from comparison.plants import SIGNALS, record, with_net

print("started")
main, mark = os.getpid(), pathlib.Path("worked elsewhere")

class Cube(torch.nn.Linear):
    def forward(self, x):
        if os.getpid() != main:
            mark.touch()
        return super().forward(x**3)

def waiting_loss(simulated, measured):
    while not mark.exists():
        time.sleep(0.05)
    return (simulated - measured).square().mean()

own = physid.Model("x[k+1] = x + f(x) + b*u", **SIGNALS, params={"b": 0.1}, nets={"f": Cube(1, 1)})
models = {"loss": physid.Candidate(with_net(), {"loss": lambda a, b: waiting_loss(a, b)}), "module": own}
comparison = physid.compare(models, record(samples=30), validation=record(1, 30), iterations=1)
print(comparison["loss"].error, type(comparison["module"].result.model.nets["f"].net.module) is Cube)
"""


@pytest.mark.parametrize("source", ["script.py", "-"], ids=["file", "stdin"])
def test_a_script_needs_no_main_guard_for_its_own_modules_and_lambdas(source, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, source],
        input=SCRIPT,
        cwd=tmp_path,
        env=TWO_CORES,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert (done.stdout, done.stderr) == ("started\nNone True\n", "")


@pytest.mark.parametrize(
    "make",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_any_executor_gives_the_serial_results_and_stays_open(make, serial):
    with make() as executor:
        assert outcome(physid.compare(MIXED, TRAIN, starts=2, executor=executor)) == serial
        assert executor.submit(abs, -1).result() == 1
