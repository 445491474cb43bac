"""Models for the tests of every back end: written by hand, and generated."""

from dataclasses import replace

import numpy as np
from hypothesis import strategies as st

from physid.data.record import Data
from physid.engines.dynamics import Dynamics
from physid.symbolic.build import build_system
from physid.symbolic.declarations import ACTIVATIONS, as_nets, as_params


def declare(equations, outputs, inputs=(), params=None, nets=None, initial=None, seed=0):
    """Dynamics whose built-in nets have random weights and scaling."""
    system = build_system(equations, inputs=inputs, outputs=outputs, params=params, nets=nets, initial=initial)
    dynamics, rng = Dynamics.start(system, as_params(params), as_nets(nets)), np.random.default_rng(seed)
    networks = {
        name: replace(
            network,
            weights=network.weights if network.net.module else 0.5 * rng.normal(size=network.weights.size),
            center=0.3 * rng.normal(size=network.center.size),
            spread=rng.uniform(0.7, 2, network.center.size),
            offset=0.2 * rng.normal(size=network.scale.size),
            scale=rng.uniform(0.3, 1, network.scale.size),
        )
        for name, network in dynamics.networks.items()
    }
    return replace(dynamics, networks=networks)


def random_record(dynamics, samples, hold="zero", seed=0, dt=0.05):
    """Random inputs, at irregular times if the model allows that."""
    rng = np.random.default_rng(seed)
    steps = np.full(samples, dt) if dynamics.system.discrete else dt * rng.uniform(0.5, 1.5, samples)
    signals = {name: rng.uniform(-1, 1, samples) for name in dynamics.system.inputs or ["unused"]}
    return Data(signals, time=0.3 + np.cumsum(steps), hold=hold)


def cartpole():
    equations = """
    (M + m)*p'' + m*l*cos(a)*a'' = F - b*p' + m*l*a'^2*sin(a)
    cos(a)*p'' + l*a'' = 9.81*sin(a) - c*a'
    """
    return declare(equations, ["p", "a"], ["F"], {"M": 0.5, "m": 0.2, "l": 0.3, "b": 0.1, "c": 0.1})


def rlc():
    params = {"R": {"value": 3.0, "min": 0}, "C": 270e-9, "L": {"value": 50e-6, "fixed": True}}
    return declare("C*v' = i\nL*i' = u - v - R*i", ["v", "i"], ["u"], params)


def robertson():
    equations = "a' = -k1*a + k3*b*c\nb' = k1*a - k3*b*c - k2*b^2\nc' = k2*b^2"
    return declare(equations, ["a", "b", "c"], params={"k1": 0.04, "k2": 3e7, "k3": 1e4})


# Every operation, with its arguments kept inside its domain.
FORMS = (
    *("-({0})", "abs({0})", "sign({0})", "floor({0})", "ceil({0})", "erf({0})", "sin({0})", "cos({0})", "atan({0})"),
    *("tanh({0})", "asinh({0})", "sqrt(1.1 + sin({0}))", "log(1.1 + cos({0}))", "exp(tanh({0}))", "tan(sin({0}))"),
    *("asin(0.9*sin({0}))", "acos(0.9*cos({0}))", "sinh(sin({0}))", "cosh(sin({0}))", "acosh(2.1 + sin({0}))"),
    *("atanh(0.9*tanh({0}))", "({0}) + ({1})", "({0}) - ({1})", "({0}) * ({1})", "({0}) / (2 + sin({1}))"),
    *("(1.5 + sin({0}))^(cos({1}))", "atan2({0}, 1.2 + cos({1}))", "min({0}, {1})", "max({0}, {1})"),
    *("where(({0}) > 0.13, sqrt({0}), {1})", "where(({0}) <= 0.21 and not ({1}) == 7.3, {1}, {0})"),
    "where(({0}) < -0.37 or ({1}) >= 0.41, {0}, ({1})^2)",
)
_NET_FORMS = ("f({0}, {1})[0]", "f({0}, {1})[1]", "g({0})")
_EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "z", "u", "w", "a", "b", "t", "0.7"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS) | st.sampled_from(_NET_FORMS), parts, parts),
    max_leaves=4,
)
_NETS = st.fixed_dictionaries(
    {
        "hidden": st.sampled_from([(3,), (), (9,), (2, 3), (3, 1, 2)]),
        "activation": st.sampled_from(ACTIVATIONS),
        "positive": st.booleans(),
    }
)
_STRUCTURES = (
    "x' = -a*x + q + u\nz' = -z + tanh({1}) + 0.3*sin(f(x, g(z))[1])",
    "(2 + cos(z))*x'' + 0.3*z' = -a*x + q + u\nz' + 0.2*x'' = -z + tanh({1}) + 0.3*sin(f(x', g(z))[1])",
    "x[k+1] = 0.5*a*x + 0.3*q + u[k-1]\nz[k+1] = 0.2*z[k-1] + 0.3*tanh({1}) + 0.3*sin(f(x, g(z))[1])",
)


