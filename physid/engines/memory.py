"""Refusing work that cannot fit in memory, before any of it is done."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from physid.errors import TooLargeError

# Any machine has this much, so small work need not ask.
_ALWAYS_FITS = 2**27
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that one job may take: PHYSID_MEMORY in GB, or else what the machine, a container or ulimit allows."""
    with suppress(KeyError, ValueError):
        if (asked := float(os.environ["PHYSID_MEMORY"])) > 0:
            return asked * 1e9
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # not on Windows
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text("ascii")))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise `TooLargeError` unless so many doubles fit. `what` and `remedy` begin a sentence each."""
    if 8 * numbers > _ALWAYS_FITS and 8 * numbers > (limit := memory_limit()):
        need, have = (f"{size / 1e9:,.1f} GB" for size in (8 * numbers, limit))
        raise TooLargeError(f"{what} would need about {need} of memory, and there are {have}. {remedy}")


@contextmanager
def explaining_memory_errors() -> Iterator[None]:
    """For what `check_memory` cannot foresee, such as the memory that other programs hold."""
    try:
        yield
    except TooLargeError:
        raise
    except MemoryError as error:
        raise TooLargeError(
            f"The memory ran out ({error}). Use fewer samples or states, smaller nets, or a longer `horizon`."
        ) from error
