"""Calling a method for all independent series, whether or not it takes them in a batch."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from skda.base._protocol import Method
from skda.linalg._batch import map_tensors, take
from skda.linalg._gaussian import Normal
from skda.linalg._likelihood import B
from skda.model.bound._drawn_initial import DrawnInitial
from skda.model.bound._initial import Initial
from skda.model.bound._model import BoundModel

T = TypeVar("T")


def started(method: Method[B], model: BoundModel, generator: torch.Generator) -> B:
    """The first belief of all series, under the ``initial`` of ``model``."""
    if _takes_all(method):
        return _with_model(method, model).start(generator)
    beliefs, shared = [], _SharedDraws(model.initial)
    for k in range(*model.batch):
        own = copy.copy(model)
        own.batch, own.initial = (), _OneSeries(shared, k)
        if isinstance(initial := model.initial, DrawnInitial):
            own.initial = replace(initial, context=initial.context.of_series(k), batch=())
        beliefs.append(_with_model(method, own).start(generator))
    return _stacked(beliefs)


def drawn(
    method: Method[B], draw: Callable[..., T], belief: B, n: int, generator: torch.Generator
) -> T:
    """Call one of the method's ways to ``draw``, for the belief of all series."""
    if _takes_all(method):
        found = draw(belief, n, generator)
    else:
        found = _stacked([draw(take(belief, k), n, generator) for k in range(*method.model.batch)])
    for rows in found if isinstance(found, tuple) else [cast(Any, found)]:
        if not isinstance(rows, Tensor) or rows.shape[:-1] != (*method.model.batch, n):
            raise TypeError(f"{type(method).__name__} must draw tensors of n rows, here {n}.")
    return found


def resized(method: Method[B], belief: B, generator: torch.Generator) -> B:
    """The belief with as many members as the settings now ask for, in every series."""
    if not method.model.batch:
        return method.resized(belief, generator)
    first, series = take(belief, 0), range(1, *method.model.batch)
    if (changed := method.resized(first, generator)) is first:
        return belief
    return _stacked([changed, *(method.resized(take(belief, k), generator) for k in series)])


def _takes_all(method: Method[Any]) -> bool:
    return not method.model.batch or type(method).batch_size is not Method.batch_size


def _stacked(parts: Sequence[T]) -> T:
    return map_tensors(lambda *tensors: torch.stack(tensors), *parts)


def _with_model(method: Method[B], model: BoundModel) -> Method[B]:
    """The same method, and any that it is made of, for another model."""
    if model is method.model:
        return method
    parts = {n: _with_model(v, model) for n, v in vars(method).items() if isinstance(v, Method)}
    return replace(method, model=model, **cast(Any, parts))


class _SharedDraws:
    """An ``initial`` draws for all series at once, so each draw is kept until all have had it."""

    def __init__(self, initial: Initial) -> None:
        self.initial, self.draws = initial, dict[Any, Tensor]()

    @cached_property
    def normal(self) -> Normal:
        return self.initial.as_normal()


class _OneSeries:
    """The k-th series' part of an ``initial``."""

    def __init__(self, shared: _SharedDraws, k: int) -> None:
        self._shared, self._k, self._n_calls, initial = shared, k, 0, shared.initial
        self.mean, self.std, self.n_members = initial.mean[k], initial.std[k], initial.n_members

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        self._n_calls += 1
        if (key := (self._n_calls, n, centred)) not in self._shared.draws:
            self._shared.draws[key] = self._shared.initial.draw(n, generator, centred)
        return self._shared.draws[key][self._k]

    def as_normal(self) -> Normal:
        return take(self._shared.normal, self._k)
