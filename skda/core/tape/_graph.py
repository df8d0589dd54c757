"""Some calls of a recording as a graph, which writes to nothing and assumes no layout."""

import math
from operator import getitem
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda.core.tape._memory import Place, span
from skda.core.tape._recording import Operation, Recording, Unrepeatable, View

aten = torch.ops.aten


class _Node(NamedTuple):
    """The result of the ``k``-th call or, if ``k`` is negative, an input: -1 is the first."""

    k: int


class Graph:
    """Its inputs are the carried ones, stacks of the fed ones and of the draws, and constants.

    The outputs are whether all checks hold, the carried ones, and stacks. ``picks`` says which
    stack each of a call's other outputs is in.
    """

    def __init__(
        self, recording: Recording, constants: list[int], n_carried: int, n_calls: int
    ) -> None:
        """The recording has no constant but the roots that are named."""
        self._recording, self._inputs, self._calls = recording, list[Tensor](), list[Any]()
        self._joined: dict[torch.dtype, tuple[_Node, list[tuple[Tensor, int]]]] = {}
        self._views: dict[tuple[_Node, View], _Node] = {}
        self._constants, self._checks = dict[Any, Any](), list[Any]()
        steps, roots = recording.operations, recording.roots
        drawn = [cast(int, step.roots[0]) for step in steps if step.draws]
        carried = [self._input(own.new_empty(own.shape)) for own in roots[:n_carried]]
        stacks = {
            root: self._input(roots[root].new_empty(n_calls, *roots[root].shape))
            for root in [*range(n_carried, recording.n_inputs), *drawn]
        }
        fixed = {root: self._constant(root, roots[root]) for root in constants}
        others = list(dict.fromkeys(recording.outputs[n_carried:]))
        self.picks = list(map(others.index, recording.outputs[n_carried:]))
        results = []
        for k in range(n_calls):
            self._roots = dict(enumerate(carried)) | fixed
            self._roots |= {
                root: self._call(aten.select, own, 0, k) for root, own in stacks.items()
            }
            for step in (step for step in steps if not step.draws):
                self._add(step)
            carried = self._operand(recording.outputs[:n_carried])
            results.append(self._operand(others))
        holds = self._call(aten.all, self._call(aten.stack, self._checks))
        stacked = [self._call(aten.stack, list(own)) for own in zip(*results, strict=True)]
        self.module = self._module(
            [holds, *(self._call(aten.clone, own) for own in carried), *stacked]
        )
        for node, parts in self._joined.values():
            self._inputs[-1 - node.k] = torch.cat([tensor.flatten() for tensor, _ in parts])
        del self._recording  # a graph is kept for long, and this holds all that a step has made

    def inputs(self, constants: list[Tensor]) -> list[Tensor]:
        """New ones, for any recording of the same operations."""
        found = [own.clone() for own in self._inputs]
        for dtype, (node, _) in self._joined.items():
            if parts := [own.flatten() for own in constants if own.dtype == dtype]:
                found[-1 - node.k][: sum(map(len, parts))] = torch.cat(parts)
        return found

    def _module(self, outputs: list[_Node]) -> torch.fx.GraphModule:
        graph = torch.fx.Graph()
        nodes = {_Node(-1 - k): graph.placeholder(f"given_{k}") for k in range(len(self._inputs))}

        def linked(value: Any) -> Any:
            if type(value) is list:
                return list(map(linked, value))
            return nodes[value] if type(value) is _Node else value

        for k, (function, args, kwargs) in enumerate(self._calls):
            named = {key: linked(value) for key, value in kwargs.items()}
            nodes[_Node(k)] = graph.call_function(function, tuple(map(linked, args)), named)
        graph.output(linked(outputs))
        return torch.fx.GraphModule({}, graph)

    def _input(self, tensor: Tensor) -> Any:
        self._inputs.append(tensor)
        return _Node(-len(self._inputs))

    def _constant(self, key: Any, tensor: Tensor) -> Any:
        """Those of one dtype are joined, since each input costs time at every call."""
        if key not in self._constants:
            if tensor.dtype not in self._joined:
                self._joined[tensor.dtype] = self._input(tensor), []
            node, parts = self._joined[tensor.dtype]
            start = parts[-1][1] if parts else 0
            parts.append((tensor, start + tensor.numel()))
            own = self._call(aten.slice, node, 0, start, parts[-1][1])
            self._constants[key] = self._call(aten.reshape, own, list(tensor.shape))
        return self._constants[key]

    def _call(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        self._calls.append((function, args, kwargs))
        return _Node(len(self._calls) - 1)

    def _add(self, step: Operation) -> None:
        args = self._operand(step.args)
        named = {key: self._operand(value) for key, value in step.kwargs.items()}
        if step.expected is not None:
            wanted = step.expected[0]
            if isinstance(wanted, list):
                wanted = self._constant(id(wanted), torch.tensor(wanted, device="cpu"))
            return self._checks.append(self._call(aten.all, self._call(aten.eq, args[0], wanted)))
        if step.is_foreign:  # the only one that may be here
            result = self._call(aten.isfinite, self._call(aten.sum, *args))
        elif (target := step.target) is not None:
            return self._write(target, self._call(getattr(aten, step.name[:-1]), *args, **named))
        elif not step.is_pure and step.name != "_linalg_check_errors":
            raise Unrepeatable
        elif not step.is_pure:
            return self._checks.append(self._call(aten.all, self._call(aten.eq, args[0], 0)))
        elif step.name in ("cat", "stack") and self._joins_few_columns(step):
            # Stored by columns, the members' values can be worked on several at a time.
            parts = [self._call(aten.t, part) for part in args[0]]
            result = self._call(aten.t, self._call(step.function, parts, 0))
        else:
            result = self._call(step.function, *args, **named)
        for k, root in enumerate(step.roots):
            if root is not None:
                self._roots[root] = result if step.gives_one else self._call(getitem, result, k)
        return None

    def _joins_few_columns(self, step: Operation) -> bool:
        shape = () if step.roots[0] is None else self._recording.roots[step.roots[0]].shape
        return len(shape) == 2 and shape[0] > shape[1] and step.args[1:] in ([1], [-1])

    def _write(self, target: View, values: Any) -> None:
        whole = self._recording.whole(target.root)
        values = self._call(aten.to, values, self._recording.roots[target.root].dtype)
        if target != whole:
            flat = self._call(aten.index_put, self._flat(whole), [self._index(target)], values)
            values = self._viewed(flat, whole, span(whole.shape, whole.strides))
        self._roots[target.root] = values

    def _operand(self, value: Any) -> Any:
        if type(value) is list:
            return list(map(self._operand, value))
        if not isinstance(value, View):
            return value
        if value == (whole := self._recording.whole(value.root)):
            return self._roots[value.root]
        if (key := (self._roots[value.root], value)) not in self._views:
            length = span(whole.shape, whole.strides)
            self._views[key] = self._viewed(self._flat(whole), value, length)
        return self._views[key]

    def _flat(self, whole: View) -> Any:
        """In the order that the root had in memory."""
        if span(whole.shape, whole.strides) != math.prod(whole.shape):
            raise Unrepeatable
        order = sorted(range(len(whole.shape)), key=lambda axis: -whole.strides[axis])
        return self._call(
            aten.reshape, self._call(aten.permute, self._roots[whole.root], order), [-1]
        )

    def _viewed(self, flat: Any, view: View, length: int) -> Any:
        """By slices if it can be, which the compiler reads faster than an index."""
        axes = [k for k, n in enumerate(view.shape) if n > 1 and view.strides[k]]
        order = sorted(axes, key=lambda axis: -view.strides[axis])
        node, offset = flat, view.offset
        for axis in order:
            n, stride = view.shape[axis], view.strides[axis]
            start, offset = divmod(offset, stride)
            if length % stride or (start + n) * stride > length:
                return self._call(aten.index, flat, [self._index(view)])
            node = self._call(aten.unflatten, node, -1, [length // stride, stride])
            node, length = self._call(aten.slice, node, -2, start, start + n), stride
        node = self._call(aten.select, node, -1, offset)
        node = self._call(aten.permute, node, [order.index(axis) for axis in axes])
        node = self._call(
            aten.reshape, node, [n if k in axes else 1 for k, n in enumerate(view.shape)]
        )
        return self._call(aten.expand, node, view.shape)

    def _index(self, view: View) -> Any:
        addresses = Place(torch.int64, *view[1:]).addresses
        return self._constant(view[1:], torch.from_numpy(np.array(addresses)))
