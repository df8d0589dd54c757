"""Several calls of a recording in a row, as one graph for the compiler.

Its random numbers are drawn beforehand, and its checks are read afterwards.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.core.devices._compiler import CompiledGraph
from skda.core.tape._columns import by_columns
from skda.core.tape._graph import Graph
from skda.core.tape._recording import Operation, Recording, View, changed
from skda.core.tape._twins import has_finite_sum
from skda.core.tape._watching import identity_of

# The compiler takes about a second for every twenty operations.
_MOST_CALLS, _MOST_OPERATIONS, _MOST_GRAPHS = 8, 600, 32
_GRAPHS: dict[Hashable, tuple[Graph, CompiledGraph]] = {}
# Each fills a tensor with the numbers that the function of that name would give.
_DRAWS: dict[str, Callable[..., Tensor]] = {
    "rand": Tensor.uniform_,
    "randn": Tensor.normal_,
    "randperm": lambda out, generator: torch.randperm(len(out), generator=generator, out=out),
}


def can_fuse(recording: Recording) -> bool:
    def suits(step: Operation) -> bool:
        if step.expected is not None:
            return step.name in ("_local_scalar_dense", "tolist")
        if step.is_foreign:
            return step.name == has_finite_sum.__name__
        return not step.draws or step.name in _DRAWS

    return all(map(suits, recording.operations))


class Fusion:
    """Each call's first ``n_carried`` outputs are the next one's first inputs."""

    def __init__(self, recording: Recording, n_carried: int) -> None:
        self.n_calls = min(max(_MOST_OPERATIONS // len(recording.operations), 1), _MOST_CALLS)
        self._n_carried = n_carried
        recording, constants = _with_constants_as_roots(recording)
        if (key := (_signature(recording, constants), n_carried, self.n_calls)) not in _GRAPHS:
            if len(_GRAPHS) >= _MOST_GRAPHS:
                del _GRAPHS[next(iter(_GRAPHS))]
            graph = Graph(by_columns(recording), constants, n_carried, self.n_calls)
            _GRAPHS[key] = graph, CompiledGraph(graph.module)
        graph, self._compiled = _GRAPHS[key]
        self._tensors = graph.inputs([recording.roots[root] for root in constants])
        self._picks = graph.picks
        self._arrays = [tensor.numpy() for tensor in self._tensors[: recording.n_inputs]]
        draws = [step for step in recording.operations if step.draws]
        stacks = self._tensors[recording.n_inputs :][: len(draws)]
        self._draws = [
            partial(_DRAWS[step.name], stack[k])
            for k in range(self.n_calls)
            for step, stack in zip(draws, stacks, strict=True)
        ]

    def __call__(
        self,
        carried: Sequence[np.ndarray],
        fed: Sequence[Sequence[np.ndarray]],
        generator: torch.Generator,
    ) -> list[list[np.ndarray]] | None:
        """The outputs of each call, given the other inputs of each; None if any check fails.

        Only the last call's carried outputs are real.
        """
        columns = [*carried, *zip(*fed, strict=True)]
        for array, values in zip(self._arrays, columns, strict=True):
            array[...] = values
        start = generator.get_state()
        for draw in self._draws:
            draw(generator=generator)
        try:
            holds, *found = self._compiled(*self._tensors)
        except (IndexError, RuntimeError):  # it has gone on past a check that failed
            holds = False
        if not holds:
            generator.set_state(start)
            return None
        arrays = [tensor.numpy() for tensor in found]
        last, stacks = arrays[: self._n_carried], arrays[self._n_carried :]
        return [last + [stacks[pick][k, ...] for pick in self._picks] for k in range(self.n_calls)]


def _with_constants_as_roots(recording: Recording) -> tuple[Recording, list[int]]:
    """So that one graph serves all values of the parameters."""
    roots, views = [*recording.roots], dict[Any, View]()

    def as_view(value: View | Tensor) -> View:
        if isinstance(value, View):
            return value
        if (key := identity_of(value)) not in views:
            roots.append(value.contiguous())
            views[key] = View(len(roots) - 1, tuple(value.shape), roots[-1].stride(), 0)
        return views[key]

    steps = [step.mapped(as_view) for step in recording.operations]
    found = replace(
        recording, roots=roots, operations=steps, outputs=changed(recording.outputs, as_view)
    )
    return found, [view.root for view in views.values()]


def _signature(recording: Recording, constants: list[int]) -> Hashable:
    given = [recording.roots[root] for root in (*range(recording.n_inputs), *constants)]
    functions, *arguments = zip(*recording.operations, strict=True)
    layouts = [(own.shape, own.stride(), own.dtype) for own in given]
    return functions, repr([arguments, recording.outputs]), *layouts
