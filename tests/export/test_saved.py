import copy
import json
import pickle
from dataclasses import fields, is_dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import physid
from physid.engines.noise_model import NoiseModel, Source
from physid.export.saved import checksum

FIXTURE = Path(__file__).parents[1] / "fixtures" / "format1.physid"


def assert_same(a, b):
    assert type(a) is type(b)
    if is_dataclass(a) and not isinstance(a, physid.Net):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert list(a) == list(b)
        for key in a:
            assert_same(a[key], b[key])
    elif isinstance(a, np.ndarray):
        assert (a.shape, a.dtype, a.tobytes()) == (b.shape, b.dtype, b.tobytes())
    else:
        assert a == b


def declared(net=None):
    return physid.Model(
        "m * θ'' = u - g * sin(θ) - drag(θ', θ)[0]   # “comment” \\ \nload = drag(θ', θ)[1]",
        inputs=["u"],
        outputs=["θ", "load"],
        params={"m": {"value": 0.1 + 0.2, "min": 0, "unit": "kg·m²"}, "a": physid.Param(1, 1, 1, fixed=True)},
        nets={"drag": net or physid.Net(2, (3, 2), "silu", True, (0.5, 2.0), normalise=False)},
        constants={"g": 9.81},
        initial={"θ": "a * u", "θ'": -0.0},
    )


def whole_language():
    """`fixtures/format2.physid` is this model."""
    return physid.Model(
        "x' = A @ x + [gain * flow(u(t - L)), r'] + [0, d]\nlevel = q + shift(p)\nwhen t > late: q := q + 1",
        vectors={"x": ["p", "q"]},
        inputs=["u", "r"],
        outputs=["p", "level"],
        params={
            "A": {"value": [[-2, 0], [0, -0.5]], "fixed": [[False, True], [True, False]]},
            "gain": {"value": [1, 3, 8], "min": 0, "per_record": True, "new_record": "median"},
            "L": {"value": 0.3, "prior": [0.25, 0.1], "unit": "s"},
        },
        constants={"late": 1.1},
        tables={
            "flow": {"x": [0, 1, 2], "y": [0, 1.5, 2], "fit": True, "outside": "hold"},
            "shift": {"x": [0, 5], "y": [0, 1], "interpolation": "cubic"},
        },
        disturbances={"d": {"kind": "drift"}},
        initial={"p": "steady", "q": "2 * p"},
    )


def as_if_fitted(model):
    rng = np.random.default_rng(0)
    network = model.nets["drag"]
    numbers = {key: rng.uniform(0.1, 1, 2) for key in ("center", "spread", "offset", "scale")}
    weights, trained_range = rng.normal(size=network.weights.size), rng.normal(size=(2, 2))
    network = replace(network, weights=weights, trained_range=trained_range, **numbers)
    numbers = {key: rng.uniform(0.1, 1, 2) for key in ("state_center", "state_spread", "noise")}
    stepping = {"dt": 1 / 3, "solver": "midpoint", "substeps": 3, "horizon": 40}
    stepping |= {"weight_decay": 0.1, "units": {"u": "N", "t": "s"}}
    sources = (Source("white", "state", "θ'"), Source("drift", "output", "load"))
    numbers["noise_model"] = NoiseModel(sources, np.diag([0.3, 1e-9]), rng.uniform(0.1, 1, 2), 12.5)
    return physid.Model.of(replace(model.dynamics, networks={"drag": network}, **numbers, **stepping))


def signed(model, path):
    path.write_text(json.dumps({"kind": "physid model", "format": 1, "sha256": checksum(model), "model": model}))
    return path


def test_the_fitted_example_leaves_no_field_at_its_default():
    dynamics = as_if_fitted(declared()).dynamics
    for part in (dynamics, dynamics.networks["drag"]):
        assert all(getattr(part, field.name) is not field.default for field in fields(part))


@pytest.mark.parametrize(
    "make",
    [
        declared,
        whole_language,
        lambda: whole_language().for_record(2),
        lambda: as_if_fitted(declared()),
        *(
            partial(structure, ["u"], ["y"] if name == "wiener_hammerstein" else ["y", "z"])
            for name, structure in physid.structures.STRUCTURES.items()
        ),
    ],
)
def test_every_field_survives(make, tmp_path):
    model = make()
    model.save(tmp_path / "m.physid")
    assert_same(physid.load(tmp_path / "m.physid").dynamics, model.dynamics)


def test_a_format_1_file_still_simulates_as_it_did():
    model = physid.load(FIXTURE)
    expected = physid.read(FIXTURE.with_suffix(".csv"))
    assert model.params["k"] == physid.Param(4, min=0, unit="N/m")
    assert np.allclose(model.simulate(expected)["x"], expected["x"], rtol=0, atol=1e-7)

    def rates(t, state):
        units = np.tanh(np.array([1.0, -0.5]) * (state[1] - 0.1) / 2 + [0.2, 0.3])
        return state[1], 1 - 4 * state[0] - (0.05 + 1.5 * (units @ [0.7, -0.4] + 0.1))

    truth = solve_ivp(rates, (0, expected.time[-1]), [0.5, 0], t_eval=expected.time, rtol=1e-11, atol=1e-12)
    assert np.allclose(expected["x"], truth.y[0], rtol=0, atol=1e-7)


