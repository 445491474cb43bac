"""Standard errors against closed forms, scipy and R, and their coverage in repeated experiments."""

from functools import partial

import numpy as np
import pytest
from analysis.springs import DT, TRUTH, experiment, jacobian, kinds, noise, response, spring, stderrs, values
from scipy import stats
from scipy.linalg import toeplitz
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from physid import Data, Model, fit, read
from physid.analysis import curvature, least_squares, residual_noise, uncertainty
from physid.fitting.fit import run_fit
from physid.fitting.options import Options
from physid.solvers import normal
from physid.solvers.objective import Guess


def regression(samples, pole=0.0):
    """y = a + b t + c ∫u, as a differential equation, and the same as a design matrix."""
    rng = np.random.default_rng(1)
    u, time = rng.normal(size=samples), np.arange(samples) * DT
    design = np.column_stack([np.ones(samples), time, DT * (np.cumsum(u) - u)])
    y = design @ [1, 0.5, 2] + 0.1 * noise(rng, samples, pole)
    model = Model("y' = b + c*u", inputs=["u"], outputs=["y"], params=dict.fromkeys("abc", 1), initial={"y": "a"})
    return model, Data({"u": u, "y": y}, dt=DT), design


def test_linear_regression_in_closed_form():
    model, data, design = regression(30)
    best, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    covariance = np.linalg.inv(design.T @ design) * squares / 27
    errors = np.sqrt(np.diag(covariance))
    result = fit(model, data)
    assert values(result) == pytest.approx(best, rel=1e-4)
    assert stderrs(result) == pytest.approx(errors, rel=1e-4)
    assert result.correlations["a"]["b"] == pytest.approx(covariance[0, 1] / errors[0] / errors[1], rel=1e-4)
    assert result.params["c"].interval(0.9) == pytest.approx(stats.t.interval(0.9, 27, best[2], errors[2]), rel=1e-4)


def test_coloured_noise_widens_the_errors_to_the_closed_form():
    model, data, design = regression(3000, pole=0.8)
    influence = np.linalg.pinv(design)
    errors = 0.1 * np.sqrt(np.diag(influence @ toeplitz(0.8 ** np.arange(3000)) @ influence.T))
    result = fit(model, data)
    assert stderrs(result) == pytest.approx(errors, rel=0.15)
    assert any("correlated in time" in note and "widened" in note for note in result.notes)
    assert result.warnings == []


def test_records_with_gaps_and_unknown_starts_match_curve_fit():
    records = [experiment(0, 150, x0=(1, 0)), experiment(1, 60, x0=(-1, 2))]
    gaps = np.random.default_rng(0).uniform(size=150) < 0.3
    records[0] = records[0].with_signals({"x": np.where(gaps, np.nan, records[0]["x"])})
    measured = np.concatenate([record["x"] for record in records])

    def simulated(seen, m, c, k, *starts):
        runs = [response(record["u"], m, c, k, *starts[2 * i : 2 * i + 2]) for i, record in enumerate(records)]
        return np.concatenate(runs)[seen.astype(int), 0]

    seen = np.flatnonzero(~np.isnan(measured))
    best, covariance = curve_fit(simulated, seen, measured[seen], [*TRUTH.values(), 1, 0.1, -1, 2])
    result = fit(spring(), records)
    assert values(result) == pytest.approx(best[:3], rel=1e-3)
    assert stderrs(result) == pytest.approx(np.sqrt(np.diag(covariance))[:3], rel=5e-3)


@pytest.mark.parametrize("weights", ["noise", "equal", [1, 10], [1, 0]])
def test_any_weights_give_the_sandwich_covariance(weights):
    data, sigma = experiment(samples=2000, level=np.array([0.02, 0.1])), np.array([0.02, 0.1])
    slopes = jacobian(lambda p: response(data["u"], *p), np.array([*TRUTH.values(), 0, 0]))
    w = np.tile({"noise": 1 / sigma, "equal": [1, 1]}[weights] if isinstance(weights, str) else weights, 2000)
    influence = np.linalg.pinv(w[:, None] * slopes) * w * np.tile(sigma, 2000)
    result = fit(spring("xv"), data, weights=weights)
    assert stderrs(result) == pytest.approx(np.linalg.norm(influence, axis=1)[:3], rel=0.05)


