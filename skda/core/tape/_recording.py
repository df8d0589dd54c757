"""One run of a function, as a list of operations on the tensors that it was given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.core.tape._watching import SHAPES_ALONE, Exports, Watcher, memory_of, tensors_in

# All that a run makes is held until its end. Beyond this, the arithmetic outweighs the Python.
_MAX_NUMBERS, _MAX_OPERATIONS = 20_000_000, 20_000


class Unrepeatable(BaseException):
    """No Exception, which would be taken for a fault of the function and tried again."""


class View(NamedTuple):
    """Of the ``root``-th tensor with memory of its own, counted from that one's first element."""

    root: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int


class Stream:
    """Stands for the generator."""


class Operation(NamedTuple):
    """``roots`` has an entry for each tensor in the result: None unless it is a new one.

    Where Python has seen a result, ``expected`` holds it: a value, or else the tensors' shapes.
    """

    function: Any
    args: Any
    kwargs: dict[str, Any]
    roots: tuple[int | None, ...] = ()
    is_pure: bool = True
    expected: Any = None


@dataclass
class Recording:
    """The first ``n_inputs`` of the ``roots`` were given. Any operand but a View is constant."""

    n_inputs: int
    roots: list[Tensor] = field(default_factory=list)
    operations: list[Operation] = field(default_factory=list)
    written: set[int] = field(default_factory=set)
    outputs: list[View | Tensor] = field(default_factory=list)

    def tensor(self, view: View) -> Tensor:
        """As the run has left it."""
        root = self.roots[view.root]
        return root.as_strided(view.shape, view.strides, root.storage_offset() + view.offset)

    def whole(self, root: int) -> View:
        return View(root, tuple(self.roots[root].shape), self.roots[root].stride(), 0)


def record(
    function: Callable[[list[Tensor]], Sequence[Tensor]],
    inputs: Sequence[Tensor],
    generator: torch.Generator,
) -> Recording:
    copies = list(map(_apart, inputs))
    recorder = _Recorder(Recording(len(inputs)), generator)
    for tensor in copies:
        recorder.add_root(tensor)
    with recorder, Exports(recorder.exported):
        outputs = function(copies)
    recorder.found.outputs = recorder.refer(list(outputs))
    return recorder.found


def _apart(tensor: Tensor) -> Tensor:
    """Laid out alike, in memory that it shares with no other input and no constant."""
    span = 1 + sum((n - 1) * step for n, step in zip(tensor.shape, tensor.stride(), strict=True))
    if not tensor.numel():
        return tensor
    return tensor.as_strided((span,), (1,)).clone().as_strided(tensor.shape, tensor.stride())


class _Recorder(Watcher):
    """Views are not operations here: an operand is known by its place in a root's memory."""

    def __init__(self, found: Recording, generator: torch.Generator) -> None:
        super().__init__()
        self.found, self._generator, self._n_numbers = found, generator, 0
        self._by_memory: dict[int, int] = {}

    def add_root(self, tensor: Tensor) -> int:
        roots, self._n_numbers = self.found.roots, self._n_numbers + tensor.numel()
        if self._n_numbers > _MAX_NUMBERS or len(roots) > _MAX_OPERATIONS:
            raise Unrepeatable
        if memory := memory_of(tensor):
            self._by_memory[memory] = len(roots)
        roots.append(tensor.detach())  # an operation such as squeeze_ may reshape the original
        return len(roots) - 1

    def refer(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self.refer(item) for item in value]
        if isinstance(value, torch.Generator):
            if value._cdata != self._generator._cdata:  # type: ignore[attr-defined]
                raise Unrepeatable
            return Stream
        if not isinstance(value, Tensor):
            return value
        if (root := self._by_memory.get(memory_of(value))) is None:
            return value.detach()
        own = self.found.roots[root]
        if value.dtype != own.dtype or value.is_conj() or value.is_neg():
            raise Unrepeatable
        offset = int(value.storage_offset() - own.storage_offset())
        return View(root, tuple(value.shape), value.stride(), offset)

    def exported(self, tensor: Tensor, how: str) -> None:
        """Whole numbers are choices, which may well be the same again."""
        if memory_of(tensor) not in self._by_memory:
            return
        if how != "tolist" and (how != "numpy" or tensor.is_floating_point()):
            raise Unrepeatable
        seen = Operation(Tensor.tolist, [self.refer(tensor)], {}, expected=[tensor.tolist()])
        self.found.operations.append(seen)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, tags = kwargs or {}, func.tags
        if func.is_view or func is torch.ops.aten._unsafe_view.default:
            return func(*args, **kwargs)
        if torch.Tag.inplace_view in tags and "resize" not in func.__name__:
            return func(*args, **kwargs)
        given, named = self.refer(args), {key: self.refer(value) for key, value in kwargs.items()}
        if func.overloadpacket.__name__ in SHAPES_ALONE:
            given[0] = args[0].detach()
        draws = torch.Tag.nondeterministic_seeded in tags
        if draws and Stream not in [v for v in (*given, *named.values()) if isinstance(v, type)]:
            raise Unrepeatable
        self._note_writes(func, given, named)
        result = func(*args, **kwargs)
        tensors, read = tensors_in(result), {memory_of(t) for t in tensors_in([*args])}
        if func._schema.is_mutable:
            roots: tuple[int | None, ...] = ()
        elif any(memory_of(t) in read - {0} for t in tensors):
            raise Unrepeatable
        else:
            roots = tuple(self.add_root(t) if t.numel() else None for t in tensors)
        expected: Any = None if tensors or result is None else [result]
        if torch.Tag.dynamic_output_shape in tags and _has_open_shape(func, args):
            expected = tuple(t.shape for t in tensors)
        is_pure = not (draws or func._schema.is_mutable or result is None)
        self.found.operations.append(Operation(func, given, named, roots, is_pure, expected))
        return result

    def _note_writes(self, func: Any, given: list[Any], named: dict[str, Any]) -> None:
        for k, argument in enumerate(func._schema.arguments if func._schema.is_mutable else ()):
            if argument.alias_info is not None and argument.alias_info.is_write:
                target = given[k] if k < len(given) else named.get(argument.name)
                if isinstance(target, Tensor) and not target.numel() and k < len(given):
                    continue
                # A write to anything that outlasts the run could not be taken back.
                if not isinstance(target, View) or target.root < self.found.n_inputs:
                    raise Unrepeatable
                self.found.written.add(target.root)


def _has_open_shape(func: Any, args: Any) -> bool:
    """Indexing depends on values for its shape only with a mask."""
    if func is not torch.ops.aten.index.Tensor:
        return True
    return any(index.dtype in (torch.bool, torch.uint8) for index in tensors_in(args[1]))
