"""The settings of a fit."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.engines.simulation import ENGINES, SOLVERS
from physid.errors import OptionError, check_choice

CRITERIA = ("auto", "shooting", "prediction", "one_step", "multistep", "simulation")
OPTIMIZERS = ("lm", "adam", "lbfgs")
LOSSES = ("squared", "huber", "cauchy")
# Beyond this many unknowns, JᵀJ costs more than the iterations that it saves.
_MOST_FOR_LM = 1500


@dataclass(frozen=True)
class Options:
    """The keywords of `physid.fit`."""

    criterion: str = "auto"
    optimizer: str | None = None
    horizon: int | None = None
    batch: int | None = None
    alpha: float = 0.5
    sampling: str = "random"
    windows_from: str = "hidden"
    iterations: int | None = None
    lr: float | None = None
    solver: str | None = None
    substeps: int | None = None
    engine: str = "auto"
    weights: str | Sequence[float] | Mapping[str, float] = "noise"
    sigma: float | str | Mapping[str, float | str] | None = None
    loss: str | Callable[[Any, Any], Any] = "squared"
    weight_decay: float | None = None
    patience: int | None = None
    starts: int = 1
    seed: int = 0

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Options:
        for key in settings:
            check_choice("fit option", key, [field.name for field in fields(cls)])
        return cls(**settings)

    def __post_init__(self) -> None:
        choices = {"criterion": CRITERIA, "engine": ENGINES, "sampling": ("random", "sequential")}
        choices |= {"windows_from": ("hidden", "measured"), "optimizer": OPTIMIZERS, "solver": SOLVERS, "loss": LOSSES}
        for key, valid in choices.items():
            value = getattr(self, key)
            if not (value is None and key in ("optimizer", "solver")) and not (key == "loss" and callable(value)):
                check_choice(key, value, valid)
        for key, least in (("horizon", 1), ("batch", 1), ("iterations", 0), ("substeps", 1), ("patience", 1)):
            if getattr(self, key) is not None:
                self._require(key, Integral, f"a whole number of {least} or more", getattr(self, key), least, math.inf)
        self._require("starts", Integral, "a whole number of 1 or more", self.starts, 1, math.inf)
        self._require("seed", Integral, "a whole number of 0 or more", self.seed, 0, math.inf)
        self._require("alpha", Real, "above 0 and at most 1", self.alpha, math.ulp(0), 1)
        if self.lr is not None:
            self._require("lr", Real, "a positive number", self.lr, math.ulp(0), 1e300)
        if self.weight_decay is not None:
            self._require("weight_decay", Real, "a number of 0 or more", self.weight_decay, 0, 1e300)
        if isinstance(self.weights, str):
            check_choice("weights", self.weights, ("noise", "equal"))
        if self.sigma is not None and (
            callable(self.loss) or not (isinstance(self.weights, str) and self.weights == "noise")
        ):
            raise OptionError("sigma says how much each sample counts, so leave out `weights` and a loss of your own.")
        if callable(self.loss) and self.optimizer == "lm":
            raise OptionError('Levenberg-Marquardt needs a sum of squares. With your own loss, use "adam" or "lbfgs".')
        if self.windows_from == "measured" and self.criterion != "multistep":
            raise OptionError(
                'windows_from = "measured" belongs to criterion = "multistep". Set that, or leave it out.'
            )

    @staticmethod
    def _require(key: str, kind: type, wanted: str, value: Any, low: float, high: float) -> None:
        if isinstance(value, bool) or not isinstance(value, kind) or not low <= value <= high:  # type: ignore[operator]
            raise OptionError(f"{key} must be {wanted}, not {value!r}.")

    def optimizer_for(self, unknowns: int) -> str:
        if self.optimizer:
            return self.optimizer
        if self.criterion == "multistep" or self.lr is not None:
            return "adam"
        return "lbfgs" if callable(self.loss) or unknowns > _MOST_FOR_LM else "lm"

    def output_weights(self, outputs: Sequence[str]) -> Array | None:
        """What multiplies each output's residuals, or None to weigh them by their noise."""
        if isinstance(self.weights, str):
            return None if self.weights == "noise" else np.ones(len(outputs))
        given: Any = self.weights
        if isinstance(given, Mapping):
            for name in given:
                check_choice("output in weights:", name, outputs)
            given = [given.get(name) for name in outputs]
        try:
            weights = np.array(given, dtype=float).reshape(len(outputs))
        except (TypeError, ValueError):
            weights = np.zeros(1)
        if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
            raise OptionError(
                f'weights must be "noise", "equal", or a number of 0 or more for each of {", ".join(outputs)}, '
                f"not {self.weights!r}."
            )
        return weights
