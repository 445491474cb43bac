"""Programs as torch functions whose gradients follow the conventions of `symbolic.derivatives`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from physid.engines.guards import SINGULAR, regular_point
from physid.symbolic.graph import UNARY, Program

Operation = Callable[..., Tensor]


def _minimum(a: Tensor, b: Tensor) -> Tensor:
    # torch.minimum would share the gradient at a tie.
    return torch.where((a <= b) | a.isnan(), a, b) if torch.is_grad_enabled() else torch.minimum(a, b)


def _maximum(a: Tensor, b: Tensor) -> Tensor:
    return torch.where((a >= b) | a.isnan(), a, b) if torch.is_grad_enabled() else torch.maximum(a, b)


def _power(a: Tensor, b: Tensor) -> Tensor:
    return torch.pow(a, torch.where(a > 0, b, b.detach()) if b.requires_grad else b)


def _cell(inner_knots: Tensor, x: Tensor) -> Tensor:
    return torch.bucketize(x.detach().contiguous(), inner_knots, right=True).to(x.dtype)


def _entry(numbers: Tensor, i: Tensor) -> Tensor:
    """`numbers` is (n,), or (batch, n) for indices (batch,)."""
    if numbers.ndim == 1:
        return numbers.index_select(0, i.long().flatten()).reshape(i.shape)
    return numbers.gather(-1, i.long().expand(numbers.shape[:-1])[..., None])[..., 0]


_OPERATIONS: Mapping[str, Operation] = {
    **{op: getattr(torch, op) for op in (*UNARY, "add", "sub", "mul", "div", "atan2", "lt", "le", "eq", "where")},
    **{op: getattr(torch, f"logical_{op}") for op in ("and", "or", "not")},
    "min": _minimum,
    "max": _maximum,
    "sign": lambda a: torch.where(a.isnan(), a, a.sign()),
    "pow": _power,
    "mod": torch.remainder,
}


def _guarded(op: str, function: Operation, *arguments: Tensor) -> Tensor:
    """`function`, with slope zero where it is singular or not finite. There autograd is shown a regular point."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    with torch.no_grad():
        plain = function(*arguments).detach()
        regular = reduce(torch.logical_and, (argument.isfinite() for argument in arguments))
        regular = regular & (plain.isfinite().all(-1) if op == "net" else plain.isfinite())
        if op in SINGULAR:
            regular = regular & ~SINGULAR[op](*arguments)
    value = function(*(torch.where(regular, argument, regular_point(op)) for argument in arguments))
    return torch.where(regular[..., None] if op == "net" else regular, value, plain)


class BoundProgram:
    """A program with parameters (np,) or (batch, np) and nets in it. What depends on these alone is computed once."""

    def __init__(self, program: Program, params: Tensor, nets: Mapping[str, Callable[[Tensor], Tensor]]) -> None:
        self.uses_time = bool(program.uses("time"))
        self._nets = nets
        self._slots: list[Any] = []  # each node's tensor, if it is known already
        self._leaves: list[tuple[int, str, int]] = []
        self._tape: list[tuple[int, Operation, tuple[int, ...]]] = []
        table: dict[str, Callable[..., int]] = {op: partial(self._stage, f) for op, f in _OPERATIONS.items()}
        table |= {kind: partial(self._leaf, kind) for kind in ("state", "input", "time", "step")}
        table |= {
            "const": lambda number: self._slot(params.new_tensor(number)),
            "param": lambda i: self._slot(params[..., i]),
            "cell": lambda knots, x: self._stage(partial(_cell, params.new_tensor(knots[1:-1])), x),
            "entry": lambda numbers, i: self._stage(partial(_entry, params.new_tensor(numbers)), i),
            "param_at": lambda place, i: self._stage(partial(_entry, params.narrow(-1, *place)), i),
            "net": lambda name, *args: self._call(self._net(name), args),
            "result": lambda j, call: self._stage(lambda outputs: outputs[..., j], call),
            "guarded": self._guard,
        }
        self._results = program.run(table)

    def _slot(self, value: Tensor | None) -> int:
        self._slots.append(value)
        return len(self._slots) - 1

    def _leaf(self, kind: str, index: int = 0) -> int:
        self._leaves.append((slot := self._slot(None), kind, index))
        return slot

    def _stage(self, function: Operation, *args: int) -> int:
        if all(self._slots[arg] is not None for arg in args):
            return self._slot(function(*(self._slots[arg] for arg in args)))
        self._tape.append((slot := self._slot(None), function, args))
        return slot

    def _net(self, name: str) -> Operation:
        net = self._nets[name]
        return lambda *arguments: net(torch.stack(arguments, -1))

    def _call(self, function: Operation, args: tuple[int, ...]) -> int:
        """A net sees a whole batch, even if its arguments are constants."""
        batch = self._leaf("batch")
        return self._stage(lambda shape, *values: function(*(value.expand(shape) for value in values)), batch, *args)

    def _guard(self, inner: tuple[str, Any], *args: int) -> int:
        op, name = inner
        if op == "net":
            return self._call(partial(_guarded, op, self._net(name)), args)
        return self._stage(partial(_guarded, op, _OPERATIONS[op]), *args)

    def __call__(self, x: Tensor, u: Tensor, time: Tensor, step: Tensor | None = None) -> Tensor:
        """(batch..., nx), (batch..., nu), and times that broadcast to (batch...) -> (batch..., results)."""
        shape = x.shape[:-1]
        sources: dict[str, Any] = {
            "state": x.unbind(-1),
            "input": u.unbind(-1),
            "time": (time,),
            "step": (step,),
            "batch": (shape,),
        }
        values = self._slots.copy()
        for slot, kind, index in self._leaves:
            values[slot] = sources[kind][index]
        for slot, function, args in self._tape:
            values[slot] = function(*[values[arg] for arg in args])
        columns = [
            values[slot] if values[slot].shape == shape else values[slot].expand(shape) for slot in self._results
        ]
        return torch.stack(columns, -1) if columns else x.new_zeros((*shape, 0))
