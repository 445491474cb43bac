"""The prediction criterion against statsmodels' Kalman filter, closed forms and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from observers.pushed import likeliest, sampled, spring, spring_matrices, spring_record, stderrs, values
from scipy.signal import lfilter

import physid
from physid.engines.noise_model import Source
from physid.fitting.fit import prepare
from physid.fitting.options import Options
from physid.fitting.prediction.first_noises import likelihood_of
from physid.fitting.problem import Candidate

pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")


def filtered(result):
    """The likelihood, and its point at the fitted values."""
    return result._solution.kalman.filtered


def cost(result):
    return filtered(result)[1].cost


def reference_spring(record):
    """statsmodels' filter, with an exactly diffuse start, for m, c, k and the sizes of the push and the sensor."""
    mlemodel = pytest.importorskip("statsmodels.tsa.statespace.mlemodel")
    steps, which = np.unique(np.diff(record.time, append=record.time[-1] + 1).round(9), return_inverse=True)

    class Spring(mlemodel.MLEModel):
        def update(self, params, **options):
            params = super().update(params, **options)
            parts = zip(*(sampled(*spring_matrices(*params[:4]), step) for step in steps), strict=True)
            F, G, Q = (np.array(part)[which].transpose(1, 2, 0) for part in parts)
            self["transition"], self["state_intercept"], self["state_cov"] = F, G[:, 0] * record["u"], Q
            self["design"], self["selection"], self["obs_cov"] = [[1, 0]], np.eye(2), [[params[4] ** 2]]

    return Spring(np.array(record["x"]), k_states=2, initialization="diffuse", loglikelihood_burn=2)


@pytest.mark.filterwarnings("ignore:Care should be used")
@pytest.mark.parametrize(
    ("k", "gain", "steps", "gaps"),
    [(2, 0, (0.05,), False), (-2, 1, (0.05,), False), (2, 0, (0.03, 0.1, 1.5), False), (2, 1, (0.05,), True)],
)
def test_the_likelihood_estimates_and_errors_are_those_of_statsmodels(k, gain, steps, gaps):
    record = spring_record(0, k=k, gain=gain, steps=steps)
    if gaps:
        lost = (np.random.default_rng(0).uniform(size=len(record)) < 0.2) & (np.arange(len(record)) > 1)
        record = record.with_signals({"x": np.where(lost, np.nan, record["x"])})
    fit, reference = likeliest(spring("white", k=k / 2), record), reference_spring(record)
    ours = np.append(values(fit), [fit.noise[name].value for name in "dx"])
    errors = np.append(stderrs(fit), [fit.noise[name].stderr for name in "dx"])
    theirs = reference.smooth(ours, cov_type="oim", cov_kwds={"approx_complex_step": True})
    newton_step = theirs.cov_params() @ reference.score(ours)
    assert fit.status == "converged"
    assert cost(fit) == pytest.approx(-2 * theirs.llf, abs=0.1)
    assert_allclose(ours + newton_step, ours, rtol=2e-3)
    if gaps:
        # statsmodels' information counts the variances of missing samples too. Its Hessian differs only by chance.
        assert_allclose(errors, reference.smooth(ours, cov_type="approx").bse, rtol=0.1)
    else:
        assert_allclose(errors, theirs.bse, rtol=5e-3)
    assert_allclose(fit.states.output_matrix(["x", "x'"])[5:], theirs.smoothed_state.T[5:], atol=1e-4)


def test_an_armax_model_is_that_of_statsmodels():
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    y = lfilter([1, 0.5], [1, -0.8], 0.3 * np.random.default_rng(0).normal(size=2000))
    model = physid.Model(
        "y[k] = a*y[k-1] + e[k] + c*e[k-1]", outputs=["y"], params={"a": 0.1, "c": 0.1}, disturbances=["e"]
    )
    fit = likeliest(model, physid.Data({"y": y}, dt=1), sigma=1e-6)
    theirs = sarimax.SARIMAX(y, order=(1, 0, 1)).fit(disp=False, cov_type="oim")
    assert_allclose([*values(fit), fit.noise["e"].value ** 2], theirs.params, rtol=0.01)
    assert_allclose(stderrs(fit), theirs.bse[:2], rtol=0.01)


def test_a_drift_is_the_local_level_of_statsmodels():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    rng = np.random.default_rng(0)
    y = np.cumsum(0.2 * 0.5**0.5 * rng.normal(size=1000)) + 0.3 * rng.normal(size=1000)
    model = physid.Model("x' = -x; y = x + d", outputs=["y"], initial={"x": 0}, disturbances={"d": {"kind": "drift"}})
    fit = likeliest(model, physid.Data({"y": y}, dt=0.5))
    theirs = structural.UnobservedComponents(y, "local level", use_exact_diffuse=True).fit(disp=False)
    assert_allclose([fit.noise["y"].value ** 2, fit.noise["d"].value ** 2 * 0.5], theirs.params, rtol=0.01)
    assert_allclose(fit.states["d"], theirs.level.smoothed, atol=0.005)


