"""Simulink's "structure with time", whose `signals(i)` are the channels of one record."""

from dataclasses import replace

import numpy as np

from physid.data.reading.variables import Clock, Tree, Variable


def with_channels(fields: dict[str, Tree]) -> dict[str, Tree]:
    """A struct's fields. If it is such a structure, they are its time and its channels, named by their labels."""
    signals, time = fields.get("signals"), fields.get("time")
    listed = signals if isinstance(signals, list) else [signals]
    channels = [(item["values"], _label(item)) for item in listed if isinstance(item, dict) and "values" in item]
    if time is None or not channels or len(channels) < len(listed):
        return fields
    clock = Clock(time.load, time.size) if isinstance(time, Variable) and time.size > 1 else None
    result = {name: tree for name, tree in fields.items() if name not in ("signals", "blockName")}
    if isinstance(time, Variable):
        result["time"] = replace(time, clock=clock, is_time=clock is not None)
    labels = [label for _, label in channels]
    for index, (values, label) in enumerate(channels):
        places = ["values"] * (len(channels) == 1) + [f"values{{{index}}}"]
        name = label if label and labels.count(label) == 1 and label not in result else places[0]
        aliases = tuple(("signals", place) for place in places)
        result[name] = replace(values, clock=clock, aliases=aliases) if isinstance(values, Variable) else values
    return result


def _label(channel: dict[str, Tree]) -> str:
    """A label that a signal inherits is written <speed>."""
    label = channel.get("label")
    if not isinstance(label, Variable) or label.size != 1:
        return ""
    return " ".join(str(np.ravel(label.load())[0]).split()).removeprefix("<").removesuffix(">")
