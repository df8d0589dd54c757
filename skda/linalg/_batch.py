"""Working on many series at once.

A belief's tensors either all have a first axis over the series, or none has. So do the flags and
indices here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import is_dataclass
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

T = TypeVar("T")
BatchFunction = Callable[[Tensor], Tensor]


def map_tensors(function: Callable[..., Any], *values: T) -> T:
    """Apply a function to the matching tensors of some beliefs, and leave all else as it is.

    It looks into dataclasses, dicts and plain tuples.
    """
    first: Any = values[0]
    if first is None:
        first = next((value for value in values if value is not None), None)
    if isinstance(first, Tensor):
        return function(*values)
    whole = cast(Any, values)
    if type(first) is tuple:
        groups: Any = zip(*whole, strict=True)
    elif isinstance(first, dict):
        groups = [[value[key] for value in whole] for key in first]
    elif is_dataclass(first):
        groups = [[getattr(value, name) for value in whole] for name in vars(first)]
    else:
        return first
    parts = []
    for group in groups:  # most are leaves, which need no call
        if isinstance(part := group[0], Tensor):
            part = function(*group)
        elif not (isinstance(part, int | float | str) or (part is None and len(group) == 1)):
            part = map_tensors(function, *group)
        parts.append(part)
    if type(first) is tuple:
        return cast(T, tuple(parts))
    if isinstance(first, dict):
        return cast(T, dict(zip(first, parts, strict=True)))
    return cast(Any, type(first))(**dict(zip(vars(first), parts, strict=True)))


def take(belief: T, series: int | Tensor) -> T:
    """Some of the series; or, for a number, that one alone with no axis over series."""
    if isinstance(series, int):
        return map_tensors(lambda tensor: tensor[series], belief)
    return map_tensors(lambda tensor: tensor.index_select(0, series.to(tensor.device)), belief)


def as_batch(belief: T) -> T:
    """One series' belief as a batch of one."""
    return map_tensors(lambda tensor: tensor[None], belief)


def join(parts: Sequence[T], places: Sequence[Tensor]) -> T:
    """One batch, in which each part stands at its places. What a part lacks is NaN there."""
    order = torch.cat(list(places))

    def joined(*tensors: Tensor | None) -> Tensor:
        like = next(tensor for tensor in tensors if tensor is not None)
        filled = [
            like.new_full((len(at), *like.shape[1:]), torch.nan) if tensor is None else tensor
            for tensor, at in zip(tensors, places, strict=True)
        ]
        whole = torch.cat(filled)
        return torch.empty_like(whole).index_copy_(0, order.to(whole.device), whole)

    return map_tensors(joined, *parts)


def choose(flags: Tensor, chosen: T, otherwise: T) -> T:
    """For each series, ``chosen`` where its flag is set, and else ``otherwise``.

    As in ``join``, a part that one of them lacks is NaN.
    """
    if not flags.ndim:
        if not flags.is_cpu and isinstance(chosen, Tensor):  # which spares a wait
            return cast(T, chosen.where(flags, cast(Tensor, otherwise)))
        return chosen if flags else otherwise

    def picked(a: Tensor | None, b: Tensor | None) -> Tensor:
        like = cast(Tensor, b if a is None else a)
        a, b = (torch.full_like(like, torch.nan) if own is None else own for own in (a, b))
        return a.where(flags.view(-1, *[1] * (like.ndim - 1)), b)

    return map_tensors(picked, chosen, otherwise)


def on_some(flags: Tensor, function: Callable[..., T], belief: T, *arguments: Any) -> T:
    """Change the flagged series alone, which saves the work on the others.

    A batch keeps only the parts that it had.
    """
    if not flags.ndim:
        return function(belief, *arguments) if flags else belief
    series = flags.nonzero()[:, 0]
    if not len(series):
        return belief
    changed = function(*take((belief, *arguments), series))

    def merged(old: Tensor | None, new: Tensor) -> Tensor | None:
        return old.index_copy(0, series, new) if old is not None and old.numel() else old

    return map_tensors(merged, belief, changed)


def pick_rows(rows: Tensor, index: Tensor) -> Tensor:
    """``rows[index]`` within each series, for an index of shape ``(..., n)``."""
    if index.ndim == 1:
        return rows.index_select(0, index)
    offsets = rows.shape[1] * torch.arange(len(rows), device=index.device)
    picked = rows.flatten(0, 1).index_select(0, (index + offsets[:, None]).flatten())
    return picked.unflatten(0, index.shape)


def first_series(tensor: Tensor, ndim: int) -> Tensor:
    """The first series' part of a tensor, which has ``ndim`` axes for a single series."""
    return tensor[0] if tensor.ndim > ndim else tensor


def all_finite(values: Tensor) -> bool:
    """Whether all are finite, in one pass. A sum that overflows counts as not finite."""
    return math.isfinite(values.detach().sum())


def any_series(flags: Any) -> bool:
    """Whether any flag is set, in a bool, an array or a tensor."""
    return bool(flags.any() if getattr(flags, "ndim", 0) else flags)
