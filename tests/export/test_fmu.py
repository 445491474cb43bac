"""FMPy is the independent importer: it validates each FMU, and simulates it."""

import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from hypothesis import given
from hypothesis import strategies as st

import physid
from physid.cli.main import main
from physid.export.fmu.units import BASES, base_unit

SPRING = physid.Model(
    "m*x'' = u - c*x' - κ*x^3; force = u - c*x'",
    inputs=["u"],
    outputs=["x", "force"],
    params={"m": physid.Param(2, min=0, unit="kg"), "c": physid.Param(0.4, unit="N s/m"), "κ": 3},
)
TIME = 0.1 * np.arange(60)
DRIVE = physid.Data({"u": np.sin(TIME) + (TIME > 2)}, time=TIME)


def simulated(path, record, step=0.1, **keys):
    assert validate_fmu(str(path)) == []
    table = np.rec.fromarrays([record.time, *(record[name] for name in record.names)], names=["time", *record.names])
    keys |= {"start_time": record.time[0], "stop_time": record.time[-1], "output_interval": step}
    return fmpy.simulate_fmu(str(path), input=table if record.names else None, **keys)


@pytest.fixture(scope="module")
def spring(tmp_path_factory):
    return SPRING.to_fmu(tmp_path_factory.mktemp("fmu") / "spring.fmu", x0={"x": 1}, units={"x": "mm", "t": "s"})


def started(path, folder):
    description = fmpy.read_model_description(path)
    if not (folder / "binaries").exists():  # instances share one library
        fmpy.extract(path, folder)
    unit = fmpy.instantiate_fmu(folder, description)
    unit.setupExperiment()
    unit.enterInitializationMode()
    unit.exitInitializationMode()
    return unit, {variable.name: [variable.valueReference] for variable in description.modelVariables}


def test_it_simulates_to_our_result_with_other_parameters_and_starts(spring):
    np.testing.assert_allclose(simulated(spring, DRIVE)["x"], SPRING.simulate(DRIVE, x0=[1, 0])["x"], atol=1e-10)
    found = simulated(spring, DRIVE, start_values={"kappa": 5, "x_dot_start": -1})
    np.testing.assert_allclose(found["x"], SPRING.with_params({"κ": 5}).simulate(DRIVE, x0=[1, -1])["x"], atol=1e-10)


def test_it_follows_the_derivatives_of_an_input_across_the_pieces_of_a_long_step(tmp_path):
    summing = physid.Model.of(replace(physid.Model("x' = u", inputs="u", outputs="x").dynamics, dt=0.5))
    unit, at = started(summing.to_fmu(tmp_path), tmp_path / "open")
    unit.setReal(at["u"], [1.0])
    unit.setRealInputDerivatives(at["u"] * 3, [1, 2, 3], [2.0, 6.0, 24.0])
    unit.doStep(0, 2)
    assert unit.getReal(at["x"]) == pytest.approx([2 + 2**2 + 2**3 + 2**4])


def test_a_tunable_dead_time_a_table_and_a_steady_start_in_steps_far_below_the_sample_time(tmp_path):
    keys = {"params": {"L": 1}, "tables": {"valve": {"x": [0, 1, 3], "y": [1, 2, 6]}}, "initial": "steady"}
    model = physid.Model("x' = valve(u(t - L)) - x", inputs="u", outputs="x", **keys)
    path = physid.Model.of(replace(model.dynamics, dt=1.0)).to_fmu(tmp_path)
    assert validate_fmu(str(path)) == []
    unit, at = started(path, tmp_path / "open")
    unit.setReal(at["L"], [0.755])
    for k in range(200):
        unit.setReal(at["u"], [2.0 * (k >= 10) + 1e-12 * k])  # it changes in every step
        unit.doStep(0.01 * k, 0.01)
    assert unit.getReal(at["x"] + at["x_state"]) == pytest.approx([4 - 3 * np.exp(0.855 - 2)] * 2)


def test_an_event_fires_within_a_step_and_an_inputs_derivative_is_refused(tmp_path):
    ball = physid.Model("h'' = -2\nwhen h < 0: h' := -0.5*h'", outputs="h", initial={"h": 1, "h'": 0})
    unit, at = started(ball.to_fmu(tmp_path), tmp_path / "open")
    unit.doStep(0, 1.5)
    assert unit.getReal(at["h"]) == pytest.approx([0.25])
    with pytest.raises(physid.ModelError, match="input derivatives"):
        physid.Model("x' = u' - x", inputs="u", outputs="x").to_fmu(tmp_path)


