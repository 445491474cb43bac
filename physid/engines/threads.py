"""Threads for work that releases the interpreter lock."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")


# Finding the loaded libraries takes longer than a small fit's analysis.
_libraries = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    return _libraries().limit(limits=1, user_api="blas")


def keep_freed_memory() -> None:
    """Spare a fit the page faults of its large temporary arrays, which would take a quarter of its time.

    glibc hands such blocks back to the system, until it has seen a larger one freed. This one is never touched.
    """
    np.empty(31 * 2**20, np.uint8)


def cores() -> int:
    """How many threads one fit may use: PHYSID_THREADS, or else the cores of this process."""
    asked = os.environ.get("PHYSID_THREADS", "")
    if asked.isdecimal():
        return max(int(asked), 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, thread_name_prefix="physid")


def in_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """`work` on each item. The calling thread takes a share, which saves a wake-up."""
    if len(items) < 2 or (threads := min(cores(), len(items))) < 2:
        return [work(item) for item in items]
    pool = _pool(os.getpid(), cores() - 1)
    others = {index: pool.submit(work, item) for index, item in enumerate(items) if index % threads}
    mine = {index: work(item) for index, item in enumerate(items) if index not in others}
    return [others[index].result() if index in others else mine[index] for index in range(len(items))]
