"""A recording as a flat Python function, which stops where a value would take another path.

It allocates next to nothing, and makes no view: every operand has a fixed place in memory.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.core.tape._bindings import binding
from skda.core.tape._memory import Memory, Place, span
from skda.core.tape._recording import Operation, Recording, Stream, View
from skda.core.tape._twins import is_move, twin_of
from skda.core.tape._watching import operands

# Nothing in a tape needs the bookkeeping for gradients.
_BARE = getattr(torch._C, "_AutoDispatchBelowADInplaceOrView", nullcontext)
# A tensor up to the first size keeps its place for good. Past the second, torch's threads win.
_SMALL, _LARGE = 256, 30_000
_Sizes = tuple[int, ...]


class Tape(NamedTuple):
    """``play`` gives new arrays; or the number of the first check that failed, and what it found.

    Only one thread may play it at a time.
    """

    play: Callable[[Sequence[Any], torch.Generator], list[np.ndarray] | tuple[int, Any]]
    checks: list[Any]
    draws: bool


def make_tape(recording: Recording) -> Tape:
    return _Writer(recording).finished()


class _Writer:
    def __init__(self, recording: Recording) -> None:
        self._recording, self._memory = recording, Memory()
        self._lines, self._checks = list[str](), list[Any]()
        # Each name in the text, with a function that gives its value once all is placed.
        self._values: dict[str, Callable[[], Any]] = {}
        self._names: dict[Any, str] = {}
        self._places: dict[int, Place] = {}
        self._constants: dict[int, tuple[Place, Tensor]] = {}
        self._numbers: dict[tuple[str, torch.dtype], Tensor] = {}
        # The roots that only rearrange others, by the address of each of their numbers, and those
        # of them that nothing has needed in their own place yet.
        self._sources: dict[int, np.ndarray] = {}
        self._unmade: set[int] = set()

    def finished(self) -> Tape:
        recording, steps = self._recording, self._recording.operations
        last_use = {view.root: k for k, step in enumerate(steps) for view in step.views}
        kept = {view.root for view in recording.outputs if isinstance(view, View)}
        for root in range(recording.n_inputs):
            self._lines.append(f"{self._array(recording.whole(root))}[...] = inputs[{root}]")
        for k, step in enumerate(steps):
            self._write(step)
            for root in {view.root for view in step.views} - kept:
                if last_use[root] == k and span(*self._places[root][1:3]) > _SMALL:
                    self._memory.release(self._places[root])
        names = list(map(self._array, recording.outputs))
        self._lines += [f"new_{name} = {name}.copy()" for name in dict.fromkeys(names)]
        self._lines.append(f"return [{', '.join(f'new_{name}' for name in names)}]")
        text = "\n  ".join(
            [f"def play(inputs, generator):\n with {self._constant(_BARE)}():", *self._lines]
        )
        for place, tensor in self._constants.values():
            self._memory.array(place)[...] = tensor.numpy()
        # Only names that are made here enter the text.
        exec(text, values := {name: make() for name, make in self._values.items()})
        draws = any(step.draws for step in steps)
        return Tape(np.errstate(all="ignore")(values.pop("play")), self._checks, draws)

    def _write(self, step: Operation) -> None:
        roots = [root for root in step.roots if root is not None]
        if step.expected is not None and not step.roots:
            return self._check(self._read(step), step.expected[0])
        is_single = step.expected is None and len(step.roots) == len(roots) == 1
        if is_single and step.is_pure and self._moved(step, roots[0]):
            return None
        target = self._recording.whole(roots[0]) if is_single else step.target
        if target is None or not self._by_twin(step, target):
            self._by_torch(step, target if is_single else None)

    def _read(self, step: Operation) -> str:
        if step.name in ("_local_scalar_dense", "tolist"):
            return f"{self._array(step.args[0])}.{'tolist' if step.is_foreign else 'item'}()"
        return self._call(step)

    def _check(self, found: str, expected: Any) -> None:
        test = f"(found := {found}) != {self._constant(expected)}"
        self._lines.append(f"if {test}: return {len(self._checks)}, found")
        self._checks.append(expected)

    def _moved(self, step: Operation, root: int) -> bool:
        """Any chain of moves is one look-up, which the moves work out on addresses."""
        like, (first, *rest) = self._recording.roots[root], step.args or [None]
        if not is_move(step) or like.numel() > _SMALL:
            return False
        sources = [value for value in operands(first) if 0 not in value.shape]
        if not all(self._is_small(value, like.dtype) for value in sources):
            return False
        is_fixed = all(view in sources for view in step.views)  # and no index varies
        if not is_fixed or like.numel() != span(like.shape, like.stride()):
            return False

        def addresses(value: Any) -> Any:
            if type(value) is list:
                return [addresses(item) for item in value]
            if 0 in value.shape:
                return torch.zeros(value.shape, dtype=torch.int64, device="cpu")
            if not isinstance(value, View) or value.root not in self._sources:
                return torch.from_numpy(np.array(self._place(value).addresses))
            own = Place(like.dtype, *value[1:]).addresses
            return torch.from_numpy(np.array(self._sources[value.root][own]))

        named = {key: value for key, value in step.kwargs.items() if key != "dtype"}
        found = step.function(addresses(first), *rest, **named).numpy()
        place, in_memory = self._place(self._recording.whole(root)), np.empty(like.numel(), int)
        in_memory[place.addresses - place.start] = found
        self._sources[root] = in_memory
        self._unmade.add(root)
        if self._recording.written & {root, *(view.root for view in step.views)}:
            self._make(root)
            del self._sources[root]
        return True

    def _is_small(self, value: Any, dtype: torch.dtype) -> bool:
        whole = self._recording.roots[value.root] if isinstance(value, View) else value
        return whole.dtype == dtype and span(whole.shape, whole.stride()) <= _SMALL

    def _make(self, root: int) -> None:
        self._unmade.remove(root)
        place, sources = self._places[root], self._sources[root]
        take = self._name(place.dtype, lambda: self._memory.block(place.dtype)[1].take)
        out = self._array_at(place._replace(shape=sources.shape, strides=(1,)))
        self._lines.append(f"{out}[...] = {take}({self._constant(sources)})")

    def _by_twin(self, step: Operation, target: View) -> bool:
        like = self._recording.roots[target.root]
        if step.name == "mean" and not step.kwargs and len(step.args) > 1:  # as torch makes it
            count = math.prod(step.args[0].shape) // like.numel()
            self._by_torch(step._replace(function=torch.ops.aten.sum.dim_IntList), target)
            self._write(Operation(torch.ops.aten.div_.Tensor, [target, count], {}, is_pure=False))
            return True
        if step.is_pure and not step.views:  # a constant that is written to later
            value = step.function(*step.args, **step.kwargs)
            self._lines.append(f"{self._array(target)}[...] = {self._array(value)}")
            return True
        twin = like.numel() <= _LARGE and twin_of(step, self._dtype, like.dtype)
        if not twin:
            return False
        function, values = twin
        dtype = next(filter(None, map(self._dtype, values)))
        given = [value if self._dtype(value) else self._number(value, dtype) for value in values]
        places = [*map(self._made, given), self._made(target)]
        if isinstance(function, np.ufunc):
            places = _simplified(places)
        self._lines.append(f"{self._constant(function)}({', '.join(map(self._array_at, places))})")
        return True

    def _number(self, value: Any, dtype: torch.dtype) -> Tensor:
        if (key := (repr(value), dtype)) not in self._numbers:
            self._numbers[key] = torch.tensor(value, dtype=dtype, device="cpu")
        return self._numbers[key]

    def _by_torch(self, step: Operation, out: View | None) -> None:
        if out is not None and binding(step, self._recording).takes_out:
            return self._lines.append(self._call(step, out=out))
        self._lines.append(f"results = {self._call(step)}")
        results = (
            ["results"] if step.gives_one else [f"results[{k}]" for k in range(len(step.roots))]
        )
        if step.expected is not None:
            self._check(f"({''.join(f'{own}.shape, ' for own in results)})", step.expected)
        for own, root in zip(results, step.roots, strict=False):
            if root is not None:
                self._lines.append(f"{self._operand(self._recording.whole(root))}.copy_({own})")

    def _call(self, step: Operation, **more: View) -> str:
        given = [*map(self._operand, step.args)]
        given += [f"{key}={self._operand(value)}" for key, value in (step.kwargs | more).items()]
        return f"{self._constant(binding(step, self._recording).function)}({', '.join(given)})"

    def _operand(self, value: Any) -> str:
        if isinstance(value, View):
            place = self._made(value)
            return self._name((Tensor, place), lambda: self._memory.tensor(place))
        if type(value) is list and any(isinstance(item, View) for item in value):
            return f"[{', '.join(map(self._operand, value))}]"
        return "generator" if value is Stream else self._constant(value)

    def _dtype(self, value: Any) -> torch.dtype | None:
        if isinstance(value, View):
            return self._recording.roots[value.root].dtype
        return value.dtype if isinstance(value, Tensor) else None

    def _place(self, value: View | Tensor) -> Place:
        if isinstance(value, Tensor):
            if id(value) not in self._constants:
                self._constants[id(value)] = self._memory.reserve_new(value), value
            return self._constants[id(value)][0]
        if value.root not in self._places:
            self._places[value.root] = self._memory.reserve(self._recording.roots[value.root])
        whole = self._places[value.root]
        return Place(whole.dtype, value.shape, value.strides, whole.start + value.offset)

    def _made(self, value: View | Tensor) -> Place:
        if isinstance(value, View) and value.root in self._unmade:
            self._make(value.root)
        return self._place(value)

    def _array(self, value: View | Tensor) -> str:
        return self._array_at(self._made(value))

    def _array_at(self, place: Place) -> str:
        return self._name(place, lambda: self._memory.array(place))

    def _constant(self, value: Any) -> str:
        return self._name(id(value), lambda: value)

    def _name(self, key: Any, make: Callable[[], Any]) -> str:
        if key not in self._names:
            self._names[key] = name = f"v{len(self._names)}"
            self._values[name] = make
        return self._names[key]


def _simplified(places: list[Place]) -> list[Place]:
    """Without the axes that the last one, the result, has of length one. NumPy is quicker so."""
    whole = places[-1].shape
    return [Place(own.dtype, *_long_axes(*own[1:3], whole), own.start) for own in places]


@lru_cache(maxsize=1024)
def _long_axes(shape: _Sizes, strides: _Sizes, whole: _Sizes) -> tuple[_Sizes, _Sizes]:
    axes = [k for k in range(-len(shape), 0) if whole[k] != 1 and set(shape) != {1}]
    return tuple(shape[k] for k in axes), tuple(strides[k] for k in axes)
