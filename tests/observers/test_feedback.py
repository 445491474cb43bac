import numpy as np
import pytest
from observers.pushed import spring, spring_record

import physid
from physid.solvers.measurements import Measurements
from physid.stats.feedback import feedback


def found(*records):
    return feedback(Measurements.of(spring().dynamics, list(records)), spring().dynamics.system)["u"].found


@pytest.mark.parametrize("gain", [0, 1])
@pytest.mark.parametrize("seed", range(3))
def test_a_controller_is_found_in_even_uneven_gappy_and_short_records(gain, seed):
    record = spring_record(seed, gain=gain)
    lost = np.random.default_rng(seed).uniform(size=len(record)) < 0.3
    assert found(record) == gain
    assert found(spring_record(seed, gain=gain, steps=(0.05, 0.02, 0.08))) == gain
    assert found(record.with_signals({"x": np.where(lost, np.nan, record["x"])})) == gain
    assert found(*(record[first : first + 40] for first in range(0, len(record), 40))) == gain


@pytest.mark.parametrize("thermostat", [False, True])
def test_a_relay_is_told_from_a_timer(thermostat):
    rng, room, on, rows = np.random.default_rng(0), 20.0, 0, []
    for k in range(1500):
        y = room + 0.03 * rng.normal()
        on = (y < 19.5 or (on and y < 20.5)) if thermostat else k // 50 % 2
        rows.append((on, y))
        room += (10 + 20 * on - room) / 200 + 0.02 * rng.normal()
    assert found(physid.Data(dict(zip("ux", np.array(rows, float).T, strict=True)), dt=1)) == thermostat


def test_feedthrough_programs_and_tiny_records_are_no_feedback():
    record, rng = spring_record(0), np.random.default_rng(0)
    u = rng.normal(size=len(record))
    assert not found(record.with_signals({"u": u, "x": u + 0.5 * record["x"] + 0.5 * rng.normal(size=len(u))}))
    assert not found(record.with_signals({"u": np.sin(record.time)}))
    assert not found(record.with_signals({"u": 0.1}))
    assert not any(found(record[:count]) for count in (1, 2, 5, 12))


@pytest.mark.parametrize(("gain", "input_noise"), [(0, 0), (0, 0.05), (0.2, 0), (2, 0)])
@pytest.mark.parametrize("steps", [10, 50])
def test_a_controller_is_found_between_the_steps_of_its_set_point(gain, input_noise, steps):
    for seed in range(5):
        rng, x, rows = np.random.default_rng(seed), 0.0, []
        for wanted in np.repeat(rng.normal(size=400 // steps), steps):
            y = x + 0.001 * rng.normal()
            rows.append((u := wanted - gain * y, y))
            x += 0.05 * (2 * u - x) + 0.001 * rng.normal()
        signals = np.transpose(rows) + [[input_noise], [0]] * rng.normal(size=400)
        assert found(physid.Data(dict(zip("ux", signals, strict=True)), dt=1)) == bool(gain)
