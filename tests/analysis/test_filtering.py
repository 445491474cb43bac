"""The filter and smoother against the Gaussian posterior of a linear model, and on the cart-pole."""

from dataclasses import replace

import numpy as np
import pytest
from engines.examples import cartpole, declare, rlc
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.signal import lfilter

from physid.data.record import Data
from physid.engines.simulation import simulate
from physid.errors import OptionError, SimulationError
from physid.model import Model
from physid.observers.filtering import KalmanFilter
from physid.symbolic.declarations import Net

A, B, C, D = np.array([[0, 1], [-2, -0.5]]), np.array([0, 1]), np.array([[1, 0], [1, 3]]), np.array([0, 0.5])
Q, R, P0, X0 = np.array([[0.02, 0.01], [0.01, 0.03]]), np.array([[0.1, 0.02], [0.02, 0.2]]), np.diag([1, 4.0]), [1, -1]
NOISES = {"measurement_noise": R, "process_noise": Q, "initial_uncertainty": {"x": 1, "v": 2}}


def filter_record(dynamics, *arguments, **noises):
    return Model.of(dynamics).filter(*arguments, **noises)


def smooth_record(dynamics, *arguments, **noises):
    return filter_record(dynamics, *arguments, smooth=True, **noises)


def linear(discrete=False):
    rates = "x[k+1] = v\nv[k+1] = u - 2*x - 0.5*v" if discrete else "x' = v\nv' = u - 2*x - 0.5*v"
    return declare(rates + "\ny = x + 3*v + 0.5*u", ["x", "y"], ["u"])


def gappy_record(discrete=False):
    rng = np.random.default_rng(0)
    u, x, y = rng.normal(size=(3, 9))
    x[[2, 5]], y[[0, 5, 6]] = np.nan, np.nan
    return Data({"u": u, "x": x, "y": y}, time=np.cumsum(np.ones(9) if discrete else rng.uniform(0.1, 0.3, 9)))


def posterior(record, samples, discrete):
    """The mean and covariance of all states given the first samples, by conditioning one large Gaussian."""
    n, u = len(record), record["u"]
    means, gains, shocks = [np.array(X0, float)], [np.eye(2, 2 * n)], [P0]
    for k, step in enumerate(np.diff(record.time)):
        both = np.column_stack([A, B])
        both = both if discrete else expm(np.vstack([both, np.zeros(3)]) * step)[:2]
        means.append(both @ [*means[-1], u[k]])
        gains.append(both[:, :2] @ gains[-1] + np.eye(2, 2 * n, 2 * k + 2))
        shocks.append(Q * step / record.dt)
    mean, prior = np.concatenate(means), np.vstack(gains) @ block_diag(*shocks) @ np.vstack(gains).T
    y = (np.column_stack([record["x"], record["y"]]) - np.outer(u, D)).ravel()
    seen = np.isfinite(y) & (np.arange(2 * n) < 2 * samples)
    H, noise = np.kron(np.eye(n), C)[seen], np.kron(np.eye(n), R)[np.ix_(seen, seen)]
    gain = prior @ H.T @ np.linalg.inv(H @ prior @ H.T + noise)
    covariance = (prior - gain @ H @ prior).reshape(n, 2, n, 2)
    return (mean + gain @ (y[seen] - H @ mean)).reshape(n, 2), np.einsum("kikj->kij", covariance)


@pytest.mark.parametrize("discrete", [False, True])
def test_a_linear_model_gives_the_exact_posterior(discrete):
    dynamics, record = linear(discrete), gappy_record(discrete)
    filtered, smoothed = (run(dynamics, record, X0, **NOISES) for run in (filter_record, smooth_record))
    for k in range(len(record)):
        mean, covariance = posterior(record, k + 1, discrete)
        assert_allclose([filtered["x"][k], filtered["v"][k]], mean[k], atol=1e-6)
        assert_allclose(filtered.covariance[k], covariance[k], atol=1e-6)
    assert_allclose(smoothed["y"], mean @ C[1] + 0.5 * record["u"], atol=1e-6)
    assert_allclose(smoothed.covariance, covariance, atol=1e-6)
    assert_allclose(smoothed.std("v") ** 2, covariance[:, 1, 1], atol=1e-6)


def test_one_sample_at_a_time_equals_a_whole_record():
    record = gappy_record()
    whole, kalman = filter_record(linear(), record, X0, **NOISES), KalmanFilter(linear(), X0, dt=record.dt, **NOISES)
    for k, step in enumerate(np.diff(record.time)):
        kalman.update({"y": record["y"][k], "x": record["x"][k]}, record["u"][k])
        assert kalman.state == pytest.approx({"x": whole["x"][k], "v": whole["v"][k]})
        # The two choose their substeps apart, each for a relative error of 1e-6.
        assert_allclose(kalman.covariance, whole.covariance[k], rtol=1e-6)
        kalman.predict({"u": record["u"][k]}, dt=step)
    assert kalman.time == pytest.approx(record.time[-1] - record.time[0])


def r2(estimate, truth):
    return 1 - np.mean((estimate - truth) ** 2) / truth.var()


