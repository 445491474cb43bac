"""jax-sysid's whole run: Adam if that helps, then `budget` evaluations of L-BFGS-B.

Each job has the settings that reached the accuracy soonest on seeds from 100 on, in a search over the fields of
`Settings`; for the drives and the winding rig, over two decays only. None reached it for the cart-pole's net, nor did
cutting that record into 8 to 40 experiments.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import jax_structures as structures
import numpy as np
import scipy.optimize
import track
from jax_sysid.models import Model

jax.config.update("jax_enable_x64", True)


class Settings(NamedTuple):
    structure: Callable
    adam_epochs: int = 0
    adam_eta: float = 1e-2
    memory: int = 50
    weights: float = 1.0  # the size of the first layer's
    unit: float = 1.0  # of all the parameters, which sets the length of L-BFGS's first step
    decay: float = 1e-6


SETTINGS = {
    "rlc_net": Settings(structures.rlc_net, weights=0.3, unit=0.1),
    "rlc_black": Settings(structures.rlc_black, adam_epochs=100, adam_eta=0.03),
    "cartpole_physics": Settings(structures.cartpole_physics, memory=10, unit=0.1),
    "cartpole_net": Settings(structures.cartpole_net),
    "tanks": Settings(structures.tanks),
    "drives": Settings(structures.residual, decay=1e-3),
    "winding": Settings(structures.residual, decay=1e-3),
}
COMPILING = ("/jax/core/compile/jaxpr_to_mlir_module_duration", "/jax/core/compile/backend_compile_duration")
# A test run's initial state is refined from the best of this many states that the model visits.
CANDIDATE_STATES = 25
compilations = []


def fit(records, structure, settings, budget):
    """The parameters, in units of `settings.unit`."""
    step, params, center, spread, x0, output = structure
    (u_mean, u_std), (y_mean, y_std) = ((s.mean(axis=(0, 1)), s.std(axis=(0, 1))) for s in (records.u, records.y))

    def physical(x, u, params):
        return center + spread * x, u_mean + u_std * u, [settings.unit * value for value in params]

    model = Model(
        len(x0),
        len(y_mean),
        len(u_mean),
        state_fcn=lambda *scaled: (step(*physical(*scaled)) - center) / spread,
        output_fcn=lambda *scaled: (output(*physical(*scaled)) - y_mean) / y_std,
    )
    model.init(params=[value / settings.unit for value in params], x0=(x0 - center) / spread)
    model.loss(rho_x0=1e-6, rho_th=settings.decay * settings.unit**2, xsat=10)
    rate = settings.adam_eta / settings.unit
    model.optimization(rate, settings.adam_epochs, budget, iprint=-1, memory=settings.memory)
    model.fit(list((records.y - y_mean) / y_std), list((records.u - u_mean) / u_std))
    return model.params


def scorer(records, structure, unit):
    """From the fitted parameters to their test scores."""

    @jax.jit
    def simulate(params, x0, inputs):
        def advance(x, u):
            return structure.step(x, u, params), (x, jnp.asarray(structure.output(x, u, params)))

        return jax.lax.scan(advance, x0, inputs)[1]

    def free_run(params, u, y):
        if not records.warmup:
            return simulate(params, y[0], u)[0]

        def errors(x0):
            return np.nan_to_num(np.array(simulate(params, x0, u)[1]) - y, nan=1e6)[: records.warmup].ravel()

        visited = np.nan_to_num(simulate(params, structure.x0, u)[0])[:: len(u) // CANDIDATE_STATES]
        best = min(visited, key=lambda x0: np.sum(errors(x0) ** 2))
        return simulate(params, scipy.optimize.least_squares(errors, best, max_nfev=20).x, u)[1]

    def score(params):
        params = [unit * np.asarray(value) for value in params]
        return records.scores([free_run(params, u, y) for u, y in zip(records.test_u, records.test_y, strict=True)])

    return score


class Succeeded(Exception):
    """With the budget."""


def first_success(run, succeeds, ladder):
    """The least budget of the ladder with which `run(budget)` ends at unknowns that succeed, or None.

    One run tries them all, because L-BFGS-B ends with the first iterate that is over its budget. jax-sysid takes no
    callback, so this adds one to its call of scipy.
    """
    rungs, minimize = list(ladder), scipy.optimize.minimize

    def watched(function, start, **keys):
        counted = mock.Mock(wraps=function)

        def check(unknowns, ended=False):
            while rungs and (ended or counted.call_count > rungs[0]):
                rung = rungs.pop(0)
                if succeeds(unknowns):
                    raise Succeeded(rung)

        result = minimize(counted, start, **keys | {"callback": lambda unknowns: check(unknowns)})
        check(result.x, ended=True)
        return result

    try:
        with mock.patch.object(scipy.optimize, "minimize", watched):
            run(ladder[-1])
    except Succeeded as success:
        return success.args[0]
    return None


def answer(job, path, seed, budget=None, ladder=None, accuracy=None):
    """The time and scores of a run with this `budget`, or the least budget of a `ladder` that reaches an `accuracy`."""
    records, settings = track.Records.load(path), SETTINGS[job]
    structure = settings.structure(records, np.random.default_rng(seed), settings.weights)
    run, score = partial(fit, records, structure, settings), scorer(records, structure, settings.unit)

    def succeeds(unknowns):
        *pieces, _initial_states = np.split(unknowns, np.cumsum([value.size for value in structure.params]))
        params = [piece.reshape(like.shape) for piece, like in zip(pieces, structure.params, strict=True)]
        return track.Accuracy(*accuracy).is_met(score(params))

    if ladder:
        return first_success(run, succeeds, ladder)
    compilations.clear()
    began = time.perf_counter()
    params, times = track.timed(lambda: run(budget))
    # A share, because jax reports its compilations in wall time.
    return times | {"compiling": sum(compilations) / (time.perf_counter() - began)} | score(params)


def note_compilation(event, seconds):
    if event in COMPILING:
        compilations.append(seconds)


if __name__ == "__main__":
    jax.monitoring.register_event_duration_secs_listener(note_compilation)
    np.seterr(all="ignore")
    track.serve(answer)
