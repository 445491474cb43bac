"""From tensors to plain numbers and to Jacobians, also inside the transforms of `torch.func`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from physid.arrays import Array

Answer = TypeVar("Answer")


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy().copy()


def is_symbolic() -> bool:
    """Whether `torch.export` is tracing, so that tensors have shapes but no values."""
    return getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)()


def has_values(*tensors: Tensor) -> bool:
    """False for the wrappers that torch's transforms put round tensors."""
    try:
        for tensor in tensors:
            tensor.data_ptr()
    except RuntimeError:
        return False
    return True


def members(size: int, axes: Sequence[int | None], arguments: Sequence[Any]) -> Iterator[list[Any]]:
    """The arguments of each of the calls that `torch.vmap` stands for."""
    for i in range(size):
        yield [part if axis is None else part.select(axis, i) for part, axis in zip(arguments, axes, strict=True)]


def inspect_values(function: Callable[..., Answer], *tensors: Tensor) -> list[Answer]:
    """`function` of the tensors' plain values. There is one answer, or under `torch.vmap` one for each member."""
    detached, answers = [tensor.detach() for tensor in tensors], list[Answer]()
    if has_values(torch.empty(1).detach(), *detached):  # the first tells whether new tensors get wrapped
        return [function(*detached)]
    _Inspect.apply(lambda *plain: answers.append(function(*plain)), *detached)
    return answers


class _Inspect(torch.autograd.Function):
    """`torch.func` hides the values of tensors from all but the `forward` of a function such as this."""

    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor) -> Tensor:
        function(*tensors)
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, axes: Sequence[int | None], *arguments: Any) -> tuple[Tensor, None]:
        for member in members(info.batch_size, axes, arguments):
            _Inspect.apply(*member)
        return torch.empty(0), None


def row_jacobians(results: Tensor, leaves: Sequence[Tensor]) -> list[Tensor]:
    """∂results (rows..., n) / ∂leaf (rows..., shape) as (rows..., n, shape), where rows do not affect each other."""
    axis, count = results.ndim - 1, results.shape[-1]
    jacobians = [leaf.new_zeros((*leaf.shape[:axis], count, *leaf.shape[axis:])) for leaf in leaves]
    for j, unit in enumerate(torch.eye(count if results.requires_grad else 0).to(results)):
        gradients = torch.autograd.grad(results, leaves, unit.expand_as(results), retain_graph=True, allow_unused=True)
        for jacobian, gradient in zip(jacobians, gradients, strict=True):
            if gradient is not None:
                jacobian.select(axis, j).copy_(gradient)
    return jacobians


@torch.enable_grad()
def linearised(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function (rows, n) of x (rows, nx) and its Jacobian (rows, n, nx), as constants. Infinite slopes count as 0."""
    try:
        point = x.detach().requires_grad_()
    except RuntimeError:  # inside torch.func, which has its own and slower way
        value, pullback, *_ = torch.func.vjp(function, x.detach())
        jacobian = torch.stack([pullback(unit.expand_as(value))[0] for unit in torch.eye(value.shape[1]).to(value)], 1)
    else:
        value = function(point)
        jacobian = row_jacobians(value, [point])[0]
    return value.detach(), jacobian.detach().nan_to_num(0, 0, 0)


def with_implicit_gradient(residual: Callable[[Tensor], Tensor], x: Tensor, unknowns: list[int]) -> Tensor:
    """x (rows, nx), whose `unknowns` make the residual vanish, with their gradient by the implicit function theorem."""
    if not torch.is_grad_enabled():
        return x
    matrix = linearised(residual, x)[1][:, :, unknowns]
    # A root at which the slope is lost, as an empty tank's, counts as fixed.
    inverse = torch.linalg.inv_ex(matrix)[0].nan_to_num(0, 0, 0)
    change = (inverse @ residual(x)[..., None])[..., 0]
    return x.index_add(1, torch.tensor(unknowns, device=x.device), change.detach() - change)
