"""`states="auto"` on plants of known order."""

import pickle

import numpy as np
import pytest
from scipy import signal

import physid
from physid.structures import integral, linear, mechanical

IO = {"inputs": ["u"], "outputs": ["y"]}


def record(poles, colour=0):
    rng = np.random.default_rng(0)
    u = rng.normal(size=500)
    y = signal.lfilter([0, 1], np.poly(poles), u)
    noise = signal.lfilter([1], [1, -colour], rng.normal(size=len(u)))
    return physid.Data({"u": u, "y": 3 + y / y.std() + 0.03 * noise / noise.std()}, dt=1)


@pytest.mark.parametrize(("poles", "colour"), [([0.8], 0.9), ([0.9, 0.6 + 0.6j, 0.6 - 0.6j], 0)])
def test_the_true_order_is_chosen_and_named(poles, colour):
    result = physid.fit(pickle.loads(pickle.dumps(linear(**IO, states="auto"))), record(poles, colour))
    assert np.sort(result.model.linearize().poles) == pytest.approx(np.sort(poles), abs=0.01)
    assert f"The order is {len(poles)}" in result.reason


def test_a_net_takes_the_order_of_the_linear_model():
    start = integral(**IO, states="auto", hidden=[3]).started([record([0.8])], physid.fit).model
    assert start.states == ("x1",) and start.nets["f"].net.hidden == (3,)


def test_a_structure_with_its_own_order_refuses():
    with pytest.raises(physid.ModelError, match="Leave `states` out"):
        mechanical(**IO, states="auto")


def test_a_comparison_chooses_the_order_once_and_can_resume(tmp_path):
    for _ in range(2):
        comparison = physid.compare({"auto": linear(**IO, states="auto")}, record([0.8]), resume=tmp_path)
    assert comparison.best.result.model.states == ("x1",)
    assert "The order is 1" in comparison.notes[0] and "earlier run" in comparison.notes[1]