def test_a_format_2_file_holds_the_whole_language():
    model, t = physid.load(FIXTURE.with_name("format2.physid")), np.arange(0, 3, 0.25)
    assert model.params == whole_language().params
    assert model.dynamics.system.declaration == whole_language().dynamics.system.declaration
    run = model.simulate(physid.Data({"u": 1 + 4 * (t >= 0.5), "r": t}, time=t, hold={"r": "linear"}))
    p = 3 - 0.75 * np.exp(-2 * np.maximum(t - 0.8, 0))
    q = 2 + 2.5 * np.exp(-t / 2) + (t > 1.1) * np.exp((1.1 - t) / 2)
    assert np.allclose([run["p"], run["level"]], [p, q + p / 5], rtol=0, atol=1e-6)


def test_layout_and_line_ends_do_not_matter(tmp_path):
    (tmp_path / "m").write_bytes(FIXTURE.read_text().replace("\n", "\r\n  ").encode("utf-8-sig"))
    assert_same(physid.load(tmp_path / "m").dynamics, physid.load(FIXTURE).dynamics)


def test_a_torch_module_is_loaded_into_a_copy_of_the_given_one(tmp_path):
    import torch
    from torch import nn

    def blank(width=3):
        return nn.Sequential(nn.Linear(2, width), nn.BatchNorm1d(width), nn.Tanh(), nn.Linear(width, 2))

    module, path = blank(), tmp_path / "m.physid"
    module(torch.randn(9, 2))
    module[0].bias.requires_grad_(False)
    model = as_if_fitted(declared(module))
    model.save(path)
    other = blank()
    before = copy.deepcopy(other.state_dict())
    loaded = physid.load(path, {"drag": other})
    points = np.random.default_rng(0).normal(size=(5, 2))
    assert np.array_equal(loaded.nets["drag"](points), model.nets["drag"](points))
    torch.testing.assert_close(loaded.nets["drag"].net.module.state_dict(), module.state_dict(), rtol=0, atol=0)
    torch.testing.assert_close(other.state_dict(), before, rtol=0, atol=0)
    for modules, message in [
        (None, "modules={'drag': module}"),
        ({"drag": blank(4)}, "must have the tensors"),
        ({"drag": 1}, "must be a torch.nn.Module"),
        ({"drug": other}, "Did you mean 'drag'"),
    ]:
        with pytest.raises(physid.OptionError, match=message):
            physid.load(path, modules)
    for change in ({"type": "load"}, {"bytes": "AAAA"}, {"bytes": 1}, {"trainable": False}, {"shape": None}):
        content = json.loads(path.read_text())["model"]
        content["nets"]["drag"]["module"]["0.weight"] |= change
        with pytest.raises(physid.FormatError):
            physid.load(signed(content, tmp_path / "bad"), {"drag": other})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "cut short"),
        (FIXTURE.read_bytes()[:400], "cut short"),
        (FIXTURE.read_bytes().replace(b"0.7", b"0.8"), "damaged"),
        (FIXTURE.read_bytes().replace(b"0.7", b"NaN"), "damaged"),
        (FIXTURE.read_bytes().replace(b'"format": 1', b'"format": 99'), "newer.*Upgrade"),
        (FIXTURE.read_bytes().replace(b'"format": 1', b'"format": "1"'), "damaged"),
        (pickle.dumps(print), "not a saved physid model"),
        (b'{"format": 1, "models": {}}', "not a saved physid model"),
        (b"[" * 100_000, "not a saved physid model"),
    ],
    ids=range(9),
)
def test_bad_files_are_refused(content, message, tmp_path):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(physid.FormatError, match=message):
        physid.load(tmp_path / "m")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(physid.FormatError, match="Cannot read .*nothing"):
        physid.load(tmp_path / "nothing")


def test_a_model_that_is_not_finite_leaves_the_old_file(tmp_path):
    (tmp_path / "m").write_text("old")
    with pytest.raises(physid.ModelError, match="not finite"):
        physid.Model.of(replace(declared().dynamics, state_center=np.full(2, np.nan))).save(tmp_path / "m")
    assert (tmp_path / "m").read_text() == "old"


def changed(place, value):
    content = table = json.loads(FIXTURE.read_text())["model"]
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = value
    return content


@pytest.mark.parametrize(
    ("place", "value"),
    [
        (("equations",), ["x' = __import__('os').getcwd()"]),
        (("nets", "drag", "declared", "hidden"), [4_000_000] * 50),
        (("nets", "drag", "declared", "module"), "os.getcwd"),
        (("nets", "drag", "weights"), [0.0]),
        (("nets", "drag", "spread"), [0.0]),
        (("nets", "drag", "center"), [10**400]),
        (("nets", "drag", "center"), [[1.0]]),
        (("states",), ["x'", "x"]),
        (("substeps",), 10**12),
        (("noise",), ["1"]),
    ],
)
def test_a_valid_checksum_does_not_make_a_file_valid(place, value, tmp_path):
    with pytest.raises(physid.FormatError, match="not a valid saved model"):
        physid.load(signed(changed(place, value), tmp_path / "m"))


def places(value, above=()):
    members = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    return [place for key, member in members for place in [(*above, key), *places(member, (*above, key))]]


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=400)
@given(st.sampled_from(places(json.loads(FIXTURE.read_text())["model"])), ANYTHING)
def test_any_content_loads_whole_or_is_refused(tmp_path_factory, place, value):
    path = signed(changed(place, value), tmp_path_factory.getbasetemp() / "fuzzed.physid")
    try:
        model = physid.load(path)
    except physid.PhysidError as error:
        assert isinstance(error, physid.FormatError) or place[-1] == "module"
    else:
        model.save(path)
        assert_same(physid.load(path).dynamics, model.dynamics)
