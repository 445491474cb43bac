"""Which formulas to refit, and which of the refits to recommend."""

from __future__ import annotations

import contextlib
import itertools
import sys
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from physid.analysis.evidence import bic_above_best, falls_short, relative_error
from physid.arrays import Array
from physid.distillation.candidates import CandidateFormula
from physid.distillation.forms import Proposal
from physid.distillation.held_out import block_errors, blocks_of, is_worse
from physid.distillation.imitation import search
from physid.distillation.library import Library
from physid.distillation.outcome import Distillation
from physid.distillation.refit import Refit, Refitter
from physid.distillation.region import Region
from physid.distillation.symmetry import parities
from physid.errors import FitError, ModelError, SimulationError
from physid.model import Model
from physid.stats.levels import STRONG_EVIDENCE

# How many sums of each size are refitted.
_RIVALS = 3
# What a term adds to a formula's complexity, in the choice, for not being plain and for breaking the net's symmetry.
_SURCHARGE = 3
# Held-out data is asked about so many plainer formulas, of those whose error is within this factor of the best's.
# A test on a few blocks has too little power to excuse a larger error.
_CHALLENGERS, _HOPELESS = 6, 3


class Recommender:
    """Collects refits with formulas in place of a net, and recommends one."""

    def __init__(self, refitter: Refitter, region: Region, rng: np.random.Generator, progress: bool) -> None:
        self._refitter, self._region, self._rng, self._progress = refitter, region, rng, progress
        self._network = refitter.base.model.nets[refitter.net]
        self._net_residuals = refitter.residuals(refitter.base)
        # Both by the formula's texts.
        self.refits: dict[tuple[str, ...], Refit] = {}
        self._failures: dict[tuple[str, ...], CandidateFormula] = {}
        self.parities = parities(self._network, region)
        self._plainer: Refit | None = None

    def enter_form(self, proposal: Proposal) -> None:
        """Refit a form from the coefficients with which it imitates the net best."""
        proposal = search(proposal, self._region, self._rng)
        try:
            self._refit(proposal, self._refitter.start(proposal, self._region))
        except ModelError as error:
            self._fail(proposal, error)

    def enter_library(self, library: Library, most: int) -> None:
        """Refit ever longer sums until they stop paying, and then those that they may have hidden.

        Those are the sums with the net's symmetry, the plain laws, and what a rounded jump at zero has distorted.
        """
        library = library.with_symmetry(self.parities, self._region)
        for size, sums in enumerate(library.best_sums(self._region, most, self._rng)):
            self._enter_sums(sums, self._region)
            if self.refits and size >= len(self._best().proposal.values) + 2 and not self._falls_short(self._best()):
                break
        if not self.refits:
            return
        symmetric = library.only(plain=False)
        if _surcharge(self._best()) or not _is_white(self._best()):
            if len(symmetric.terms) < len(library.terms):
                self._enter_up_to(symmetric, self._region, len(self._best().proposal.values))
            # A plain law may need one term more than a function that bends.
            self._enter_up_to(library.only(plain=True), self._region, min(len(self._best().proposal.values) + 1, most))
        if outer := self._region.away_from_zero():
            self._enter_up_to(symmetric, outer, len(self._best().proposal.values))

    def consult_held_out_data(self) -> None:
        """Take a plainer formula than the best if cross-validation cannot tell the two apart.

        Only where the residuals are not white: then a formula can gain BIC by following what the model lacks.
        """
        best, measured = self._best(), self._refitter.measured
        if self._refitter.validation or best.result.model.dynamics.horizon:
            return
        least, challengers = _HOPELESS * relative_error(best.residuals, measured), []
        for refit in sorted(
            self.refits.values(), key=lambda one: (_simplicity(one), relative_error(one.residuals, measured))
        ):
            if _simplicity(refit) < _simplicity(best) and (error := relative_error(refit.residuals, measured)) < least:
                least = error
                challengers.append(refit)
        blocks = blocks_of(best.result.records)
        if not (challengers and blocks) or _is_white(best):
            return
        if (reference := block_errors(self._refitter, best, blocks)) is not None:
            for refit in challengers[:_CHALLENGERS]:
                errors = block_errors(self._refitter, refit, blocks)
                if errors is not None and not is_worse(errors, reference):
                    self._plainer = refit
                    return

    def outcome(self, notes: list[str]) -> Distillation:
        net, measured, failed = self._refitter.net, self._refitter.measured, list(self._failures.values())
        if not self.refits:
            reasons = [f"{one.formula}: {one.failure}" for one in failed[-3:]]
            raise FitError("\n  ".join([f"No formula for {net!r} could be fitted. Offer others.", *reasons]))
        scored = {}
        for (texts, refit), bic in zip(self.refits.items(), self._bics(), strict=True):
            error = relative_error(refit.residuals, measured)
            scored[texts] = replace(_candidate(refit.proposal), result=refit.result, error=error, bic=float(bic))
        best = self._plainer or self._best()
        return Distillation(
            net=net,
            arguments=best.proposal.form.arguments,
            candidates=sorted([*scored.values(), *failed], key=lambda one: (one.complexity, one.error or np.inf)),
            best=scored[best.proposal.form.texts],
            result=best.result,
            net_error=relative_error(self._net_residuals, measured),
            scored_on="validation" if self._refitter.validation else "training",
            warnings=[*notes, *self._doubts(best), *best.result.warnings],
            symmetry=self.parities,
            remark=self._remark(best),
            _region=self._region,
            _values=self._values(best.proposal),
        )

    def _enter_up_to(self, library: Library, region: Region, most: int) -> None:
        for sums in library.best_sums(region, most, self._rng):
            self._enter_sums(sums, region)

    def _enter_sums(self, sums: list[Proposal], region: Region) -> None:
        """Refit the first few that are worth it, unless that was done before."""
        for proposal, start in itertools.islice(self._viable(sums, region), _RIVALS):
            if proposal.form.texts not in self.refits:
                self._refit(proposal, start)

    def _viable(self, sums: list[Proposal], region: Region) -> Iterator[tuple[Proposal, Model]]:
        for proposal in sums:
            if not self._breaks_sign(proposal):
                with contextlib.suppress(ModelError):
                    yield proposal, self._refitter.start(proposal, region)

    def _refit(self, proposal: Proposal, start: Model) -> None:
        if self._progress:
            print(f"Refitting with {proposal}", file=sys.stderr)
        try:
            self.refits[proposal.form.texts] = self._refitter.refit(proposal, start)
            self._failures.pop(proposal.form.texts, None)
        except (FitError, SimulationError) as error:
            self._fail(proposal, error)

    def _fail(self, proposal: Proposal, error: Exception) -> None:
        self._failures[proposal.form.texts] = replace(_candidate(proposal), failure=str(error))

    def _bics(self) -> Array:
        residuals = [refit.residuals for refit in self.refits.values()]
        counts = [len(refit.proposal.form.free) for refit in self.refits.values()]
        return bic_above_best(residuals, counts, self._refitter.measured)

    def _best(self) -> Refit:
        """The plainest refit against which there is no strong evidence. A power series comes before sin(w x)."""
        close = [pair for pair in zip(self.refits.values(), self._bics(), strict=True) if pair[1] < STRONG_EVIDENCE]
        close.sort(key=lambda pair: pair[1])
        return min((refit for refit, _ in close), key=_simplicity)

    def _remark(self, chosen: Refit) -> str:
        closest = list(self.refits.values())[self._bics().argmin()]
        if self._plainer:
            return f"On held-out stretches of the records it is no worse than {self._best().proposal}."
        if _surcharge(closest) > _surcharge(chosen):
            return f"The data cannot tell it from {closest.proposal}, which is less plain."
        return ""

    def _values(self, proposal: Proposal) -> Array:
        return proposal.form.values(self._region, proposal.values)

    def _breaks_sign(self, proposal: Proposal) -> bool:
        return self._network.net.positive and bool((self._values(proposal) < 0).any())

    def _falls_short(self, refit: Refit) -> bool:
        return falls_short(refit.residuals, self._net_residuals, self._network.weights.size, self._refitter.measured)

    def _doubts(self, refit: Refit) -> Iterator[str]:
        if self._falls_short(refit):
            own, nets = (relative_error(one, self._refitter.measured) for one in (refit.residuals, self._net_residuals))
            yield (
                f"The formula leaves an error of {100 * own:.3g} % and the net only {100 * nets:.3g} %, so it misses "
                "something. Try `extra_terms`, a higher `max_coefficients` or another `form`."
            )
        if self._breaks_sign(refit.proposal):
            yield "The net is positive, but the formula is negative at some arguments that the data visited."


def _simplicity(refit: Refit) -> tuple[int, int]:
    return refit.proposal.form.complexity + _surcharge(refit), len(refit.proposal.form.inner)


def _surcharge(refit: Refit) -> int:
    return _SURCHARGE * sum((not term.plain) + (not term.symmetric) for term in refit.proposal.terms)


def _is_white(refit: Refit) -> bool:
    return all(found.white for found in refit.result.residuals.values())


def _candidate(proposal: Proposal) -> CandidateFormula:
    values = dict(zip(proposal.form.coefficients, proposal.values.tolist(), strict=True))
    return CandidateFormula(str(proposal), values, proposal.form.complexity)
