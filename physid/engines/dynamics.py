"""A system with numbers in it: all that a simulation, an analysis or an export needs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from physid.arrays import Array, Mask
from physid.data.record import Data
from physid.engines.network import Network
from physid.engines.noise_model import NoiseModel
from physid.errors import ModelError
from physid.symbolic.declarations import Net, Param
from physid.symbolic.system import System
from physid.symbolic.tables import with_entries
from physid.symbolic.timing import plain_dead_times


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`params` and `networks` are in the order of `system.params` and `system.nets`."""

    system: System
    params: Mapping[str, Param]
    networks: Mapping[str, Network]
    # The rest is what a fit leaves behind.
    state_center: Array  # (nx,) mean of each state in training; zeros before a fit
    state_spread: Array  # (nx,) its standard deviation; zeros before a fit
    noise: Array | None = None  # (ny,) root mean square of each output's residuals
    dt: float | None = None  # the sample time in training, to which a discrete-time model is tied
    solver: str = "auto"  # or a name in SCHEMES
    substeps: int | None = None  # per sample; None chooses them for each sample by step doubling
    horizon: int | None = None  # for an unstable or chaotic system, the samples over which a simulation holds
    noise_model: NoiseModel | None = None  # what the prediction criterion fitted
    weight_decay: float | None = None  # that cross-validation chose; a further fit keeps it
    units: Mapping[str, str] = field(default_factory=dict)  # of the inputs, the outputs and the time "t" in training

    @classmethod
    def start(cls, system: System, params: Mapping[str, Param], nets: Mapping[str, Net]) -> Dynamics:
        """The declared physics, before any fit."""
        rng = np.random.default_rng(0)
        networks = {name: Network.start(nets[name], signature, rng) for name, signature in system.nets.items()}
        unknown = np.zeros(len(system.states))
        return cls(system, {}, networks, unknown, unknown).with_params(with_entries(params, system.tables))

    def with_params(self, params: Mapping[str, Param]) -> Dynamics:
        """With these declarations. A parameter that is a dead time gets zero as its lowest value."""
        delays = plain_dead_times(self.system)
        ordered = {name: params[name] for name in self.system.params}
        return replace(self, params=ordered | {name: _not_negative(name, params[name]) for name in delays})

    @property
    def theta(self) -> Array:
        """θ: the parameter values in the user's units, fixed ones too, and then the weights of each net."""
        values = np.array([param.value for param in self.params.values()], dtype=float)
        return np.concatenate([values, *(network.weights for network in self.networks.values())])

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest θ."""
        limits = np.tile([[-np.inf], [np.inf]], len(self.theta))
        for i, param in enumerate(self.params.values()):
            limits[:, i] = param.min, param.max
        return limits[0], limits[1]

    @property
    def trainable(self) -> Mask:
        """The entries of θ that a fit may change."""
        mask = np.ones(len(self.theta), bool)
        mask[: len(self.params)] = [not param.fixed for param in self.params.values()]
        return mask

    @property
    def fitted(self) -> bool:
        return self.noise is not None

    @property
    def idle_nets(self) -> list[str]:
        """Those that a fit has shrunk to a constant."""
        return [name for name, network in self.networks.items() if self.fitted and network.is_idle]

    @property
    def weight_slices(self) -> dict[str, slice]:
        """Where each net's weights lie in θ."""
        slices, start = {}, len(self.params)
        for name, network in self.networks.items():
            slices[name] = slice(start, start := start + network.weights.size)
        return slices

    @property
    def scheme_name(self) -> str:
        """The scheme that `solver` stands for, unless the system proves stiff."""
        return "rk4" if self.solver == "auto" else self.solver

    @property
    def needs_torch(self) -> bool:
        return any(network.net.module is not None for network in self.networks.values())

    @property
    def compilable(self) -> bool:
        return not any(network.opaque for network in self.networks.values())

    def with_units_of(self, record: Data) -> Dynamics:
        names = [name for name in (*self.system.inputs, *self.system.outputs) if name in record]
        units = {"t": record.time_unit} | {name: record.units.get(record.header_of(name), "") for name in names}
        return replace(self, units={name: unit for name, unit in units.items() if unit})

    def with_theta(self, theta: Array) -> Dynamics:
        params = {
            name: param if value == param.value else replace(param, value=float(value))
            for (name, param), value in zip(self.params.items(), theta[: len(self.params)], strict=True)
        }
        networks = {
            name: replace(self.networks[name], weights=theta[at].copy()) for name, at in self.weight_slices.items()
        }
        return replace(self, params=params, networks=networks)


def _not_negative(name: str, param: Param) -> Param:
    if param.value < 0:
        raise ModelError(f"The dead time {name!r} is {param.value:g}, but it cannot be negative.")
    return replace(param, min=max(param.min, 0), records=tuple(_not_negative(name, each) for each in param.records))
