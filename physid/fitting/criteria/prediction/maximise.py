"""Maximum likelihood over θ, the records' starts and the sizes of the noises."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array, Indices, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.noise_model import Source
from physid.engines.threads import keep_freed_memory, one_blas_thread
from physid.errors import DataError, FitError, check_choice
from physid.fitting.criteria.prediction import drifts
from physid.fitting.criteria.prediction.likelihood import Likelihood, Point, TaperedHuber
from physid.fitting.criteria.prediction.noises import NoiseLayout, NoiseSize, Sensors
from physid.fitting.criteria.prediction.scoring import Outcome, Prior, Scoring
from physid.fitting.loss import Loss
from physid.observers.augmented import Augmented, default_sources
from physid.observers.kalman import Filter
from physid.observers.smoother import Smoothed, disturbances, smooth
from physid.solvers.marquardt import Limits
from physid.solvers.measurements import Measurements, spread_of

# In −2 log L, where 1 is a move of one standard error: the gain at which a rough search ends, and the last one.
_ROUGH, _FINE = 0.1, 1e-3
# The steps after which the substeps and the prior of the starts are brought up to date.
_ROUND = 20
# The first steps on long records use so many rows, and the first size of the disturbances is chosen on so many.
_EXCERPT_ROWS, _PROBE_ROWS = 5000, 1000
# The first sizes that are tried, as shares of a source's `reach`.
_FIRST_SIZES = 10.0 ** np.arange(0, -15, -2)
# A drift that is tried out starts so slow that it matches the other noises after this many samples.
_DRIFT_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class PredictionFit:
    dynamics: Dynamics  # with θ, the `noise_model`, and the states' centre and spread
    cost: float  # −2 log L, given each record's first samples
    penalty: float  # what the prior adds to it
    precision: Array  # (θ,) of the prior, as the evidence left it
    count: int  # the samples in the cost
    unknowns: int  # in θ and the noises
    converged: bool
    iterations: int
    # Over the movable θ, from the data alone and with the starts and the noises marginalised.
    information: Array
    gradient: Array  # of half the cost
    noise: dict[str, NoiseSize]  # of each output and each disturbance
    # (N, ny), each given the outputs before it in its row. NaN where a sample is missing, or not in the cost.
    innovations: Array
    variances: Array
    predicted: Array  # (N, nx), from the rows before
    filtered: Array  # (N, nx)
    states: Array  # (N, nx), smoothed
    outputs: Array  # (N, ny), smoothed
    disturbances: dict[str, Array]  # (N,), smoothed
    shocks: Array  # (N, nx): the smoothed push on each state after each row, in its own standard deviations
    # The arguments of `maximise_likelihood` that define this cost, for a refit.
    settings: dict[str, Any] = field(default_factory=dict)

    @property
    def theta(self) -> Array:
        return self.dynamics.theta


def maximise_likelihood(
    dynamics: Dynamics,
    data: Measurements,
    states: Array,
    *,
    movable: Mask | None = None,
    loss: str = "squared",
    ratios: Array | None = None,
    sigma: Array | None = None,
    known: Mask | None = None,
    prior_mean: Array | None = None,
    prior_precision: Array | None = None,
    decay_groups: Indices | None = None,
    drift: bool = True,
    engine: str = "auto",
    iterations: int = 200,
    on_step: Callable[[Array, float], object] | None = None,
) -> PredictionFit:
    """Fit from the θ of `dynamics`, from its `noise_model` if it has one, and from an estimate of the states (N, nx).

    movable: the entries of θ to fit; by default the trainable ones.
    ratios: (ny,) weights, which tie the outputs' noises to one common factor. A weight of 0 leaves an output out.
    sigma, known: (N, ny) each sample's noise, up to a fitted factor for each output that is not `known` (ny,).
    prior_mean, prior_precision: (θ,) a Gaussian prior.
    decay_groups: (θ,) the entries with the same number, from 0 up, share a precision that follows the evidence.
    drift: whether the default disturbances may gain a drift.
    on_step: is given θ and the cost after each step.
    """
    check_choice("loss for the prediction criterion:", loss, ("squared", "huber", "cauchy"))
    theta, movable = dynamics.theta, dynamics.trainable if movable is None else movable
    prior = Prior(
        np.zeros(len(theta)) if prior_mean is None else prior_mean,
        np.zeros(len(theta)) if prior_precision is None else np.array(prior_precision, float),
        np.full(len(theta), -1) if decay_groups is None else decay_groups,
    )
    problem = _Problem.of(dynamics, data, movable, loss, ratios, sigma, known, engine)
    scoring = Scoring(prior, Limits(dynamics, movable, theta), iterations, on_step)
    keep_freed_memory()
    # A diverging trial is an ordinary event.
    with one_blas_thread(), np.errstate(all="ignore"):
        likelihood, at = problem.begin(theta, _finite(states, dynamics))
        if dynamics.noise_model is None and len(data.grid) > 3 * _EXCERPT_ROWS and iterations:
            at = _from_excerpt(likelihood, at, scoring)
        solution = _solve(likelihood, at, scoring)
        if drift and dynamics.noise_model is None and not dynamics.system.disturbances:
            solution = _with_drift(problem, solution, scoring)
        found = _summary(dynamics, solution, scoring)
    settings = {"movable": movable, "loss": loss, "ratios": ratios, "sigma": sigma, "known": known, "engine": engine}
    return replace(found, settings=settings | {"prior_mean": prior.mean, "prior_precision": found.precision})


def innovation_slopes(fit: PredictionFit, data: Measurements, movable: Mask | None = None) -> Array:
    """(N, ny, movable): the derivatives of the innovations in θ, in their standard deviations; 0 where they are NaN."""
    dynamics = fit.dynamics
    settings = {name: fit.settings[name] for name in ("loss", "ratios", "sigma", "known", "engine")}
    movable = fit.settings["movable"] if movable is None else movable
    with np.errstate(all="ignore"):
        likelihood, at = _Problem.of(dynamics, data, movable, **settings).begin(fit.theta, fit.states)
        slopes = np.zeros((*data.outputs.shape, len(likelihood.entries)))
        for rows, _, of_innovation, _ in likelihood.derivatives(at):
            slopes[rows][likelihood.counted[rows]] = of_innovation[:, : slopes.shape[2]]
    return slopes


class _Solution(NamedTuple):
    likelihood: Likelihood
    outcome: Outcome
    smoothed: Smoothed


@dataclass(frozen=True, eq=False)
class _Problem:
    """What stays the same, whichever disturbances are tried."""

    dynamics: Dynamics
    data: Measurements
    measured: Array
    movable: Mask
    loss: Loss
    sensors: Sensors
    engine: str

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        data: Measurements,
        movable: Mask,
        loss: str = "squared",
        ratios: Array | None = None,
        sigma: Array | None = None,
        known: Mask | None = None,
        engine: str = "auto",
    ) -> _Problem:
        seen = data.seen if ratios is None else data.seen & (ratios > 0)
        sensors = Sensors.of(seen, data.output_spread, ratios, sigma, known)
        robust = TaperedHuber(loss) if loss == "huber" else Loss(loss)
        return cls(dynamics, data, np.where(seen, data.outputs, np.nan), movable, robust, sensors, engine)

    def filter(self, sources: tuple[Source, ...], theta: Array, states: Array) -> tuple[Filter, NoiseLayout, Array]:
        """The filter for these sources, their layout, and a guess of its points."""
        model = Augmented(self.dynamics, sources)
        kalman = Filter(model, self.data.grid, self.measured, self.sensors.profile, self.engine)
        points = np.pad(states, ((0, 0), (0, model.n - model.nx)))
        reach = _reach(kalman, theta, points, spread_of(states), self.data.output_spread)
        age = float(np.add.reduceat(kalman.span, kalman.grid.records.first).max())
        return kalman, NoiseLayout(sources, reach, self.sensors, age), np.stack([points, points], axis=1)

    def begin(self, theta: Array, states: Array) -> tuple[Likelihood, Point]:
        """From the noise model if there is one, and else from the most likely of disturbances of every size."""
        given = self.dynamics.noise_model
        kalman, layout, guess = self.filter(
            given.sources if given else default_sources(self.dynamics.system), theta, states
        )

        def likelihood_for(phi: Array, rows: int | None = None) -> Likelihood:
            return Likelihood(kalman, layout, self.loss, self.movable, states, phi, rows)

        if given:
            choices = [layout.pack(given.covariance, given.sensors)]
        else:
            roughness = np.maximum(self.data.roughness, 1e-7 * self.data.output_spread)
            choices = [layout.pack(np.diag(size * layout.reach), roughness) for size in _FIRST_SIZES]
        likelihood = likelihood_for(choices[len(choices) // 4])
        if not likelihood.counted.any():
            raise DataError(
                "The records are too short for the prediction criterion: their samples only fix the initial states. "
                'Declare those with `initial`, or use criterion="shooting".'
            )
        kalman.refine(theta, guess[:, 1], likelihood.scale)
        if not given:
            probe = likelihood_for(likelihood.phi, min(_PROBE_ROWS, len(states)))
            choices = _by_cost(probe if probe.counted.any() else likelihood, theta, choices, guess)
        for phi in choices:
            likelihood = likelihood_for(phi)
            if math.isfinite((at := likelihood.evaluate(theta, phi, guess)).cost):
                return likelihood, at
        time = kalman.grid.time[min(at.track.done, len(states) - 1)]
        raise FitError(
            f"The Kalman filter diverges at t = {time:.6g} with the starting values. Give closer ones, or keep the "
            "equations finite for every state, as sqrt(max(h, 0)) does."
        )


def _finite(states: Array, dynamics: Dynamics) -> Array:
    return np.where(np.isfinite(states), states, dynamics.state_center)


def _reach(kalman: Filter, theta: Array, points: Array, spread: Array, output_spread: Array) -> Array:
    """(m,): see `NoiseLayout`. A drift's is that with which it has that effect after the `_DRIFT_SAMPLES`."""
    model, step = kalman.model, float(np.median(kalman.hold))
    # The share of its spread by which a unit of each state moves a state in one step, or an output.
    of_states, of_outputs = kalman.influences(theta, points)
    effects = np.vstack([of_states[: model.nx] / spread[:, None], of_outputs / output_spread[:, None]]).max(axis=0)
    effects = np.append(step / spread, effects[model.nx :])[model.driven]
    reach = step / np.where(effects > 0, effects, 1) ** 2
    return np.where([source.kind == "drift" for source in model.sources], reach / (step * _DRIFT_SAMPLES) ** 2, reach)