def test_the_description_has_units_bounds_and_the_inputs_that_act_at_once(spring):
    description = fmpy.read_model_description(spring)
    variables = {variable.name: variable for variable in description.modelVariables}
    assert (variables["m"].variability, variables["m"].unit, float(variables["m"].min)) == ("tunable", "kg", 0)
    assert variables["x_dot"].unit == "mm/s"
    units = {unit.name: unit.baseUnit for unit in description.unitDefinitions}
    assert (units["N s/m"].kg, units["N s/m"].m, units["N s/m"].s, units["mm"].factor) == (1, 0, -1, 1e-3)
    assert [[one.name for one in output.dependencies] for output in description.outputs] == [[], ["u"]]


def test_instances_are_tuned_apart_and_go_back_to_a_saved_state(spring, tmp_path):
    (first, at), (second, _) = started(spring, tmp_path), started(spring, tmp_path)
    saved = first.deSerializeFMUstate(first.serializeFMUstate(first.getFMUstate()))
    second.setReal(at["kappa"], [0.0])
    for unit in (first, second):
        unit.doStep(0, 1)
    moved = first.getReal(at["x"])
    assert moved[0] < 0.6 and second.getReal(at["x"]) == [1]
    first.setFMUstate(saved)
    first.doStep(0, 1)
    assert first.getReal(at["x"]) == moved
    with pytest.raises(FMICallException):
        first.setReal(at["x_start"], [0.0])
    first.setReal(at["m"], [0.0])
    with pytest.raises(FMICallException):
        first.doStep(1, 1)


def test_a_fitted_net_in_discrete_time_keeps_its_own_sample_time(tmp_path):
    data = physid.Data({"u": DRIVE["u"], "y": SPRING.simulate(DRIVE, x0=0)["x"]}, time=TIME, units={"y": "V"})
    model = physid.fit(physid.structures.linear(["u"], ["y"], 2), data).model
    path, expected = model.to_fmu(tmp_path, name="2 states"), model.simulate(DRIVE, x0=0)["y"]
    assert fmpy.read_model_description(path).outputs[0].variable.unit == "V"
    np.testing.assert_allclose(simulated(path, DRIVE)["y"], expected, atol=1e-10)
    np.testing.assert_allclose(simulated(path, DRIVE, step=0.025)["y"], np.repeat(expected, 4)[:-3], atol=1e-10)


def test_the_command_exports_a_model_without_inputs_whose_start_is_a_parameter(tmp_path, capsys):
    physid.Model("time' = -time*t", outputs=["time"], params={"a": 2}, initial={"time": "a"}).save(
        tmp_path / "m.physid"
    )
    assert main(["export", str(tmp_path / "m.physid"), "--to", "fmu", "--out", str(tmp_path)]) == 0
    assert "m.fmu" in capsys.readouterr().out
    assert validate_fmu(str(tmp_path / "m.fmu")) == []
    unit, at = started(tmp_path / "m.fmu", tmp_path / "open")
    unit.doStep(0, 1)
    assert unit.getReal(at["time"]) == pytest.approx([2 * np.exp(-0.5)])


def test_the_sources_compile_cleanly_against_the_standards_headers(spring, tmp_path):
    zipfile.ZipFile(spring).extractall(tmp_path)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", f"-I{Path(fmpy.__file__).parent / 'c-code'}"]
    subprocess.run(["cc", *flags, tmp_path / "sources" / "spring_fmu.c"], check=True)


def test_without_a_compiler_it_holds_the_sources_and_a_broken_one_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    with pytest.warns(physid.PhysidWarning, match="only its sources"):
        path = SPRING.to_fmu(tmp_path / "a.fmu")
    assert validate_fmu(str(path)) == [] and fmpy.supported_platforms(str(path)) == ["c-code"]
    monkeypatch.setenv("CC", "missing-cc")
    with pytest.raises(physid.OptionError, match="missing-cc"):
        SPRING.to_fmu(tmp_path / "b.fmu")


@pytest.mark.parametrize(
    ("text", "exponents", "factor", "offset"),
    [
        ("W/(m²·K)", {"kg": 1, "s": -3, "K": -1}, 1, 0),
        ("J/kg K", {"m": 2, "s": -2, "K": -1}, 1, 0),
        ("µF", {"kg": -1, "m": -2, "s": 4, "A": 2}, 1e-6, 0),
        ("mL/min", {"m": 3, "s": -1}, 1e-6 / 60, 0),
        ("s^-1", {"s": -1}, 1, 0),
        ("°C", {"K": 1}, 1, 273.15),
        ("°C/%", {"K": 1}, 100, 0),
    ],
)
def test_units_in_si(text, exponents, factor, offset):
    assert base_unit(text) == (tuple(exponents.get(base, 0) for base in BASES), pytest.approx(factor), offset)


@given(st.text("msK°C1/()^-2 x%", max_size=8))
def test_any_text_is_a_unit_or_is_left_alone(text):
    unit = base_unit(text)
    assert unit is None or (unit.factor > 0 and "x" not in text)
