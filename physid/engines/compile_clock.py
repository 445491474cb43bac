"""How long this process has spent on compiling, and on loading what was compiled before.

A fit cannot know at its start what it will need: a Kalman filter, say, or an implicit scheme.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class CompileClock(event.Listener):
    """Runs while any thread compiles. Compilations that nest or overlap count once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._compiling = 0
        self._began = self._finished = 0.0
        self._watchers: list[Callable[[bool], None]] = []

    @property
    def seconds(self) -> float:
        with self._lock:
            return self._finished + (time.perf_counter() - self._began if self._compiling else 0)

    @contextmanager
    def running(self) -> Iterator[None]:
        self.on_start()
        try:
            yield
        finally:
            self.on_end()

    @contextmanager
    def watched_by(self, watcher: Callable[[bool], None]) -> Iterator[None]:
        """The `watcher` is told when compiling begins (True) and ends (False)."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    def on_start(self, event: object = None) -> None:
        with self._lock:
            if not self._compiling:
                self._began = time.perf_counter()
                self._tell(True)
            self._compiling += 1

    def on_end(self, event: object = None) -> None:
        with self._lock:
            # A compilation may have begun before this clock was listening.
            if self._compiling == 1:
                self._finished += time.perf_counter() - self._began
                self._tell(False)
            self._compiling = max(self._compiling - 1, 0)

    def _tell(self, compiling: bool) -> None:
        for watcher in tuple(self._watchers):
            watcher(compiling)


COMPILE_CLOCK = CompileClock()
event.register("numba:compiler_lock", COMPILE_CLOCK)