@pytest.mark.parametrize("logarithms", [True, False])
def test_theophylline_matches_r(public_data, logarithms):
    path = public_data / "theophylline" / "Theoph.csv"
    data = read(path, time="Time", columns={"c": "conc"}, group="Subject", groups=[1])
    logs, errors = np.array([-2.9196, 0.5752, -3.9159]), np.array([0.1709, 0.1728, 0.1273])
    equations, params = "A' = -ka*A; c' = ka*ke*A/Cl - ke*c", {"ke": 0.08, "ka": 1.5, "Cl": 0.04}
    if logarithms:
        equations += "".join(f"; {name} = exp(l{name})" for name in params)
        params = {f"l{name}": np.log(value) for name, value in params.items()}
    model = Model(equations, inputs=["Dose"], outputs=["c"], params=params, initial={"A": "Dose", "c": 0})
    result = fit(model, data, weights="equal")
    assert values(result) == pytest.approx(logs if logarithms else np.exp(logs), rel=2e-3)
    assert stderrs(result) == pytest.approx(errors if logarithms else errors * np.exp(logs), rel=0.01)


def test_an_affine_net_counts_as_the_parameters_that_it_stands_for():
    data = experiment()
    explicit = fit(spring(force="k*x - d", params=TRUTH | {"d": 0.1}), data)
    with_net = fit(spring(force="f(x)", params={"m": 1, "c": 0.4}, nets={"f": {"hidden": []}}), data)
    assert stderrs(with_net) == pytest.approx(stderrs(explicit)[:2], rel=0.01)
    assert with_net.aic == pytest.approx(explicit.aic, abs=0.1)


def test_net_weights_widen_the_errors():
    data = experiment()
    known = fit(spring().with_params({"k": {"fixed": True}}), data)
    learned = fit(spring(force="f(x)", params={"m": 1, "c": 0.4}, nets={"f": {"hidden": [4]}}), data)
    assert known.params["k"].fixed and known.params["k"].stderr is None
    assert learned.params["m"].stderr > 0.95 * fit(spring(), data).params["m"].stderr > 3 * known.params["m"].stderr


def test_a_parameter_on_its_bound_is_flagged():
    result = fit(spring().with_params({"c": {"value": 0.2, "max": 0.39}}), experiment())
    assert result.params["c"].on_bound and result.params["c"].interval() is None
    assert set(result.correlations) == {"m", "k"}
    assert any("c is on its upper bound of 0.39" in warning for warning in result.warnings)


def test_a_bound_without_slope_is_not_called_unidentifiable():
    params = TRUTH | {"d": {"value": 0, "min": 0}}
    result = fit(spring(force="k*x - d^2*x^3", params=params), experiment())
    assert result.params["d"].on_bound and result.unidentifiable == []


def test_the_torch_engine_gives_the_same_errors(monkeypatch):
    data = experiment(samples=40)
    compiled = stderrs(fit(spring("xv"), data))
    monkeypatch.setattr(least_squares, "make_engine", partial(least_squares.make_engine, engine="torch"))
    assert stderrs(fit(spring("xv"), data, engine="torch")) == pytest.approx(compiled, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "one_step"},
        {"criterion": "multistep", "iterations": 300},
        {"criterion": "multistep", "optimizer": "lm", "horizon": 20},
        {"horizon": 20},
        {"loss": "huber"},
    ],
    ids=str,
)
def test_other_criteria_claim_no_more_than_the_best_estimator(options):
    data = experiment()
    result, best = fit(spring("xv"), data, **options), fit(spring("xv"), data)
    assert (stderrs(result) > 0.95 * stderrs(best)).all()
    assert (np.abs(values(result) - list(TRUTH.values())) < 3 * stderrs(result)).all()


def test_a_one_step_fit_of_an_arx_model_is_the_regression():
    rng = np.random.default_rng(0)
    u = rng.normal(size=1000)
    y = lfilter([0, 0.5], [1, -0.8], u) + lfilter([1], [1, -0.8], 0.2 * rng.normal(size=1000))
    model = Model("y[k] = a*y[k-1] + b*u[k-1]", inputs=["u"], outputs=["y"], params={"a": 0.5, "b": 1})
    result, past = fit(model, Data({"u": u, "y": y}, dt=1), criterion="one_step"), np.column_stack([y, u])[:-1]
    coefficients, squares, *_ = np.linalg.lstsq(past, y[1:])
    assert values(result) == pytest.approx(coefficients)
    assert stderrs(result) == pytest.approx(np.sqrt(np.diag(np.linalg.inv(past.T @ past)) * squares / 997))
    assert result.params["a"].interval(method="profile") == pytest.approx(result.params["a"].interval(), abs=1e-4)
    assert result.noise["y"].value == pytest.approx(np.sqrt(squares[0] / 997))
    assert result.residuals["y"].white and result.warnings == []


