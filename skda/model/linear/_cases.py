"""Calling a function once for many rows and series, each of which is a member of the batch."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from skda.model.calling._context import DT, TIME, Context
from skda.model.calling._function import BoundFunction
from skda.model.linear._watch import NotLinear, affine_call

Call = Callable[[Tensor, Context], Tensor]


def reach(like: Tensor) -> float:
    """How far from zero the slopes are read: the root of the largest number, as a power of two.

    For any state within that, a slope's error counts for less than the rounding of the shift.
    """
    return 2.0 ** (math.frexp(torch.finfo(like.dtype).max)[1] // 2)


@dataclass(frozen=True)
class Cases:
    """``varying`` and all results run over ``(rows, series)``, with a length of one where alike.

    ``like`` is a state.
    """

    context: Context
    varying: Mapping[str, Tensor]
    like: Tensor

    def affine(self, function: BoundFunction | None, call: Call) -> tuple[Tensor, Tensor]:
        """The matrix and the shift, as they act on a row."""
        far = reach(self.like)
        states = torch.cat([0 * self.like[None], (far + 0 * self.like).diag()])
        found = self._found(function, call, states, constant=False)
        return (found[:, :, 1:] - found[:, :, :1]) / far, found[:, :, :1]

    def constant(self, function: BoundFunction | None, call: Call) -> Tensor:
        return self._found(function, call, self.like[None], constant=True)[:, :, 0]

    def _found(
        self, function: BoundFunction | None, call: Call, states: Tensor, constant: bool
    ) -> Tensor:
        if function is None:
            return call(states, self.context)[None, None]
        unread = {TIME: not function.reads_time, DT: not function.reads_dt}
        own = {name: values for name, values in self.varying.items() if not unread.get(name)}
        shape = torch.broadcast_shapes((1, 1), *(values.shape[:2] for values in own.values()))
        # A batched function may count on all members having the same time and inputs.
        if not function.is_torch or (function.is_batched and (shape[0] > 1 or {TIME, DT} & {*own})):
            raise NotLinear
        members = {
            name: v[:, :, None].expand(*shape, len(states), *v.shape[2:]).flatten(0, 2)
            for name, v in own.items()
        }
        x, context = states.repeat(shape.numel(), 1), self.context.with_members(members)
        found = affine_call(lambda x: call(x, context), x, constant)
        # It may draw random numbers outside torch.
        if not torch.allclose(found, call(x, context), 0, 0, equal_nan=True):
            raise NotLinear
        return found.expand(len(x), *found.shape[1:]).unflatten(0, (*shape, len(states)))
