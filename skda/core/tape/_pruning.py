"""Leaving out the operations of a recording that change no bit of its results."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from skda.core.tape._recording import Operation, Recording, View, changed
from skda.core.tape._watching import identity_of


def pruned(recording: Recording) -> Recording:
    """Without what is constant, made twice, a needless copy, or never used."""
    constant, same, earlier, kept = set[int](), dict[int, int](), dict[Any, Operation](), []
    written = recording.written

    def resolved(value: Any) -> Any:
        if type(value) is not View:
            return value
        view = View(same[value.root], *value[1:]) if value.root in same else value
        return recording.tensor(view) if view.root in constant else view

    for step in recording.operations:
        step = step.mapped(resolved)
        views, made = step.views, [root for root in step.roots if root is not None]
        if not step.is_pure or written & {*made, *(view.root for view in views)}:
            kept.append(step)
        elif views and _is_plain_copy(step, recording):
            same[made[0]] = views[0].root
        elif (first := earlier.setdefault(_signature(step), step)) is not step:
            same |= {a: b for a, b in zip(step.roots, first.roots, strict=True) if a and b}
        elif views:
            kept.append(step)
        else:
            constant.update(made)
    outputs = changed(recording.outputs, resolved)
    return replace(recording, operations=_needed(kept, outputs), outputs=outputs)


def _is_plain_copy(step: Operation, recording: Recording) -> bool:
    """An input is copied, since it may start anywhere in memory, and that can change a rounding."""
    if step.function is not torch.ops.aten.clone.default or step.roots[0] is None:
        return False
    (source,) = step.views
    is_alike = source[1:] == recording.whole(step.roots[0])[1:]
    return is_alike and source.root >= recording.n_inputs


def _signature(step: Operation) -> Any:
    def name(value: Any) -> Any:
        if type(value) is list:
            return tuple(map(name, value))
        if isinstance(value, Tensor):
            return identity_of(value)
        return value if type(value) is View else repr(value)  # 1, 1.0 and True are not the same

    return step.function, name(step.args), *step.kwargs, name([*step.kwargs.values()])


def _needed(steps: list[Operation], outputs: list[Any]) -> list[Operation]:
    used, kept = {view.root for view in outputs if isinstance(view, View)}, []
    for step in reversed(steps):
        if not step.is_pure or step.expected is not None or used.intersection(step.roots):
            kept.append(step)
            used.update(view.root for view in step.views)
    return kept[::-1]
