"""Fits of simulated systems, whose truth is known."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from seeds import SEEDS

import physid
from physid import Data, Model
from physid.engines.simulation import make_engine
from physid.fitting.criteria.multistep import Multistep, batches
from physid.fitting.criteria.registry import REGISTRY
from physid.fitting.monitor import Monitor
from physid.fitting.options import CRITERIA
from physid.solvers.measurements import Measurements

CARTPOLE = runpy.run_path(str(Path(__file__).parents[2] / "models/cartpole.py"))
HANGING = {"p": 0, "p'": 0, "a": np.pi, "a'": 0}
pytestmark = pytest.mark.filterwarnings("ignore::physid.PhysidWarning")


def experiment(truth, samples, dt, noise, seed=0, x0=None, **excitation):
    """A noisy record, and the true states along it."""
    rng, time = np.random.default_rng(seed), np.arange(samples) * dt
    data = Data({name: physid.excitation("noise", time, rng, **excitation) for name in truth.inputs}, time=time)
    run = truth.simulate(data, x0)
    return data.with_signals({name: run[name] + rng.normal(0, size, samples) for name, size in noise.items()}), run


def r2(found, true):
    return 1 - np.mean((found - true) ** 2) / true.var()


def lag(a=3.0, b=1.0):
    return Model("y' = -a*y + b*u", inputs=["u"], outputs=["y"], params={"a": a, "b": b})


def lag_data(noise=0.01, samples=300, seed=0):
    return experiment(lag(1, 2), samples, 0.1, {"y": noise}, seed, x0=0, bandwidth=3)[0]


def values(result):
    return [param.value for param in result.params.values()]


def swing(seed):
    return experiment(CARTPOLE["truth"](), 8000, 0.01, {"p": 0.02, "a": 0.01}, seed, std=1.5, bandwidth=5)


@pytest.mark.parametrize("seed", SEEDS)
def test_cartpole_parameters_and_velocities_from_positions(seed):
    data, true = swing(seed)
    result = physid.fit(CARTPOLE["physics"](), data, seed=seed)
    assert values(result) == pytest.approx([p.value for p in CARTPOLE["truth"]().params.values()], rel=0.02)
    assert min(r2(result.states[name], true[name]) for name in ("p'", "a'")) >= 0.999


@pytest.mark.parametrize("seed", SEEDS)
def test_cartpole_chains_with_a_net(seed):
    fresh, true = swing(seed + 100)
    run = physid.fit(CARTPOLE["chains"](), swing(seed)[0], seed=seed).model.simulate(fresh, HANGING)
    assert min(r2(run[name], true[name]) for name in HANGING) >= 0.99


@pytest.mark.parametrize("optimizer", ["lm", "adam", "lbfgs"])
@pytest.mark.parametrize("criterion", ["shooting", "one_step", "multistep", "simulation"])
def test_every_criterion_with_every_optimizer(criterion, optimizer):
    settings = {"lr": 0.01, "iterations": 2000} if optimizer == "adam" else {}
    result = physid.fit(lag(), lag_data(0.002), criterion=criterion, optimizer=optimizer, **settings)
    assert values(result) == pytest.approx([1, 2], rel=0.02)


def test_every_criterion_on_offer_is_registered():
    assert set(CRITERIA) == set(REGISTRY)


def test_the_engines_find_the_same_optimum():
    compiled, eager = (physid.fit(lag(), lag_data(samples=60), engine=name) for name in ("compiled", "torch"))
    assert values(eager) == pytest.approx(values(compiled), rel=1e-5)


def test_a_module_as_a_net():
    model = Model("y' = f(y) + 2*u", inputs=["u"], outputs=["y"], nets={"f": torch.nn.Linear(1, 1)})
    fitted = physid.fit(model, lag_data(samples=60)).model
    assert fitted.nets["f"](np.array([[0.5]]))[0, 0] == pytest.approx(-0.5, abs=0.03)


def test_a_loss_of_ones_own():
    result = physid.fit(lag(), lag_data(), loss=lambda simulated, measured: (simulated - measured).square().mean())
    assert values(result) == pytest.approx([1, 2], rel=0.02)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_ignores_spikes(loss):
    data = lag_data()
    spiked = data.with_signals({"y": data["y"] + 10 * (np.arange(300) % 23 == 7)})
    assert values(physid.fit(lag(), spiked, loss=loss)) == pytest.approx([1, 2], rel=0.02)


def test_one_step_refuses_hidden_states():
    model = Model("y'' = -k*y + u", inputs=["u"], outputs=["y"], params={"k": 1})
    with pytest.raises(physid.OptionError, match="not fully observed.*shooting"):
        physid.fit(model, lag_data(), criterion="one_step")


def test_several_starts_with_validation():
    result = physid.fit(lag(), lag_data(), validation=lag_data(seed=1), starts=3)
    assert values(result) == pytest.approx([1, 2], rel=0.02)


def test_a_long_record_ends_as_one_simulation():
    result = physid.fit(lag(), lag_data(0.1, samples=50_000))
    assert values(result) == pytest.approx([1, 2], rel=0.003)
    assert result.model.dynamics.horizon is None


def test_an_interrupt_keeps_the_best_model(monkeypatch):
    record = Monitor.record

    def interrupt_once(self, *arguments):
        record(self, *arguments)
        monkeypatch.undo()
        raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "record", interrupt_once)
    result = physid.fit(lag(), lag_data())
    assert result.status == "interrupted"
    assert result.scores["y"].r2 > 0.95


def test_an_interrupt_late_in_a_search_returns_the_best_and_not_the_latest(monkeypatch):
    record, model = Monitor.record, Model("y' = b*u - a*y^3", inputs=["u"], outputs=["y"], params={"a": 1, "b": 1})

    def interrupt_a_worse_attempt(self, iterate, horizon, error, *more):
        record(self, iterate, horizon, error, *more)
        if error > 1.2 * min([entry.error for entry in self.history if entry.horizon == 300], default=np.inf):
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(Monitor, "record", interrupt_a_worse_attempt)
    result = physid.fit(model, data := lag_data(), criterion="shooting")
    assert result.status == "interrupted"
    best = min(entry.error for entry in result.history if entry.horizon == 300)
    assert result.scores["y"].rmse / data["y"].std() == pytest.approx(best, rel=0.02)


def test_the_bar_shows_the_stage_the_best_error_and_when_it_compiles(capsys):
    physid.fit(lag(), lag_data(), progress=True)
    shown = capsys.readouterr().err
    assert "compiling" in shown and "output error" in shown
    monitor = Monitor(progress=True)
    for error in (0.5, 0.25, 0.4):
        monitor.record(None, 10, error)
    monitor.begin("likelihood")
    monitor.close()
    assert "best error 25.00% at horizon 10" in capsys.readouterr().err.split("likelihood")[-1]


def test_lorenz_is_fitted_on_short_windows():
    def lorenz(s, r, b):
        equations = "x' = s*(y - x)\ny' = x*(r - z) - y\nz' = x*y - b*z"
        return Model(equations, outputs=["x", "y", "z"], params={"s": s, "r": r, "b": b})

    data, _ = experiment(lorenz(10, 28, 8 / 3), 4000, 0.01, dict.fromkeys("xyz", 0.3), x0=[1, 1, 20])
    result = physid.fit(lorenz(5, 15, 1), data)
    assert values(result) == pytest.approx([10, 28, 8 / 3], rel=0.01)
    assert 1 < result.scores["x"].horizon < 2000


HARD_STARTS = {
    "a pendulum that goes over the top": (
        ("a'' = -g*sin(a) - c*a' + k*u", "a", {"g": 9.8, "c": 0.3, "k": 2}),
        {"samples": 2000, "dt": 0.02, "noise": {"a": 0.15}, "x0": 0, "std": 3, "bandwidth": 4},
    ),
    "a battery whose charge is hidden": (
        (
            "s' = -(1.5 + u)/Q\nw' = (R1*u - w)/T\nv = 3.2 + 0.9*s - 0.3*exp(-15*s) - w - R0*u",
            "v",
            {"Q": 9000, "T": 10, "R1": 0.015, "R0": 0.03},
        ),
        {"samples": 4000, "dt": 1, "noise": {"v": 1e-3}, "x0": {"s": 0.9, "w": 0}, "std": 1.5, "bandwidth": 0.3},
    ),
    "a chaotic map": (
        ("x[k+1] = r*x*(1 - x) + 0.001*u", "x", {"r": 3.8}),
        {"samples": 300, "dt": 1, "noise": {"x": 0.005}, "x0": 0.3},
    ),
    "an unknown frequency of time": (
        ("x'' = -0.3*x' - k*x + A*sin(w*t) + 0.01*u", "x", {"k": 4, "A": 1, "w": 1.3}),
        {"samples": 1000, "dt": 0.05, "noise": {"x": 0.015}, "x0": 0},
    ),
}


@pytest.mark.parametrize("factor", [0.6, 1.6])
@pytest.mark.parametrize("name", HARD_STARTS)
def test_systems_that_mislead_the_first_attempt(name, factor):
    (equations, output, true), settings = HARD_STARTS[name]
    truth = Model(equations, inputs=["u"], outputs=[output], params=true)
    guess = truth.with_params({key: {"value": factor * value, "min": 0} for key, value in true.items()})
    data = experiment(truth, **settings)[0]
    result = physid.fit(guess, data)
    assert values(result) == pytest.approx(list(true.values()), rel=0.02)
    assert np.sqrt(np.mean((result.states[output] - data[output]) ** 2)) < 1.1 * settings["noise"][output]


@pytest.mark.parametrize("structure", ["state_space", "integral"])
def test_a_black_box_on_an_input_whose_past_foretells_its_future(structure):
    rng, time = np.random.default_rng(0), np.arange(1000) * 4.0
    u = 3 + sum(0.2 * np.sin(2 * np.pi * (line * time / 4000 + rng.random())) for line in range(1, 50))
    plant = Model("a' = 0.05*(u - sqrt(a))\ny' = 0.05*(sqrt(a) - sqrt(y))", inputs=["u"], outputs=["y"])
    data = Data({"u": u}, time=time)
    data = data.with_signals({"y": plant.simulate(data, 9)["y"] + rng.normal(0, 0.02, 1000)})
    assert physid.fit(physid.structures.STRUCTURES[structure](["u"], ["y"]), data).scores["y"].rmse < 0.025


def test_a_net_learns_what_little_an_affine_map_leaves():
    plant = Model("y'' = u - 0.3*y' - y - 2*y^3", inputs=["u"], outputs=["y"])
    data, _ = experiment(plant, 4000, 0.01, {"y": 1e-7}, x0=0, std=0.5, bandwidth=3)
    assert physid.fit(physid.structures.input_output(["u"], ["y"]), data, iterations=60).scores["y"].r2 > 0.9999


def test_an_upright_cartpole_logged_in_closed_loop():
    plant, rng = CARTPOLE["truth"](), np.random.default_rng(0)
    control = pytest.importorskip("control")
    linear = plant.linearize(dict.fromkeys(plant.states, 0), {"F": 0})
    gain, state, rows = control.lqr(linear.A, linear.B, np.eye(4), 0.1)[0][0], np.zeros(4), []
    for push in np.repeat(rng.normal(0, 2, 50), 20):
        rows.append([force := push - gain @ state, *state])
        run = plant.simulate(Data({"F": [force] * 2}, dt=0.01), state)
        state = np.array([run[name][1] for name in plant.states])
    logged = dict(zip(("F", *plant.states), np.transpose(rows), strict=True))
    data = Data({"F": logged["F"]} | {y: logged[y] + rng.normal(0, 1e-3, 1000) for y in "pa"}, dt=0.01)
    result = physid.fit(CARTPOLE["physics"](), data)
    assert values(result)[:3] == pytest.approx([0.5, 0.2, 0.3], rel=0.05)
    assert result.scores["a"].horizon < 1000


def test_robertsons_stiff_kinetics():
    def kinetics(*rates):
        equations = "a' = -k1*a + k3*b*c\nb' = k1*a - k3*b*c - k2*b^2\nc' = k2*b^2"
        params = {f"k{i + 1}": {"value": rate, "min": 0} for i, rate in enumerate(rates)}
        return Model(equations, outputs=["a", "b", "c"], params=params, initial={"a": 1, "b": 0, "c": 0})

    time = np.append(0, np.geomspace(1e-4, 1e4, 80))
    data = kinetics(0.04, 3e7, 1e4).simulate(Data({}, time=time))
    assert values(physid.fit(kinetics(0.1, 1e7, 3e4), data)) == pytest.approx([0.04, 3e7, 1e4], rel=0.01)


def test_a_net_that_cancels_is_named():
    with pytest.raises(physid.ModelError, match="net f has no effect"):
        physid.fit(Model("y' = u - y - 0*f(y)", inputs=["u"], outputs=["y"], nets={"f": {}}), lag_data())


def test_the_multistep_cost_is_the_papers_formula():
    model = Model("y[k+1] = a*y + b*tanh(u)", inputs=["u"], outputs=["y"], params={"a": 0.8, "b": 0.5})
    rng, first, length, alpha = np.random.default_rng(0), [3, 20, 7], 5, 0.3
    u, y, hidden = rng.normal(size=(3, 40))
    data = Measurements.of(model.dynamics, [Data({"u": u, "y": y}, dt=1)])
    criterion = Multistep(make_engine(model.dynamics, data.grid, "euler"), data, length, alpha)
    found = criterion.batch(model.dynamics.theta, hidden[:, None], np.array(first))

    theta, table = (torch.tensor(array, requires_grad=True) for array in (model.dynamics.theta, hidden))
    cost = 0
    for start in first:
        x = table[start]
        for k in range(start, start + length):
            cost = cost + (alpha * (x - y[k]) ** 2 + (1 - alpha) * (x - table[k]) ** 2) / (len(first) * length)
            x = theta[0] * x + theta[1] * np.tanh(u[k])
    cost.backward()
    assert found.cost == pytest.approx(cost.item())
    assert found.theta_gradient == pytest.approx(theta.grad.numpy())
    assert found.hidden_gradient[:, 0] == pytest.approx(table.grad.numpy())


@pytest.mark.parametrize("sampling", ["random", "sequential"])
def test_batches_visit_every_start(sampling):
    stream = batches([np.arange(30)], 4, 5, sampling, np.random.default_rng(0))
    assert sorted(np.concatenate([next(stream) for _ in range(6)])) == list(range(30))
