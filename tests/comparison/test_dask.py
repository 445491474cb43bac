"""On a real scheduler and two workers, which listen on 127.0.0.1 only."""

import contextlib
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from comparison.plants import MIXED, MODELS, outcome, record, wait_until

import physid
from physid.comparison import workers

distributed = pytest.importorskip("distributed")
TRAIN = record()
LOCAL_ONLY = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Makes a worker stop for good in its first fit, and say so.
STALL = """
import pathlib, threading
from physid.comparison import jobs

def stall(*arguments, **settings):
    pathlib.Path("stalled").touch()
    threading.Event().wait()

jobs.fit = stall
"""


@contextlib.contextmanager
def dask(folder, *arguments):
    command = [sys.executable, "-m", "dask", *arguments, *LOCAL_ONLY]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def address_in(file):
    with contextlib.suppress(OSError, ValueError):
        return json.loads(file.read_text())["address"]


def test_a_cluster_gives_the_local_results_and_survives_a_killed_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("PHYSID_THREADS", "1")
    local = outcome(physid.compare(MIXED, TRAIN, starts=2))
    (tmp_path / "stall.py").write_text(STALL)
    with contextlib.ExitStack() as stack:
        background = stack.enter_context(ThreadPoolExecutor(1))
        stack.enter_context(dask(tmp_path, "scheduler", "--port", "0", "--scheduler-file", "scheduler.json"))
        address = wait_until(lambda: address_in(tmp_path / "scheduler.json"))
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        with pytest.warns(physid.PhysidWarning, match="no worker"), workers.open_executor(client, None):
            pass

        worker = ["worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", str(tmp_path)]
        stack.enter_context(dask(tmp_path, *worker))
        doomed = stack.enter_context(dask(tmp_path, *worker, "--preload", "stall.py"))
        client.wait_for_workers(2, timeout=300)
        running = background.submit(physid.compare, MIXED, TRAIN, starts=2, scheduler=address)
        wait_until((tmp_path / "stalled").exists)
        assert not running.done()
        doomed.kill()
        assert outcome(running.result(timeout=300)) == local

        assert outcome(physid.compare(MIXED, TRAIN, starts=2, executor=client)) == local
        assert client.status == "running"


def test_an_address_without_a_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(workers, "_SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(physid.OptionError, match="No Dask scheduler answered"):
            physid.compare(MODELS, TRAIN, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
