"""The Gauss-Newton equations against a Jacobian by finite differences."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular

import physid
from physid.engines.simulation import make_engine
from physid.solvers import normal
from physid.solvers.banded import substitute_forward
from physid.solvers.measurements import Measurements, split
from physid.solvers.objective import Guess, Objective

MODELS = {
    "declared start": lambda: physid.Model(
        "y'' = u - c*y' - f(y)", inputs=["u"], outputs=["y"], params={"c": 1}, nets=NETS, initial={"y": "c / 2"}
    ),
    "past inputs": lambda: physid.Model(
        "y[k] = c*y[k-1] + f(y[k-2], u[k-1])", inputs=["u"], outputs=["y"], params={"c": 0.5}, nets=NETS
    ),
}
NETS = {"f": {"hidden": [3]}}


def random_objective(model, horizon, rng):
    outputs = [np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows)) for rows in (300, 41)]
    records = [physid.Data({"u": rng.normal(size=len(y)), "y": y}, dt=0.05) for y in outputs]
    dynamics = model.dynamics
    data = Measurements.of(dynamics, records)
    windows = split(data.grid.records, horizon)[0]
    objective = Objective.over(make_engine(dynamics, data.grid, "rk4"), data, windows, dynamics.trainable)
    shape = objective.free_starts.shape
    objective.weights *= rng.uniform(0.5, 2, objective.weights.shape)
    objective.defect_weights = objective.continues[:, None] * rng.uniform(0.5, 2, shape)
    objective.prior, objective.prior_weights = rng.normal(size=shape), objective.free_starts * rng.uniform(size=shape)
    return objective, Guess(dynamics.theta + 0.1 * rng.normal(size=len(dynamics.theta)), rng.normal(size=shape))


def stacked(objective, at):
    prior = objective.prior_weights * (at.guess.starts - objective.prior)
    return np.concatenate([objective.weights * at.residuals, objective.defect_weights * at.defects, prior], axis=None)


@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("horizon", [7, 150, 300])
@pytest.mark.parametrize("name", MODELS)
def test_steps_and_gradients_are_those_of_the_dense_problem(name, horizon, keep, monkeypatch):
    # So small a batch cuts the long windows into pieces.
    monkeypatch.setattr(normal, "_BATCH_ENTRIES", 1)
    rng = np.random.default_rng(horizon)
    objective, guess = random_objective(MODELS[name](), horizon, rng)
    free, count = objective.free_starts, len(guess.theta)

    def moved(change):
        starts = guess.starts.copy()
        starts[free] += change[count:]
        return objective.evaluate(Guess(guess.theta + change[:count], starts))

    nudges = 1e-6 * np.eye(count + free.sum())
    dense = np.transpose([stacked(objective, moved(d)) - stacked(objective, moved(-d)) for d in nudges]) / 2e-6
    at, other, lineariser = moved(0 * nudges[0]), moved(rng.normal(0, 0.01, len(nudges))), normal.Lineariser(objective)
    equations, jacobian = lineariser.normal(at, keep)

    reduced = equations.reduce(0)
    of_theta = -np.linalg.solve(reduced.hessian + np.eye(count), reduced.gradient)
    of_starts = reduced.starts_step(of_theta, reduced.solved[:, 0])
    ridge = np.diag(1.0 * (np.arange(len(nudges)) < count))
    step = -np.linalg.solve(dense.T @ dense + ridge, dense.T @ stacked(objective, at))
    assert np.append(of_theta, of_starts[free.ravel()]) == pytest.approx(step, rel=1e-4, abs=1e-6)
    assert not of_starts[~free.ravel()].any()

    of_theta, of_starts = lineariser.gradient(jacobian, other)
    gradient = dense.T @ stacked(objective, other)
    assert np.append(of_theta, of_starts[free.ravel()]) == pytest.approx(gradient, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize(("size", "bands"), [(1, 2), (3, 6), (40, 4)])
def test_forward_substitution(size, bands):
    rng = np.random.default_rng(size)
    factor, right = rng.uniform(1, 2, (size, bands)), rng.normal(size=(size, 5))
    lower = sum(np.diag(factor[: size - d, d], -d) for d in range(min(bands, size)))
    expected = solve_triangular(lower, right, lower=True)
    substitute_forward(factor, right)
    assert right == pytest.approx(expected)