def _by_cost(likelihood: Likelihood, theta: Array, choices: list[Array], guess: Array) -> list[Array]:
    """The choices of φ, the best first. They come in falling size, and are tried while they get better."""
    costs: list[float] = []
    for phi in choices:
        costs.append(likelihood.evaluate(theta, phi, guess).cost)
        # Disturbances that gain little by being smaller are small enough, and grow more easily from there.
        if len(costs) > 1 and math.isfinite(costs[-2]) and costs[-1] > costs[-2] - 1:
            costs.pop()
            break
    return [choices[at] for at in np.argsort(costs)] + choices[len(costs) :]


def _from_excerpt(likelihood: Likelihood, at: Point, scoring: Scoring) -> Point:
    """Where the first rows alone lead, if that is better for all rows."""
    excerpt, prior = replace(likelihood, rows=_EXCERPT_ROWS), scoring.prior
    quiet = replace(scoring, on_step=None, gains=[], prior=replace(prior, precision=prior.precision.copy()))
    found = quiet.minimise(excerpt, excerpt.evaluate(at.theta, at.phi, at.track.points), _ROUGH, 2 * _ROUND).at
    whole = likelihood.evaluate(found.theta, found.phi, at.track.points)
    if not whole.cost + quiet.prior.cost(whole.theta) < at.cost + quiet.prior.cost(at.theta):
        return at
    scoring.prior = quiet.prior
    return whole


