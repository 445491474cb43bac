"""How the decay of the nets' weights was chosen."""

from __future__ import annotations

from dataclasses import dataclass

_HOW = {
    "evidence": "The nets' weight decay maximises the evidence",
    "cross-validation": "The nets' weight decay of {:g} was chosen by cross-validation on the training data",
    "validation": "The nets' weight decay of {:g} was chosen on the validation data",
    "given": "The nets' weight decay of {:g} was given",
    "kept": "The nets keep the weight decay of {:g} from their last fit",
}


@dataclass(frozen=True)
class DecayChoice:
    """Errors are root mean squares on held-out samples, as a fraction of each output's standard deviation."""

    method: str  # "evidence", "cross-validation", "validation", "given" or "kept"
    weight_decay: float | None = None  # None for the evidence, which has one for each group of weights
    error: float | None = None
    error_without_nets: float | None = None
    idle: tuple[str, ...] = ()  # the nets that earned nothing, and were shrunk to nothing

    def __str__(self) -> str:
        kind = "validation" if self.method == "validation" else "cross-validated"
        error = "" if self.error is None else f"; the {kind} error is {100 * self.error:.3g} %"
        if self.idle:
            names, judge = ", ".join(self.idle), "the evidence" if self.method == "evidence" else self.method
            if len(self.idle) == 1:
                return f"The net {names} earns nothing by {judge}, so its weight decay shrank it to nothing{error}."
            return f"The nets {names} earn nothing by {judge}, so their weight decay shrank them to nothing{error}."
        if self.error_without_nets is not None:
            error += f", against {100 * self.error_without_nets:.3g} % without them"
        if self.weight_decay is None and self.method != "evidence":
            return f"{_HOW['evidence']}, and {self.method} found no better one{error}."
        return _HOW[self.method].format(self.weight_decay) + error + "."
