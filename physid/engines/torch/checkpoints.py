"""State dicts whose keys hold the names of the parameters and nets, such as "relative.k" and "nets.f.scale".

The module itself keeps its parameters in vectors and its nets in a list. A state dict that does the same is loaded by
position.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor


def to_names(state: dict[str, Any], prefix: str, vectors: Mapping[str, Sequence[str]], nets: Sequence[str]) -> None:
    """Change the state dict in place. `vectors` gives the names of each vector's entries."""
    for vector, names in vectors.items():
        whole = state.pop(prefix + vector, None)
        state.update({f"{prefix}{vector}.{name}": whole[i] for i, name in enumerate(names)})
    _rename_nets(state, prefix, {str(i): name for i, name in enumerate(nets)})


def to_positions(
    state: dict[str, Any], prefix: str, present: Mapping[str, Mapping[str, Tensor]], nets: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Undo `to_names`, and return the missing keys and the errors. What those concern keeps its `present` value."""
    missing, errors = [], []
    for vector, entries in present.items():
        if prefix + vector in state:
            continue
        values = []
        for name, own in entries.items():
            key = f"{prefix}{vector}.{name}"
            missing += [key] * (key not in state)
            value = state.pop(key, own)
            if not isinstance(value, Tensor) or value.numel() != 1:
                errors.append(f'"{key}" must be a tensor of one number, not {value!r}.')
                value = own
            values.append(value.detach().reshape(()).to(own.device))
        state[prefix + vector] = torch.stack(values) if values else torch.empty(0)
    _rename_nets(state, prefix, {name: str(i) for i, name in enumerate(nets)})
    return missing, errors


def _rename_nets(state: dict[str, Any], prefix: str, names: Mapping[str, str]) -> None:
    start = f"{prefix}nets."
    for key in [key for key in state if key.startswith(start)]:
        net, _, rest = key.removeprefix(start).partition(".")
        state[f"{start}{names.get(net, net)}.{rest}"] = state.pop(key)
