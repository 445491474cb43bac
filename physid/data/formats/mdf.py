"""ASAM MDF files of versions 2 to 4, by asammdf. Each channel group has its own clock."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from physid.data.origin import Start
from physid.data.reading.named_arrays import array_tables
from physid.data.reading.table import Request, Table
from physid.data.reading.variables import Clock, Tree, Variable
from physid.errors import import_extra

_SYNCHRONISED_BY_TIME = 1
"""A master channel of version 4 may also be an angle, a distance or an index."""


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith((b"MDF     ", b"UnFinMF "))


def load(path: Path, request: Request) -> list[Table]:
    with import_extra("asammdf", "mdf").MDF(path, process_bus_logging=False) as file:
        start = Start.of(np.datetime64(round(file.header.start_time.timestamp() * 1e6), "us"))
        groups: dict[str, Tree] = {}
        labels = [getattr(group.channel_group, "acq_name", "") for group in file.groups]
        for index, label in enumerate(labels):
            groups[label if label and labels.count(label) == 1 else f"group{index}"] = _channels(file, index, start)
        return array_tables(groups, path.name, request)


def _channels(file: Any, index: int, start: Start) -> dict[str, Tree]:
    group, master = file.groups[index], file.masters_db.get(index)
    length, clock = group.channel_group.cycles_nr, None
    if master is not None and getattr(group.channels[master], "sync_type", 1) == _SYNCHRONISED_BY_TIME:
        clock = Clock(partial(file.get_master, index), length, "s", start)
    channels: dict[str, Tree] = {}
    names = Counter(channel.name for channel in group.channels)
    for position, channel in enumerate(group.channels):
        if clock is None or position != master:
            name = channel.name if names[channel.name] == 1 else f"{channel.name} {position}"
            unit = file.get_channel_unit(group=index, index=position)
            channels[name] = Variable((length,), partial(_values, file, index, position), unit, clock)
    return channels


def _values(file: Any, group: int, position: int) -> np.ndarray:
    """Physical values, with NaN where they are marked invalid. A state that has a name stays its number."""
    (signal,) = file.select([(None, group, position)], ignore_value2text_conversions=True)
    if signal.invalidation_bits is None or signal.samples.dtype.kind not in "biuf":
        return signal.samples
    return np.where(np.asarray(signal.invalidation_bits), np.nan, signal.samples)
