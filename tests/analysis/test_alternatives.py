"""Each cheap alternative is found, with its value, in records that were made with it."""

import numpy as np
import pytest
from analysis.springs import TRUTH, experiment, kinds, noise, spring

from physid import Data, Model, fit
from physid.analysis import least_squares


def best(result):
    assert kinds(result) == [result.alternatives[0].kind]
    return result.alternatives[0]


@pytest.mark.parametrize("samples", [1, 2, 3])
def test_a_delay(samples):
    data = experiment(samples=600, level=0.01)
    early = np.append(data["u"][samples:], np.zeros(samples))
    found = best(fit(spring(), data.with_signals({"u": early})))
    assert (found.kind, found.input, found.value) == ("delay", "u", pytest.approx(0.1 * samples, abs=0.011))
    assert found.params == pytest.approx(TRUTH, rel=0.02)


def test_a_long_delay_of_one_input_among_two_in_discrete_time():
    rng = np.random.default_rng(0)
    model = Model("y[k+1] = a*y + b*u + c*w", inputs=["u", "w"], outputs=["y"], params={"a": 0.95, "b": 1, "c": 1})
    drive = Data({name: np.repeat(rng.normal(size=12), size)[:900] for name, size in (("u", 80), ("w", 100))}, dt=1)
    y = model.simulate(drive.delay({"w": 30}), x0=0)["y"] + 0.05 * noise(rng, 900)
    found = fit(model, drive.with_signals({"y": y})).alternatives[0]
    assert (found.kind, found.input, found.value) == ("delay", "w", 30)


@pytest.mark.parametrize(("true", "read"), [("cubic", "zero"), ("zero", "linear")])
def test_a_hold(true, read):
    rng = np.random.default_rng(0)
    u = noise(rng, 400)
    x = spring().simulate(Data({"u": u}, dt=0.5, hold=true), x0=0)["x"] + 0.001 * noise(rng, 400)
    result = fit(spring(), Data({"u": u, "x": x}, dt=0.5, hold=read))
    assert (best(result).kind, best(result).value) == ("hold", true)
    assert f'hold="{true}"' in result.warnings[0]


def test_feedthrough():
    data = experiment(level=0.02)
    found = best(fit(spring("xv"), data.with_signals({"v": data["v"] + 0.05 * data["u"]})))
    assert (found.kind, found.input, found.output) == ("feedthrough", "u", "v")
    assert found.value == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(("signal", "place"), [("u", ("u", None)), ("v", (None, "v"))])
def test_an_offset(signal, place):
    data = experiment(level=0.02)
    found = best(fit(spring("xv"), data.with_signals({signal: data[signal] + 0.1})))
    assert (found.kind, found.input, found.output) == ("offset", *place)
    assert found.value == pytest.approx(-0.1 if signal == "u" else 0.1, rel=0.1)


def test_long_records_are_judged_on_stretches(monkeypatch):
    monkeypatch.setattr(least_squares, "MOST_ROWS", 600)
    data = experiment(samples=3000, level=0.01)
    assert sum(bool(fit(spring(), experiment(seed, 3000, 0.01)).warnings) for seed in range(10)) <= 1
    assert best(fit(spring(), data.with_signals({"u": np.roll(data["u"], -2)}))).value == pytest.approx(0.2, abs=0.011)


def test_coloured_noise_is_not_taken_for_an_alternative():
    assert (
        sum(bool(fit(spring(), experiment(seed, pole=0.95), criterion="shooting").warnings) for seed in range(12)) <= 1
    )
