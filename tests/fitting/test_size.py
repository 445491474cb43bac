"""Fits of many states, and the refusal of those that memory cannot hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import physid
from physid.engines.simulation import make_engine
from physid.errors import TooLargeError
from physid.solvers.measurements import Measurements
from physid.solvers.normal import Lineariser
from physid.solvers.objective import Guess, Objective
from physid.solvers.swept import SweptLineariser, lineariser_for

CELLS, DT, NOISE = 120, 0.2, 0.002
SENSORS = {"T2": 2, "T8": 8}


def chain(**declared):
    names = ["u", *(f"T{i}" for i in range(CELLS)), f"T{CELLS - 1}"]
    lines = [f"{x}' = a*({left} - 2*{x} + {right}) - h*{x}" for left, x, right in zip(names, names[1:], names[2:])]  # noqa: B905
    return physid.Model(lines, inputs=["u"], outputs=list(SENSORS), params={"a": 0.6, "h": 0.04}, **declared)


def measured(samples, seed=0, noise=NOISE):
    """By the matrix exponential, with a = 1 and h = 0.02, from a start that is not at rest."""
    rng, rates = np.random.default_rng(seed), np.zeros((CELLS + 1, CELLS + 1))
    rates[1:] = (np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1) - 2.02 * np.eye(CELLS + 1))[1:]
    rates[-1, -1] += 1
    step, x, rows = expm(DT * rates), np.append(0, 0.5 * np.cos(np.arange(CELLS) / 5)), []
    for x[0] in (u := np.repeat(rng.normal(size=samples // 25), 25)):
        rows.append(x[1:] + noise * rng.normal(size=CELLS))
        x = step @ x
    return physid.Data({"u": u} | {name: np.array(rows)[:, i] for name, i in SENSORS.items()}, dt=DT)


@pytest.mark.parametrize("initial", [{}, {"T0": "10*h", "T1": "T3"}, {f"T{i}": 0 for i in range(CELLS)}], ids=len)
def test_a_few_sweeps_give_the_equations_of_the_whole_jacobian(initial):
    dynamics, rng = chain(initial=initial).dynamics, np.random.default_rng(0)
    data = Measurements.of(dynamics, [measured(50), measured(25, seed=1)])
    objective = Objective.over(make_engine(dynamics, data.grid, "rk4"), data, data.grid.records, dynamics.trainable)
    objective.weights *= rng.uniform(0.5, 2, objective.weights.shape)
    objective.prior_weights = 0.01 * objective.free_starts
    at, other = (objective.evaluate(Guess(dynamics.theta, rng.normal(size=(2, CELLS)))) for _ in range(2))
    swept, whole = lineariser_for(objective), Lineariser(objective)
    assert isinstance(swept, SweptLineariser)
    (found, factors), (expected, tables) = swept.normal(at), whole.normal(at, keep=True)
    # A start that is left out has a millionth of the effect of the others.
    assert_allclose(found.gram, expected.gram, rtol=1e-7)
    assert_allclose(found.border, expected.border, atol=1e-4)
    assert_allclose(found.blocks.ravel(), expected.blocks[:, :CELLS].ravel(), atol=1e-6)
    for ours, theirs in zip(swept.gradient(factors, other), whole.gradient(tables, other), strict=True):
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-5)


def test_a_chain_with_unknown_starts_gives_its_parameters_and_its_noise():
    result = physid.fit(chain(), measured(300))
    assert result.status == "converged"
    for name, value in {"a": 1, "h": 0.02}.items():
        estimate = result.params[name]
        assert abs(estimate.value - value) < 3 * estimate.stderr < 0.05 * value
    drawn = [np.std(result.records[0][name] - measured(300, noise=0)[name]) for name in SENSORS]
    assert [size.value for size in result.noise.values()] == pytest.approx(drawn, rel=0.03)
    assert not result.warnings


WIDE_NET = {"f": {"hidden": [100, 100]}}


@pytest.mark.parametrize(
    ("work", "advice"),
    [
        (lambda data: physid.fit(chain(), [data] * 300), "fewer samples"),
        (lambda data: physid.fit(chain(), [data[:4]] * 900), "fewer records"),
        (lambda data: physid.fit(chain(), [data] * 10, horizon=4), "longer `horizon`"),
        (lambda data: chain().simulate(physid.Data({"u": np.zeros(10**5)}, dt=DT), x0=0), "fewer samples"),
        (
            lambda data: physid.fit(
                physid.Model("T2' = f(T2, u)", inputs=["u"], outputs=["T2"], nets=WIDE_NET), data, optimizer="lm"
            ),
            "smaller nets",
        ),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_with_what_to_reduce(work, advice, monkeypatch):
    monkeypatch.setenv("PHYSID_MEMORY", "0.2")
    with pytest.raises(TooLargeError, match=f"GB of memory, and there are 0.2 GB.*{advice}"):
        work(measured(100))
