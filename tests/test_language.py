"""The whole language from declaration to fit to file, on records from closed forms and scipy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm

import physid
from physid import Data, Model

TIME = 0.25 * np.arange(80)


def noisy(values, seed=0):
    return values + np.random.default_rng(seed).normal(0, 1e-4, np.shape(values))


def lag(since, tau):
    return 1 - np.exp(-np.maximum(since, 0) / tau)


def valve():
    """A dead time, a fitted table, a switching time, a prior, and a start in equilibrium."""
    u = np.repeat([1, 2, 0, 1.5, 0.5], 16)
    flow = np.interp(u, [0, 1, 2], [0, 1.5, 2])
    y = flow[0] + lag(TIME[:, None] - TIME[1:] - 0.6, 1.2) @ np.diff(flow) + 0.8 * lag(TIME - 10.1, 1.2)
    model = Model(
        "tau*y' = flow(u(t - L)) + where(t > on, 0.8, 0) - y",
        inputs="u",
        outputs="y",
        params={"tau": {"value": 1, "prior": [1, 5]}, "L": 0.52, "on": 10.2},
        tables={"flow": {"x": [0, 1, 2], "y": [0, 1.3, 2.2], "fit": True, "fixed": [True, False, False]}},
        initial="steady",
    )
    truth = {"tau": 1.2, "L": 0.6, "on": 10.1, "flow[1]": 1.5, "flow[2]": 2}
    return model, [Data({"u": u, "y": noisy(y)}, time=TIME)], truth


def ball():
    """An event whose threshold and reset are fitted."""
    t = TIME[:27]
    h, v, hit = 10 - 9.81 * t**2 / 2, -9.81 * t, np.sqrt(20 / 9.81)
    for speed in 9.81 * hit * 0.8 ** np.arange(1, 4):
        since = t[t >= hit] - hit
        h[t >= hit], v[t >= hit] = speed * since - 9.81 * since**2 / 2, speed - 9.81 * since
        hit += 2 * speed / 9.81
    params = {"g": 9.9, "e": 0.805, "floor": 1.01}
    model = Model("h'' = -g\nwhen h < floor: h' := -e*h'", outputs=["h", "h'"], params=params)
    return model, [Data({"h": noisy(h + 1), "h'": noisy(v, 1)}, time=t)], {"g": 9.81, "e": 0.8, "floor": 1}


def compartments():
    """Matrices with a mask, one before the derivatives, impulses, an input's derivative and a value for each record."""
    mass, a, records = np.array([[2, 0.5], [0, 1]]), np.array([[-1, 0.3], [0.8, -0.4]]), []
    for seed, gain in enumerate((0.7, 1.4)):
        rng = np.random.default_rng(seed)
        dose, r = 1.0 * (np.arange(40) % 13 == 2), rng.uniform(0, 0.2, 41)
        step = expm(0.25 * np.vstack([np.linalg.solve(mass, np.column_stack([a, [0, 1]])), np.zeros(3)]))[:2]
        x = [np.array([0.3, 0.1])]
        for k in range(39):
            x.append(step @ [*(x[-1] + np.linalg.solve(mass, [gain * dose[k], 0])), (r[k + 1] - r[k]) / 0.25])
        signals = dict(zip("pq", noisy(np.transpose(x), seed), strict=True)) | {"dose": dose, "r": r[:40]}
        records.append(Data(signals, time=TIME[:40], hold={"dose": "impulse", "r": "linear"}))
    model = Model(
        "M @ x' = A @ x + [gain*dose, r']",
        vectors={"x": ["p", "q"]},
        inputs=["dose", "r"],
        outputs="x",
        constants={"M": mass},
        params={
            "A": {"value": [[-0.8, 0.3], [1, -0.5]], "fixed": [[False, True], [False, False]]},
            "gain": {"value": 1, "min": 0, "per_record": True},
        },
    )
    return model, records, {"A[0,0]": -1, "A[0,1]": 0.3, "A[1,0]": 0.8, "A[1,1]": -0.4, "gain[0]": 0.7, "gain[1]": 1.4}


SETTINGS = {"multistep": {"optimizer": "lm", "horizon": 20}}


@pytest.mark.parametrize("criterion", ["shooting", "simulation", "one_step", "multistep", "prediction"])
@pytest.mark.parametrize("plant", [valve, ball, compartments])
def test_every_criterion_finds_the_truth_and_the_model_survives_a_file(plant, criterion, tmp_path):
    model, records, truth = plant()
    result = physid.fit(model, records, criterion=criterion, **SETTINGS.get(criterion, {}))
    assert_allclose([result.params[name].value for name in truth], list(truth.values()), rtol=5e-3)
    assert not result.unidentifiable
    result.model.save(tmp_path / "m")
    loaded, output = physid.load(tmp_path / "m"), model.outputs[0]
    assert loaded.params == result.model.params
    assert_array_equal(loaded.simulate(records[0])[output], result.model.simulate(records[0])[output])


@pytest.fixture(scope="module")
def decays():
    """Three runs with rates of their own. The second has replicates, and the third lacks an output."""
    model = Model(
        "A' = -k*A; B = share*(1 - A)",
        outputs=["A", "B"],
        params={"k": {"value": 0.5, "min": 0, "per_record": True}, "share": 1},
        initial={"A": 1},
    )
    records = []
    for seed, (k, time) in enumerate([(0.2, TIME[:9]), (0.4, np.repeat(TIME[:9], 2)), (1.2, TIME[:9])]):
        a = np.exp(-k * time)
        records.append(Data({"A": noisy(a, seed)} | ({"B": noisy(0.7 * (1 - a), 9)} if k < 1 else {}), time=time))
    return physid.fit(model, records).model, records


@pytest.mark.parametrize(
    ("choose", "rate"),
    [
        (lambda model: model, 0.6),
        (lambda model: model.for_record(2), 1.2),
        (lambda model: model.with_params(k=0.9), 0.9),
        (lambda model: model.with_params(k={"new_record": "median"}), 0.4),
        (lambda model: model.with_params(k={"new_record": "first"}), 0.2),
        (lambda model: model.with_params(k={"new_record": 0.3}), 0.3),
    ],
)
def test_the_user_chooses_what_a_new_record_gets(decays, choose, rate, tmp_path):
    choose(decays[0]).save(tmp_path / "m")
    assert_allclose(physid.load(tmp_path / "m").simulate(Data({}, time=[0, 1]))["A"][1], np.exp(-rate), rtol=1e-3)


def test_a_new_record_may_be_fitted_for_its_own_value_alone(decays):
    model, records = decays
    again = physid.fit(model.with_params(share={"fixed": True}), records[1])
    assert again.params["k[0]"].value == pytest.approx(0.4, rel=1e-3)
    assert again.model.params["share"].value == model.params["share"].value == pytest.approx(0.7, rel=1e-3)


def test_a_loaded_model_plots_a_record(decays, tmp_path):
    decays[0].for_record(0).save(tmp_path / "m")
    curves = [line.get_ydata() for line in physid.load(tmp_path / "m").plot(decays[1][0]).axes[0].lines]
    assert sum(len(curve) == 9 and np.allclose(curve, np.exp(-0.2 * TIME[:9]), atol=1e-3) for curve in curves) == 2