def test_a_one_step_fit_to_noisy_measurements_is_called_biased():
    assert "one step" in kinds(fit(spring("xv"), experiment(), criterion="one_step"))


def test_known_error_bars_give_unscaled_errors():
    model, data, design = regression(40)
    bars = np.linspace(0.2, 0.6, 40)
    result = fit(model, data.with_signals({"bar": bars}), sigma={"y": "bar"})
    assert stderrs(result) == pytest.approx(np.linalg.norm(np.linalg.pinv(design / bars[:, None]), axis=1), rel=1e-4)
    assert result.params["a"].freedom == np.inf and kinds(result) == ["sigma"]
    assert result.aic == pytest.approx(-2 * stats.norm.logpdf(data["y"], design @ values(result), bars).sum() + 6)
    assert kinds(fit(model, data, sigma={"y": 0.1})) == []


def test_a_robust_loss_is_not_widened_by_outliers():
    clean = experiment()
    spikes = np.where(np.arange(400) % 25 == 7, 3.0, 0) * np.random.default_rng(0).choice([-1, 1], 400)
    robust = fit(spring(), clean.with_signals({"x": clean["x"] + spikes}), loss="cauchy")
    assert stderrs(robust) == pytest.approx(stderrs(fit(spring(), clean)), rel=0.2)


@pytest.mark.parametrize("pole", [0, 0.9], ids=["white", "coloured"])
def test_intervals_cover_the_truth(pole):
    """The benchmark in small. Errors that ignored this colour would cover about 45 %."""
    model, distances, hits = spring(), [], []
    for seed in range(40):
        result = fit(model, experiment(seed, 600, pole=pole), criterion="shooting")
        distances.append((values(result) - list(TRUTH.values())) / stderrs(result))
        hits += [low < TRUTH[name] < high for name in TRUTH for low, high in [result.params[name].interval()]]
    assert 0.9 <= np.mean(hits) <= 0.99
    assert np.std(distances) == pytest.approx(1, abs=0.2)


def test_an_output_with_three_samples_gets_intervals_that_hold():
    model = Model("A' = -a*A; B' = a*A - b*B", outputs=["A", "B"], params={n: {"value": 1, "min": 0} for n in "ab"})
    time, hits = np.arange(100) * 0.1, []
    first = np.exp(-0.3 * time)
    second = np.where(np.isin(np.arange(100), [5, 15, 60]), 0.3 / 1.1 * (first - np.exp(-1.4 * time)), np.nan)
    for rng in map(np.random.default_rng, range(40)):
        result = fit(
            model, Data({"A": first + 0.01 * noise(rng, 100), "B": second + 0.01 * noise(rng, 100)}, time=time)
        )
        hits += [
            low < truth < high for n, truth in (("a", 0.3), ("b", 1.4)) for low, high in [result.params[n].interval()]
        ]
    assert np.mean(hits) >= 0.9
    assert result.params["b"].freedom < 3
    assert "few samples" in kinds(result)


def test_many_short_records_with_coloured_noise_get_the_closed_form():
    rng, time = np.random.default_rng(0), np.arange(12.0)
    records = [Data({"y": 0.5 * time + 0.1 * noise(rng, 12, 0.9)}, time=time) for _ in range(150)]
    influence = np.linalg.pinv(np.column_stack([time, np.ones(12)]))[0]
    error = 0.1 * np.sqrt(influence @ toeplitz(0.9**time) @ influence / 150)
    result = fit(Model("y' = b", outputs=["y"], params={"b": 1}), records)
    assert result.params["b"].stderr == pytest.approx(error, rel=0.15)


