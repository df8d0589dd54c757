"""Calling a user's function of one state on a whole batch of states.

A torch function runs under ``vmap``, unless it is ``batched``. Around each call, skda looks for
random draws that the function did not declare. ``BoundFunction.run`` pays for both once, for a
program that calls the function many times.
"""

import copy
import inspect
import math
import zlib
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from enum import IntEnum, auto
from functools import partial
from typing import Any, NoReturn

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
from skda._warnings import FilterWarning, WarnOnce
from skda.model._declarations import batched, black_box
from skda.model._priors import split_parameters
from skda.model.calling._black_box import BlackBox
from skda.model.calling._constants import AdaptedConstants, Converted
from skda.model.calling._context import DATA, DT, TIME, WHITE, Context, time_tensor
from skda.model.calling._draws import Draws, NumpyDraws, TypicalDraws
from skda.model.calling._execution import Execution, blame, find_generators, generator_states
from skda.space._domain import Domain

Shapes = Mapping[str, tuple[int, ...]]
StateFunction = Callable[[Tensor, Context], Tensor]
Program = Callable[[StateFunction, Tensor, Context], Tensor]
# A gradient passes through these, while the others lead to counts and choices.
_SMOOTH_DRAWS = {"normal", "gamma"}


class _Style(IntEnum):
    """The ways to call a torch function, from the cheapest. See ``AdaptedConstants``."""

    PLAIN = auto()
    CONVERTED = auto()
    OWN_COPIES = auto()


_ORDERS = {first: (first, *(s for s in _Style if s is not first)) for first in _Style}