@pytest.mark.parametrize("rate", [0.1, 3, 1e3, 1e6])
def test_the_noise_of_a_step_is_exact_however_stiff(rate):
    model = physid.Model(f"x' = {rate}*(d - x)", outputs=["x"], disturbances=["d"])
    record = physid.Data({"x": [0, np.nan]}, dt=1)
    estimate = model.filter(record, [0], measurement_noise=1, process_noise={"d": 2}, initial_uncertainty=0)
    assert estimate.std("x")[1] ** 2 == pytest.approx(2 * rate * -np.expm1(-2 * rate), rel=2e-4)


CURVED = {
    "chains": ("m*x'' = u - c*x'^3 - k*sin(x); y = x + x'^2/k", {}),
    "declared": (
        "m*x'' = u + (1 + x^2)*d - c*x' - k*sin(x) + b; y = m*x''",
        {"disturbances": {"d": {"kind": "white"}, "b": {"kind": "drift"}}, "initial": {"x": "k/20"}},
    ),
    "net": ("x' = u/m - k*x + f(x, y); y' = 30*(x - c*y)", {"nets": {"f": {"hidden": [2]}}}),
    "discrete": ("x[k+1] = tanh(x)/m + c*y*u/9; y[k+1] = x/(2*q) + y/4", {}),
}


def curved(name, loss="squared", engine="auto", n=40):
    text, more = CURVED[name]
    params = {"m": 1.5, "c": 0.7, "q" if name == "discrete" else "k": 2.0}
    model = physid.Model(text, inputs=["u"], outputs=["x", "y"], params=params, **more)
    rng = np.random.default_rng(0)
    theta = model.dynamics.theta
    dynamics = model.dynamics.with_theta(np.append(theta[:3], rng.normal(size=len(theta) - 3) / 3))
    records = []
    for _ in range(2):
        time = np.cumsum(np.ones(n) if name == "discrete" else rng.uniform(0.05, 0.2, n))
        drive = physid.Data({"u": rng.normal(size=n)}, time=time)
        run = physid.Model.of(dynamics).simulate(drive, x0=0.1)
        noise = {y: np.where(rng.uniform(size=n) < 0.2, np.nan, 0.02 * rng.standard_t(2, size=n)) for y in "xy"}
        records.append((drive.with_signals({y: run[y] + noise[y] for y in "xy"}), run.output_matrix(model.states)))
    problem, dynamics = prepare(dynamics, [record for record, _ in records], Options(loss=loss, engine=engine))
    start = Candidate.of(problem, dynamics, np.vstack([states for _, states in records]), dynamics.trainable)
    likelihood, at = likelihood_of(problem, start)
    phi = np.where(at.phi == 0, 0.3, np.maximum(at.phi, 1e-4))
    likelihood = replace(likelihood, phi=phi)
    return likelihood, likelihood.evaluate(at.theta, phi, at.track.points)


@pytest.mark.parametrize(
    ("name", "loss"), [*((name, "squared") for name in CURVED), ("chains", "huber"), ("net", "cauchy")]
)
def test_the_gradient_is_that_of_the_extended_filters_likelihood(name, loss):
    likelihood, at = curved(name, loss)
    here, p, differences = np.append(at.theta, at.phi), len(at.theta), []
    for step in np.diag(1e-3 * here):
        up, down = (likelihood.evaluate(x[:p], x[p:], at.track.points).cost for x in (here + step, here - step))
        differences.append((up - down) / 4e-3)
    assert_allclose(likelihood.score_and_information(at)[0] * here, differences, rtol=2e-3, atol=2e-3)


def test_the_engines_agree():
    (ours, at), (torch, torch_at) = (curved("net", engine=engine, n=8) for engine in ("compiled", "torch"))
    assert torch_at.cost == pytest.approx(at.cost, rel=1e-8)
    for one, other in zip(ours.score_and_information(at), torch.score_and_information(torch_at), strict=True):
        assert_allclose(one, other, rtol=1e-4, atol=1e-6 * np.abs(one).max())