def test_errors_of_a_chaotic_system_match_the_scatter_of_its_estimates():
    truth = {"s": 10, "r": 28, "b": 8 / 3}
    model = Model("x' = s*(y - x); y' = x*(r - z) - y; z' = x*y - b*z", outputs=list("xyz"), params=truth)
    clean, distances = model.simulate(Data({}, time=np.arange(800) * 0.02), [1, 1, 20]), []
    for rng in map(np.random.default_rng, range(6)):
        data = Data({name: clean[name] + 0.4 * rng.normal(size=800) for name in "xyz"}, dt=0.02)
        result = fit(model, data, criterion="shooting", horizon=50)
        distances.append((values(result) - list(truth.values())) / stderrs(result))
    assert any("hold only for predictions" in warning for warning in result.warnings)
    assert np.sqrt(np.mean(np.square(distances))) == pytest.approx(1, abs=0.35)


def test_noise_free_data_give_tiny_errors_and_no_warning():
    result = fit(spring().with_params({"k": 1.5}), experiment(level=0))
    assert (stderrs(result) < 1e-6).all()
    assert result.warnings == []


def test_as_many_unknowns_as_samples_give_no_errors():
    model, data, _ = regression(3)
    result = fit(model, data)
    assert list(stderrs(result)) == [None] * 3
    assert any("3 samples are too few" in warning for warning in result.warnings)


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("singular"), OverflowError(), MemoryError()], ids=repr)
@pytest.mark.parametrize("step", ["symmetries", "Curvature", "covariances"])
def test_a_failed_analysis_does_not_lose_the_fit(monkeypatch, step, error):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(least_squares if step == "Curvature" else uncertainty, step, fail)
    result = fit(spring(), experiment())
    assert values(result) == pytest.approx(list(TRUTH.values()), rel=0.02)
    assert list(stderrs(result)) == [None] * 3
    assert "There are no standard errors, because" in str(result)


def test_errors_do_not_depend_on_how_the_jacobian_is_cut(monkeypatch):
    data = experiment(samples=1500, pole=0.9)
    whole = stderrs(fit(spring("xv"), data, criterion="shooting"))
    monkeypatch.setattr(normal, "_BATCH_ENTRIES", 1)
    assert stderrs(fit(spring("xv"), data, criterion="shooting")) == pytest.approx(whole, rel=1e-6)


@pytest.mark.parametrize(("pole", "passes"), [(0, 1), (0.9, 2)])
def test_the_analysis_waits_until_asked_and_takes_one_pass_or_two(monkeypatch, pole, passes):
    rows = []

    class Counting(normal.Lineariser):
        def rows(self, at, batch):
            rows.append(self.pieces.count[batch].sum())
            return super().rows(at, batch)

    monkeypatch.setattr(curvature, "lineariser_for", Counting)
    result = fit(spring(), experiment(pole=pole), criterion="shooting")
    assert result.scores and result.states and not rows
    assert result.params and not result.warnings and result.aic and result.bic
    assert sum(rows) == passes * 400


@pytest.mark.parametrize("options", [{}, {"loss": "huber"}, {"horizon": 200}], ids=str)
def test_the_kept_stage_has_the_cost_and_gradient_of_the_fit(options):
    time = 0.005 * np.arange(3000)
    records = [Data({"u": np.sin(time), "x": np.sin(time - 0.5) + 0.3 * np.sin(0.4 * time + 1)}, time=time)]
    model = Model("x' = -a*x + b*u", inputs=["u"], outputs=["x"], params={"a": 1, "b": 1})
    found = run_fit(model.dynamics, records, Options(criterion="shooting", **options), [], False)
    fitted = found.outcome.candidate.run
    # As a large model's fit holds its starts.
    fitted.objective.prior, fitted.objective.prior_weights = fitted.at.guess.starts - 0.2, 3.0
    restored = least_squares.LeastSquares.of("simulation error", records, found.outcome.candidate).stage
    moved = Guess(1.1 * found.dynamics.theta, fitted.at.guess.starts + 0.1)
    (_, cost, gradient), (_, own, slopes) = (stage.objective.gradient(moved) for stage in (fitted, restored))
    assert (own, *slopes.theta, *slopes.starts.flat) == pytest.approx((cost, *gradient.theta, *gradient.starts.flat))


def test_the_filter_in_pieces_is_lfilter():
    polynomial, signal = np.array([1, -1.2, 0.5, -0.1]), np.random.default_rng(0).normal(size=(50, 2))
    memory, pieces = np.zeros((3, 2)), []
    for piece in np.split(signal.copy(), [1, 3, 20]):
        filtered, memory = residual_noise._filter(polynomial, piece, memory)
        pieces.append(filtered)
    assert np.concatenate(pieces) == pytest.approx(lfilter([1], polynomial, signal, axis=0))
