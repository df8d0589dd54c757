"""A recording as a flat Python function, which stops where a value would take another path."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from itertools import count
from typing import Any

import torch
from torch import Tensor

from skda.core.tape._bindings import binding, with_tensor_scalars
from skda.core.tape._pruning import pruned
from skda.core.tape._recording import Operation, Recording, Stream, View

# It gives the outputs; or the number of the first check that failed, and what that found.
Tape = Callable[[Sequence[Tensor], torch.Generator], list[Tensor] | tuple[int, Any]]

# Nothing in a tape needs the bookkeeping for gradients.
_BARE = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)


def make_tape(recording: Recording) -> tuple[Tape, list[Any]]:
    """With what each of its checks expects."""
    return _Writer(pruned(recording)).finished()


class _Writer:
    def __init__(self, recording: Recording) -> None:
        self._recording, self._numbers = recording, count()
        self._lines, self._expected = list[str](), list[Any]()
        self._constants: dict[str, Any] = {"bare": _BARE}
        self._views: dict[View, str] = {}

    def finished(self) -> tuple[Tape, list[Any]]:
        recording = self._recording
        for step in recording.operations:
            self._write(step)
        self._lines.append(f"return {self._text(recording.outputs)}")
        inputs = ", ".join(f"x{k}" for k in range(recording.n_inputs))
        head = f"def tape(inputs, generator):\n [{inputs}] = inputs\n with bare():"
        # Only names that are made here enter the text; all values are among the constants.
        exec("\n  ".join([head, *self._lines]), self._constants)
        return self._constants.pop("tape"), self._expected

    def _write(self, step: Operation) -> None:
        step = with_tensor_scalars(step, self._recording)
        named = (f"{key}={self._text(value)}" for key, value in step.kwargs.items())
        arguments = ", ".join([*map(self._text, step.args), *named])
        call = f"{self._text(binding(step, self._recording))}({arguments})"
        names = ["_" if root is None else f"x{root}" for root in step.roots]
        if isinstance(step.expected, tuple):
            names = [f"{name}{next(self._numbers)}" if name == "_" else name for name in names]
        returns = getattr(step.function, "_schema", None) and step.function._schema.returns
        is_one = len(names) == 1 and str(returns[0].type) == "Tensor"  # type: ignore[index]
        target = names[0] if is_one else f"[{', '.join(names)}]" if names else "found"
        self._lines.append(f"{target} = {call}")
        if isinstance(step.expected, tuple):
            self._lines.append(f"found = ({''.join(f'{name}.shape, ' for name in names)})")
        if step.expected is not None:
            expected = step.expected if isinstance(step.expected, tuple) else step.expected[0]
            number = len(self._expected)
            self._lines.append(f"if found != {self._text(expected)}: return {number}, found")
            self._expected.append(expected)

    def _text(self, value: Any) -> str:
        if isinstance(value, View):
            return self._view(value)
        if type(value) is list and any(isinstance(item, View) for item in value):
            return f"[{', '.join(map(self._text, value))}]"
        if value is Stream:
            return "generator"
        self._constants[name := f"c{next(self._numbers)}"] = value
        return name

    def _view(self, view: View) -> str:
        if view == self._recording.whole(view.root):
            return f"x{view.root}"
        if view not in self._views:
            name = self._views[view] = f"v{next(self._numbers)}"
            offset = f", x{view.root}.storage_offset() + {view.offset}" if view.offset else ""
            self._lines.append(
                f"{name} = x{view.root}.as_strided({view.shape}, {view.strides}{offset})"
            )
        return self._views[view]
