"""The engine for large models against the straight-line one, on models that are small enough for both."""

import numpy as np
import pytest
from engines.examples import declare, every_operation, generated_models, plain_modules, random_record
from engines.language import SMOOTH, dynamics_of
from engines.test_agreement import WINDOWS, everything, set_up
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from physid.engines.compiled.engine import CompiledEngine
from physid.engines.compiled.large import engine as large
from physid.engines.compiled.large.elimination import pivot_order
from physid.engines.engine import Trajectory
from physid.engines.grid import Grid
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import make_engine


def both_engines(dynamics, solver, hold="linear"):
    made, starts = set_up(dynamics, solver, "compiled", hold)
    engines = [kind(dynamics, made.grid, solver) for kind in (CompiledEngine, large.LargeEngine)]
    for engine in engines:
        engine.substeps[:] = made.substeps
    return engines, starts


def assert_engines_agree(dynamics, solver, hold="linear"):
    engines, starts = both_engines(dynamics, solver, hold)
    plain, listed = (everything(engine, starts) for engine in engines)
    for name in plain:
        assert_allclose(listed[name], plain[name], rtol=1e-7, atol=1e-8, equal_nan=False, err_msg=name)


def plate(side):
    """A square of cells with a drift, so that the Jacobian is not symmetric and its elimination fills in."""

    def rate(i, j):
        near = [
            (i + a, j + b) for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0)) if 0 <= i + a < side and 0 <= j + b < side
        ]
        return " + ".join(f"{n + 1}*a*(T{p}_{q} - T{i}_{j})" for n, (p, q) in enumerate(near))

    lines = [f"T{i}_{j}' = {rate(i, j)} - h*T{i}_{j}^3 + u" for i in range(side) for j in range(side)]
    return declare("\n".join(lines), ["T0_0", "T1_2"], ["u"], {"a": 4.0, "h": 0.5})


@settings(max_examples=6)
@given(generated_models(), st.sampled_from(list(SCHEMES)), st.sampled_from(["zero", "cubic"]))
def test_generated_models(dynamics, solver, hold):
    assert_engines_agree(dynamics, solver, hold)


@pytest.mark.parametrize(
    ("make", "solver"),
    [
        (every_operation, "midpoint"),
        (plain_modules, "euler"),
        (lambda: dynamics_of(SMOOTH["tables"]), "rk4"),
        (lambda: dynamics_of(SMOOTH["fitted table"]), "implicit"),
        (lambda: declare("x'' = u - f(x, x')", ["x"], ["u"], nets={"f": {"hidden": [3]}}), "implicit"),
        (lambda: plate(3), "implicit"),
    ],
    ids=["operations", "modules", "tables", "fitted table", "net", "plate"],
)
def test_each_kind_of_node(make, solver):
    assert_engines_agree(make(), solver)


@pytest.mark.parametrize("solver", ["rk4", "implicit"])
def test_gradients_to_the_inputs(solver):
    engines, starts = both_engines(plate(3), solver)
    found = []
    for engine in engines:
        run, pullback = engine.simulate_with_pullback(engine.dynamics.theta, WINDOWS, starts)
        found.append(np.zeros(engine.grid.inputs.shape))
        pullback(Trajectory(*map(np.ones_like, run)), found[-1])
    assert found[0].any()
    assert_allclose(found[1], found[0], rtol=1e-7)


@pytest.mark.parametrize("solver", ["rk4", "implicit"])
def test_a_reverse_sweep_is_the_transpose_of_a_forward_one(solver, monkeypatch):
    monkeypatch.setattr(large, "_MOST_TAPED", 100)
    dynamics, rng = plate(3), np.random.default_rng(0)
    engine = large.LargeEngine(dynamics, Grid.of(dynamics.system, [random_record(dynamics, 9, dt=0.01)]), solver)
    engine.substeps *= 2
    theta, window, start = dynamics.theta, engine.grid.records, rng.normal(size=(1, 9))
    sums, directions = rng.normal(size=(9, 2, 19)), rng.normal(size=(11, 18))
    pushed, _ = engine.sweep_forward(theta, window, start, directions[None, :9], directions[9:])
    pulled = np.vstack(engine.sweep_back(theta, 0, engine.simulate(theta, window, start).states, sums))
    assert_allclose(pulled.T @ directions, np.einsum("njk,njl->kl", sums, pushed), rtol=1e-7, atol=1e-9)


def test_only_many_states_with_a_sparse_jacobian_are_listed():
    def engine_of(dynamics):
        return type(make_engine(dynamics, Grid.of(dynamics.system, [random_record(dynamics, 3)]), "implicit"))

    assert engine_of(plate(7)) is CompiledEngine
    assert engine_of(plate(8)) is large.LargeEngine
    total = " + ".join(f"x{i}" for i in range(95))
    coupled = declare("\n".join([f"s = {total}", *(f"x{i}' = sin(s) - x{i}" for i in range(95))]), ["x0"])
    assert pivot_order(coupled.system.rates) is None and large.suits(coupled, "rk4")