@st.composite
def generated_models(draw):
    """Well-behaved models with two inputs, two parameters and two nets, one inside the other."""
    text = draw(st.sampled_from(_STRUCTURES)) + "\nq = b*sin({0})\ny = x + w*b + sin({2})"
    return declare(
        text.format(*(draw(_EXPRESSIONS) for _ in range(3))),
        ["y", "z"],
        ["u", "w"],
        {"a": 0.8, "b": 0.6},
        {"f": draw(_NETS) | {"outputs": 2}, "g": draw(_NETS)},
        seed=draw(st.integers(0, 99)),
    )


def every_operation():
    terms = " + ".join(f"({form.format(f'x + {0.03 * i:.2f}*u', 'a*z')})" for i, form in enumerate(FORMS))
    nets = {f"n{i}": {"hidden": (3, 2), "activation": name} for i, name in enumerate(ACTIVATIONS)}
    calls = " + ".join(f"{name}(x, z)" for name in nets)
    equations = f"x' = -x + 0.1*({terms})\nz' = -z + 0.2*({calls}) + sin(t)"
    return declare(equations, ["x", "z"], ["u"], {"a": 0.8}, nets)


def every_plain_module():
    """From two arguments to one output, with every activation that is recognised, and with frozen and missing parts."""
    import torch
    from torch import nn

    torch.manual_seed(0)
    activations = [nn.Tanh(), nn.ReLU(inplace=True), nn.LeakyReLU(0.2), nn.Sigmoid(), nn.Softplus(2), nn.SiLU()]
    activations += [nn.Mish(), nn.GELU(), nn.GELU("tanh"), nn.ELU(0.7), nn.SELU(), nn.CELU(1.5), nn.Identity()]
    modules = [nn.Sequential(nn.Linear(2, 2), activation, nn.Linear(2, 1)) for activation in activations]
    inner = nn.Sequential(nn.Linear(2, 33, bias=False), nn.GELU(), nn.Dropout(), nn.Linear(33, 1), nn.ELU())
    inner[3].weight.requires_grad_(False)
    return [*modules, nn.Sequential(inner, nn.Linear(1, 9), nn.Tanh(), nn.Linear(9, 1), nn.Softplus(), nn.Flatten(0))]


def plain_modules():
    nets = {f"n{i}": module for i, module in enumerate(every_plain_module())}
    calls = " + ".join(f"{name}(x, u - x')" for name in nets)
    return declare(f"x'' = 0.2*({calls})", ["x"], ["u"], nets=nets)


# (expression of x and p, x, ∂/∂x, ∂/∂p) at p = 2: where slopes are infinite, tied, or undefined in an unused branch.
SINGULAR_POINTS = [
    ("p*sqrt(x)", 0, 0, 0),
    ("p*sqrt(max(x, 0))", -1, 0, 0),
    ("p*abs(x)", 0, 0, 0),
    ("x^(p/4)", 0, 0, 0),
    ("x^(p/2)", 0, 1, 0),
    ("x^p", 0, 0, 0),
    ("max(x, p)", 2, 1, 0),
    ("min(p, x)", 2, 0, 1),
    ("p*asin(x)", 1, 0, np.pi / 2),
    ("p*acos(x)", -1, 0, np.pi),
    ("p*acosh(x)", 1, 0, 0),
    ("atan2(x, p*x)", 0, 0, 0),
    ("where(x > 0, p*sqrt(x), p*x)", -1, 2, -1),
    ("where(x > 0, sin(p*log(x))*x, 3*x + p)", -1, 3, 1),
    ("where(x == 0, p + x, sin(p*x)/x)", 0, 1, 1),
    ("where(x > 0, exp(-p/x), x*p)", 0, 2, 0),
    ("min(p*x, p/x^2)", 0, 2, 0),
    ("min(p*x, exp(p*x))", 1000, 2, 1000),
]
