import itertools

import numba

from physid.engines import compile_clock
from physid.engines.compile_clock import COMPILE_CLOCK, CompileClock


def test_nested_compilations_count_once(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(compile_clock.time, "perf_counter", lambda: next(ticks))
    clock = CompileClock()
    clock.on_end()
    with clock.running(), clock.running():
        pass
    assert clock.seconds == 1


def test_it_runs_while_numba_compiles_and_then_stands():
    before, double = COMPILE_CLOCK.seconds, numba.njit(lambda x: 2 * x)
    double(1)
    compiled = COMPILE_CLOCK.seconds
    double(2)
    assert before < compiled == COMPILE_CLOCK.seconds
