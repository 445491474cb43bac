"""Wiener-Hammerstein models of plants that scipy's filters make."""

import numpy as np
import pytest
from scipy import signal

import physid
from physid.structures import wiener_hammerstein

IO = {"inputs": ["u"], "outputs": ["y"]}
FIRST, SECOND = ([0, 0.3, 0.1], [1, -1.2, 0.6]), ([0.2, -0.1], [1, -0.85])


def record(before, after, seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=1000)
    v = signal.lfilter(*FIRST, u) if before else u
    w = 1 + np.tanh(v + 0.5)
    y = signal.lfilter(*SECOND, w) if after else w
    return physid.Data({"u": u, "y": y + 0.01 * y[100:].std() * rng.normal(size=len(u))}, dt=1)[100:]


@pytest.mark.parametrize(("before", "after"), [(2, 1), (2, 0), (0, 1)])
def test_the_start_puts_each_pole_on_its_side_of_the_curve(before, after):
    start = wiener_hammerstein(**IO, before=before, after=after).started([record(before, after, 0)], physid.fit).model
    truth = {"a1": -1.2, "a2": 0.6, "c1": -0.85}
    found = {name: start.params[name].value for name in truth if name in start.params}
    assert len(found) == before + after and found == pytest.approx({name: truth[name] for name in found}, abs=0.01)
    assert start.score(record(before, after, 1))["y"].fit > 95


def test_the_fit_reaches_the_noise():
    result = physid.fit(wiener_hammerstein(**IO, before=2, after=1, hidden=[4]), record(2, 1, 0))
    assert result.model.score(record(2, 1, 1))["y"].fit > 98.7 and not result.unidentifiable


@pytest.mark.parametrize("keys", [{"before": 0, "after": 0}, {"before": 6}, {"inputs": ["u", "v"]}])
def test_what_it_cannot_be_is_refused(keys):
    with pytest.raises(physid.ModelError, match="only one may be 0|one input and one output"):
        wiener_hammerstein(**IO | keys)
