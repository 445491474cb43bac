"""Programs on plain floats: the smallest possible back end."""

import math
import operator

from physid.symbolic.graph import UNARY

OPERATIONS = {
    **{op: getattr(math, op) for op in (*UNARY, "pow", "atan2") if hasattr(math, op)},
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "mod", "lt", "le", "eq")},
    "div": operator.truediv,
    "abs": abs,
    "sign": lambda x: (x > 0) - (x < 0),
    "min": min,
    "max": max,
    "and": lambda a, b: a and b,
    "or": lambda a, b: a or b,
    "not": operator.not_,
    "where": lambda condition, a, b: a if condition else b,
    "const": float,
    "result": lambda index, outputs: outputs[index],
}


def run(program, states=(), inputs=(), params=(), time=0.0, nets=None):
    leaves = {"state": states.__getitem__, "input": inputs.__getitem__, "param": params.__getitem__}
    return program.run({**OPERATIONS, **leaves, "time": lambda: time, "net": lambda name, *args: nets[name](*args)})


def evaluate(system, program, values, nets=None):
    """A program's results, with states, inputs, parameters and the time all given by name."""
    groups = [[values.get(name) for name in names] for names in (system.states, system.inputs, system.params)]
    return run(program, *groups, values.get("t", 0.0), nets)


def rates(system, values, nets=None):
    return dict(zip(system.states, evaluate(system, system.rates, values, nets), strict=True))


def step_through(system, inputs, params):
    """The first output of a discrete system with the single input u, from rest."""
    states, outputs = dict.fromkeys(system.states, 0.0), []
    for u in inputs:
        values = {**states, **params, "u": u}
        outputs.append(evaluate(system, system.observations, values)[0])
        states = rates(system, values)
    return outputs
