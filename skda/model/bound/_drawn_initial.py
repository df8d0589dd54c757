"""A first state that the user's own ``initial(p, rng)`` draws."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from skda._random import make_generator, normal
from skda.data._arrays import LabelledArray
from skda.data._grid import Grid
from skda.data._series import series_dims
from skda.data._variables import Variables
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import compress, sigma_points
from skda.linalg._members import centre, moments
from skda.model._declarations import Covariate
from skda.model.bound._covariates import read_covariate
from skda.model.bound._unknowns import Unknowns
from skda.model.calling._context import WHITE, Context
from skda.model.calling._draws import TypicalDraws
from skda.model.calling._function import BoundFunction
from skda.space._domain import Domain

# How many draws its moments are taken from: for probing, and for a filter that starts from them.
_N_ROUGH, _N_FINE = 64, 20_000
_MAX_ENTRIES = 20_000_000


def bind_function(initial: Any, grid: Grid, adapt: Any = None) -> BoundFunction:
    """``initial(p, rng)`` as a function of states, which it ignores, so that it can be batched."""
    adapt = adapt or partial(partial, _without_state)
    return BoundFunction(initial, "The model's initial", Domain(grid), adapt=adapt, may_draw=True)


def _without_state(function: Any, x: Any, p: Any, **named: Any) -> Any:
    return function(p, **named)


@dataclass(frozen=True)
class DrawnInitial:
    """An ``Initial`` that is a function, called in the ``context`` of the series' start.

    Its moments and ``draw`` are over the priors of the unknown parameters too.
    """

    function: BoundFunction
    context: Context
    unknowns: Unknowns
    batch: tuple[int, ...]
    n_members: int | None = None

    def given(self, values: Tensor, generator: torch.Generator | None) -> Tensor:
        """A state for each row of ``values``, ``(..., n, unknowns)``; typical with no generator."""
        context = self.context.with_members(self.unknowns.named(values))
        return self._call(values, context if generator is None else context.drawing_from(generator))

    def _call(self, rows: Tensor, context: Context) -> Tensor:
        blank = rows.new_zeros(*rows.shape[:-1], self.function.grid.size)
        states = self.function.on_state(blank, context)
        if not states.isfinite().all():
            raise ValueError(
                "The model's initial gave non-finite values. It must be defined for every value "
                "that the priors allow."
            )
        return states

    def draw(self, n: int, generator: torch.Generator, centred: bool = False) -> Tensor:
        latent = normal((*self.batch, n, self.unknowns.size), self.unknowns.median, generator)
        return self.given(self.unknowns.values(latent), generator)

    def _draws(self, n: int) -> Tensor:
        """The same n states at every call, or fewer if they are large."""
        affordable = _MAX_ENTRIES // (math.prod(self.batch) * self.function.grid.size)
        generator = make_generator(0, "probe", self.unknowns.median.device)
        return self.draw(max(min(n, affordable), 2), generator)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            return moments(self._draws(_N_ROUGH))

    @property
    def mean(self) -> Tensor:
        return self._moments[0]

    @property
    def std(self) -> Tensor:
        return self._moments[1]

    def as_normal(self) -> Normal:
        """Its Gaussian: exact for a function that is linear in normal draws, else from many."""
        like, size = self.unknowns.median, self.function.grid.size
        self.given(like.expand(*self.batch, 1, -1), None)
        rng = self.function.last_draws
        is_normal = isinstance(rng, TypicalDraws) and rng.kinds <= {"normal"}
        if self.function.draws_from_torch or self.unknowns.size:
            states = self._draws(_N_FINE)
        elif not self.function.draws:
            states = self.draw(1, make_generator(0, "probe", like.device))
        elif is_normal and not self.function.is_batched:
            white = sigma_points(max(getattr(rng, "n_normal", 0), 1), like)
            white = white.expand(*self.batch, -1, -1)
            states = self._call(white, self.context.with_members({WHITE: white}))
        else:
            states = self._draws(_N_FINE)
        mean, anomalies = centre(states)
        rows = torch.nn.functional.pad(anomalies / states.shape[-2] ** 0.5, (0, 0, 0, size))
        return Normal(mean.squeeze(-2), compress(rows))


@torch.inference_mode(False)
@torch.no_grad()
def drawn_grid(model: Any) -> Grid:
    """The state's grid, from what one call of ``initial`` returns: an array, or a dict of them."""
    results: list[Any] = []

    def watched(function: Any, x: Any, p: Any, **named: Any) -> Any:
        result = function(p, **named)
        is_dict = isinstance(result, Mapping)
        results.append({k: _shape(v) for k, v in result.items()} if is_dict else _shape(result))
        return x

    like = torch.zeros(1, 1, dtype=torch.float64, device="cpu")
    function = bind_function(model.initial, Grid.numbered(()), partial(partial, watched))
    function(like, Context(_typical_parameters(model, like)))
    shapes, skipped = results[-1], int(function.is_batched)
    if not isinstance(shapes, dict):
        return Grid.numbered(shapes[skipped:])
    return Variables.of(
        {
            name: Grid.numbered(shape[skipped:], f"{name}_component")
            for name, shape in shapes.items()
        }
    )


def _shape(value: Any) -> tuple[int, ...]:
    if isinstance(value, list | tuple):
        return (len(value), *_shape(value[0]))
    return tuple(value.shape) if hasattr(value, "shape") else ()


def _typical_parameters(model: Any, like: Tensor) -> dict[str, Tensor]:
    """The first series' parameters, with unknowns at their medians and covariates at the start."""
    params, dims = model.params or {}, series_dims(model.independent)
    unknowns = Unknowns(params, like)
    found = unknowns.named(unknowns.median)
    for name in (name for name in params if name not in found):
        value = params[name]
        if isinstance(value, Covariate):
            source = read_covariate(name, value)[1]
        else:
            source = LabelledArray.of(value, f"Parameter {name!r}")
        first = xr.Variable(source.dims, source.values[0]) if source.dims else source.values[0]
        first = first.isel(dict.fromkeys(dims, 0), missing_dims="ignore") if source.dims else first
        found[name] = like.new_tensor(np.array(first, dtype=float))
    return found
