import numpy as np
import pytest
from comparison.plants import BROKEN, MODELS, record, with_net
from matplotlib.figure import Figure

import physid
from physid import report
from physid.display.drawing import MEASURED, MODEL, RESIDUAL, SIGNAL, draw_signal
from physid.display.numbers import number, with_error
from physid.report.nets import effects

TRAIN, TEST = record(), record(1)


@pytest.fixture(scope="module")
def comparison():
    return physid.compare({**MODELS, "net": with_net(), "broken": BROKEN}, TRAIN, test=TEST, test_x0=0)


def lines(axes, colour):
    return [line.get_xydata() for line in axes.lines if line.get_color() == colour]


def drawn(time, values):
    axes = Figure().subplots()
    draw_signal(axes, time, values, MODEL, 1)
    return lines(axes, MODEL)


def test_a_long_record_is_thinned_and_keeps_every_peak():
    values, peaks = np.random.default_rng(0).normal(size=1_000_000), {3: 40, 123_457: -50, 123_458: 60, 999_998: -70}
    values[list(peaks)] = list(peaks.values())
    (line,) = drawn(np.arange(1e6), values)
    assert len(line) < 1100
    assert peaks.items() <= dict(line).items()


def test_a_gap_stays_open_and_a_lone_sample_in_it_is_seen():
    values = np.ones(10_000)
    values[4000:6000], values[5000] = np.nan, 9
    line, lone = drawn(np.arange(1e4), values)
    assert np.isnan(line[:, 1]).sum() == 2
    assert lone.tolist() == [[5000, 9]]


def test_the_fit_plot_shows_the_data_the_simulation_and_their_difference(comparison):
    entry = comparison["linear"]
    simulated = entry.result.model.simulate(TEST, x0=0)["x"]
    for figure in (
        report.plot_fit(entry, "test", figure=Figure()),
        report.plot_fit(entry.result, TEST, x0={"x": 0}, figure=Figure()),
        report.plot_fit(entry.result.model, TEST, x0=0, figure=Figure()),
    ):
        upper, lower, driven = figure.axes
        np.testing.assert_allclose(lines(driven, SIGNAL)[0][:, 1], TEST["u"])
        np.testing.assert_allclose(lines(upper, MEASURED)[0], np.column_stack([TEST.time, TEST["x"]]))
        np.testing.assert_allclose(lines(upper, MODEL)[0][:, 1], simulated)
        np.testing.assert_allclose(lines(lower, RESIDUAL)[0][:, 1], TEST["x"] - simulated)


def test_a_runaway_simulation_does_not_flatten_the_measurements():
    runaway = MODELS["linear"].with_params({"a": {"value": -3, "fixed": True}})
    result = physid.fit(runaway, TRAIN[:20])
    upper, lower, _ = report.plot_fit(result, TEST, x0=0, figure=Figure()).axes
    assert np.ptp(upper.get_ylim()) <= 5.001 * np.ptp(TEST["x"])
    assert lower.get_ylim()[1] > 1e20


def test_of_many_records_the_worst_is_among_those_shown():
    records = [record(seed, 40, noise=0.3 if seed == 7 else 0.01, name=f"run {seed}") for seed in range(10)]
    figure = report.plot_fit(physid.fit(MODELS["cubic"], records), figure=Figure())
    titles = [title for axes in figure.axes if (title := axes.get_title("left"))]
    assert len(titles) == 6 and any(title.startswith("run 7:") for title in titles)


def test_a_net_is_drawn_as_the_true_law_over_the_range_of_the_data(comparison):
    x, value = lines(report.plot_net(comparison["net"], figure=Figure()).axes[0], MODEL)[0].T
    assert (x.min(), x.max()) == pytest.approx((TRAIN["x"].min(), TRAIN["x"].max()), abs=0.06)
    np.testing.assert_allclose(value, -x - x**3, atol=0.15)


def test_the_effects_of_an_additive_function_are_its_terms_though_the_arguments_are_correlated():
    def network(at):
        return at[:, :1] ** 2 + np.sin(3 * at[:, 1:])

    network.scale = [1]
    rng = np.random.default_rng(0)
    first = rng.uniform(-1, 1, 2000)
    arguments = np.column_stack([first, first + 0.1 * rng.normal(size=2000)])
    for effect, term in zip(effects(network, arguments), (np.square, lambda x: np.sin(3 * x)), strict=True):
        assert np.ptp(effect.curve[:, 0] - term(effect.edges)) < 1e-12


def test_the_ranking_plot_has_the_best_on_top_and_names_a_failure(comparison):
    (axes,) = report.plot_ranking(comparison, figure=Figure()).axes
    assert [label.get_text() for label in axes.get_yticklabels()] == list(comparison)
    assert axes.yaxis_inverted()
    assert lines(axes, RESIDUAL)[0][0, 0] == pytest.approx(100 - comparison.best.scores["test"]["x"].fit)
    assert [text.get_text() for text in axes.texts] == ["failed"]


def test_the_residual_plot_tells_a_wrong_model_from_a_right_one(comparison):
    def verdict(name):
        return report.plot_residuals(comparison[name], figure=Figure()).axes[0].get_title("left")

    assert (verdict("cubic"), verdict("linear")) == ("x with itself: within chance", "x with itself: beyond chance")


def test_a_plot_without_a_figure_is_one_that_pyplot_shows(comparison):
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    figure = report.plot_states(comparison.best)
    assert pyplot.gcf() is figure
    np.testing.assert_array_equal(lines(figure.axes[0], MODEL)[0][:, 1], comparison.best.result.states["x"])
    pyplot.close(figure)


@pytest.mark.parametrize(
    ("plot", "message"),
    [
        (lambda c: report.plot_fit(c), "comparison.best"),
        (lambda c: report.plot_fit(c["broken"]), "nothing to plot"),
        (lambda c: report.plot_fit(c.best, "validation"), "validation"),
        (lambda c: report.plot_fit(c.best, records=[1]), "from 0 to 0"),
        (lambda c: report.plot_net(c["cubic"]), "no net"),
        (lambda c: report.plot_net(c["net"], "g"), "'g'"),
        (lambda c: report.plot_states(c.best, ["y"]), "'y'"),
        (lambda c: report.plot_ranking(c.best), "physid.compare"),
        (lambda c: report.write_report(c.best.model, "unwritten.html"), "physid.fit or physid.compare"),
    ],
)
def test_bad_input_names_the_fix(plot, message, comparison):
    with pytest.raises(physid.PhysidError, match=message):
        plot(comparison)


def test_numbers_have_no_more_digits_than_are_known():
    assert with_error("{} ± {}", (2.69891e-7, 9.23e-10), 9.23e-10) == "(269.89 ± 0.92) × 10⁻⁹"
    assert with_error("{} ± {}", (-3.00217, 0.0112), 0.0112) == "−3.002 ± 0.011"
    assert [number(value) for value in (0, 999.97e3, np.nan, -np.inf)] == ["0", "1 × 10⁶", "–", "−∞"]
