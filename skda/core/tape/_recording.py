"""One run of a function, as a list of operations on the tensors that it was given."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec

import torch
from torch import Tensor

from skda.core.tape._memory import span
from skda.core.tape._watching import (
    SHAPES_ALONE,
    Exports,
    Watcher,
    memory_of,
    operands,
    tensors_in,
    unwatched,
)

P = ParamSpec("P")

# All that a run makes is held until its end. Beyond this, the arithmetic outweighs the Python.
_MAX_NUMBERS, _MAX_OPERATIONS = 20_000_000, 20_000
_NUMBERS = {bool, int, float}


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
    """``roots`` has an entry for each tensor in the result: None for an empty one.

    Where Python has seen a result, ``expected`` holds it: a value, or else the tensors' shapes.
    """

    function: Any
    args: Any
    kwargs: dict[str, Any]
    roots: tuple[int | None, ...] = ()
    is_pure: bool = True
    expected: Any = None
    gives_one: bool = True

    def mapped(self, change: Callable[[Any], Any]) -> "Operation":
        """With each tensor or view among its arguments changed."""
        function, args, kwargs, *rest = self
        named = kwargs and {key: changed(value, change) for key, value in kwargs.items()}
        return Operation(function, changed(args, change), named, *rest)  # type: ignore[arg-type]

    @property
    def is_foreign(self) -> bool:
        """Whether it is a Python function, and none of torch's operations."""
        return not isinstance(self.function, torch._ops.OpOverload)

    @property
    def name(self) -> str:
        return self.function.__name__.partition(".")[0]

    @property
    def views(self) -> list[View]:
        return [own for own in operands([*self.args, *self.kwargs.values()]) if type(own) is View]

    @property
    def draws(self) -> bool:
        return any(own is Stream for own in (*self.args, *self.kwargs.values()))

    @property
    def target(self) -> View | None:
        """What an operation such as ``add_`` writes to."""
        return self.args[0] if self.name.endswith("_") and not self.roots else None


def changed(value: Any, change: Callable[[Any], Any]) -> Any:
    if type(value) is list:
        return [changed(item, change) for item in value]
    return change(value) if isinstance(value, (View, Tensor)) else value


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


_RECORDER: ContextVar["_Recorder | None"] = ContextVar("recorder", default=None)


def record(
    function: Callable[[list[Tensor]], Sequence[Tensor]],
    inputs: Sequence[Tensor],
    generator: torch.Generator,
) -> Recording:
    copies = list(map(_apart, inputs))
    recorder = _Recorder(Recording(len(inputs)), generator)
    for tensor in copies:
        recorder.add_root(tensor)
    token = _RECORDER.set(recorder)
    try:
        with recorder, Exports(recorder.exported):
            outputs = function(copies)
    finally:
        _RECORDER.reset(token)
    recorder.found.outputs = recorder.refer(list(outputs))
    return recorder.found


