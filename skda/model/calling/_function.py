"""Calling a user's function of one state on a whole batch of states."""

import copy
import inspect
import math
import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda._random import (
    GLOBAL_GENERATOR_LOCK,
    draw_seed,
    mix_seed,
    seeded_globally,
    unless_it_draws,
)
from skda._warnings import WarnOnce
from skda.model._declarations import batched, black_box
from skda.model._priors import split_parameters
from skda.model.calling._black_box import BlackBox, pop_data
from skda.model.calling._constants import AdaptedConstants, Converted
from skda.model.calling._context import DATA, DT, TIME, WHITE, Context, time_tensor
from skda.model.calling._draws import Draws, NumpyDraws, TypicalDraws
from skda.model.calling._execution import Execution, find_generators, generator_states
from skda.space._domain import Domain

Shapes = Mapping[str, tuple[int, ...]]
# A gradient passes through these, while the others lead to counts and choices.
_SMOOTH_DRAWS = {"normal", "gamma"}


# Which of the optional arguments a user's function names.


def named_arguments(function: Any) -> frozenset[str]:
    """Of ``t``, ``dt`` and ``rng``. The last two keep a default, if they have one."""
    has_default = _arguments(function)
    return frozenset(
        name
        for name in ("t", "dt", "rng")
        if name in has_default and (name == "t" or not has_default[name])
    )


def _arguments(function: Any) -> dict[str, bool]:
    if isinstance(function, partial):
        is_module = isinstance(function.func, torch.nn.Module)
        found = _arguments(function.func) if is_module else _by_inspection(function)
        return {name: has for name, has in found.items() if name not in function.keywords}
    if isinstance(function, torch.nn.Module):
        function = getattr(function, "_orig_mod", function).forward
    if schema := getattr(function, "schema", None):  # TorchScript
        return {argument.name: argument.has_default_value() for argument in schema.arguments}
    return _by_inspection(function)


def _by_inspection(function: Any) -> dict[str, bool]:
    try:
        parameters = inspect.signature(function).parameters
    except ValueError:  # builtins have no signature
        return {}
    return {name: p.default is not p.empty for name, p in parameters.items()}


# Functions of a state of several variables, which get and return dicts.


def on_variables(
    function: Callable[..., Any], shapes: Shapes, role: str, *arguments: Any, **time: Any
) -> Any:
    """Call it with the vector x cut into a dict. A dict that it returns is joined again."""
    *data, x, p = arguments
    result = function(*data, split_parameters(x, shapes), p, **time)
    if not isinstance(result, Mapping):
        return result
    if set(result) != set(shapes):
        raise ValueError(
            f"{role} returned the variables {list(result)}, but must return all of {list(shapes)}. "
            "To leave some as they are, write {**x, 'name': ...}."
        )
    parts = [
        _flat(result[name], x, shape, f"{role} returned {name!r}") for name, shape in shapes.items()
    ]
    return torch.cat(parts, -1) if isinstance(x, Tensor) else np.concatenate(parts, -1)


def noting_names(asked: set[str], function: Callable[..., Any], x: Any, p: Any, **time: Any) -> Any:
    """Call it, and add the names of the variables that it looks up to ``asked``."""

    class Noting(dict[str, Any]):
        def __getitem__(self, name: str) -> Any:
            asked.add(name)
            return super().__getitem__(name)

    return function(Noting(x), p, **time)


def _flat(value: Any, x: Any, shape: tuple[int, ...], subject: str) -> Any:
    """A single number holds for every cell."""
    if isinstance(x, Tensor):
        value = (
            value.to(x.dtype)
            if isinstance(value, Tensor)
            else torch.tensor(value, dtype=x.dtype, device=x.device)
        )
    else:
        value = np.ma.filled(np.ma.asarray(value, float), np.nan)
    leading = tuple(x.shape[:-1])
    if tuple(value.shape) not in ((*leading, *shape), leading, ()):
        raise ValueError(
            f"{subject} with shape {tuple(value.shape)}, but it must have {(*leading, *shape)}."
        )
    if value.ndim != len(leading) + 1:
        value = value.reshape(*value.shape[: len(leading)], -1)
    spread = torch.broadcast_to if isinstance(x, Tensor) else np.broadcast_to
    wanted = *leading, math.prod(shape)
    return value if value.shape == wanted else spread(value, wanted)


class _Style(Enum):
    """The ways to call a torch function, in the order in which they are tried."""

    PLAIN = auto()
    CONVERTED = auto()
    OWN_COPIES = auto()


_ORDERS = {first: (first, *(s for s in _Style if s is not first)) for first in _Style}


