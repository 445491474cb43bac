"""The exported filter, compiled, against the package's own."""

import ctypes
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from export.test_c import STRICT, as_c
from numpy.testing import assert_allclose

import physid
from physid.engines.noise_model import NoiseModel, Source
from physid.observers.augmented import default_sources

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
MODELS = {
    "default": ("x' = 9*(u - x) + sin(v); v' = x - v^3; y = x + v^2", {}),
    "declared": (
        "x'' = u + (1 + x^2)*d - 3*x' - 40*sin(x) + b; y = x''",
        {"disturbances": {"d": {"kind": "white"}, "b": {"kind": "drift"}}, "initial": {"x'": "u/9"}},
    ),
    "discrete": ("x[k+1] = tanh(x)/2 + u + e; y[k] = x + e[k-1]/2 + e", {"disturbances": ["e"]}),
    "output error": ("x'' = u - x' - sin(x); y = x'", {}),
}


def as_if_fitted(name):
    text, more = MODELS[name]
    dynamics = physid.Model(text, inputs=["u"], outputs=["x", "y"], **more).dynamics
    sources = default_sources(dynamics.system) + (Source("drift", "output", "y"),) * (name == "default")
    covariance = np.diag(np.linspace(0.02, 0.01, len(sources)))
    if name == "default":
        covariance[0, 1] = covariance[1, 0] = 0.01
    noise = None if name == "output error" else NoiseModel(sources, covariance, np.array([0.02, 0.05]), 3.0)
    sizes = {"state_spread": np.full(len(dynamics.system.states), 0.2), "noise": np.array([0.1, 0.1])}
    return physid.Model.of(replace(dynamics, noise_model=noise, dt=0.1, **sizes))


@pytest.mark.parametrize("name", MODELS)
def test_the_exported_filter_is_the_packages(name, tmp_path):
    model, rng = as_if_fitted(name), np.random.default_rng(0)
    files = model.to_c("rig", filter=True)
    for file, text in files.items():
        (tmp_path / file).write_text(text, encoding="utf-8")
    command = [
        "cc",
        *STRICT,
        "-shared",
        "-fPIC",
        *(file for file in files if file.endswith(".c")),
        "-lm",
        "-o",
        "rig.so",
    ]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    library = ctypes.CDLL(str(tmp_path / "rig.so"))

    def call(function, *arguments):
        return getattr(library, f"rig_filter_{function}")(*map(as_c, (memory, *arguments)))

    discrete, nx, memory = name == "discrete", len(model.states), np.zeros(100)
    time = np.cumsum(np.full(30, 0.1) if discrete else rng.uniform(0.05, 0.3, 30))
    drive = physid.Data({"u": rng.normal(size=30)}, time=time)
    y = model.simulate(drive, x0=0.1).output_matrix(["x", "y"]) + 0.03 * rng.normal(size=(30, 2))
    y[1:][rng.uniform(size=(29, 2)) < 0.2] = np.nan
    u = np.array(drive["u"])[:, None]
    kalman = model.kalman_filter(u0=u[0], time=time[0])
    n = nx + len(kalman.disturbances)
    call("start", None, u[0])
    for k, step in enumerate(np.diff(time)):
        kalman.update(y[k], u[k])
        assert call("update", y[k], u[k], time[k]) == 0
        assert_allclose(memory[:n], [*kalman.x, *kalman.disturbances.values()], atol=2e-5)
        assert_allclose(memory[n : n + n * n].reshape(n, n)[:nx, :nx], kalman.covariance, rtol=1e-3, atol=1e-7)
        kalman.predict(u[k], step)
        assert call("predict", u[k], time[k], *[step] * (not discrete)) == 0
    before = memory.copy()
    assert call("update", np.array([np.inf, 0]), u[0], 0.0) != 0
    assert call("predict", np.array([np.nan]), 0.0, *[0.1] * (not discrete)) != 0
    assert (memory == before).all()


def test_the_filter_comes_with_fitted_disturbances():
    assert list(as_if_fitted("output error").to_c("rig")) == ["rig.h", "rig.c"]
    assert list(as_if_fitted("default").to_c("rig", filter=False)) == ["rig.h", "rig.c"]
    assert "rig_filter.c" in as_if_fitted("default").to_c("rig")
    with pytest.raises(physid.OptionError, match="not been fitted"):
        physid.Model("x' = -x", outputs=["x"]).to_c(filter=True)