def untaped(function: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """A tape calls such a function, which may so branch on its values, or use NumPy.

    It may draw from a generator that it is given. It must write to no argument, and give a
    tensor whose shape follows from theirs.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> Tensor:
        if (recorder := _RECORDER.get()) is None:
            return function(*args, **kwargs)
        token = _RECORDER.set(None)
        try:
            with unwatched():
                return recorder.call(function, args, kwargs)
        finally:
            _RECORDER.reset(token)

    return wrapped


def _apart(tensor: Tensor) -> Tensor:
    """Laid out alike, in memory that it shares with no other input and no constant."""
    if not (length := span(tensor.shape, tensor.stride())):
        return tensor
    return tensor.as_strided((length,), (1,)).clone().as_strided(tensor.shape, tensor.stride())


class _Traits(NamedTuple):
    is_view: bool
    reads_shapes: bool
    draws: bool
    has_open_shape: bool
    written: list[tuple[int, str]]


@cache
def _traits(func: Any) -> _Traits:
    tags, arguments = func.tags, enumerate(func._schema.arguments)
    reshapes = torch.Tag.inplace_view in tags and "resize" not in func.__name__
    return _Traits(
        func.is_view or reshapes or func is torch.ops.aten._unsafe_view.default,
        func.overloadpacket.__name__ in SHAPES_ALONE,
        torch.Tag.nondeterministic_seeded in tags,
        torch.Tag.dynamic_output_shape in tags,
        [(k, own.name) for k, own in arguments if own.alias_info and own.alias_info.is_write],
    )


class _Recorder(Watcher):
    """Views are not operations here: an operand is known by its place in a root's memory."""

    def __init__(self, found: Recording, generator: torch.Generator) -> None:
        super().__init__()
        self.found, self._generator, self._n_numbers = found, generator, 0
        self._by_memory: dict[int, tuple[int, torch.dtype, int]] = {}

    def add_root(self, tensor: Tensor) -> int:
        roots, self._n_numbers = self.found.roots, self._n_numbers + tensor.numel()
        if self._n_numbers > _MAX_NUMBERS or len(roots) > _MAX_OPERATIONS:
            raise Unrepeatable
        if memory := memory_of(tensor):
            if memory in self._by_memory:  # a result that is a view, with no word of that
                raise Unrepeatable
            self._by_memory[memory] = len(roots), tensor.dtype, int(tensor.storage_offset())
        roots.append(tensor.detach())  # an operation such as squeeze_ may reshape the original
        return len(roots) - 1

    def refer(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [item if type(item) in _NUMBERS else self.refer(item) for item in value]
        if isinstance(value, Tensor):
            if (known := self._by_memory.get(memory_of(value))) is None:
                return value.detach()
            root, dtype, start = known
            if value.dtype != dtype or value.is_conj() or value.is_neg():
                raise Unrepeatable
            offset = int(value.storage_offset()) - start
            return View(root, tuple(value.shape), value.stride(), offset)
        if type(value) is not torch.Generator:
            return value
        if value._cdata != self._generator._cdata:  # type: ignore[attr-defined]
            raise Unrepeatable
        return Stream

    def exported(self, tensor: Tensor, how: str) -> None:
        """Whole numbers are choices, which may well be the same again."""
        if memory_of(tensor) not in self._by_memory:
            return
        if how != "tolist" and (how != "numpy" or tensor.is_floating_point()):
            raise Unrepeatable
        seen = Operation(Tensor.tolist, [self.refer(tensor)], {}, expected=[tensor.tolist()])
        self.found.operations.append(seen)

    def call(self, function: Callable[..., Tensor], args: Any, kwargs: dict[str, Any]) -> Tensor:
        given, named = self.refer(args), {key: self.refer(value) for key, value in kwargs.items()}
        result = _apart(function(*args, **kwargs))
        step = Operation(function, given, named, (self.add_root(result),))
        self.found.operations.append(step._replace(is_pure=not step.draws))
        return result

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, traits = kwargs or {}, _traits(func)
        if traits.is_view:
            return func(*args, **kwargs)
        given, named = self.refer(args), {key: self.refer(value) for key, value in kwargs.items()}
        if traits.reads_shapes:
            given[0] = args[0].detach()
        if traits.draws and not any(value is Stream for value in (*given, *named.values())):
            raise Unrepeatable
        for k, name in traits.written:
            self._note_write(given[k] if k < len(given) else named.get(name), k < len(given))
        result = func(*args, **kwargs)
        tensors = tensors_in(result)
        made = [] if traits.written else tensors
        roots = tuple(self.add_root(t) if t.numel() else None for t in made)
        expected: Any = None if tensors or result is None else [result]
        if traits.has_open_shape and _has_open_shape(func, args):
            expected = tuple(t.shape for t in tensors)
        is_pure = not (traits.draws or traits.written or result is None)
        is_one = isinstance(result, Tensor)
        self.found.operations.append(
            Operation(func, given, named, roots, is_pure, expected, is_one)
        )
        return result

    def _note_write(self, target: Any, is_positional: bool) -> None:
        if isinstance(target, Tensor) and not target.numel() and is_positional:
            return
        # A write to anything that outlasts the run could not be taken back.
        if not isinstance(target, View) or target.root < self.found.n_inputs:
            raise Unrepeatable
        self.found.written.add(target.root)


def _has_open_shape(func: Any, args: Any) -> bool:
    """Indexing depends on values for its shape only with a mask."""
    if func is not torch.ops.aten.index.Tensor:
        return True
    return any(index.dtype in (torch.bool, torch.uint8) for index in tensors_in(args[1]))