def _solve(likelihood: Likelihood, at: Point, scoring: Scoring) -> _Solution:
    """Rounds of scoring, between which the likelihood is set up anew around the smoothed states."""
    kalman, tolerance = likelihood.kalman, _ROUGH
    while True:
        began = scoring.steps
        outcome = scoring.minimise(likelihood, at, tolerance, _ROUND)
        at = outcome.at
        solution = _Solution(likelihood, outcome, smooth(kalman, at.theta, at.track))
        settled = tolerance == _FINE and sum(scoring.gains[began:]) < max(1, likelihood.negligible)
        states = solution.smoothed.means[:, : kalman.model.nx]
        if settled and scoring.steps == began + _ROUND:
            # A whole round has moved the estimate by less than a standard error.
            return solution._replace(outcome=outcome._replace(converged=True))
        if settled or scoring.steps >= scoring.most or not np.isfinite(states).all():
            return solution
        likelihood, tolerance = replace(likelihood, states=states, phi=at.phi), _FINE
        kalman.refine(at.theta, at.track.points[:, 1], likelihood.scale)
        if not math.isfinite((at := likelihood.evaluate(at.theta, at.phi, at.track.points)).cost):
            return solution


def _with_drift(problem: _Problem, plain: _Solution, scoring: Scoring) -> _Solution:
    """The solution with the most likely drift that explains its innovations, if they need one."""
    start, layout = plain.outcome.at, plain.likelihood.layout
    innovations = plain.likelihood.standardised(start)
    if scoring.steps >= scoring.most or not drifts.too_slow(innovations):
        return plain
    noise, step = layout.model(start.phi), float(np.median(plain.likelihood.kalman.hold))
    states = plain.likelihood.states
    unexplained = np.median(start.track.trace.variances[:, :, 0], axis=0)
    best, best_scoring = plain, scoring
    for added in drifts.candidates(layout.sources, problem.dynamics.system.outputs):
        kalman, wider, guess = problem.filter(layout.sources + added, start.theta, states)
        on_outputs = added[0].place == "output"
        sizes = (
            unexplained / (step * _DRIFT_SAMPLES)
            if on_outputs
            else np.diag(noise.covariance) / (step * _DRIFT_SAMPLES) ** 2
        )
        covariance = np.diag(np.append(np.zeros(len(layout.sources)), sizes))
        covariance[: len(layout.sources), : len(layout.sources)] = noise.covariance
        phi = wider.pack(covariance, noise.sensors)
        likelihood = Likelihood(kalman, wider, problem.loss, problem.movable, states, phi)
        kalman.refine(start.theta, guess[:, 1], likelihood.scale)
        if not math.isfinite((at := likelihood.evaluate(start.theta, phi, guess)).cost):
            continue
        prior = replace(scoring.prior, precision=scoring.prior.precision.copy())
        trial = replace(scoring, on_step=None, gains=[], prior=prior, most=min(_ROUND, scoring.most - scoring.steps))
        found = trial.minimise(likelihood, at, _ROUGH, _ROUND)
        explained = drifts.explains(start.cost - found.at.cost, innovations, likelihood.standardised(found.at))
        if explained and found.at.cost < best.outcome.at.cost:
            best, best_scoring = _Solution(likelihood, found, plain.smoothed), trial
    if best is plain:
        return plain
    scoring.prior = best_scoring.prior
    scoring.gains += best_scoring.gains
    return _solve(best.likelihood, best.outcome.at, scoring)


