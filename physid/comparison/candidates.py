"""What is compared: models, each with its own fit settings."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from physid.errors import OptionError, check_choice
from physid.fitting.options import Options
from physid.model import Model


@dataclass(frozen=True)
class Candidate:
    """A model, and keywords of `physid.fit` that override those given to `compare`."""

    model: Model
    settings: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise OptionError(f"A candidate's model must be a physid.Model, not {type(self.model).__name__}.")
        if not isinstance(self.settings, Mapping):
            raise OptionError(f"settings must be a mapping such as {{'horizon': 64}}, not {self.settings!r}.")


def sweep(name: str, model: Model | Callable[..., Model], /, **choices: Iterable[Any]) -> dict[str, Candidate]:
    """A candidate for each combination of the choices, named like "net states=2 hidden=8".

    Each keyword lists values for an argument of the function `model`, or else for a setting of `physid.fit`.
    """
    if not isinstance(model, Model) and not callable(model):
        raise OptionError(f"sweep takes a name and then a Model or a function that makes one, not {model!r}.")
    arguments = [] if isinstance(model, Model) else list(inspect.signature(model).parameters)
    settings = {option.name for option in fields(Options)} - set(arguments)
    lists = {}
    for key, values in choices.items():
        check_choice("keyword of sweep:", key, [*arguments, *sorted(settings)])
        lists[key] = list(values) if isinstance(values, Iterable) and not isinstance(values, str | Mapping) else []
        if not lists[key]:
            raise OptionError(f"{key} must be a list of one or more values to try, not {values!r}.")
    candidates = {}
    for combination in itertools.product(*lists.values()):
        chosen = dict(zip(lists, combination, strict=True))
        built = model if isinstance(model, Model) else model(**{k: v for k, v in chosen.items() if k not in settings})
        label = " ".join([name, *(f"{key}={str(value).replace(' ', '')}" for key, value in chosen.items())])
        candidates[label] = Candidate(built, {key: value for key, value in chosen.items() if key in settings})
    return candidates


def as_candidates(models: object, settings: Mapping[str, Any]) -> dict[str, Candidate]:
    """Each model with all the settings that apply to it."""
    if not isinstance(models, Mapping) or not models:
        raise OptionError("compare takes a mapping of names to models, such as {'grey': model}, and then the data.")
    candidates = {}
    for name, item in models.items():
        if not isinstance(name, str) or not name:
            raise OptionError(f"A model's name must be text, not {name!r}.")
        if not isinstance(item, Model | Candidate):
            hint = " Call it to make the model." if callable(item) else ""
            raise OptionError(f"{name!r} must be a physid.Model or a Candidate, not {type(item).__name__}.{hint}")
        candidate = item if isinstance(item, Candidate) else Candidate(item)
        candidates[name] = Candidate(candidate.model, {**settings, **candidate.settings})
    return candidates
