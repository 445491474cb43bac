"""A PEtab problem's JSON file, read without physid: for the peers to fit, and to judge every tool's estimate alike."""

import json
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy
from scipy.integrate import ODEintWarning, odeint

JUDGE_TOLERANCES = {"rtol": 1e-9, "atol": 1e-14, "mxstep": 20_000}
# Half of what a 95 % likelihood-ratio test can tell, or this share of a sum of squares.
SLACK, SLACK_SHARE = 1.92, 0.01
FUNCTIONS = {
    "exp": sympy.exp,
    "log": sympy.log,
    "log10": lambda x: sympy.log(x, 10),
    "where": lambda condition, then, otherwise: sympy.Piecewise((then, condition), (otherwise, True)),
}
TIME = sympy.Symbol("t")


class Experiment(NamedTuple):
    time: np.ndarray  # (N,)
    conditions: np.ndarray  # the inputs, which are constant
    factors: np.ndarray  # (N, ny): an input named w_OUTPUT is the weight of each sample of that output
    measured: np.ndarray  # (N, ny), with NaN where there is no sample
    acting: np.ndarray  # the indices of the parameters that the experiment depends on


class Reactions:
    """`rates(t, x, k)`, `outputs(t, x, k)` and `initial(k)`, where k is the parameters and then the conditions."""

    def __init__(self, path):
        self._problem = problem = json.loads(Path(path).read_text())
        self.names = list(problem["params"])
        self.nominal, self.lower, self.upper = (
            np.array([param[key] for param in problem["params"].values()]) for key in ("value", "min", "max")
        )
        self._conditions = [name for name in problem["inputs"] if name.removeprefix("w_") not in problem["outputs"]]
        states, rates, outputs, initial = self._equations()
        self._expressions = sympy.Tuple(*rates, *outputs, *initial)
        k = [sympy.Symbol(name) for name in self.names + self._conditions]
        self.symbolic = states, k, rates, outputs, initial
        self.log_bounds = np.sort(np.log(np.abs([self.lower, self.upper])), axis=0)
        self.rates = sympy.lambdify([TIME, states, k], tuple(rates), "math", cse=True)
        self.outputs, self.initial = sympy.lambdify([TIME, states, k], outputs), sympy.lambdify([k], initial)
        self.experiments = [self._experiment(record) for record in problem["records"]]
        self.counts = sum(np.isfinite(experiment.measured).sum(axis=0) for experiment in self.experiments)
        # Without weights each output's noise is unknown, and the cost is Σ n log(SSE / n).
        weights = problem["weights"]
        self.weights = None if weights == "noise" else np.array([weights[name] for name in problem["outputs"]])

    def to_logarithms(self, params):
        """Those of the magnitudes, just inside their bounds."""
        return np.clip(np.log(np.abs(params)), self.log_bounds[0] + 1e-6, self.log_bounds[1] - 1e-6)

    def from_logarithms(self, logarithms):
        return np.sign(self.nominal) * np.exp(logarithms)

    def _equations(self):
        problem = self._problem
        known = FUNCTIONS | problem["constants"] | {f"w_{name}": 1 for name in problem["outputs"]}
        end = max(record["time"][-1] for record in problem["records"])

        def parsed(text):
            symbols = {name: sympy.Symbol(name) for name in re.findall(r"\b[A-Za-z_]\w*", str(text))}
            expression = sympy.sympify(text, locals=symbols | known)
            # A switch at the very end would only trouble a solver that steps past it.
            return expression.subs(end >= TIME, True)

        rates = {}
        for line in problem["equations"].splitlines():
            name, text = line.split(" = ", 1)
            (rates if name.endswith("'") else known)[name.removesuffix("'")] = parsed(text)
        outputs, initial = [known[name] for name in problem["outputs"]], [parsed(problem["initial"][x]) for x in rates]
        return list(map(sympy.Symbol, rates)), list(rates.values()), outputs, initial

    def _experiment(self, record):
        inputs, outputs, time = record["inputs"], self._problem["outputs"], np.array(record["time"])
        if any(len(set(inputs[name])) > 1 for name in self._conditions):
            raise ValueError(f"The inputs of {record['name']} change, and only constant ones are supported.")
        conditions = {sympy.Symbol(name): sympy.Rational(inputs[name][0]) for name in self._conditions}
        used = {symbol.name for symbol in self._expressions.xreplace(conditions).free_symbols}
        return Experiment(
            time,
            np.array(list(conditions.values()), float),
            np.column_stack([inputs.get(f"w_{name}", np.ones(len(time))) for name in outputs]),
            np.column_stack([record["measurements"][name] for name in outputs]),
            np.flatnonzero([name in used for name in self.names]),
        )

    def errors(self, experiment, states, k):
        """(copies, N, ny) from states (N, copies, nx) and k (copies, nk). It is 0 where there is no sample."""
        outputs = np.stack(self.outputs(experiment.time, states.T, k.T[..., None]), axis=-1)
        return np.where(np.isnan(experiment.measured), 0, experiment.factors * outputs - experiment.measured)

    def cost(self, params):
        squares = 0
        for experiment in self.experiments:
            k = np.append(params, experiment.conditions)
            states = integrate(self.rates, self.initial(k), experiment.time, k.tolist(), **JUDGE_TOLERANCES)
            with np.errstate(all="ignore"):
                squares += (self.errors(experiment, states[:, None], k[None])[0] ** 2).sum(axis=0)
        return self.counts @ np.log(squares / self.counts) if self.weights is None else self.weights**2 @ squares

    def is_optimum(self, params):
        """Whether the parameters are as good as the best known. None stands for a fit that failed."""
        reference = self._problem["reference_cost"]
        slack = SLACK if self.weights is None else max(SLACK, SLACK_SHARE * reference)
        return params is not None and bool(self.cost(params) <= reference + slack)


def integrate(rates, x0, time, k, **options):
    """LSODA's states (N, nx), all NaN if it fails."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", ODEintWarning)
        try:
            return odeint(rates, x0, time, (k,), tfirst=True, **options)
        except (ODEintWarning, OverflowError):
            return np.full((len(time), len(x0)), np.nan)
