"""From a model and its data to a likelihood, and to the first sizes of the noises."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from physid.arrays import Array, Mask
from physid.engines.dynamics import Dynamics
from physid.engines.noise_model import Source
from physid.errors import DataError, FitError
from physid.fitting.prediction.likelihood import Likelihood, Point, TaperedHuber
from physid.fitting.prediction.noises import NoiseLayout, Sensors
from physid.observers.augmented import Augmented, default_sources, is_affine
from physid.observers.kalman import Filter
from physid.solvers.measurements import Measurements, spread_of
from physid.stats.losses import Loss

# The first size of the disturbances is chosen on so many rows.
_PROBE_ROWS = 1000
# The first sizes that are tried, as shares of a source's `reach`.
_FIRST_SIZES = 10.0 ** np.arange(0, -15, -2)
# A drift that is tried out starts so slow that it matches the other noises after this many samples.
DRIFT_SAMPLES = 30


@dataclass(frozen=True, eq=False)
class Setup:
    """What stays the same, whichever disturbances are tried."""

    dynamics: Dynamics
    data: Measurements
    measured: Array
    free_theta: Mask
    loss: Loss
    sensors: Sensors
    engine: str

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        data: Measurements,
        free_theta: Mask,
        loss: str = "squared",
        ratios: Array | None = None,
        sigma: Array | None = None,
        known: Mask | None = None,
        engine: str = "auto",
    ) -> Setup:
        seen = data.seen if ratios is None else data.seen & (ratios > 0)
        sensors = Sensors.of(seen, data.output_spread, ratios, sigma, known)
        robust = TaperedHuber(loss) if loss == "huber" else Loss(loss)
        return cls(dynamics, data, np.where(seen, data.outputs, np.nan), free_theta, robust, sensors, engine)

    def filter(self, sources: tuple[Source, ...], theta: Array, states: Array) -> tuple[Filter, NoiseLayout, Array]:
        """The filter for these sources, their layout, and a guess of its points."""
        model = Augmented(self.dynamics, sources)
        kalman = Filter(model, self.data.grid, self.measured, self.sensors.profile, self.engine)
        points = np.pad(states, ((0, 0), (0, model.n - model.nx)))
        reach = _reach(kalman, theta, points, spread_of(states), self.data.output_spread)
        return kalman, NoiseLayout(sources, reach, self.sensors, kalman.duration), np.stack([points, points], axis=1)

    def begin(self, theta: Array, states: Array) -> tuple[Likelihood, Point]:
        """From the noise model if there is one, and else from the most likely of disturbances of every size."""
        given = self.dynamics.noise_model
        kalman, layout, guess = self.filter(
            given.sources if given else default_sources(self.dynamics.system), theta, states
        )
        # Until it is estimated, a drift may start anywhere up to where it accounts for an output's whole level.
        levels = np.nansum(self.measured**2, axis=0) / np.maximum(self.data.seen.sum(axis=0), 1)
        widest = layout.reach * np.median(kalman.hold) * DRIFT_SAMPLES**2 * (levels / self.data.output_spread**2).max()
        # A filter finds its way from so wide a start only if the equations are linear.
        system = kalman.model.dynamics.system
        drifts = any(source.kind == "drift" for source in layout.sources)
        shifted = drifts and not given and is_affine(system.rates) and is_affine(system.observations)

        def likelihood_for(phi: Array, rows: int | None = None) -> Likelihood:
            aged = replace(layout, drift_age=given.drift_age) if given else layout.aged(phi, widest, kalman.duration)
            return Likelihood(kalman, aged, self.loss, self.free_theta, states, phi, rows, shifted)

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
            at = likelihood.evaluate(theta, phi, guess)
            if math.isfinite(at.cost) and (slack := likelihood.with_slack(at)) is not likelihood:
                likelihood, at = slack, slack.evaluate(theta, phi, at.track.points)
            if math.isfinite(at.cost):
                return likelihood, at
        time = kalman.grid.time[min(at.track.done, len(states) - 1)]
        raise FitError(
            f"The Kalman filter diverges at t = {time:.6g} with the starting values. Give closer ones, or keep the "
            "equations finite for every state, as sqrt(max(h, 0)) does."
        )


def _reach(kalman: Filter, theta: Array, points: Array, spread: Array, output_spread: Array) -> Array:
    """(m,): see `NoiseLayout`. A drift's is that with which it has that effect after the `DRIFT_SAMPLES`."""
    model, step = kalman.model, float(np.median(kalman.hold))
    # The share of its spread by which a unit of each state moves a state in one step, or an output.
    of_states, of_outputs = kalman.influences(theta, points)
    effects = np.vstack([of_states[: model.nx] / spread[:, None], of_outputs / output_spread[:, None]]).max(axis=0)
    effects = np.append(step / spread, effects[model.nx :])[model.driven]
    reach = step / np.where(effects > 0, effects, 1) ** 2
    return np.where([source.kind == "drift" for source in model.sources], reach / (step * DRIFT_SAMPLES) ** 2, reach)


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