class BoundFunction:
    """A user's function on flat states, ``(..., members, size)``.

    The function gets copies, which it may write into, of states that lie within their domain.
    Only dynamics come with an ``execution``. They may draw random numbers, as others only do with
    ``may_draw``. ``adapt`` makes a function of (x, p) out of one of another form.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        role: str,
        domain: Domain,
        execution: Execution | None = None,
        adapt: Callable[[Any], Callable[..., Any]] | None = None,
        may_draw: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function of (x, p), not {function!r}.")
        self.role, self.grid, self._domain, self.source = role, domain.grid, domain, function
        self._execution, self._may_fail = execution or Execution(), execution is not None
        self._may_draw, self._warn_once = may_draw or self._may_fail, WarnOnce()
        self.is_torch = not isinstance(function, black_box)
        self.is_batched = getattr(function, "batched", isinstance(function, batched)) is True
        self._function = function.function if isinstance(function, batched) else function
        self._named = named_arguments(self._function)
        self.reads_time, self.reads_dt, self.draws = (n in self._named for n in ("t", "dt", "rng"))
        if self.draws and not self._may_draw:
            raise TypeError(
                f"{role} names rng, which only the dynamics and initial get. Declare a sensor's "
                "noise by noise_std or distribution."
            )
        self._own_function = self._function = adapt(self._function) if adapt else self._function
        # The latest rng, and whether any made draws that no gradient passes through.
        self.last_draws: Draws | None = None
        self.draws_jumps = False
        self._take_variables({name: part.shape for name, part in self.grid.variables.items()})
        # Whether any call so far drew from torch's global generator, or wrote among conversions.
        self.draws_from_torch = self.writes_converted = False
        self._n_calls, self._maps_series = 0, self.is_torch
        self._style = _Style.PLAIN
        self._converted: Converted = {}

    def _take_variables(self, shapes: Shapes) -> None:
        self._shapes = shapes
        if shapes:
            self._function = partial(on_variables, self._own_function, shapes, self.role)

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        if x.ndim > 2:
            result = self(x.flatten(0, 1), context.flattened(x.shape[1]))
            return result.unflatten(0, x.shape[:2])
        states, context = self.grid.unflatten(self._domain.confine(x)), context.with_covariates()
        if not self.is_torch:
            result = self._call_numpy(states, context)
        elif torch.compiler.is_compiling():  # whoever compiles it watches for draws
            result = self._call_torch(states, context)
        else:
            result = self._call_and_watch(states, context)
        if result.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"{self.role} is declared as batched, but returned shape {tuple(result.shape)} for "
                f"{len(x)} members. The member axis must come first."
            )
        if result.is_complex():
            raise TypeError(f"{self.role} returned complex numbers. Return their .real or .abs().")
        return result.to(x.dtype, copy=self.is_torch)  # it may be a buffer of the function's own

    @property
    def is_known(self) -> bool:
        """Whether a first call has shown how the function is to be called."""
        return self._n_calls > 0

    def on_vectors(self, domain: Domain, variable: str | None) -> "BoundFunction":
        """The same function, for states in another domain, which may be that of one variable."""
        twin = copy.copy(self)
        twin._take_variables({} if variable is None else {variable: domain.grid.shape})
        twin.grid, twin._domain = domain.grid, domain
        return twin

    def given_data(self, y: Tensor, x: Tensor, context: Context) -> Tensor:
        """Evaluate ``function(y, x, p)``, with one ``y`` for each series."""
        if x.ndim == 2 or not self.is_batched:
            return self(x, context.with_values({DATA: y}, context.per_member))

        # It was promised a y with no member axis, so it must see one series at a time.
        def of_one(
            y: Tensor, x: Tensor, values: dict[str, Tensor], own: dict[str, Tensor]
        ) -> Tensor:
            return self.given_data(y, x, context.as_one_series(values).with_members(own))

        while self._maps_series and not self.is_known:
            self.given_data(y[0], x[0], context.of_series(0))
        if self._maps_series:
            with suppress(Exception):  # a real fault shows again below
                return torch.func.vmap(of_one)(
                    y, x, dict(context.per_series or {}), dict(context.per_member)
                )
        result = torch.stack(
            [self.given_data(y[k], x[k], context.of_series(k)) for k in range(len(x))]
        )
        self._maps_series = False
        return result

    def on_state(self, x: Tensor, context: Context) -> Tensor:
        """Evaluate a function whose result is shaped like the state."""
        if x.ndim > 2:
            return self.on_state(x.flatten(0, 1), context.flattened(x.shape[1])).reshape(x.shape)
        result = self(x, context)
        if result.shape[1:] != self.grid.shape and not result[0].numel() == 1 == self.grid.size:
            raise ValueError(
                f"{self.role} returned shape {tuple(result.shape[1:])}, but must return "
                f"{self.state_form}."
            )
        return self.grid.flatten(result)

    @property
    def state_form(self) -> str:
        """For messages."""
        shapes = self._shapes
        return (
            f"a dict like the state, {shapes}"
            if shapes
            else f"the state's shape, {self.grid.shape}"
        )

    def _call_and_watch(self, states: Tensor, context: Context) -> Tensor:
        """Call a torch function, which may begin to draw random numbers at any call."""
        # Generators outside torch are dear to look at, so that is done at calls 1, 2, 4 and so on.
        looks = (self._n_calls + 1).bit_count() == 1 and not self.is_batched
        others = find_generators(self._function) if looks else []
        before, rewind = generator_states(others), self._bookmark(context)
        # Threads that start together must not meet in their first draws, which are not yet seeded.
        with nullcontext() if self.is_known else GLOBAL_GENERATOR_LOCK:
            result = self._call_seeded(states, context, rewind)
        self._n_calls += 1
        if generator_states(others) != before and (len(states) > 1 or not self._may_draw):
            rewind()
            again = self._call_seeded(states, context, rewind)  # or another thread made the draws
            if not torch.allclose(result, again, 0, 0, equal_nan=True):
                self._warn_of_unusable_draws()
        return result

    def _call_seeded(self, states: Tensor, context: Context, rewind: Callable[[], Any]) -> Tensor:
        """A call that turns out to draw from torch's global generator is made again, seeded."""
        if not self.draws_from_torch:
            result = unless_it_draws(partial(self._call_torch, states, context), states.device)
            if result is not None:
                return result
            rewind()
            self.draws_from_torch = True
            if not self._may_draw:
                self._warn_of_unusable_draws()
        with seeded_globally(_seed_of(states, context), states.device):
            return self._call_torch(states, context)

    def _warn_of_unusable_draws(self) -> None:
        problem = (
            "draws random numbers outside torch, so all members get the same draw and the spread "
            "is too small. Name rng in the function, and draw from that."
            if self._may_draw
            else "draws random numbers, which filters take for a part of the state's effect. "
            "Declare the noise by noise_std or distribution, and call .eval() on a network."
        )
        self._warn_once("draws", f"{self.role} {problem}")

    def _call_torch(self, states: Tensor, context: Context) -> Tensor:
        errors: list[tuple[_Style, Exception]] = []
        rewind = self._bookmark(context)
        # A function may take another branch at any call, and need another style for it.
        for style in _ORDERS[self._style]:
            if style is _Style.OWN_COPIES and self.is_batched:
                continue
            try:
                result = self._map(states.clone(), context, style)
            except Exception as error:
                errors.append((style, error))
                rewind()
                continue
            if errors and style.value > self._style.value:
                self._style = style
            if self.draws:
                self._note_draws(len(states))
            return result
        failure = dict(errors).get(_Style.CONVERTED, errors[0][1])
        if not self.is_batched and self._runs_unbatched(states, context):
            raise TypeError(
                f"{self.role} cannot be batched ({failure}). Write it with torch operations on "
                "tensors, not NumPy arrays, and no branch on the state (use torch.where), or "
                "declare it: skda.batched(f) if it handles a batch itself, skda.black_box(f) for "
                "NumPy."
            ) from failure
        failure.add_note(
            f"Raised by {self.role}, called with states of shape {self._shapes or self.grid.shape} "
            f"and p holding {sorted({*context.shared, *context.per_member} - {DATA, TIME, DT})}."
        )
        raise failure

    def _bookmark(self, context: Context) -> Callable[[], Any]:
        """Undoes the draws of a call that is tried again, which a resumed run would not repeat."""
        stream = context.generator if self.draws else None
        return (lambda: None) if stream is None else partial(stream.set_state, stream.get_state())

    def _map(self, states: Tensor, context: Context, style: _Style) -> Tensor:
        shared = {name: value.clone() for name, value in context.shared.items()}
        own = {name: value.clone() for name, value in context.per_member.items()}
        times, data = self._times(context, states, shared), pop_data(shared)

        def call(x: Tensor, p: dict[str, Tensor]) -> Any:
            first, keywords = data or pop_data(p), times
            if TIME in p or DT in p:
                keywords = times | {key.strip(): p.pop(key) for key in (TIME, DT) if key in p}
            if self.draws:
                rng = self.last_draws = _rng_for(x, context, p.pop(WHITE, None))
                keywords = {**times, "rng": rng}
            if style is _Style.PLAIN:
                result = self._function(*first, x, p, **keywords)
            else:
                own_copies = style is _Style.OWN_COPIES
                with AdaptedConstants(x, self._converted, self.reads_time, own_copies) as mode:
                    result = self._function(*first, x, p, **keywords)
                self._converted, self.writes_converted = mode.converted, mode.has_written
            return (_as_tensor(result, x), rng.faults) if self.draws else _as_tensor(result, x)

        if self.is_batched:
            result = call(states, _all_per_member(Context(shared, own), states.shape[0]))
        else:
            mapped = torch.func.vmap(
                lambda x, *values: call(x, shared | dict(zip(own, values, strict=True))),
                randomness="different",
            )
            result = mapped(states, *own.values())
        if self.last_draws is not None:
            result, self.last_draws.faults = result
        return result

    def _runs_unbatched(self, states: Tensor, context: Context) -> bool:
        """Tell a function that only vmap rejects from one that is simply wrong."""
        state = states[0].detach()
        for x in (state.clone(), _to_numpy(state)):
            p = {n: v[0].clone() for n, v in _all_per_member(context, len(states)).items()}
            keywords = self._times(context, state, p)
            if self.draws:
                is_torch = isinstance(x, Tensor)
                keywords["rng"] = TypicalDraws(state.new_zeros(())) if is_torch else NumpyDraws(0)
            try:
                self._function(*pop_data(p), x, p, **keywords)
            except Exception:
                continue
            return True
        return False

    def _call_numpy(self, states: Tensor, context: Context) -> Tensor:
        x = _to_numpy(states)
        p = {name: _to_numpy(value) for name, value in _all_per_member(context, len(x)).items()}
        given, seed = {"t": context.time, "dt": context.dt}, None
        if self.draws:
            stream = context.generator
            seed = _seed_of(states, context) if stream is None else draw_seed(stream)
        box = BlackBox(self._function, self.is_batched, self._may_fail, self._execution)
        keywords = {name: value for name, value in given.items() if name in self._named}
        return states.new_tensor(box(x, p, keywords, seed, partial(_seed_of, states, context)))

    def _times(self, context: Context, like: Tensor, shared: dict[str, Tensor]) -> dict[str, Any]:
        """Any that travel among the ``shared`` values are taken out of those."""
        t, dt, times = shared.pop(TIME, None), shared.pop(DT, None), {}
        if self.reads_dt:
            times["dt"] = like.new_full((), context.dt) if dt is None else dt
        if self.reads_time:
            times["t"] = time_tensor(context.time) if t is None else t
        return times

    def _note_draws(self, n_members: int) -> None:
        assert self.last_draws is not None
        rng = self.last_draws
        if rng.kinds - _SMOOTH_DRAWS:
            self.draws_jumps = True
        if isinstance(rng, TypicalDraws):
            return
        for fault in (fault for fault, flags in rng.faults.items() if flags.any()):
            self._warn_once(
                fault,
                f"{self.role} draws with a bad argument: rng.{fault}. The nearest valid value is "
                "used. Check the function or, if the state can leave its range, declare bounds.",
            )
        if self.is_batched and rng.smallest < n_members:
            raise ValueError(
                f"{self.role} is declared as batched, but draws {rng.smallest} numbers for "
                f"{n_members} members, which would share them. Give rng a size with the members."
            )


def _rng_for(x: Tensor, context: Context, white: Tensor | None) -> Draws:
    member, stream = x.new_zeros(()), context.generator
    return TypicalDraws(member, white) if stream is None else Draws(member, stream)


def _as_tensor(result: Any, like: Tensor) -> Tensor:
    if isinstance(result, list | tuple):
        return torch.stack([_as_tensor(part, like).to(like) for part in result])
    if isinstance(result, Tensor):
        return result
    return torch.tensor(result, dtype=like.dtype, device=like.device)


def _seed_of(states: Tensor, context: Context) -> int:
    """It differs between runs, times and calls, and takes nothing from the filter's stream."""
    checksum = zlib.crc32(states.detach().cpu().contiguous().numpy().data)
    return mix_seed(context.seed, f"own draws {context.time!r} {checksum}")


def _all_per_member(context: Context, n: int) -> dict[str, Tensor]:
    expanded = {name: value.expand(n, *value.shape) for name, value in context.shared.items()}
    return {**expanded, **context.per_member}


def _to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy().copy()
