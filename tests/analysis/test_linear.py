"""Gains, poles and responses against closed forms and python-control, and their errors against the parameters'."""

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import signal

import physid
from physid.display.drawing import MODEL, SIGNAL
from physid.linear.linearisation import Channel, LinearModel, is_linear
from physid.linear.responses import continuous_poles, static_gains, step_response, transfer
from physid.linear.spectra import spectral_estimate

IO = {"inputs": ["u"], "outputs": ["y"]}
LAG = physid.Model("tau*y' = K*u - y", **IO, params={"K": 2, "tau": 3})
SPRING = physid.Model("y'' = b*u - 2*z*w*y' - w^2*y", **IO, params={"b": 1, "z": 0.1, "w": 2})


def measured(model, samples=2000, noise=0.02, u=None):
    rng = np.random.default_rng(0)
    drive = physid.Data({"u": np.repeat(rng.normal(size=samples // 2), 2) if u is None else u}, dt=0.1, time_unit="s")
    y = model.simulate(drive, x0=0)["y"]
    return drive.with_signals({"y": y + noise * y.std() * rng.normal(size=len(y))})


@pytest.fixture(scope="module")
def lag():
    return physid.fit(LAG, measured(LAG))


@given(st.integers(0, 1000), st.booleans())
def test_responses_match_python_control(seed, discrete):
    rng = np.random.default_rng(seed)
    A, B, C, D = (rng.normal(size=shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
    names = tuple("xyz"), tuple("uv"), tuple("pq")
    ours = LinearModel(0.4 * A, B, C, D, *names, discrete, 0.1 if discrete else None, (Channel("u"), Channel("v")))
    theirs, omega, time = ours.to_control(), np.array([0.3, 2, 20]), 0.1 * np.arange(21)
    np.testing.assert_allclose(transfer(ours, 1j * omega).transpose(1, 2, 0), theirs.frequency_response(omega).complex)
    np.testing.assert_allclose(static_gains(ours), theirs.dcgain())
    expected = control.step_response(theirs, time).outputs[..., ::2]
    np.testing.assert_allclose(step_response(ours, 0.2, 11).transpose(1, 2, 0), expected, atol=1e-9)


def test_an_integrator_makes_only_its_own_gain_infinite():
    linear = physid.Model("x'' = -3*u - 2*x'; v = x'; a = -3*u - 2*x'", inputs="u", outputs=["x", "v", "a"]).linearize()
    assert static_gains(linear)[:, 0].tolist() == [-np.inf, pytest.approx(-1.5), 0]
    assert continuous_poles(linear).tolist() == [0, -2]


@pytest.mark.parametrize("right", ["u - y^3", "u - t*y", "u - sign(y)", "u*y", "where(y > 0, u, 0)", "u/y", "abs(u)"])
def test_what_is_not_linear(right):
    assert not is_linear(physid.Model(f"y' = {right}", **IO).dynamics)
    with pytest.raises(physid.OptionError, match="operating point"):
        physid.Model(f"y' = {right}", **IO).plot_step()


def test_figures_that_are_parameters_have_the_parameters_errors(lag):
    spring = physid.fit(SPRING, measured(SPRING))
    (pole,), (pair,) = lag.linear.poles, spring.linear.poles
    same = [(lag.linear.gains["y", "u"], lag.params["K"]), (pole.time_constant, lag.params["tau"])]
    same += [(pair.damping, spring.params["z"]), (pair.frequency, spring.params["w"])]
    for figure, param in same:
        assert (figure.value, figure.stderr) == pytest.approx((param.value, param.stderr), rel=1e-3)
    assert pole.real.value == pytest.approx(-1 / 3, rel=0.01) and pole.time_constant.unit == "s"
    assert all(word in str(spring) for word in ("gain from u to y", "poles", "time constant", "damping"))


def test_a_black_box_has_the_errors_of_the_physics(lag):
    found = physid.fit(physid.structures.linear(**IO, states=1), lag.records).linear
    assert found.poles[0].time_constant.value == pytest.approx(3, rel=0.01)
    assert found.poles[0].time_constant.stderr == pytest.approx(lag.params["tau"].stderr, rel=0.3)


def test_the_step_plot_settles_at_the_gain_within_its_interval(lag):
    (axes,) = lag.plot_step(duration=60, figure=Figure()).axes
    time, curve = next(line for line in axes.lines if line.get_color() == MODEL).get_data()
    np.testing.assert_allclose(curve, lag.params["K"].value * (1 - np.exp(-time / lag.params["tau"].value)), atol=1e-9)
    band = axes.collections[0].get_paths()[0].vertices
    end = band[band[:, 0] == time[-1], 1]
    assert (end.min(), end.max()) == pytest.approx(lag.params["K"].interval(), rel=1e-5)


def test_the_bode_plot_has_a_band_and_the_records_estimate_beside_the_model(lag):
    for axes, part, within in zip(lag.plot_bode(figure=Figure()).axes, (1, 2), (1.5, 10), strict=True):
        for colour in (MODEL, SIGNAL):
            omega, values = next(line for line in axes.lines if line.get_color() == colour).get_data()
            shown = omega < 10
            assert shown.sum() > 15 and axes.collections
            np.testing.assert_allclose(values[shown], signal.bode(([2], [3, 1]), omega)[part][shown], atol=within)


def test_the_spectral_estimate_of_one_step_and_of_correlated_inputs():
    estimate = spectral_estimate(LAG.dynamics.system, [measured(LAG, noise=0.002, u=np.arange(1500) > 50)])
    errors = abs(estimate.response[:, 0, 0] * (3j * estimate.frequencies + 1) / 2 - 1)
    assert np.isfinite(errors).sum() > 15 and np.nanmedian(errors) < 0.05
    u, other = np.random.default_rng(0).normal(size=(2, 3000))
    both = physid.Model("y[k+1] = 2*u - 1e3*v", inputs=["u", "v"], outputs=["y"])
    data = physid.Data({"u": u, "v": 1e-3 * (u + other), "y": np.roll(u - other, 1)}, dt=1)
    np.testing.assert_allclose(abs(spectral_estimate(both.dynamics.system, [data]).response) / [2, 1e3], 1, rtol=0.02)


def test_a_delayed_input_has_its_own_column_and_is_no_constant():
    signals = {"inputs": ["u", "v"], "outputs": ["x"]}
    model = physid.Model("x' = 2*v - x*u(t - 0.5)", **signals)
    linear = model.linearize(x=[3], u=[4, 0])
    assert linear.inputs == ("u(t - 0.5)", "v") and linear.channels[0] == ("u", 0, 0.5)
    assert (linear.A.tolist(), linear.B.tolist()) == ([[-4]], [[-3, 2]])
    with pytest.raises(physid.OptionError, match="pade=5"):
        linear.to_control()
    approximated = linear.to_control(pade=5)
    assert approximated.input_labels == ["u", "v"]
    assert approximated.C[0, approximated.state_index["x"]] == 1
    np.testing.assert_allclose(approximated(2j)[0], np.array([-3 * np.exp(-1j), 2]) / (2j + 4), rtol=1e-6)
    with pytest.raises(physid.OptionError, match="not linear"):
        model.plot_step()
