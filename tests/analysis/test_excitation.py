"""Inputs that are too poor for a model, and some that only look so."""

import numpy as np
import pytest
from analysis.springs import DT, TRUTH, kinds, noise, response, spring

from physid import Data, fit, structures
from physid.analysis.excitation import poor_excitation

TIME = np.arange(600.0)
RNG = np.random.default_rng(0)


def judged(*records, states=3):
    names = list(records[0])
    system = structures.linear(inputs=names, outputs=["y"], states=states).dynamics.system
    return poor_excitation(system, names, [Data(signals, dt=1) for signals in records])


def sines(*frequencies):
    return 7 + sum(np.sin(w * TIME + w) / (1 + i) for i, w in enumerate(frequencies))


@pytest.mark.parametrize(
    ("u", "count"),
    [
        (sines(0.3), 1),
        (sines(0.03) + 0.02 * noise(RNG, 600), 1),
        (1e-9 * sines(0.3, 0.35), 2),
        (sines(0.1, 0.5, 2), None),
        (np.sign(np.sin(0.1 * TIME)), None),
        (1.0 * (TIME > 100), None),
        (np.sin(TIME**2 / 1000), None),
        (noise(RNG, 600, 0.99), None),
    ],
)
def test_sines_are_counted_against_the_order(u, count):
    assert judged({"u": u}).sines.get("u") == count


def test_records_add_up():
    assert judged({"u": sines(0.3)}, {"u": sines(0.3)}, states=2).sines == {"u": 1}
    assert judged({"u": sines(0.3)}, {"u": sines(0.9)}, states=2).sines == {}


def test_inputs_that_stand_still_or_move_together():
    a, b, c = noise(RNG, (600, 3)).T
    found = judged({"a": a, "b": b, "c": c, "d": 2 * a - b, "e": np.ones(600)})
    assert (found.constant, found.together) == (["e"], ["a", "b", "d"])


def test_a_black_box_is_warned_and_physics_that_the_transient_settles_is_not():
    u = np.sin(0.1 * TIME)
    data = Data({"u": u, "x": response(u, *TRUTH.values())[:, 0] + 0.01 * noise(RNG, 600)}, dt=DT)
    assert "excitation" in kinds(fit(structures.linear(inputs=["u"], outputs=["x"], states=2), data[300:]))
    assert kinds(fit(spring(), data)) == []