def test_many_short_records_find_the_noises_and_parameters():
    fit = likeliest(spring("white"), [spring_record(seed, n=20, steps=(0.1,)) for seed in range(60)])
    assert filtered(fit)[0].counted.sum() == 60 * 18
    assert (np.abs(values(fit) - [1, 0.4, 2]) < 3 * stderrs(fit)).all()
    for name, truth in {"x": 0.005, "d": 0.15}.items():
        assert abs(fit.noise[name].value - truth) < 3 * fit.noise[name].stderr < 0.3 * truth


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_ignores_outliers(loss):
    record, rng = spring_record(1, gain=1), np.random.default_rng(0)
    spoilt = record.with_signals(
        {"x": record["x"] + (rng.uniform(size=len(record)) < 0.03) * rng.normal(size=len(record))}
    )
    clean, robust = likeliest(spring(), record), likeliest(spring(), spoilt, loss=loss)
    assert (np.abs(values(robust) - values(clean)) < 2 * stderrs(robust)).all()
    assert (stderrs(robust) < 2 * stderrs(clean)).all()


def test_bounds_priors_and_held_parameters():
    record = spring_record(2)
    free = likeliest(spring(), record)
    assert values(likeliest(spring(c={"value": 1, "min": 0.7}), record))[1] == 0.7
    fixed = likeliest(
        spring(**{name: {"value": each.value, "fixed": True} for name, each in free.params.items()}), record
    )
    assert cost(fixed) == pytest.approx(cost(free), abs=0.05)
    # A prior as precise as the data, one standard error off, takes the estimate half way.
    mass, error = values(free)[0], stderrs(free)[0]
    pulled = likeliest(spring(m={"value": 2, "prior": [mass + error, error]}), record)
    assert (values(pulled)[0] - mass) / error == pytest.approx(0.5, abs=0.05)


def test_a_refit_gains_nothing_and_slopes_are_the_innovations():
    record = spring_record(3, gain=1)
    fit = likeliest(spring(), record)
    assert cost(likeliest(fit.model, record)) == pytest.approx(cost(fit), abs=0.01)
    likelihood, at = filtered(fit)
    moved = likelihood.evaluate(at.theta + np.array([1e-4, 0, 0]), at.phi, at.track)
    change = (moved.errors[0] - at.errors[0]) / np.sqrt(at.errors[1]) * likelihood.counted
    assert_allclose(change / 1e-4, fit._solution.kalman.linearised().slopes[:, :, 0], atol=5e-3)


def test_weights_tie_the_sensors_and_known_noise_stays():
    record = spring_record(4)
    model = physid.Model("m*x'' = u - c*x' - k*x; y = 2*x", inputs=["u"], outputs=["x", "y"], params=spring().params)
    record = record.with_signals({"y": 2 * record["x"] + 0.05 * np.random.default_rng(0).normal(size=len(record))})
    tied = likeliest(model, record, weights=[4, 1])
    assert tied.noise["y"].value == pytest.approx(4 * tied.noise["x"].value)
    assert_allclose(values(likeliest(model, record, weights=[1, 0])), values(likeliest(spring(), record)), rtol=2e-3)
    known = likeliest(model, record, sigma={"y": 0.04})
    assert (known.noise["y"].value, known.noise["y"].stderr) == pytest.approx((0.04, 0))
    assert known.noise["x"].value == pytest.approx(0.005, rel=0.1)


def test_a_drift_is_added_only_where_the_load_drifts():
    steady, drifting = (likeliest(spring(), spring_record(5, n=2000, gain=1, load=load)) for load in (0, 0.3))
    assert steady.model.dynamics.noise_model.sources == (Source("white", "state", "x'"),)
    assert drifting.model.dynamics.noise_model.sources[1].kind == "drift"
    assert (np.abs(values(drifting) - [1, 0.4, 2]) < 3 * stderrs(drifting)).all()


@pytest.mark.parametrize("kind", [None, "white"])
def test_the_smoothed_disturbance_shows_when_the_plant_was_pushed(kind):
    record = spring_record(6)
    push = np.where(np.abs(np.arange(len(record)) - 400) < 5, 4.0, 0)
    fit = likeliest(spring(kind), record.with_signals({"u": record["u"] - push}))
    found = fit.states["d" if kind else "x''"]
    assert found[390:411].sum() == pytest.approx(push.sum(), rel=0.25)
    assert abs(fit.shocks[0]["x''"].argmax() - 400) < 5
    assert np.std(fit.shocks[0]["x''"]) == pytest.approx(1, abs=0.1)


def test_data_without_noise_give_the_exact_parameters():
    record = spring_record(7, n=200)
    exact = record.with_signals({"x": spring(m=1, c=0.4, k=2).simulate(record, x0=[0.1, 0])["x"]})
    assert_allclose(values(likeliest(spring(), exact)), [1, 0.4, 2], rtol=1e-5)


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(physid.DataError, match="too short"):
        likeliest(spring(), spring_record(0)[:2])
    model = physid.Model("x' = sqrt(-a - x^2)", outputs=["x"], params={"a": 1})
    with pytest.raises(physid.FitError, match="diverges at t = 0"):
        likeliest(model.with_params({"a": {"value": 1, "min": 1}}), spring_record(0, n=20))
