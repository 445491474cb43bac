"""Where jobs run: on the local cores, or on an executor."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from typing import Any

from threadpoolctl import threadpool_limits

from physid.comparison.jobs import Job, Outcome, describe, run_job
from physid.engines.threads import cores
from physid.errors import OptionError, PhysidWarning, import_extra

Finish = Callable[[Job, Outcome], None]

# Jobs that are all done by then are not worth starting a process for.
_SECONDS_BEFORE_HELP = 0.5
_SECONDS_TO_CONNECT = 10
_DIED = "The process that ran this fit died, perhaps for lack of memory."


def run_locally(jobs: Sequence[Job], finish: Finish, progress: bool | None = False) -> None:
    """This process starts on the jobs at once, and a helper process for each other core joins in when it is ready.

    Threads would not do, because much of a small fit holds the interpreter lock, and Ctrl-C cannot stop them.
    """
    waiting, handed_back = deque(jobs), deque[Job]()
    processes = max(min(cores(), len(jobs)), 1)
    helpers = [_Helper(waiting, handed_back, finish, cores() // processes) for _ in range(processes - 1)]
    try:
        for helper in helpers:
            helper.start()
        while job := _take(waiting):
            finish(job, run_job(job, progress))
        for helper in helpers:
            with helper.busy:
                pass
    finally:
        for helper in helpers:
            helper.dismiss()
    for job in handed_back:
        finish(job, run_job(job, progress))


def _take(waiting: deque[Job]) -> Job | None:
    try:
        return waiting.popleft()
    except IndexError:
        return None


def _prepare_process(caller: int) -> None:
    """Unpickling this function imports physid. Ctrl-C is for the calling process to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_exit_after, args=(caller,), daemon=True).start()


def _exit_after(caller: int) -> None:
    """A caller that is killed, as by a notebook's restart, cannot dismiss its helpers."""
    while os.getppid() == caller:
        time.sleep(0.5)
    os._exit(1)


class _Helper(threading.Thread):
    """Feeds one process, in a pool of its own so that its death costs one job only."""

    def __init__(self, waiting: deque[Job], handed_back: deque[Job], finish: Finish, threads: int) -> None:
        super().__init__(daemon=True)
        self.busy = threading.Lock()
        self._waiting, self._handed_back, self._finish, self._threads = waiting, handed_back, finish, threads
        self._dismissed, self._changing = threading.Event(), threading.Lock()
        self._pool: Any = None

    def run(self) -> None:
        self._dismissed.wait(_SECONDS_BEFORE_HELP)
        while self._waiting and self._open():
            while self._work():
                pass

    def dismiss(self) -> None:
        with self._changing:
            self._dismissed.set()
            if self._pool is not None:
                self._pool.shutdown(kill_workers=True)

    def _open(self) -> bool:
        """Start a process and wait until it is ready. Where none can start, the caller does the work."""
        if self._dismissed.is_set():
            return False
        try:
            # Unlike multiprocessing, loky does not run the user's script again, and can send what a notebook defines.
            from loky import ProcessPoolExecutor

            with self._changing:
                if self._dismissed.is_set():
                    return False
                self._pool = ProcessPoolExecutor(
                    1, initializer=_prepare_process, initargs=(os.getpid(),), env={"PHYSID_THREADS": str(self._threads)}
                )
                ready = self._pool.submit(os.getpid)
            ready.result()
        except Exception:
            return False
        return True

    def _work(self) -> bool:
        """Do one job, and tell whether this process can take another."""
        with self.busy:
            if self._dismissed.is_set() or not (job := _take(self._waiting)):
                return False
            try:
                self._finish(job, self._pool.submit(run_job, job).result())
            except Exception as error:
                if not self._dismissed.is_set() and _killed(error):
                    self._finish(job, _DIED)
                else:
                    # It holds something, such as the user's own module, that cannot go to another process.
                    self._handed_back.append(job)
                return not isinstance(error, BrokenExecutor)
            return True


def _killed(error: Exception) -> bool:
    from loky.process_executor import TerminatedWorkerError

    return isinstance(error, TerminatedWorkerError)


def run_on(executor: Any, jobs: Sequence[Job], finish: Finish) -> None:
    futures = {}
    # Each fit sets and restores this limit for its whole process, which fits in threads would undo for each other.
    with threadpool_limits(1, "blas"):
        try:
            for job in jobs:
                try:
                    futures[executor.submit(run_job, job)] = job
                except BrokenExecutor:
                    finish(job, _DIED)
            for future in as_completed(futures):
                try:
                    outcome = future.result()
                except Exception as error:
                    outcome = f"The executor could not run this fit. {describe(error)}"
                finish(futures[future], outcome)
        finally:
            for future in futures:
                future.cancel()


@contextlib.contextmanager
def open_executor(executor: Any, scheduler: str | None) -> Iterator[Any]:
    """The user's executor, Dask client or scheduler as a `concurrent.futures` executor; None for the local cores."""
    if executor is not None and scheduler is not None:
        raise OptionError("Give either `executor` or `scheduler`, not both.")
    if executor is not None and not hasattr(executor, "submit"):
        hint = " An address goes in `scheduler`." if isinstance(executor, str) else ""
        raise OptionError(f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}.{hint}")
    with contextlib.nullcontext(executor) if scheduler is None else _connect(scheduler) as given:
        yield _dask_executor(given) if hasattr(given, "get_executor") else given


def _dask_executor(client: Any) -> Any:
    if not client.nthreads():
        message = "The Dask scheduler has no worker yet. The fits wait until `dask worker ADDRESS` adds one."
        warnings.warn(message, PhysidWarning, stacklevel=1)
    return client.get_executor(pure=False)


def _connect(address: str) -> Any:
    if not isinstance(address, str) or not address:
        raise OptionError(f"scheduler must be an address such as 'tcp://127.0.0.1:8786', not {address!r}.")
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(
            f"No Dask scheduler answered at {address!r}: {error}. Give the address that `dask scheduler` prints."
        ) from error