@pytest.mark.parametrize("fitted", [False, True])
def test_the_defaults_track_the_cartpoles_velocities(fitted):
    dynamics, rng = cartpole(), np.random.default_rng(0)
    force = lfilter([0.5], [1, -0.95], rng.normal(size=1000))
    truth = simulate(dynamics, Data({"F": force}, dt=0.01), np.array([1, 0.5, 2.5, -1]))
    p, a = truth["p"] + 0.02 * rng.normal(size=1000), truth["a"] + 0.01 * rng.normal(size=1000)
    p[rng.uniform(size=1000) < 0.3], a[400:420] = np.nan, np.nan
    if fitted:
        spread = np.array([truth[name].std() for name in dynamics.system.states])
        dynamics = replace(dynamics, state_spread=spread, noise=np.array([0.02, 0.01]), dt=0.01)
    record = Data({"F": force, "p": p, "a": a}, dt=0.01)
    filtered, smoothed = filter_record(dynamics, record), smooth_record(dynamics, record)
    for name in ("p'", "a'"):
        assert r2(filtered[name][50:], truth[name][50:]) > 0.995
        assert r2(smoothed[name], truth[name]) > 0.999
        assert (np.abs(filtered[name] - truth[name]) < 3 * filtered.std(name)).mean() > 0.98


def test_the_defaults_do_not_depend_on_the_units():
    dynamics, rng = declare(rlc().system.text, ["v"], ["u"], rlc().params), np.random.default_rng(0)
    u = 80 * rng.normal(size=400)
    truth = simulate(dynamics, Data({"u": u}, dt=5e-7), np.array([50.0, -3]))
    smoothed = smooth_record(dynamics, Data({"u": u, "v": truth["v"] + 5 * rng.normal(size=400)}, dt=5e-7))
    assert r2(smoothed["i"], truth["i"]) > 0.99


def test_lags_of_the_input_are_known_exactly():
    dynamics, rng = declare("y[k] = 0.9*y[k-1] + u[k-1] - 0.5*u[k-2]", ["y"], ["u"]), np.random.default_rng(0)
    u = rng.normal(size=200)
    y = lfilter([0, 1, -0.5], [1, -0.9], u)
    smoothed = smooth_record(dynamics, Data({"u": u, "y": y + 0.3 * rng.normal(size=200)}, dt=1), measurement_noise=0.3)
    assert r2(smoothed["y"], y) > 0.99
    assert_allclose(smoothed["u[k-2]"][2:], u[:-2])


def test_a_declared_start_before_the_first_sample():
    dynamics = declare("x' = -x", ["x"], ["dose"], initial={"x": "2*dose"})
    record = Data({"x": [0.0, 0], "dose": [3.0, 3]}, time=[1.0, 2], t0=0)
    estimate = filter_record(dynamics, record, measurement_noise=1, initial_uncertainty=0, process_noise=0)
    assert_allclose(estimate["x"], 6 * np.exp([-1, -2]), rtol=1e-6)


def test_a_users_module_and_a_stiff_model():
    import torch

    torch.manual_seed(0)
    for dynamics in (
        declare("x' = u - x + f(x)", ["x"], ["u"], nets={"f": Net(module=torch.nn.Linear(1, 1))}),
        declare("x' = z - x\nz' = 1e7*(u - z)", ["x"], ["u"]),
    ):
        x0, record = np.ones(len(dynamics.system.states)), Data({"u": np.ones(4)}, dt=0.05)
        record = record.with_signals({"x": simulate(dynamics, record, x0)["x"]})
        known = {"measurement_noise": 1, "process_noise": 1, "initial_uncertainty": 1}
        assert_allclose(filter_record(dynamics, record, x0, **known)["x"], record["x"], atol=1e-7)


def online(**changes):
    return KalmanFilter(linear(), **{"dt": 0.1, "measurement_noise": 0.1} | changes)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: online(dt=None), "Give dt"),
        (lambda: online(measurement_noise=None), "Give measurement_noise"),
        (lambda: online(measurement_noise={"x": 1}), "no value for 'y'"),
        (lambda: online(process_noise={"vv": 1}), "Did you mean 'v'"),
        (lambda: online(process_noise=-1), "negative"),
        (lambda: online(process_noise=[[1, 2], [2, 1]]), "covariance"),
        (lambda: online(initial_uncertainty=np.eye(3)), "a row and a column"),
        (lambda: online().update([1, 2]), "no value for 'u'"),
        (lambda: online().update([1], [0]), "one number for each"),
        (lambda: online().update([1, np.inf], [0]), "finite"),
        (lambda: online().predict(), "no value for 'u'"),
    ],
)
def test_bad_options(act, message):
    with pytest.raises(OptionError, match=message):
        act()


def test_divergence_is_an_error_and_keeps_the_estimate():
    kalman = KalmanFilter(declare("x' = sqrt(x)", ["x"]), [-1], dt=0.1, measurement_noise=1)
    with pytest.raises(SimulationError, match="t = 0.*'x'"):
        kalman.predict()
    assert kalman.state == {"x": -1}
