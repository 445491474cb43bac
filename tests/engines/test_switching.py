"""Switches, events, dead times and impulses, against closed forms and finite differences."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.signal import lsim

from physid import Data, DataError, Model, ModelError, PhysidWarning, SimulationError
from physid.engines.compiled.engine import CompiledEngine
from physid.engines.engine import Trajectory
from physid.engines.grid import Grid, Windows
from physid.engines.schemes import SCHEMES
from physid.engines.simulation import make_engine, with_solver

BALL = "h'' = -g\nwhen h < 0: h' := -e*h'"
RELAY = "T' = 30*on - a*T\nwhen T > high: on := 0\nwhen T < low: on := 1"
FRICTION = "m*x'' = u - k*x - friction; friction = Fc*sign(x')"


def run(equations, time, x0, params=None, hold="zero", **inputs):
    states = Model(equations, inputs=list(inputs), outputs=next(iter(x0)), params=params)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return states.simulate(Data(inputs, time=time, hold=hold), x0)


def lag(since, tau):
    return 1 - np.exp(-np.maximum(since, 0) / tau)


def bounces(t, g, e):
    h, hit = 10 - g * t**2 / 2, np.sqrt(20 / g)
    speed = g * hit
    while speed > 1e-12:
        speed, since = e * speed, t[t >= hit] - hit
        h[t >= hit], hit = speed * since - g * since**2 / 2, hit + 2 * speed / g
    return np.where(t > hit, 0, h)


@pytest.mark.parametrize("e", [0, 0.3, 0.8, 0.95])
@pytest.mark.parametrize(
    "event",
    ["h < 0: h' := -e*h'", "h <= 0: h := 0, h' := -e*h'", "h < 0 and h' < 0: h' := -e*h'", "not 2*h > 0: h' := -e*h'"],
)
def test_a_ball_bounces_and_comes_to_rest(event, e):
    t = np.arange(0, 60, 0.37)
    ball = run(f"h'' = -9.81\nwhen {event}", t, {"h": 10, "h'": 0}, {"e": e})
    assert_allclose(ball["h"], bounces(t, 9.81, e), atol=1e-4 if e > 0.9 else 1e-7)
    assert abs(ball["h'"][-1]) < 1e-9


def test_a_resting_ball_is_lifted_off():
    t = np.arange(0, 4, 0.25)
    ball = run("h'' = t - 2.1\nwhen h < 0: h' := -0.5*h'", t, {"h": 0, "h'": 0})
    assert_allclose(ball["h"], np.maximum(t - 2.1, 0) ** 3 / 6, atol=1e-9)


def test_two_bodies_end_up_pushed_together():
    text = "a'' = 1; b'' = 0\nwhen a > b: a' := 0.25*a' + 0.75*b', b' := 0.75*a' + 0.25*b'"
    t = np.arange(0, 9, 0.5)
    pair = run(text, t, {"a": 0, "a'": 0, "b": 0.5, "b'": 0})
    assert_allclose(pair["a"] + pair["b"], 0.5 + t**2 / 2, atol=1e-6)
    assert_allclose(pair["a"][t > 3], pair["b"][t > 3], atol=1e-8)


@pytest.mark.parametrize("condition", ["x < 0", "x <= 0"])
def test_a_clamp_holds_until_the_rate_turns(condition):
    t = np.arange(0, 5, 0.3)
    tank = run(f"x' = t - 2\nwhen {condition}: x := 0", t, {"x": 1})
    assert_allclose(tank["x"], np.where(t < 2, np.maximum(1 - 2 * t + t**2 / 2, 0), (t - 2) ** 2 / 2), atol=1e-9)


def test_a_relay_switches_at_its_thresholds():
    t, state, on, start = np.arange(0, 30, 0.7), 18.0, 1, 0.0
    exact = np.empty_like(t)
    while start < t[-1]:
        exact[t >= start] = 30 * on + (state - 30 * on) * np.exp(start - t[t >= start])
        target = 21 if on else 19
        start, state, on = start + np.log((state - 30 * on) / (target - 30 * on)), target, 1 - on
    assert_allclose(run(RELAY, t, {"T": 18, "on": 1}, {"a": 1, "high": 21, "low": 19})["T"], exact, atol=3e-5)


@pytest.mark.parametrize(("relation", "at_the_time"), [(">", 0), (">=", 1), ("==", 1)])
@pytest.mark.parametrize("dt", [0.1, 0.25, 1 / 3])
def test_an_event_on_a_sample_fires_once(relation, at_the_time, dt):
    t = dt * np.arange(12)
    for row in range(1, 11):
        counted = run(f"when t {relation} s: n := n + 1\nn' = 0", t, {"n": 0}, {"s": t[row]})["n"]
        assert list(counted) == [0] * row + [at_the_time] + [1] * (11 - row)


def test_events_fire_on_inputs_and_on_each_other_but_not_at_the_start():
    text = "when u > 0.5: n := n + 1\nwhen n > 1.5: n := 0, m := m + n\nm' = 0"
    counts = run(text, np.arange(7.0), {"m": 0, "n": 0}, u=[1, 0, 1, 1, 0, 1, 0])
    assert (list(counts["n"]), list(counts["m"])) == ([0, 0, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 2, 2])


def test_events_that_never_settle_are_an_error():
    with pytest.raises(SimulationError, match=r"without end(.|\n)*line 3"):
        run("x' = 1\nwhen x > 1: x := -2\nwhen x < -1: x := 2", np.arange(3.0), {"x": 0.5})


def test_a_relay_without_hysteresis_chatters_with_a_warning():
    model = Model(RELAY, outputs="T", params={"a": 1, "high": 20, "low": 20})
    with pytest.warns(PhysidWarning, match="hysteresis"):
        held = model.simulate(Data({}, time=np.arange(0, 2, 0.1)), {"T": 19, "on": 1})["T"]
    assert_allclose(held[2:], 20, atol=0.01)


def test_a_step_of_a_fit_into_chattering_fails_but_a_model_declared_so_is_followed():
    def ends(declared, tried):
        dynamics = Model(RELAY, outputs="T", params={"a": 1, "high": declared, "low": 20}).dynamics
        engine = make_engine(dynamics, Grid.of(dynamics.system, [Data({}, time=0.1 * np.arange(9))]), "rk4")
        start = np.array([[19.9, 1]])
        engine.simulate(dynamics.theta, engine.grid.records, start)
        return engine.simulate(np.array([1, tried, 20]), engine.grid.records, start).ends[0, 0]

    assert np.isnan(ends(21, 20.001))
    assert 20 <= ends(20.002, 20.001) <= 20.001


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        ("where(5 < t < 5.1, 1, 0)", 0.1),
        ("where(abs(t - 5.3) < 0.01, 1, 0)", 0.02),
        ("heaviside(t - 5.3) - heaviside(t - 5.4)", 0.1),
        ("(mod(t, 0.7) < 0.01)", 0.15),
        ("(cos(2*pi*t) < -0.99)", 10 * np.arccos(0.99) / np.pi),
        ("(sin(100*t) > 0.999)", 159 * np.arccos(0.999) / 50),
        ("((t - 3.3)^2 < 1e-4)", 0.02),
        ("floor(t/0.3) - ceil(t/0.3)", -10),
        ("sign(t - 3.3)", 3.4),
    ],
)
def test_no_pulse_is_stepped_over(pulse, area):
    assert run(f"x' = {pulse}", np.arange(0, 11, 2.0), {"x": 0})["x"][-1] == pytest.approx(area, abs=1e-9)


def test_a_state_that_passes_through_a_band_between_samples_is_seen():
    passed = run("x' = 1; y' = where(abs(x - 0.5) < 0.01, 1, 0)", np.arange(2.0), {"y": 0, "x": 0})
    assert passed["y"][1] == pytest.approx(0.02)


@pytest.mark.parametrize(
    "friction", ["Fc*sign(x')", "where(x' > 0, Fc, where(x' < 0, -Fc, 0))", "Fc*(2*heaviside(x') - 1)"]
)
def test_a_block_on_a_spring_loses_equal_amounts_and_sticks(friction):
    t = np.arange(0, 20, 0.3)
    block = run(f"x'' = -x - f; f = {friction}", t, {"x": 1, "x'": 0}, {"Fc": 0.12})
    swing = np.minimum(t // np.pi, 4)
    exact = (-1) ** swing * 0.12 + (1 - 0.12 * (2 * swing + 1)) * np.cos(t)
    assert_allclose(block["x"], np.where(swing < 4, exact, 0.04), atol=1e-6)
    assert_allclose(block["f"][swing == 4], -0.04, atol=1e-6)


@pytest.mark.parametrize(
    "friction",
    [
        "where(v == 0, clip(t, -2, 2), sign(v))",
        "where(v == 0 and abs(t) < 2, t, sign(v))",
        "sign(v)*where(abs(v) < 1e-12, 2, 1)",
    ],
)
def test_stiction_breaks_away_at_its_own_force(friction):
    t = np.arange(0, 4, 0.3)
    v = run(f"v' = t - {friction}", t, {"v": 0.3})["v"]
    exact = np.where(t < 1, np.maximum(0.3 - t + t**2 / 2, 0), np.where(t < 2, 0, t**2 / 2 - t))
    assert_allclose(v, exact, atol=2e-6 if "1e-12" in friction else 1e-8)


def test_two_coupled_joints_stick_together():
    text = "2*v' + w' = 0.3 - sign(v)\nv' + 2*w' = t - 1 - 2*sign(w)"
    joints = run(text, np.arange(0, 4.1, 0.5), {"v": 0.1, "w": -0.1})
    assert_allclose([joints["v"][2:7], joints["w"][2:7]], 0, atol=1e-12)
    assert (joints["v"][-1], joints["w"][-1]) == pytest.approx((0, 0.25))


def test_a_branch_may_be_undefined_beyond_its_condition():
    t = np.arange(0, 4, 0.3)
    level = run("h' = where(h > 0, -sqrt(h), 0)", t, {"h": 1})["h"]
    assert_allclose(level, np.maximum(1 - t / 2, 0) ** 2, atol=1e-6)


def test_a_state_on_a_switch_stays_if_its_rate_there_is_zero():
    assert not run("x' = sign(x)", np.arange(3.0), {"x": 0})["x"].any()


@pytest.mark.parametrize("delay", [0, 0.05, 0.3, 0.73, 50])
def test_a_dead_time_shifts_the_response(delay):
    t = 0.1 * np.arange(40)
    u = 1.0 + (np.arange(40) >= 5) - 3.0 * (np.arange(40) >= 17)
    shifted = run("0.4*y' = late - y; late = u(t - L)", t, {"y": 1}, {"L": delay}, u=u)
    assert_allclose(shifted["y"], 1 + lag(t - 0.5 - delay, 0.4) - 3 * lag(t - 1.7 - delay, 0.4), atol=1e-6)
    assert_allclose(shifted["late"], u[np.maximum(np.arange(40) - int(np.ceil(delay * 10 - 1e-6)), 0)])


@pytest.mark.parametrize("hold", ["linear", "cubic"])
def test_a_delayed_derivative_integrates_to_the_delayed_input(hold):
    t = np.cumsum(np.random.default_rng(0).uniform(0.1, 0.3, 30))
    model = Model("x' = u'(t - 2*L); y = u(t - L - L)", inputs="u", outputs=["x", "y"], params={"L": 0.33})
    both = model.simulate(Data({"u": np.sin(t)}, time=t, hold=hold), np.sin(t[0]))
    assert_allclose(both["x"], both["y"], atol=1e-12)
    assert_allclose(both["y"], np.sin(np.maximum(t - 0.66, t[0])), atol=0.012 if hold == "linear" else 2e-4)


def test_an_inputs_derivative_is_a_zero_of_the_transfer_function():
    t = 0.05 * np.arange(200)
    shaken = run("y'' = 4*(r - y) + 0.6*(r' - y'); speed = r'", t, {"y": 0, "y'": 0}, hold="linear", r=np.sin(t))
    assert_allclose(shaken["y"], lsim(([0.6, 4], [1, 0.6, 4]), np.sin(t), t)[1], atol=1e-6)
    assert_allclose(shaken["speed"], np.cos(t), atol=0.03)
    with pytest.raises(DataError, match=r"uses r', but under the zero hold"):
        run("y' = r'", t, {"y": 0}, r=t)
    with pytest.raises(DataError, match=r'uses r\'\'.*hold = "cubic"'):
        run("y' = r''", t, {"y": 0}, hold="linear", r=t)


@pytest.mark.parametrize("delay", [None, 0, 1, 1.3])
def test_impulses_arrive_just_after_their_rows(delay):
    t, dose = np.array([0, 1, 2, 4, 5, 8.0]), np.array([3, 0, 0, 5, 0, 7.0])
    term, params = ("dose", None) if delay is None else ("dose(t - L)", {"L": delay})
    amount = run(f"2*A' = {term} - A", t, {"A": 0}, params, "impulse", dose=dose)["A"]
    since = t[:, None] - t - (delay or 0)
    assert_allclose(amount, (since > 0) * np.exp(-since / 2) @ dose / 2, atol=1e-6)


def test_an_impulse_is_the_limit_of_a_short_pulse():
    washed = run("x' = -u*x", [0, 1, 1, 1, 2], {"x": 1}, hold="impulse", u=[0, 2, 0.5, 0, 0])["x"]
    assert_allclose(washed, np.exp([0, 0, -2, -2.5, -2.5]), rtol=1e-7)


@pytest.mark.parametrize(
    "text", ["x' = u^2", "x' = max(u, 0)", "x' = where(u > 0, 1, 0)", "x' = 0\nwhen u > 0: x := 1"]
)
def test_an_impulse_must_enter_linearly(text):
    with pytest.raises(ModelError, match="'u' is an impulse"):
        run(text, [0, 1], {"x": 0}, hold="impulse", u=[1, 0])


def test_a_pendulum_between_stops_follows_scipy():
    def stop(t, x):
        return x[0] + 0.3

    stop.terminal, stop.direction = True, -1
    t, state, start, exact = np.arange(0, 8, 0.2), [1.0, 0.0], 0, []
    while len(exact) < len(t):
        piece = solve_ivp(
            lambda t, x: [x[1], -5 * np.sin(x[0])],
            (start, 8),
            state,
            t_eval=t[len(exact) :],
            events=stop,
            rtol=1e-11,
            atol=1e-12,
        )
        exact += list(np.reshape(piece.y, (2, -1))[0])
        if piece.status:
            start, state = piece.t_events[0][0], piece.y_events[0][0] * [1, -0.9]
    assert_allclose(run("a'' = -5*sin(a)\nwhen a < -0.3: a' := -0.9*a'", t, {"a": 1, "a'": 0})["a"], exact, atol=3e-6)


# Equations, parameters, the start and the hold.
PLANTS = {
    "ball": (BALL, {"g": 9.81, "e": 0.8}, [1, 0.2], "zero"),
    "relay": (RELAY, {"a": 1.1, "high": 22, "low": 17}, [18, 1], "zero"),
    "friction": (FRICTION, {"m": 0.7, "k": 2, "Fc": 0.5}, [0.5, 0.3], "zero"),
    "stribeck": ("v' = u - sign(v)*(a + b*exp(-v^2)) + f(v)", {"a": 0.3, "b": 0.2}, [0.2], "linear"),
    "switching time": ("x' = where(t > on, a, u) - x", {"on": 1.23, "a": 2}, [0.1], "cubic"),
    "period": ("x' = mod(t, p) + floor(a*x) - 3*x", {"p": 0.77, "a": 0.9}, [2.1], "zero"),
    "dead time": ("x' = u(t - L)*x + u(t - 2*L) - a*x", {"L": 0.37, "a": 2}, [0.4], "zero"),
    "smooth dead time": ("x' = u'(t - L) - a*x; y = x + u(t - L)", {"L": 0.37, "a": 2}, [0.4], "cubic"),
    "dose": ("x' = a*u(t - L) + u*x - x", {"L": 0.37, "a": 2}, [0.4], "impulse"),
    "net in an event": ("x' = 1 + a*x\nwhen x + 0.1*f(x) > 1: x := 0.1*f(t)", {"a": 0.3}, [0.1], "zero"),
    "clamp": ("x' = u - a*x\nwhen x > top: x := top", {"a": 0.3, "top": 0.1}, [0], "zero"),
}


def plant(name, solver="rk4"):
    equations, params, start, hold = PLANTS[name]
    first = "y" if "y =" in equations else equations.removeprefix("m*")[0]
    nets = {"f": {"hidden": [2], "scale": 0.1}} if "f(" in equations else {}
    dynamics = Model(equations, inputs="u", outputs=first, params=params, nets=nets).dynamics
    rng = np.random.default_rng(1)
    dynamics = dynamics.with_theta(np.append(list(params.values()), 0.3 * rng.normal(size=7 * len(nets))))
    record = Data({"u": rng.uniform(-1, 1, 16)}, time=np.cumsum(rng.uniform(0.1, 0.2, 16)), hold=hold)
    grid = Grid.of(dynamics.system, [record, record[3:]])
    engine = make_engine(dynamics, grid, solver)
    engine.substeps *= 2
    return engine, dynamics.theta, np.array([start, start], float)


@pytest.mark.parametrize("solver", SCHEMES)
@pytest.mark.parametrize("name", PLANTS)
def test_derivatives_equal_finite_differences(name, solver):
    engine, theta, starts = plant(name, solver)
    windows, nx = engine.grid.records, starts.shape[1]
    state = engine.seed(starts, with_theta=True)
    table = engine.sensitivities(theta, windows, state, with_theta=True)
    base, pullback = engine.simulate_with_pullback(theta, windows, starts)
    assert_allclose(table[:, :, 0], base.outputs, atol=1e-13)
    bar = Trajectory(*(np.random.default_rng(0).normal(size=part.shape) for part in base))
    of_theta, of_starts = pullback(bar)
    for column, shift in enumerate(1e-6 * np.eye(nx + len(theta)), start=1):
        ahead, behind = (engine.simulate(theta + s * shift[nx:], windows, starts + s * shift[:nx]) for s in (1, -1))
        slopes = [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
        assert_allclose(table[:, :, column], slopes[1], rtol=1e-5, atol=1e-6)
        assert_allclose(state[:, :, column], slopes[2], rtol=1e-5, atol=1e-6)
        total = sum(np.vdot(weights, slope) for weights, slope in zip(bar, slopes, strict=True))
        assert np.append(of_starts.sum(axis=0), of_theta)[column - 1] == pytest.approx(total, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", PLANTS)
def test_a_window_may_start_at_any_row(name):
    engine, theta, starts = plant(name)
    whole, state = engine.seed(starts[:1], True), engine.seed(starts[:1], True)
    table = engine.sensitivities(theta, engine.grid.records.part(slice(1)), whole, True)
    rows = [engine.sensitivities(theta, Windows(np.array([row]), np.array([1])), state, True) for row in range(16)]
    assert_allclose(np.concatenate(rows), table, atol=1e-9)


@pytest.mark.parametrize("term", ["u(t - s)", "(t > s)", "(t >= s)"])
@pytest.mark.parametrize("row", [3, 6, 7])
def test_a_switch_on_a_sample_is_counted_once(term, row):
    t = 0.1 * np.arange(20)
    model = Model(f"x' = {term} - x", inputs="u", outputs="x", params={"s": round(t[row], 9)})
    engine = make_engine(model.dynamics, Grid.of(model.dynamics.system, [Data({"u": 1.0 * (t > 0)}, time=t)]), "rk4")
    table = engine.sensitivities(model.dynamics.theta, engine.grid.records, engine.seed(np.zeros((1, 1)), True), True)
    since = t - t[row] - 0.1 * ("u" in term)
    assert_allclose(table[row + 2 :, 0, 2], -np.exp(-since[row + 2 :]), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "substeps", "plain"),
    [
        ("x' = abs(x) + max(u, x) + softplus(x)", None, True),
        ("x' = where(u > 0, x, sign(u))", None, True),
        ("x' = -x; y = sign(x)", None, True),
        ("x' + a' = 1; x*a' + b' = u; b' + c' = x; c' - x' = 2", None, True),
        ("x' = sign(x)", 2, True),
        ("x' = sign(x)", None, False),
        ("x' = sign(t - 1)", 2, False),
    ],
)
def test_only_models_that_need_it_pay_for_locating(text, substeps, plain):
    dynamics = with_solver(Model(text, inputs="u", outputs="x").dynamics, None, substeps)
    engine = make_engine(dynamics, Grid.of(dynamics.system, [Data({"u": [0, 1]}, dt=1)]), "rk4")
    assert (type(engine) is CompiledEngine) == plain
