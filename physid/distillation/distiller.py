"""`physid.distill`: from a net to a formula."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from physid.data import options
from physid.data.read import to_records
from physid.data.record import Data
from physid.distillation.library import Library, standard_terms
from physid.distillation.outcome import Distillation
from physid.distillation.recommendation import Recommender
from physid.distillation.refit import Refitter
from physid.distillation.region import Region
from physid.distillation.written import argument_names, names_in, read_forms, read_terms
from physid.errors import ModelError, OptionError, PhysidWarning, check_choice
from physid.estimation import fit
from physid.fitting.options import Options
from physid.model import Model
from physid.result import Result


def distill(
    fitted: Result | Model,
    net: str | None = None,
    *,
    data: Data | list[Data] | None = None,
    terms: Sequence[str] | None = None,
    extra_terms: Sequence[str] = (),
    form: str | Sequence[str] | None = None,
    params: Mapping[str, Any] | None = None,
    arguments: Sequence[str] | None = None,
    max_coefficients: int = 6,
    validation: Data | list[Data] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Distillation:
    """Put short formulas in place of a net, refit each, and recommend the plainest that the data supports.

    fitted: what `fit` returned, or a model, which is first fitted to `data` from its present values.
    net: its name, if the model has several.
    terms, extra_terms: expressions in the net's arguments that replace or extend the library. A formula is a sum of
        terms, each times a coefficient. Any other name in a term is an inner coefficient, as in "tanh(v / w)".
    form: in place of the library, an expression with unknown coefficients, or a list of rivals. For a net with
        several outputs, one expression for each.
    params: start values, bounds and units for coefficients of `form`, as in `Model`. None of them is needed.
    arguments: names for the net's arguments. By default they are those of its first call, or arg1, ... for expressions.
    max_coefficients: of a sum of terms, for each output of the net.
    validation: records on which to compare the refits, in place of the training records.
    fit_options: keywords of `fit` for every refit.
    progress: whether to name each refit on standard error. By default, if that is a terminal.
    """
    model = fitted.model if isinstance(fitted, Result) else fitted
    net = _chosen_net(model, net)
    system = model.dynamics.system
    names = argument_names(system, net, arguments)
    if form is not None and (terms is not None or extra_terms):
        raise OptionError("Give either a `form` or terms for the library, not both.")
    if form is None and params is not None:
        raise OptionError("`params` describes the coefficients of a `form`. Give one, or leave `params` out.")
    options.whole("max_coefficients", max_coefficients, 1)
    if not isinstance(fit_options, Mapping | None):
        raise OptionError(f"fit_options must be a mapping such as {{'loss': 'huber'}}, not {fit_options!r}.")
    forms = [] if form is None else read_forms(system, net, names, form, params)
    offered = read_terms(system, names, () if terms is None else terms, "terms")
    offered += read_terms(system, names, extra_terms, "extra_terms")
    if terms is not None and not offered:
        raise OptionError("`terms` is empty. List some, or leave it out for the standard library.")
    settings = {"seed": seed, **(fit_options or {})}
    rng = np.random.default_rng(Options.of(settings).seed)
    held_out = [] if validation is None else to_records(validation)
    if data is not None:
        fitted = fit(model, data, progress=progress, **settings)
    if not isinstance(fitted, Result):
        raise OptionError("A model does not hold its records. Pass them as `data`, or pass what `fit` returned.")

    region, notes = Region.of(fitted, net), []
    shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
    recommender = Recommender(Refitter(fitted, net, held_out, settings), region, rng, shown)
    try:
        for proposal in forms:
            recommender.enter_form(proposal)
        if not forms:
            offered = offered if terms is not None else standard_terms(region, names) + offered
            outputs = system.nets[net].outputs
            each = [term._replace(output=output) for output in range(outputs) for term in dict.fromkeys(offered)]
            recommender.enter_library(Library(net, names, outputs, each, names_in(system)), max_coefficients * outputs)
        if recommender.refits:
            recommender.consult_held_out_data()
    except KeyboardInterrupt:
        if not recommender.refits:
            raise
        notes.append("The search was interrupted. This is the best formula so far.")
    distillation = recommender.outcome(notes)
    for message in distillation.warnings:
        warnings.warn(message, PhysidWarning, stacklevel=2)
    return distillation


def _chosen_net(model: Any, net: Any) -> str:
    if not isinstance(model, Model):
        raise OptionError(f"distill takes what `fit` returned, or a Model, not {type(model).__name__}.")
    if not model.nets:
        raise ModelError("This model has no net to turn into a formula.")
    if isinstance(net, Data | list):
        raise OptionError("The second argument of distill is the name of a net. Pass records as `data=`.")
    if net is None and len(model.nets) > 1:
        raise OptionError(f"The model has the nets {', '.join(model.nets)}. Name one, and distill them in turn.")
    name = next(iter(model.nets)) if net is None else net
    check_choice("net", name, model.nets)
    return name
