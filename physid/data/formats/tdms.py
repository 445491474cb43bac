"""LabVIEW's TDMS files, by npTDMS. A group reads as a struct."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from physid.data import headers
from physid.data.origin import Start
from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import Request, Table
from physid.data.reading.variables import Clock, Tree, Variable
from physid.errors import PhysidWarning, import_extra

_UNSET = np.datetime64("1904-01-03")
"""A waveform in relative time starts at LabVIEW's epoch, the first day of 1904, in some time zone."""


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"TDSm")


def load(path: Path, request: Request) -> list[Table]:
    nptdms = import_extra("nptdms", "tdms")
    # From a stream, npTDMS ignores the index file, which may be stale.
    with _logged_as_warning(path.name), path.open("rb") as stream, nptdms.TdmsFile.open(stream) as file:
        waveform_clock = cache(_waveform_clock)
        groups: dict[str, Tree] = {group.name: _channels(group, waveform_clock) for group in file.groups()}
        return array_tables(groups, path.name, request)


@contextmanager
def _logged_as_warning(source: str) -> Iterator[None]:
    """npTDMS only logs that a file is cut short, or that it cannot scale a channel."""
    logger, handler = logging.getLogger("nptdms"), BufferingHandler(capacity=10**6)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
    if said := dict.fromkeys(record.getMessage() for record in handler.buffer):
        warnings.warn(f"{source} may be incomplete or unscaled: {'; '.join(list(said)[:3])}.", PhysidWarning, 2)


def _channels(group: Any, waveform_clock: Any) -> dict[str, Tree]:
    """A channel of times serves those of its length. Any other has its waveform's timing, if it is a waveform."""
    times = [channel for channel in group.channels() if headers.is_time_header(channel.name) and len(channel) > 1]
    shared = Clock(partial(_values, times[0]), len(times[0]), _unit(times[0])) if len(times) == 1 else None
    channels: dict[str, Tree] = {}
    for channel in group.channels():
        properties, clock = channel.properties, None
        if shared is not None and len(channel) == shared.length:
            clock = shared
        elif properties.get("wf_increment", 0) > 0 and len(channel) > 1:
            timing = (properties.get(name) for name in ("wf_increment", "wf_start_offset", "wf_start_time"))
            clock = waveform_clock(len(channel), *timing, str(properties.get("wf_xunit_string") or "s"))
        is_time = shared is not None and channel is times[0]
        channels[channel.name] = Variable((len(channel),), partial(_values, channel), _unit(channel), clock, is_time)
    return channels


def _waveform_clock(length: int, step: float, offset: float | None, began: Any, unit: str) -> Clock:
    start = Start.of(began) if isinstance(began, np.datetime64) and began > _UNSET else None
    return Clock(lambda: (offset or 0.0) + step * np.arange(length), length, unit, start)


def _values(channel: Any) -> np.ndarray:
    return channel[:]


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string") or headers.split_unit(channel.name)[1])
