"""The scripts that take a fitted model into a controller."""

import runpy
from pathlib import Path

import numpy as np
import pytest

SCENARIOS = Path(__file__).parents[2] / "scenarios"


def test_a_cartpole_identified_while_hanging_is_balanced():
    pytest.importorskip("control")
    run = runpy.run_path(str(SCENARIOS / "cartpole_lqr.py"))["main"]()
    # The standard deviations that sensor noise causes, from the Lyapunov equation of the linearised closed loop.
    for name, deviation in {"a": 0.009, "p": 0.023}.items():
        assert np.abs(run[name][-300:]).max() < 4 * deviation


def test_mpc_on_a_learned_spring_reaches_its_targets_within_the_force_limit():
    pytest.importorskip("casadi")
    positions, forces = runpy.run_path(str(SCENARIOS / "mpc_casadi.py"))["main"]()
    assert positions[[39, 79]] == pytest.approx([1, -0.5], abs=0.01)
    assert np.abs(forces).max() == pytest.approx(3, abs=1e-6)


def test_a_controller_trained_through_the_fitted_cartpole_balances_the_true_one():
    path = runpy.run_path(str(SCENARIOS / "cartpole_neural.py"))["main"]()
    assert path[:, -1].abs().max() < 0.02
