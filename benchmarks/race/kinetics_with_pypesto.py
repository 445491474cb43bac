"""pyPESTO's Fides in the logarithms of the parameters, over AMICI's compiled model and its forward sensitivities.

The Hessian is Fisher's information. Noise of unknown size is profiled out, as hierarchical optimisation does. Each
model is built once, which takes a C++ compiler about a minute, and is kept in the peer's environment.
"""

import logging
import os
import sys
from functools import cache
from pathlib import Path

import amici
import numpy as np
import pypesto
import sympy
import track
from amici.importers.antimony import MeasurementChannel, antimony2amici
from amici.sim import sundials
from pypesto.optimize import FidesOptimizer
from reactions import TIME, Reactions

RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE, MOST_STEPS = 1e-6, 1e-10, 2000
# Relative and absolute. With those of the states, the error test fails on the stiffest problem.
SENSITIVITY_TOLERANCES = 1e-3, 1e-4
COST_TOLERANCE = 1e-6


def build(reactions, name, folder):
    """With plain names, since some of the problems' own are words of Antimony. A parameter is its magnitude."""
    states, k, rates, outputs, initial = reactions.symbolic
    signs = [*np.sign(reactions.nominal).astype(int), *[1] * (len(k) - len(reactions.names))]
    plain = {x: sympy.Symbol(f"state{i}") for i, x in enumerate(states)} | {TIME: sympy.Symbol("time")}
    plain |= {symbol: sign * sympy.Symbol(f"number{i}") for i, (symbol, sign) in enumerate(zip(k, signs, strict=True))}

    def text(expression):
        return str(sympy.sympify(expression).xreplace(plain)).replace("**", "^").replace("log(", "ln(")

    # The build looks for the cmake, ninja and swig that pip has put beside this Python.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    lines = [f"number{i} = 1" for i in range(len(k))]
    for i, (rate, start) in enumerate(zip(rates, initial, strict=True)):
        lines += [f"species state{i} = {text(start)}", f"state{i}' = {text(rate)}"]
    antimony2amici(
        "\n".join(lines),
        model_name=name,
        output_dir=folder,
        fixed_parameters=[f"number{i}" for i in range(len(reactions.names), len(k))],
        observation_model=[MeasurementChannel(f"output{j}", formula=text(y)) for j, y in enumerate(outputs)],
        compute_conservation_laws=False,
    )


class Likelihood:
    """Half of `Reactions.cost`, in the logarithms of the parameters' magnitudes."""

    def __init__(self, path):
        self.reactions, name = Reactions(path), f"kinetics_{Path(path).stem}"
        if not (folder := Path(sys.prefix) / "models" / name).with_suffix(".built").exists():
            build(self.reactions, name, folder)
            folder.with_suffix(".built").touch()
        self._model = model = amici.import_model_module(name, folder).get_model()
        model.set_parameter_scale(sundials.ParameterScaling.ln)
        self._solver = solver = model.create_solver()
        solver.set_relative_tolerance(RELATIVE_TOLERANCE)
        solver.set_absolute_tolerance(ABSOLUTE_TOLERANCE)
        solver.set_relative_tolerance_fsa(SENSITIVITY_TOLERANCES[0])
        solver.set_absolute_tolerance_fsa(SENSITIVITY_TOLERANCES[1])
        solver.set_max_steps(MOST_STEPS)
        solver.set_sensitivity_method(sundials.SensitivityMethod.forward)
        solver.set_sensitivity_order(sundials.SensitivityOrder.first)
        self._order = [int(name.removeprefix("number")) for name in model.get_free_parameter_ids()]
        self._experiments = [(each, self._conditions(each)) for each in self.reactions.experiments]

    def _conditions(self, experiment):
        """An experiment is differentiated only in the parameters that act on it."""
        data, first = sundials.ExpData(self._model.get()), len(self._order)
        places = [int(name.removeprefix("number")) - first for name in self._model.get_fixed_parameter_ids()]
        data.set_timepoints(experiment.time.tolist())
        data.fixed_parameters = experiment.conditions[places].tolist()
        data.plist = [self._order.index(i) for i in experiment.acting]
        return data

    def __call__(self, logarithms):
        """The value, the gradient and Fisher's information."""
        self._model.set_free_parameters(logarithms[self._order].tolist())
        reactions, count, errors, slopes = self.reactions, len(logarithms), [], []
        for experiment, data in self._experiments:
            run, seen = sundials.run_simulation(self._model, self._solver, data), ~np.isnan(experiment.measured)
            if run.status != sundials.AMICI_SUCCESS or not np.isfinite(run.y[seen]).all():
                return np.inf, np.zeros(count), np.zeros((count, count))
            errors.append(np.where(seen, experiment.factors * run.y - experiment.measured, 0))
            slopes.append(np.zeros((*seen.shape, count)))
            slopes[-1][..., experiment.acting] = np.nan_to_num(run.sy.mT * (experiment.factors * seen)[..., None])
        errors, slopes = np.concatenate(errors), np.concatenate(slopes)
        squares = (errors**2).sum(axis=0)
        if (weights := reactions.weights) is None:
            weights, cost = np.sqrt(reactions.counts / squares), reactions.counts @ np.log(squares / reactions.counts)
        else:
            cost = weights**2 @ squares
        jacobian = (weights[:, None] * slopes).reshape(-1, count)
        return cost / 2, (weights * errors).ravel() @ jacobian, jacobian.T @ jacobian

    def fit(self, start, budget):
        """Each evaluation's best parameters so far. There are none if the start cannot be simulated."""
        best, path = (np.inf, None), []

        def watched(logarithms):
            nonlocal best
            found = self(logarithms)
            if found[0] < best[0]:
                best = found[0], self.reactions.from_logarithms(logarithms).tolist()
            path.append(best[1])
            return found

        problem = pypesto.Problem(pypesto.Objective(watched, grad=True, hess=True), *self.reactions.log_bounds)
        options = {"maxiter": budget, "frtol": COST_TOLERANCE}
        optimizer = FidesOptimizer(hessian_update=None, options=options, verbose=logging.CRITICAL)
        optimizer.minimize(
            problem=problem,
            x0=self.reactions.to_logarithms(start),
            id="0",
            history_options=pypesto.HistoryOptions(),
            optimize_options=pypesto.optimize.OptimizeOptions(allow_failed_starts=True),
        )
        return path


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)
    track.serve(track.within_budget(cache(Likelihood)))
