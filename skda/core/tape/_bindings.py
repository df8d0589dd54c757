"""The quickest way to make a recorded operation. On small tensors, the call is most of the cost."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from skda.core.tape._recording import Operation, Recording, Stream, View
from skda.core.tape._watching import operands

_ARITHMETIC = {"add", "sub", "mul", "div", "eq", "ne", "lt", "le", "gt", "ge"}
_PLACES = torch._C._VariableFunctions, Tensor, torch._C._linalg, torch._C._special, torch._C._nn  # type: ignore[attr-defined]
_BINDINGS: dict[tuple[Any, ...], Any] = {}


def with_tensor_scalars(step: Operation, recording: Recording) -> Operation:
    """Torch would convert a Python number anew at each call."""
    packet = getattr(step.function, "overloadpacket", None)
    if packet is None or packet.__name__.removesuffix("_") not in _ARITHMETIC:
        return step
    first, second, *rest = step.args
    if not isinstance(first, View) or type(second) not in (int, float) or rest:
        return step
    like = recording.roots[first.root]
    if not (like.is_floating_point() and like.is_cpu):
        return step
    return step._replace(function=packet.Tensor, args=[first, like.new_tensor(second)])


def binding(step: Operation, recording: Recording) -> Any:
    """Torch's own function of that name, if it takes the same arguments to the same result."""
    function = step.function
    if function is Tensor.tolist:
        return function
    if (name := function.overloadpacket.__name__) == "_local_scalar_dense":
        return Tensor.item

    def result(candidate: Any) -> list[Any]:
        args = [_sample(value, recording) for value in step.args]
        named = {key: _sample(value, recording) for key, value in step.kwargs.items()}
        return operands([*own] if isinstance(own := candidate(*args, **named), tuple) else own)

    if (form := (function, *map(type, step.args), *step.kwargs)) in _BINDINGS:
        return _BINDINGS[form]
    found, direct = (
        function,
        next((getattr(place, name) for place in _PLACES if hasattr(place, name)), None),
    )
    with suppress(Exception):
        if direct and all(map(_is_same, result(direct), result(function))):
            found = direct
    return _BINDINGS.setdefault(form, found)


def _sample(value: Any, recording: Recording) -> Any:
    if type(value) is list:
        return [_sample(item, recording) for item in value]
    if value is Stream:
        return torch.Generator(recording.roots[0].device)
    return recording.tensor(value).clone() if isinstance(value, View) else value


def _is_same(first: Any, second: Any) -> bool:
    if not isinstance(second, Tensor):
        return first == second
    return first.shape == second.shape and torch.allclose(first, second, 0, 0, equal_nan=True)
