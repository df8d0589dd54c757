"""Products with the Jacobian of a function that treats each row of a batch by itself."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from skda.linalg._batch import BatchFunction


class LinearMap(NamedTuple):
    """A matrix, known through its products with the rows of a batch."""

    apply: BatchFunction
    transpose: BatchFunction


def value_and_pullback(
    function: BatchFunction, x: Tensor, cotangent: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """``f(x)`` and ``J' w`` for each row x and its ``cotangent`` w.

    By default w is all ones, which gives the derivative of an elementwise function.
    """
    tracked = _is_tracked(function, x, cotangent)
    with torch.enable_grad():
        x = _own_node(x, tracked)
        value = function(x)
        if not value.requires_grad:
            return value, torch.zeros_like(x)
        if cotangent is None:
            cotangent = value.new_ones(()).expand_as(value)
        gradient = _vjp(value, x, cotangent, tracked)
    return value if tracked else value.detach(), gradient


def pushforward(function: BatchFunction, x: Tensor, tangent: Tensor) -> Tensor:
    """``J v`` for each row, by two reverse passes: more operations have those than forward mode."""
    tracked = _is_tracked(function, x, tangent)
    with torch.enable_grad():
        x = _own_node(x, tracked)
        value = function(x)
        if not value.requires_grad:
            return torch.zeros_like(value)
        w = torch.zeros_like(value, requires_grad=True)
        transposed = _vjp(value, x, w, True)
        return (
            _vjp(transposed, w, tangent, tracked)
            if transposed.requires_grad
            else torch.zeros_like(w)
        )


def mean_jacobian(function: BatchFunction, x: Tensor, n_outputs: int) -> Tensor:
    """The Jacobian ``(..., outputs, size)``, averaged over the rows of ``x``.

    It takes a copy of each row for each output or, if those are many more, for each variable.
    """
    size = x.shape[-1]
    if n_outputs > 4 * max(size, 16):
        basis = torch.eye(size, dtype=x.dtype, device=x.device).repeat(x.shape[-2], 1)
        with suppress(RuntimeError):  # an operation with no second derivative
            copies = x.repeat_interleave(size, -2)
            columns = pushforward(function, copies, basis.expand_as(copies))
            return columns.unflatten(-2, (-1, size)).mean(-3).mT
    basis = torch.eye(n_outputs, dtype=x.dtype, device=x.device).repeat(x.shape[-2], 1)
    basis = basis.expand(*x.shape[:-2], -1, -1)
    rows = value_and_pullback(function, x.repeat_interleave(n_outputs, -2), basis)[1]
    return rows if x.shape[-2] == 1 else rows.unflatten(-2, (-1, n_outputs)).mean(-3)


def _is_tracked(function: BatchFunction, x: Tensor, other: Tensor | None) -> bool:
    """Whether the derivative will be differentiated in turn, on the way to a likelihood's."""
    return torch.is_grad_enabled() and (
        x.requires_grad or (other is not None and other.requires_grad) or function(x).requires_grad
    )


def _own_node(x: Tensor, tracked: bool) -> Tensor:
    """A copy of x, so that only the paths through it count in a gradient."""
    return x.clone() if tracked and x.requires_grad else x.detach().requires_grad_()


def _vjp(value: Tensor, x: Tensor, cotangent: Tensor, tracked: bool) -> Tensor:
    # On this thread, for which alone the setting holds: autograd's own may have no CUDA context.
    with torch.autograd.set_multithreading_enabled(False):
        (gradient,) = torch.autograd.grad(
            value, x, cotangent, create_graph=tracked, materialize_grads=True
        )
    return gradient
