"""The model that users declare, fit and take away."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from physid.analysis import filtering, linearisation, scores
from physid.analysis.extrapolation import outside_training
from physid.analysis.filter_settings import Choices, Noise
from physid.analysis.filtering import FilteredStates, KalmanFilter
from physid.analysis.linearisation import Equilibrium, LinearModel, Values
from physid.analysis.prediction import Prediction, predict
from physid.data.record import Data, as_records
from physid.engines import simulation
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.errors import DataError, ModelError, OptionError, PhysidWarning, check_choice
from physid.observers.warmup import initial_state
from physid.symbolic.build import build_system
from physid.symbolic.declarations import Param, as_nets, as_params


class Model:
    """Equations with parameters and nets. Immutable: a fit returns a new one.

    equations: text, or a list of sympy equations in functions of time.
    inputs, outputs: the signals that drive the model, and those that are measured.
    params: name -> a start value, a `Param`, or a mapping of its fields.
    nets: name -> a `Net`, a mapping of its fields, or a `torch.nn.Module`.
    constants: name -> a known number.
    initial: state -> a known initial value: a number, or an expression of parameters and first input samples.
    disturbances: unmeasured signals that push the plant: names of white noises, or name -> {"kind": "drift"}.
    """

    dynamics: Dynamics

    def __init__(
        self,
        equations: Any,
        *,
        inputs: Any = (),
        outputs: Any,
        params: Mapping[Any, Any] | None = None,
        nets: Mapping[Any, Any] | None = None,
        constants: Mapping[Any, Any] | None = None,
        initial: Mapping[Any, Any] | None = None,
        disturbances: Any = (),
    ) -> None:
        params, nets = as_params(params), as_nets(nets)
        system = build_system(
            equations,
            inputs=inputs,
            outputs=outputs,
            params=params,
            nets=nets,
            constants=constants,
            initial=initial,
            disturbances=disturbances,
        )
        self.__dict__["dynamics"] = Dynamics.start(system, params, nets)

    @classmethod
    def of(cls, dynamics: Dynamics) -> Model:
        model = cls.__new__(cls)
        model.__dict__["dynamics"] = dynamics
        return model

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Model is immutable. `with_params` makes one with other values.")

    @property
    def equations(self) -> str:
        return self.dynamics.system.text

    @property
    def states(self) -> tuple[str, ...]:
        return self.dynamics.system.states

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.dynamics.system.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.dynamics.system.outputs

    @property
    def disturbances(self) -> Mapping[str, str]:
        """The kind of each disturbance: "white" or "drift"."""
        return MappingProxyType(self.dynamics.system.disturbances)

    @property
    def params(self) -> Mapping[str, Param]:
        return MappingProxyType(self.dynamics.params)

    @property
    def nets(self) -> Mapping[str, Network]:
        """Each net as a function from an array (..., arguments) to an array (..., outputs), in the user's units."""
        return MappingProxyType(self.dynamics.networks)

    def with_params(self, values: Mapping[str, Any]) -> Model:
        """The same model with other parameters. A number changes only the value, and a mapping only its fields."""
        params = dict(self.params)
        if not isinstance(values, Mapping):
            raise ModelError(f"with_params takes a mapping such as {{'R': 3}}, not {values!r}.")
        for name, value in values.items():
            check_choice("parameter", name, params, ModelError)
            changes = (
                vars(value) if isinstance(value, Param) else value if isinstance(value, Mapping) else {"value": value}
            )
            params |= as_params({name: {**vars(params[name]), **changes}})
        return Model.of(replace(self.dynamics, params=params))

    def simulate(
        self,
        data: Data,
        x0: Any = None,
        *,
        warmup: int | None = None,
        solver: str | None = None,
        substeps: int | None = None,
        engine: str = "auto",
    ) -> Data:
        """A free run on the inputs of one record: the outputs, states and named quantities at its times.

        `x0` is a mapping by name, a sequence in the order of `states`, or one number for all. A state that it leaves
        out is as declared, or else estimated from the outputs in the first `warmup` samples.
        """
        record, *others = as_records(data)
        if others:
            raise DataError(f"simulate takes one record, not {1 + len(others)}. Call it for each.")
        dynamics = simulation.with_solver(self.dynamics, solver, substeps)
        simulated = simulation.simulate(dynamics, record, initial_state(dynamics, record, x0, warmup)[0], engine)
        for sentence in outside_training(dynamics, record, simulated):
            warnings.warn(sentence, PhysidWarning, stacklevel=2)
        return simulated

    def score(
        self, data: Data | list[Data], x0: Any = None, *, warmup: int | None = None, horizon: int | None = None
    ) -> dict[str, scores.Score]:
        """How well a free run matches each output after the warm-up, pooled over the records.

        With `horizon`, the state is estimated anew from past samples every `horizon` samples, which scores
        predictions of 1 to `horizon` steps. A model of an unstable system does that by default.
        """
        if x0 is not None and horizon is not None:
            raise OptionError("With `horizon`, every start is estimated from the data. Leave `x0` out.")
        return scores.score(self.dynamics, as_records(data), x0, warmup, horizon)

    def equilibrium(
        self,
        inputs: Values | None = None,
        guess: Mapping[str, float] | None = None,
        fixed: Values | None = None,
        outputs: Values | None = None,
        time: float = 0.0,
    ) -> Equilibrium:
        """A steady state with these `inputs`, `fixed` states and `outputs`. The rest is solved for, from `guess`."""
        return linearisation.equilibrium(self.dynamics, inputs, guess, fixed, outputs, time)

    def linearize(self, x: Values | None = None, u: Values | None = None, time: float = 0.0) -> LinearModel:
        """The exact matrices A, B, C and D at the states `x` and inputs `u`. A linear model needs neither."""
        return linearisation.linearize(self.dynamics, x, u, time)

    def filter(
        self,
        data: Data,
        x0: Values | None = None,
        *,
        smooth: bool = False,
        measurement_noise: Noise = None,
        process_noise: Noise = None,
        initial_uncertainty: Noise = None,
    ) -> FilteredStates:
        """The states along a record by an extended Kalman filter, or with `smooth` by its smoother."""
        choices = Choices(x0, measurement_noise, process_noise, initial_uncertainty)
        return filtering.filter_record(self.dynamics, data, choices, smooth)

    def predict(
        self,
        data: Data,
        horizon: int = 1,
        x0: Values | None = None,
        *,
        level: float = 0.95,
        measurement_noise: Noise = None,
        process_noise: Noise = None,
        initial_uncertainty: Noise = None,
    ) -> Prediction:
        """Each sample as the filter predicts it from the outputs up to `horizon` samples before, with its band."""
        choices = Choices(x0, measurement_noise, process_noise, initial_uncertainty)
        return predict(self.dynamics, data, horizon, level, choices)

    def kalman_filter(
        self,
        x0: Values | None = None,
        *,
        dt: float | None = None,
        measurement_noise: Noise = None,
        process_noise: Noise = None,
        initial_uncertainty: Noise = None,
        time: float = 0.0,
        u0: Values | None = None,
    ) -> KalmanFilter:
        """An extended Kalman filter that takes one sample at a time."""
        return KalmanFilter(
            self.dynamics,
            x0,
            dt=dt,
            measurement_noise=measurement_noise,
            process_noise=process_noise,
            initial_uncertainty=initial_uncertainty,
            time=time,
            u0=u0,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        from physid.export.saved import save

        save(self.dynamics, path)

    def to_torch(self) -> Any:
        """An `nn.Module`: y = module(x0, u, t), (batch, nx), (batch, time, nu), (time,) -> (batch, time, ny)."""
        from physid.engines.torch.module import TorchModel

        return TorchModel(self.dynamics)

    def to_control(self) -> Any:
        """A python-control `NonlinearIOSystem` with the model's signal names."""
        from physid.export.control import to_control

        return to_control(self.dynamics)

    def to_casadi(self) -> Any:
        """CasADi functions `rates` and `observe`, and `discretize(dt)` for a step."""
        from physid.export.casadi import to_casadi

        return to_casadi(self.dynamics)

    def to_c(
        self, name: str = "model", *, solver: str | None = None, substeps: int | None = None, filter: bool | None = None
    ) -> dict[str, str]:
        """C99 headers and sources: file name -> text. By default the Kalman `filter` comes with fitted disturbances."""
        from physid.export.c_filter import with_filter

        return with_filter(self.dynamics, name, solver, substeps, filter)

    def __str__(self) -> str:
        return self.equations

    def __repr__(self) -> str:
        parts = {"states": self.states, "inputs": self.inputs, "outputs": self.outputs, "nets": self.nets}
        parts["disturbances"] = self.disturbances
        lines = [f"{kind}: {', '.join(names)}" for kind, names in parts.items() if names]
        values = ", ".join(f"{name} = {param.value:.6g} {param.unit}".rstrip() for name, param in self.params.items())
        return "\n  ".join(["Model", *self.equations.splitlines(), *lines, *[f"params: {values}"] * bool(values)])

    def _repr_latex_(self) -> str:
        from physid.symbolic.typeset import latex_lines

        return "$$\\begin{gathered}" + r" \\ ".join(latex_lines(self.dynamics.system)) + "\\end{gathered}$$"


def load(path: str | os.PathLike[str], modules: Mapping[str, Any] | None = None) -> Model:
    """A saved model. For each net that was a torch module, `modules` must give one of the same shape."""
    from physid.export import saved

    return Model.of(saved.load(path, modules))