class BoundFunction:
    """A user's function on flat states, ``(members, size)`` or ``(series, members, size)``.

    The function gets copies, which it may write into, of states that lie within their domain. Its
    result takes the states' device and dtype. An error that it raises gets ``raised_by = role``.

    Parameters
    ----------
    role
        What messages call it, such as "The dynamics' drift".
    execution
        Only dynamics come with one. They may draw random numbers, and fail for some members.
    adapt
        Makes a function of (x, p) out of one of another form.
    may_draw
        Lets a function other than the dynamics draw random numbers.

    Attributes
    ----------
    reads_time, reads_dt, draws
        Whether it names ``t``, ``dt`` and ``rng``.
    last_draws
        The ``rng`` of the latest call.
    draws_jumps, draws_from_torch, writes_converted
        Whether any call so far made draws that no gradient passes through; drew from torch's
        global generator; or wrote into a tensor while its constants had to be converted.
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
        self.role, self.source = role, function
        self._execution, self._may_fail = execution or Execution(), execution is not None
        self._may_draw, self._warn_once = may_draw or self._may_fail, WarnOnce()
        self.is_torch = not isinstance(function, black_box)
        self.is_batched = getattr(function, "batched", isinstance(function, batched)) is True
        function = function.function if isinstance(function, batched) else function

        # A dt or an rng with a default is the user's own, and keeps it.
        has_default = _has_default(function)
        self.reads_time = "t" in has_default
        self.reads_dt, self.draws = (not has_default.get(name, True) for name in ("dt", "rng"))
        if self.draws and not self._may_draw:
            raise TypeError(
                f"{role} names rng, which only the dynamics and initial get. Declare a sensor's "
                "noise by noise_std or distribution."
            )
        self._adapted = adapt(function) if adapt else function
        self._place(domain, {name: part.shape for name, part in domain.grid.variables.items()})

        self.last_draws: Draws | None = None
        self.draws_jumps = self.draws_from_torch = self.writes_converted = False
        self._n_calls, self._style = 0, _Style.PLAIN
        self._maps_series, self._maps_programs = self.is_torch, self.is_torch and not self.draws
        self._converted: Converted = {}

    def _place(self, domain: Domain, shapes: Shapes) -> None:
        """Set the states' domain, and the ``shapes`` of the variables that they are cut into."""
        self.grid, self._domain, self._shapes = domain.grid, domain, shapes
        self._is_vector = len(self.grid.shape) == 1 and self.grid.active is None
        self._is_confined = domain.bounds is not None or domain.period is not None
        self._function = self._adapted
        if shapes:
            self._function = partial(on_variables, self._adapted, shapes, self.role)

    def on_vectors(self, domain: Domain, variable: str | None) -> "BoundFunction":
        """The same function, for states in another domain, which may be that of one variable."""
        twin = copy.copy(self)
        twin._place(domain, {} if variable is None else {variable: domain.grid.shape})
        return twin

    @property
    def is_known(self) -> bool:
        """Whether a first call has shown how the function is to be called."""
        return self._n_calls > 0

    @property
    def state_form(self) -> str:
        """What a message calls a result that is shaped like the state."""
        if self._shapes:
            return f"a dict like the state, {self._shapes}"
        return f"the state's shape, {self.grid.shape}"

    def __call__(self, x: Tensor, context: Context) -> Tensor:
        """The result for each state, ``(..., members, *result's shape)``."""
        if x.ndim > 2:
            result = self(x.flatten(0, 1), context.flattened(x.shape[1]))
            return result.unflatten(0, x.shape[:2])
        if not self.is_torch:
            result = self._call_numpy(self._on_grid(x), context.with_covariates())
        elif torch.compiler.is_compiling():  # whoever compiles it watches for draws
            result = self._call_torch(x, context)
        else:
            result = self._watched(self._call_torch, x, context)
        if result.ndim == 3 and len(result) == len(x) and not result.stride(0):
            # One matrix for all members, which then needs only one factorization.
            return self._checked(result[:1], x[:1]).expand(result.shape)
        return self._checked(result, x)

    def on_state(self, x: Tensor, context: Context) -> Tensor:
        """Evaluate a function whose result is shaped like the state, and flatten that."""
        if x.ndim > 2:
            return self.on_state(x.flatten(0, 1), context.flattened(x.shape[1])).reshape(x.shape)
        return _writable(self._as_state(self(x, context), 1))

    def run(self, program: Program, x: Tensor, context: Context) -> Tensor:
        """``program(self.on_state, x, context)``, under one ``vmap`` and one look for draws.

        The program maps states to states. It must treat each member alone, take the members'
        parameters from the context that it is handed, and make no draws. If the function draws or
        fails, the program is run call by call, which seeds each call and explains any error.
        """
        if x.ndim > 2:
            flat = self.run(program, x.flatten(0, 1), context.flattened(x.shape[1]))
            return flat.reshape(x.shape)
        if not self._maps_programs or self.draws_from_torch:
            return program(self.on_state, x, context)
        mapped = partial(self._map, partial(program, self._evaluate_state))
        try:
            result = self._watched(mapped, x, context)
        except FilterWarning:  # made an error by the user's filters
            raise
        except Exception:
            result = None
        if result is None or self.draws_from_torch:
            result, self._maps_programs = program(self.on_state, x, context), False
        return _writable(result)

    def given_data(self, y: Tensor, x: Tensor, context: Context) -> Tensor:
        """Evaluate ``function(y, x, p)``, with one ``y`` for each series."""
        if x.ndim == 2 or not self.is_batched:
            return self(x, context.with_values({DATA: y}, context.per_member))

        # It was promised a y with no member axis, so it must see one series at a time.
        def of_one(
            y: Tensor, x: Tensor, values: dict[str, Tensor], own: dict[str, Tensor]
        ) -> Tensor:
            return self.given_data(y, x, context.as_one_series(values).with_members(own))

        if self._maps_series and not self.is_known:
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

    def _watched(self, call: StateFunction, x: Tensor, context: Context) -> Tensor:
        """Make a call, and warn if it draws from a generator outside torch."""
        rewind = self._bookmark(context) if self.draws else None
        # Those generators are dear to look at, so that is done at calls 1, 2, 4 and so on.
        looks = (self._n_calls + 1).bit_count() == 1 and not self.is_batched
        others = find_generators(self._function) if looks else []
        before = others and generator_states(others)
        # Threads that start together must not meet in their first draws, which are not yet seeded.
        with nullcontext() if self._n_calls else GLOBAL_GENERATOR_LOCK:
            result = self._seeded(call, x, context, rewind)
        self._n_calls += 1
        if others and generator_states(others) != before and (len(x) > 1 or not self._may_draw):
            if rewind:
                rewind()
            again = self._seeded(call, x, context, rewind)  # or another thread made the draws
            if not torch.allclose(result, again, 0, 0, equal_nan=True):
                self._warn_of_unusable_draws()
        return result

    def _seeded(
        self, call: StateFunction, x: Tensor, context: Context, rewind: Callable[[], Any] | None
    ) -> Tensor:
        """Make a call; and again, seeded, if it turns out to draw from torch's global generator."""
        if not self.draws_from_torch:
            result = unless_it_draws(partial(call, x, context), x.device)
            if result is not None:
                return result
            if rewind:
                rewind()
            self.draws_from_torch = True
            if not self._may_draw:
                self._warn_of_unusable_draws()
        with seeded_globally(_seed_of(self._on_grid(x), context), x.device):
            return call(x, context)

    def _bookmark(self, context: Context) -> Callable[[], Any] | None:
        """What undoes the draws of ``rng`` in a call that is made again, as no resumed run's is."""
        stream = context.generator
        return None if stream is None else partial(stream.set_state, stream.get_state())

    def _call_torch(self, x: Tensor, context: Context) -> Tensor:
        """One evaluation for all members."""

        def with_faults(x: Tensor, context: Context) -> tuple[Tensor, dict[str, Tensor]]:
            result = self._evaluate(x, context)
            assert self.last_draws is not None
            return result, self.last_draws.faults

        try:
            if not self.draws:
                return self._map(self._evaluate, x, context)
            result, faults = self._map(with_faults, x, context)
        except Exception as error:
            if not hasattr(error, "raised_by"):
                raise
            failure = error
        else:
            self._note_draws(faults, len(x))
            return result
        self._explain(failure, x, context)

    def _map(self, body: Callable[[Tensor, Context], Any], x: Tensor, context: Context) -> Any:
        """``body`` for each member, with its own parameters; or for all, if it is ``batched``."""
        if self.is_batched:
            return body(x, context)
        names = tuple(context.per_member)

        def of_member(x: Tensor, *values: Tensor) -> Any:
            own = dict(zip(names, values, strict=True))
            return body(x, context.with_members(own) if own else context)

        return torch.func.vmap(of_member, randomness="different")(x, *context.per_member.values())

    def _evaluate_state(self, x: Tensor, context: Context) -> Tensor:
        """What ``on_state`` gives, from within ``_map``."""
        result = self._checked(self._evaluate(x, context), x)
        if self._is_vector and result.shape == x.shape:
            return result
        return self._as_state(result, x.ndim - 1)

    def _evaluate(self, x: Tensor, context: Context) -> Tensor:
        """Call the function itself from within ``_map``, in the first style that works.

        It may take another branch at any call, and need another style for that.
        """
        states = x if self._is_vector and not self._is_confined else self._on_grid(x)
        if context.covariates is not None:
            context = context.with_covariates()
        rewind = self._bookmark(context) if self.draws else None
        errors: dict[_Style, Exception] = {}
        for style in _ORDERS[self._style]:
            if style is _Style.OWN_COPIES and self.is_batched:
                continue
            arguments, keywords = self._arguments(states, context)
            try:
                if style is _Style.PLAIN:
                    result = self._function(*arguments, **keywords)
                else:
                    own_copies = style is _Style.OWN_COPIES
                    with AdaptedConstants(x, self._converted, self.reads_time, own_copies) as mode:
                        result = self._function(*arguments, **keywords)
                    self._converted, self.writes_converted = mode.converted, mode.has_written
                result = result if isinstance(result, Tensor) else _as_tensor(result, x)
            except Exception as error:
                errors[style] = error
                if rewind:
                    rewind()
                continue
            if errors:
                self._style = max(self._style, style)
            return result
        raise blame(errors[_Style.CONVERTED], self.role)

    def _arguments(self, states: Tensor, context: Context) -> tuple[list[Any], dict[str, Any]]:
        """Fresh copies of ``[y,] x, p``, and those of ``t``, ``dt`` and ``rng`` that it names."""
        p, batch = {}, states.shape[: self.is_batched]
        for name, value in context.shared.items():
            if not batch or name in (DATA, TIME, DT):
                p[name] = value.clone()
            elif value.ndim:
                p[name] = value.clone().expand(batch + value.shape)
            else:  # in one operation, since a small model spends much of its time here
                p[name] = torch.expand_copy(value, batch)
        for name, value in context.per_member.items():
            p[name] = value.clone()
        t, dt = p.pop(TIME, None), p.pop(DT, None)
        keywords: dict[str, Any] = {}
        if self.reads_time:
            keywords["t"] = time_tensor(context.time) if t is None else t
        if self.reads_dt:
            if dt is None:  # under vmap, new_full would make one for each member
                dt = torch.full((), context.dt, dtype=states.dtype, device=states.device)
            keywords["dt"] = dt
        if self.draws:
            zero, stream, white = states.new_zeros(()), context.generator, p.pop(WHITE, None)
            self.last_draws = TypicalDraws(zero, white) if stream is None else Draws(zero, stream)
            keywords["rng"] = self.last_draws
        data = [p.pop(DATA)] if DATA in p else []
        return [*data, states.clone(), p], keywords

    def _call_numpy(self, states: Tensor, context: Context) -> Tensor:
        x = _to_numpy(states)
        shared = {name: v.expand(len(x), *v.shape) for name, v in context.shared.items()}
        p = {name: _to_numpy(value) for name, value in {**shared, **context.per_member}.items()}
        keywords = {"t": context.time} if self.reads_time else {}
        keywords |= {"dt": context.dt} if self.reads_dt else {}
        own_seed, rng_seed = partial(_seed_of, states, context), None
        if self.draws:
            rng_seed = own_seed() if context.generator is None else draw_seed(context.generator)
        box = BlackBox(self._function, self.role, self.is_batched, self._may_fail, self._execution)
        return states.new_tensor(box(x, p, keywords, rng_seed, own_seed))

    def _on_grid(self, x: Tensor) -> Tensor:
        """Flat states as the function sees them: in their domain, and in the grid's shape."""
        return self.grid.unflatten(self._domain.confine(x))

    def _checked(self, result: Tensor, x: Tensor) -> Tensor:
        """A result with the device and dtype of the flat states x, and one entry for each."""
        if x.ndim == 2 and result.shape[:1] != x.shape[:1]:
            raise ValueError(
                f"{self.role} is declared as batched, but returned shape {tuple(result.shape)} for "
                f"{len(x)} members. The member axis must come first."
            )
        if result.is_complex():
            raise TypeError(f"{self.role} returned complex numbers. Return their .real or .abs().")
        # It may be a buffer of the function's own.
        return result.to(x.device, x.dtype, copy=self.is_torch)

    def _as_state(self, result: Tensor, n_leading: int) -> Tensor:
        shape = result.shape[n_leading:]
        if shape != self.grid.shape and not math.prod(shape) == 1 == self.grid.size:
            raise ValueError(
                f"{self.role} returned shape {tuple(shape)}, but must return {self.state_form}."
            )
        return self.grid.flatten(result, n_leading)

    def _explain(self, failure: Exception, x: Tensor, context: Context) -> NoReturn:
        """Raise the function's error with what it was called with, or say that vmap refuses it."""
        is_refused = not (self.is_batched or self._maps_first(x, context))
        states, context = self._on_grid(x), context.with_covariates()
        if is_refused and self._runs_unbatched(states[0].detach(), context):
            message = (
                f"{self.role} cannot be batched ({failure}). Write it with torch operations on "
                "tensors, not NumPy arrays, and no branch on the state (use torch.where), or "
                "declare it: skda.batched(f) if it handles a batch itself, skda.black_box(f) for "
                "NumPy."
            )
            raise blame(TypeError(message), self.role) from failure
        failure.add_note(
            f"Raised by {self.role}, called with states of shape {self._shapes or self.grid.shape} "
            f"and p holding {sorted({*context.shared, *context.per_member} - {DATA, TIME, DT})}."
        )
        raise failure

    def _maps_first(self, x: Tensor, context: Context) -> bool:
        """Whether vmap takes the first member, so that the fault lies in another's numbers."""
        own = {name: values[[0, 0]] for name, values in context.per_member.items()}
        with suppress(Exception):
            self._map(self._evaluate, x[[0, 0]], context._replace(per_member=own, generator=None))
            return True
        return False

    def _runs_unbatched(self, state: Tensor, context: Context) -> bool:
        """Whether the function takes the first member's state, as a tensor or as a NumPy array."""
        own = {name: values[0] for name, values in context.per_member.items()}
        context = context._replace(per_member=own, generator=None)
        for as_numpy in (False, True):
            (*data, x, p), keywords = self._arguments(state, context)
            if as_numpy and self.draws:
                keywords["rng"] = NumpyDraws(0)
            # Its own constants may lie on another device, or have another dtype.
            with suppress(Exception), AdaptedConstants(state, {}, self.reads_time, False):
                self._function(*data, _to_numpy(x) if as_numpy else x, p, **keywords)
                return True
        return False

    def _note_draws(self, faults: dict[str, Tensor], n_members: int) -> None:
        """Keep the kinds of the latest draws, and report those that were wrongly asked for."""
        rng = self.last_draws
        assert rng is not None
        self.draws_jumps |= not rng.kinds <= _SMOOTH_DRAWS
        if isinstance(rng, TypicalDraws):
            return
        for fault in (fault for fault, flags in faults.items() if flags.any()):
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

    def _warn_of_unusable_draws(self) -> None:
        problem = (
            "draws random numbers outside torch, so all members get the same draw and the spread "
            "is too small. Name rng in the function, and draw from that."
            if self._may_draw
            else "draws random numbers, which filters take for a part of the state's effect. "
            "Declare the noise by noise_std or distribution, and call .eval() on a network."
        )
        self._warn_once("draws", f"{self.role} {problem}")


