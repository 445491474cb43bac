"""The model that users declare, fit and take away."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from physid.analysis import scores
from physid.analysis.extrapolation import outside_training
from physid.arrays import Array
from physid.data.read import to_records
from physid.data.record import Data
from physid.engines import simulation
from physid.engines.dynamics import Dynamics
from physid.engines.network import Network
from physid.errors import DataError, ModelError, OptionError, PhysidWarning, check_choice
from physid.linear import linearisation
from physid.linear.linearisation import Equilibrium, LinearModel, Values
from physid.observers import filtering
from physid.observers.filter_settings import Choices, Noise
from physid.observers.filtering import FilteredStates, KalmanFilter
from physid.observers.forecast import Prediction, predict
from physid.observers.warmup import initial_state
from physid.symbolic.build import build_system
from physid.symbolic.changes import arrays_of, changed_params, params_of_record
from physid.symbolic.declarations import Param, as_nets, as_params


class Model:
    """Equations with parameters and nets. Immutable: a fit returns a new one.

    equations: text, or a list of sympy equations in functions of time.
    inputs, outputs: the signals that drive the model, and those that are measured.
    params: name -> a start value (a list for a vector or a matrix), a `Param`, or a mapping of its fields.
    nets: name -> a `Net`, a mapping of its fields, or a `torch.nn.Module`.
    constants: name -> a known number, vector or matrix.
    initial: state -> a known initial value: a number, an expression of parameters, first input samples and other
        states, or "steady". "steady" alone starts each record in equilibrium with its first inputs.
    tables: name -> {"x": knots, "y": values}, and perhaps "interpolation", "outside" and "fit".
    vectors: name -> the names of its members.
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
        initial: Mapping[Any, Any] | str | None = None,
        disturbances: Any = (),
        tables: Mapping[Any, Any] | None = None,
        vectors: Mapping[Any, Any] | None = None,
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
            tables=tables,
            vectors=vectors,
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

    def with_params(self, values: Mapping[str, Any] | None = None, /, **more: Any) -> Model:
        """The same model with other parameters: `with_params({"R": 3})` or `with_params(R=3)`.

        A number changes only the value, and a mapping only its fields. A matrix is changed whole, or by its entries.
        For a per-record parameter `k`, "k" sets the value of every record, and "k[1]" that of one.
        """
        if values is None and "values" in more and "values" not in self.params:
            values = more.pop("values")
        if not isinstance(values, Mapping | None):
            raise ModelError(f"with_params takes a mapping such as {{'R': 3}}, not {values!r}.")
        return Model.of(self.dynamics.with_params(changed_params(self.params, {**(values or {}), **more})))

    def for_record(self, index: int) -> Model:
        """The model whose per-record parameters have the values of that record of the fit, counting from 0."""
        return Model.of(self.dynamics.with_params(params_of_record(self.params, index)))

    def array(self, name: str) -> Array:
        """The values of a vector or matrix of parameters, of a fitted table, or of a parameter in each record."""
        arrays = arrays_of(self.params)
        check_choice("array of parameters", name, arrays, ModelError)
        shape, entries = arrays[name]
        return np.reshape([entry.value for entry in entries], shape)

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
        record, *others = to_records(data)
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
        return scores.score(self.dynamics, to_records(data), x0, warmup, horizon)

    def plot(
        self,
        data: Any,
        x0: Any = None,
        *,
        warmup: int | None = None,
        horizon: int | None = None,
        records: Sequence[int] | None = None,
        figure: Any = None,
    ) -> Any:
        """A matplotlib figure of what `score` scores, with the residuals and the inputs. `records` picks by index."""
        from physid.plots.fit import plot_runs, simulated_runs

        runs = simulated_runs(self.dynamics, to_records(data), x0, warmup, horizon)
        return plot_runs(self.dynamics.system, runs, records, figure)

    def plot_step(
        self, *, x: Values | None = None, u: Values | None = None, duration: float | None = None, figure: Any = None
    ) -> Any:
        """A figure of the response to a step of 1 in each input. A nonlinear model is linearized at `x` and `u`."""
        from physid.plots.responses import plot_step

        return plot_step(self.dynamics, x, u, duration, figure)

    def plot_bode(
        self,
        data: Any = None,
        *,
        x: Values | None = None,
        u: Values | None = None,
        frequencies: Any = None,
        figure: Any = None,
    ) -> Any:
        """A figure of the frequency response, with the spectral estimate of `data`. `x` and `u` are as in `plot_step`.

        frequencies: the lowest and the highest, or all of them, in radians per unit of time.
        """
        from physid.plots.responses import plot_bode

        return plot_bode(self.dynamics, [] if data is None else to_records(data), x, u, frequencies, figure)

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

    def to_control(self, pade: int | None = None) -> Any:
        """A python-control `NonlinearIOSystem` with the model's signal names. Dead times need the order `pade`."""
        from physid.export.control import to_control

        return to_control(self.dynamics, pade)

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

    def to_fmu(
        self,
        path: str | os.PathLike[str] = ".",
        *,
        name: str | None = None,
        x0: Any = None,
        units: Mapping[str, str] | None = None,
        solver: str | None = None,
        substeps: int | None = None,
    ) -> Path:
        """Write an FMI 2.0 unit for co-simulation to a .fmu file, or as `name`.fmu into a folder, and return its path.

        x0: the default initial state. What it leaves out is as declared, or else 0.
        units: by signal, and "t" for time, in place of those of the training data.
        """
        from physid.export.fmu import to_fmu

        return to_fmu(self.dynamics, path, name, x0, units, solver, substeps)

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

        return (
            "$$\\begin{gathered}" + r" \\ ".join(latex_lines(self.dynamics.system, self.params)) + "\\end{gathered}$$"
        )


def load(path: str | os.PathLike[str], modules: Mapping[str, Any] | None = None) -> Model:
    """A saved model. For each net that was a torch module, `modules` must give one of the same shape."""
    from physid.export import saved

    return Model.of(saved.load(path, modules))
