"""From tensors to plain numbers and to Jacobians."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from physid.arrays import Array


def to_numpy(tensor: Tensor) -> Array:
    return tensor.detach().cpu().double().numpy().copy()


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
