"""When a model's machine code is compiled, and when it is taken from the disk."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import physid
from physid.engines.compiled import cache, engine, machine

RECORD = physid.Data({"u": np.ones(11)}, dt=0.1)


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """The sources that get compiled, starting from empty caches."""
    sources, compile_source = [], machine._compile
    monkeypatch.setenv("PHYSID_CACHE", str(tmp_path))
    monkeypatch.setattr(machine, "_compile", lambda source, to: sources.append(source) or compile_source(source, to))
    engine._machine_code.cache_clear()
    return sources


def check_a_step_response(rate=2.0, name="x"):
    model = physid.Model(f"{name}' = u - a*{name}", inputs=["u"], outputs=[name], params={"a": rate})
    assert model.simulate(RECORD, x0=0)[name] == pytest.approx((1 - np.exp(-rate * RECORD.time)) / rate, abs=1e-7)


def test_other_values_and_names_use_the_code_on_disk(compiled):
    check_a_step_response()
    engine._machine_code.cache_clear()
    check_a_step_response(rate=0.3, name="level")
    assert len(compiled) == 1


def damage(folder):
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[:-9])


@pytest.mark.parametrize("spoil", [damage, *[lambda folder: folder.chmod(0o777)] * hasattr(os, "getuid")])
def test_damaged_code_and_code_that_others_may_write_are_not_run(compiled, spoil):
    check_a_step_response()
    spoil(cache.cache_folder())
    engine._machine_code.cache_clear()
    check_a_step_response()
    assert len(compiled) == 2


def test_a_cache_that_cannot_be_written_costs_only_time(compiled, tmp_path):
    (tmp_path / "kernels").touch()
    check_a_step_response()


def test_threads_share_one_copy_of_the_code(compiled):
    together = threading.Barrier(4)

    def simulate(_):
        together.wait()
        check_a_step_response()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(simulate, range(4)))
    assert len(compiled) == 1


def twice(x):
    return 2 * x


def compilations():
    """Of a loop, as in a new process."""
    loop = cache.cached(numba.njit(twice))
    assert loop(21) == 42
    return loop.stats.cache_misses.total()


@pytest.mark.parametrize("spoil", [lambda content: b"", lambda content: content[:999] + b"?" + content[1000:]])
def test_a_damaged_loop_is_compiled_once_more(tmp_path, monkeypatch, spoil):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert [compilations(), compilations()] == [1, 0]
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(spoil(path.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_loops_go_to_our_folder_if_numba_has_none_and_else_nowhere(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    monkeypatch.setenv("PHYSID_CACHE", str(tmp_path))
    assert [compilations(), compilations()] == [1, 0]
    monkeypatch.setenv("PHYSID_CACHE", str(next(tmp_path.rglob("*.nbc"))))
    assert [compilations(), compilations()] == [1, 1]