def on_variables(
    function: Callable[..., Any], shapes: Shapes, role: str, *arguments: Any, **keywords: Any
) -> Any:
    """Call a function with the vector x cut into a dict. A dict that it returns is joined again."""
    *data, x, p = arguments
    result = function(*data, split_parameters(x, shapes), p, **keywords)
    if not isinstance(result, Mapping):
        return result
    if set(result) != set(shapes):
        raise ValueError(
            f"{role} returned the variables {list(result)}, but must return all of {list(shapes)}. "
            "To leave some as they are, write {**x, 'name': ...}."
        )
    parts = [
        _variable(result[name], x, shape, f"{role} returned {name!r}")
        for name, shape in shapes.items()
    ]
    return torch.cat(parts, -1) if isinstance(x, Tensor) else np.concatenate(parts, -1)


def noting_names(asked: set[str], function: Callable[..., Any], x: Any, p: Any, **time: Any) -> Any:
    """Call a function, and add the names of the variables that it looks up to ``asked``."""

    class Noting(dict[str, Any]):
        def __getitem__(self, name: str) -> Any:
            asked.add(name)
            return super().__getitem__(name)

    return function(Noting(x), p, **time)


def _variable(value: Any, x: Any, shape: tuple[int, ...], subject: str) -> Any:
    """One variable of a result, ``(..., cells)``. A single number holds for every cell."""
    if isinstance(x, Tensor):
        value = (
            value.to(x.device, x.dtype)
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


def _has_default(function: Any) -> dict[str, bool]:
    """For each argument that a function still takes, whether it has a default."""
    if isinstance(function, partial):
        is_module = isinstance(function.func, torch.nn.Module)
        found = _has_default(function.func) if is_module else _by_inspection(function)
        return {name: has for name, has in found.items() if name not in function.keywords}
    if isinstance(function, torch.nn.Module):  # torch.compile wraps one, and hides its signature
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


def _as_tensor(result: Any, like: Tensor) -> Tensor:
    """A result that is a number, an array, or nested lists of tensors."""
    if isinstance(result, list | tuple):
        return torch.stack([_as_tensor(part, like).to(like) for part in result])
    if isinstance(result, Tensor):
        return result
    return torch.tensor(result, dtype=like.dtype, device=like.device)


def _writable(states: Tensor) -> Tensor:
    """With memory for each member: vmap only expands a result that no member enters."""
    return states if states.stride(0) else states.contiguous()


def _seed_of(states: Tensor, context: Context) -> int:
    """A seed that differs between runs, times and states, and leaves the filter's stream alone."""
    checksum = zlib.crc32(states.detach().cpu().contiguous().numpy().data)
    return mix_seed(context.seed, f"own draws {context.time!r} {checksum}")


def _to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().numpy().copy()
