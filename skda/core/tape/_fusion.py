"""Several calls of a recording in a row, as one graph for the compiler.

Its random numbers are drawn beforehand, and its checks are read afterwards.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from skda.core.devices._compiler import Compiled
from skda.core.tape._graph import Graph
from skda.core.tape._recording import Operation, Recording
from skda.core.tape._twins import has_finite_sum

# The compiler takes about a second for every twenty operations.
_MOST_CALLS, _MOST_OPERATIONS, _MOST_GRAPHS = 8, 600, 32
_GRAPHS: dict[Any, Compiled] = {}


def can_fuse(recording: Recording) -> bool:
    def suits(step: Operation) -> bool:
        if step.expected is not None:
            return step.name in ("_local_scalar_dense", "tolist")
        if step.is_foreign:
            return step.name == has_finite_sum.__name__
        return not step.draws or step.name in ("rand", "randn", "randperm")

    return all(map(suits, recording.operations))


class Fusion:
    """Each call's first ``n_carried`` outputs are the next one's first inputs."""

    def __init__(self, recording: Recording, n_carried: int) -> None:
        self.n_calls = min(max(_MOST_OPERATIONS // len(recording.operations), 1), _MOST_CALLS)
        self._n_carried = n_carried
        graph = Graph(recording, n_carried, self.n_calls)
        self._tensors, self._picks = graph.inputs, graph.picks
        self._arrays = [tensor.numpy() for tensor in self._tensors[: recording.n_inputs]]
        draws = [step for step in recording.operations if step.draws]
        stacks = self._tensors[recording.n_inputs :][: len(draws)]
        self._draws = [
            (getattr(torch, step.name), step.args, stack[k])
            for k in range(self.n_calls)
            for step, stack in zip(draws, stacks, strict=True)
        ]
        if (key := graph.signature()) not in _GRAPHS:
            if len(_GRAPHS) >= _MOST_GRAPHS:
                del _GRAPHS[next(iter(_GRAPHS))]
            _GRAPHS[key] = Compiled(graph.function(), cpp_wrapper=True)
        self._compiled = _GRAPHS[key]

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
        for function, args, out in self._draws:
            function(*args, generator=generator, out=out)
        try:  # the graph is a method that has no use for its module
            holds, *found = self._compiled(self._tensors[0], *self._tensors)
        except (IndexError, RuntimeError):  # it has gone on past a check that failed
            holds = False
        if not holds:
            generator.set_state(start)
            return None
        arrays = [tensor.numpy() for tensor in found]
        last, stacks = arrays[: self._n_carried], arrays[self._n_carried :]
        return [last + [stacks[pick][k, ...] for pick in self._picks] for k in range(self.n_calls)]
