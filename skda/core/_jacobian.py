"""Products with the Jacobian of a function that treats each row of a batch by itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

BatchFunction = Callable[[Tensor], Tensor]


class LinearMap(NamedTuple):
    """A matrix, known through its products with the rows of a batch."""

    apply: BatchFunction
    transpose: BatchFunction


@torch.enable_grad()
def value_and_pullback(
    function: BatchFunction, x: Tensor, cotangent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The value and J'w for each row. With no ``w``: the slopes of an elementwise function."""
    x = x.detach().requires_grad_()
    value = function(x)
    if not value.requires_grad:
        return value, torch.zeros_like(x)
    if cotangent is None:
        cotangent = value.new_ones(()).expand_as(value)
    (gradient,) = torch.autograd.grad(value, x, cotangent, materialize_grads=True)
    return value.detach(), gradient


@torch.enable_grad()
def pushforward(function: BatchFunction, x: Tensor, tangent: Tensor) -> Tensor:
    """Jv for each row, by two reverse passes, which more operations support than forward mode."""
    x = x.detach().requires_grad_()
    value = function(x)
    if not value.requires_grad:
        return torch.zeros_like(value)
    w = torch.zeros_like(value, requires_grad=True)
    (pulled,) = torch.autograd.grad(value, x, w, create_graph=True, materialize_grads=True)
    if not pulled.requires_grad:
        return torch.zeros_like(value)
    return torch.autograd.grad(pulled, w, tangent, materialize_grads=True)[0]


def mean_jacobian(function: BatchFunction, x: Tensor, n_outputs: int) -> Tensor:
    """The Jacobian ``(outputs, size)``, averaged over the rows of ``x``."""
    basis = torch.eye(n_outputs, dtype=x.dtype, device=x.device).repeat(len(x), 1)
    rows = value_and_pullback(function, x.repeat_interleave(n_outputs, 0), basis)[1]
    return rows.reshape(len(x), n_outputs, -1).mean(0)