def _summary(dynamics: Dynamics, solution: _Solution, scoring: Scoring) -> PredictionFit:
    likelihood, (at, slopes, converged), smoothed = solution
    kalman, layout, p = likelihood.kalman, likelihood.layout, len(likelihood.entries)
    model, nx = kalman.model, kalman.model.nx
    if not (np.isfinite(slopes.information).all() and np.isfinite(smoothed.means).all()):
        raise FitError(
            "The likelihood has no finite derivatives at these values. Start from other ones, or bound them."
        )
    information = slopes.information * likelihood.efficiency(at)
    with_prior = information + np.diag(np.pad(scoring.prior.precision[likelihood.entries], (0, len(at.phi))))
    sizes = layout.sizes(at.phi, _marginal(with_prior, slice(p, None), slice(p)))
    states = smoothed.means[:, :nx]
    innovations, variances = (np.where(likelihood.counted, part[:, :, 0], np.nan) for part in at.track.trace[:2])
    return PredictionFit(
        replace(
            dynamics.with_theta(at.theta),
            noise_model=layout.model(at.phi),
            state_center=states.mean(axis=0),
            state_spread=spread_of(states),
            solver="implicit" if kalman.stepper.scheme.implicit else dynamics.solver,
        ),
        at.cost,
        scoring.prior.cost(at.theta),
        scoring.prior.precision,
        int(likelihood.counted.sum()),
        p + len(at.phi),
        converged,
        scoring.steps,
        _marginal(information, slice(p), slice(p, None)),
        slopes.gradient[:p],
        dict(zip((*dynamics.system.outputs, *model.names), sizes, strict=True)),
        innovations,
        variances,
        at.track.points[:, 0, :nx].copy(),
        at.track.points[:, 1, :nx].copy(),
        states,
        kalman.observe(at.theta, smoothed.means)[0],
        disturbances(kalman, at.track, smoothed, model.loading(layout.root(at.phi)[:, :, 0])),
        smoothed.shocks[:, :nx],
    )


def _marginal(information: Array, kept: slice, others: slice) -> Array:
    """The information about some unknowns while the others are unknown too: a Schur complement."""
    block = information[others, others]
    unit = np.sqrt(np.where(np.diag(block) > 0, np.diag(block), 1))
    values, axes = np.linalg.eigh(block / unit / unit[:, None])
    told = values > 1e-11
    shared = information[kept, others] / unit @ axes[:, told] / np.sqrt(values[told])
    return information[kept, kept] - shared @ shared.T
