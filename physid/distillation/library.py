"""A library of terms, and the short sums of them that imitate a net best."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from physid.arrays import Array
from physid.distillation.forms import Form, Proposal, Term, substitute
from physid.distillation.imitation import draw, polish
from physid.distillation.region import DEPENDENT, Region
from physid.distillation.symmetry import mirrored, two_sided
from physid.symbolic.declarations import Param
from physid.symbolic.formulas import free_names
from physid.symbolic.parser import parse_expression
from physid.symbolic.syntax import ATOM, PRECEDENCE

# Terms in an argument x, in any other argument y, and in a positive coefficient w.
_ANYWHERE = ["x^4", "x^5", "sin(x)", "cos(x)", "sin(w * x)", "cos(w * x)", "tanh(x / w)", "exp(w * x)", "exp(-w * x)"]
_ANYWHERE += ["y * sin(x)", "y * cos(x)"]
_TWO_SIDED = ["abs(x)", "sign(x)", "x * abs(x)", "sign(x) * sqrt(abs(x))", "max(x, 0)", "x / (w + abs(x))"]
_TWO_SIDED += ["exp(-(x / w)^2)", "sign(x) * exp(-(x / w)^2)", "1 / (w + x^2)", "y * abs(x)", "y * sign(x)"]
_NOT_NEGATIVE = ["x / (w + x)", "x^2 / (w + x^2)", "y * x / (w + x)"]
_DOWN_TO_ZERO = ["sqrt(max(x, 0))"]
_POSITIVE = ["sqrt(x)", "log(x)", "1 / x", "x^w", "y / x", "exp(-w / x)", "y * exp(-w / x)"]
# With the products of arguments, these make up the everyday laws: of friction, drag, gravity, outflow and kinetics.
_PLAIN = ["sign(x)", "x * abs(x)", "sin(x)", "x / (w + x)", "y * x / (w + x)", "sqrt(x)", "sqrt(max(x, 0))", "1 / x"]
_PLAIN += ["y / x", "exp(-w / x)", "y * exp(-w / x)"]
# How many sums of each size the search extends, and how many values it tries for each inner coefficient.
_BEAM, _DRAWS = 10, 60


def standard_terms(region: Region, arguments: Sequence[str]) -> list[Term]:
    """Products of up to three arguments, and the functions that suit each argument's range."""
    terms = [Term("1")]
    for degree in range(1, 4 if len(arguments) <= 6 else 3):
        for factors in itertools.combinations_with_replacement(arguments, degree):
            text = " * ".join(x + f"^{n}" * (n > 1) for x, n in Counter(factors).items())
            terms.append(Term(text, plain=not _bends_a_rate(text)))
    inner = unused("w", arguments)
    for x, column, signed in zip(arguments, region.visited.T, two_sided(region), strict=True):
        positive = column.min() > 0.01 * column.max()
        ranged = _TWO_SIDED if signed else _NOT_NEGATIVE + (_POSITIVE if positive else _DOWN_TO_ZERO)
        for text in _ANYWHERE + ranged:
            others = [y for y in arguments if y != x] if "y" in free_names(text) else [x]
            plain = text in _PLAIN and not _bends_a_rate(text.replace("x", x))
            terms += [Term(substitute(text, {"x": x, "y": y, "w": inner}), lowest=0, plain=plain) for y in others]
    return terms


def _bends_a_rate(text: str) -> bool:
    """A position may have a cubic spring or be an angle. A velocity is no angle, and its drag is v * abs(v)."""
    return re.fullmatch(r"\w+'+\^3|sin\(\w+'+\)", text) is not None


def unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Library:
    """Terms for each output of `net`. Coefficients are named after the net, and never as one of the `taken` names."""

    net: str
    arguments: tuple[str, ...]
    outputs: int
    terms: Sequence[Term]
    taken: Collection[str]

    def with_symmetry(self, parities: Sequence[str | None], region: Region) -> Library:
        """The same terms, marked by whether they have their output's parity. A constant suits either."""
        images = replace(region, arguments=mirrored(region))

        def suits(term: Term) -> bool:
            if (parity := parities[term.output]) is None or term.text == "1":
                return True
            trial = self.sum_of([(term, np.ones(len(self._inner(term))))])
            here, there = (trial.form.values(at, trial.values)[term.output] for at in (region, images))
            return bool(np.allclose(here, -there if parity == "odd" else there, rtol=1e-12, atol=0))

        return replace(self, terms=[term._replace(symmetric=suits(term)) for term in self.terms])

    def only(self, *, plain: bool) -> Library:
        """With the symmetric terms alone, or with those of them that are plain."""
        return replace(self, terms=[term for term in self.terms if term.symmetric and (term.plain or not plain)])

    def sum_of(self, parts: Iterable[tuple[Term, Array]]) -> Proposal:
        """The form c1 · term1 + c2 · term2 + ..., from terms and their inner coefficients."""
        parts = sorted(parts, key=lambda part: (part[0].output, self.terms.index(part[0])))
        sums: list[list[str]] = [[] for _ in range(self.outputs)]
        coefficients: dict[str, Param] = {}
        for number, (term, _) in enumerate(parts, start=1):
            names = {}
            for name in ("", *self._inner(term)):
                stem = f"{self.net}_{name.rstrip('_') or 'c'}{number}"
                names[name] = unused(stem, {*self.taken, *self.arguments, *coefficients})
                coefficients[names[name]] = Param(1, min=term.lowest if name else -np.inf)
            factor, text = names.pop(""), substitute(term.text, names)
            product = factor + text[1:] if text == "1" or text.startswith("1 / ") else f"{factor} * {text}"
            loose = PRECEDENCE.get(parse_expression(text, "a term").kind, ATOM) < PRECEDENCE["product"]
            sums[term.output].append(f"{factor} * ({text})" if loose else product)
        form = Form(tuple(" + ".join(products) or "0" for products in sums), self.arguments, coefficients)
        values = np.array([value for _, inner in parts for value in (1.0, *inner)])
        return Proposal(form, values, tuple(term for term, _ in parts))

    def _parts(self, proposal: Proposal) -> list[tuple[Term, Array]]:
        """The inverse of `sum_of`."""
        ends = np.cumsum([1 + len(self._inner(term)) for term in proposal.terms], dtype=int)
        return [(term, own[1:]) for term, own in zip(proposal.terms, np.split(proposal.values, ends), strict=False)]

    def best_sums(self, region: Region, most: int, rng: np.random.Generator) -> Iterator[list[Proposal]]:
        """The best sums with 0, 1, ... `most` coefficients, best first, by a beam search that adds a term at a time."""
        target, atoms = region.novel(region.values), self._atoms(region, rng)
        levels = [[self.sum_of([])]]
        yield levels[0]
        for size in range(1, most + 1):
            extended: dict[frozenset[Term], tuple[float, list[tuple[Term, Array]]]] = {}
            for base in itertools.chain(*levels):
                basis = np.linalg.qr(base.form.columns(region, base.values[None])[1][0].T)[0]
                rest = target - basis @ (basis.T @ target)
                for term, (inner, units) in atoms.items():
                    if len(base.values) + 1 + inner.shape[1] != size or term in base.terms:
                        continue
                    lengths = 1 - np.sum((units @ basis) ** 2, axis=1)
                    gains = np.where(lengths > 1e-10, (units @ rest) ** 2 / np.maximum(lengths, 1e-10), 0)
                    error, key = float(rest @ rest - gains.max()), frozenset([*base.terms, term])
                    if gains.any() and (key not in extended or error < extended[key][0]):
                        extended[key] = error, [*self._parts(base), (term, inner[gains.argmax()])]
            promising = sorted(extended.values(), key=lambda entry: entry[0])[: 2 * _BEAM]
            fits = [_polished(self.sum_of(parts), region) for _, parts in promising]
            fits = [fit for fit in fits if np.isfinite(fit[1])]
            # A longer formula has to earn its place with a smaller error.
            fits.sort(key=lambda fit: (fit[1] + 1e-8 * target @ target) * 1.1 ** fit[0].form.complexity)
            levels.append([proposal for proposal, _ in fits[:_BEAM]])
            yield levels[-1]

    def _inner(self, term: Term) -> list[str]:
        return [name for name in free_names(term.text) if name not in self.arguments]

    def _atoms(self, region: Region, rng: np.random.Generator) -> dict[Term, tuple[Array, Array]]:
        """For each term, trial values (B, inner) and the effects (B, rows) that they give it, of length 1.

        Left out are terms that are undefined somewhere, that the physics already has, or that equal a simpler one.
        """
        atoms: dict[Term, tuple[Array, Array]] = {}
        plain: list[Array] = []
        forms = {term: self.sum_of([(term, np.ones(len(self._inner(term))))]).form for term in self.terms}
        for term, form in sorted(forms.items(), key=lambda entry: entry[1].complexity):
            unknown = len(form.coefficients) - 1
            inner = draw(region, _DRAWS * unknown**2 or 1, form.bounds[:, 1:], term.lowest < 0, rng)
            effects = region.novel(form.values(region, np.column_stack([np.ones(len(inner)), inner])))
            with np.errstate(all="ignore"):
                lengths = np.linalg.norm(effects, axis=1)
            usable = (lengths > 1e-100) & (lengths < 1e100)
            units = effects[usable] / lengths[usable, None]
            if not usable.any() or (not unknown and any(abs(units[0] @ other) > 1 - DEPENDENT for other in plain)):
                continue
            atoms[term] = inner[usable], units
            plain += [units[0]] * (not unknown)
        return atoms


def _polished(proposal: Proposal, region: Region) -> tuple[Proposal, float]:
    values, error = polish(proposal.form, region, proposal.values)
    return proposal._replace(values=values), error
