"""A declared sensor as a function of states: its operator h(x), and where its outputs lie."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor

from skda._random import make_generator, normal
from skda.data._arranging import labelled_for
from skda.data._arrays import UNNAMED, LabelledArray
from skda.data._grid import Grid
from skda.data._series import split_series
from skda.data._variables import spans
from skda.linalg._batch import first_series
from skda.linalg._differences import has_true_gradient
from skda.model._declarations import SpatialCovariance
from skda.model._sensors import LIKELIHOODS, Sensor, Stations, reads_grid
from skda.model.bound._initial import Initial
from skda.model.calling._context import Context
from skda.model.calling._function import BoundFunction, noting_names
from skda.model.sensing._distribution import BoundDistribution
from skda.model.stepping._noise import require_one_form
from skda.space._domain import Domain
from skda.space._geometry import Geometry
from skda.space._interpolation import locate_outputs, output_signature


class BoundSensor:
    """A ``Sensor`` or ``Stations`` on flat states, ``(..., members, size)``.

    Attributes
    ----------
    is_gridded, part, start
        Whether its outputs are laid out like ``part``: the state, or the variable whose first cell
        is ``start``.
    pointwise
        Whether each of those depends on its own cell alone. It then has an output for every cell
        of the state, of which those of other variables are never read.
    noise
        The function that gives its ``noise_std`` or ``noise_cov``, if there is one.
    units
        Those that the model declares for its data, if any.
    typical_state
        The first series' initial mean, ``(size,)``, around which its functions are probed.
    latest_noise
        Where ``declared_noise`` keeps its latest answer.
    """

    def __init__(
        self,
        name: str,
        spec: Any,
        geometry: Geometry,
        domain: Domain,
        initial: Initial,
        series: Grid | None,
        units: str,
    ) -> None:
        if not isinstance(spec, Sensor | Stations):
            raise TypeError(
                f"Sensor {name!r} must be a skda.Sensor or skda.Stations, not {spec!r}."
            )
        self.name, self.spec, self.geometry, self._series = name, spec, geometry, series
        self.units = units
        self.typical_state, self._std = first_series(initial.mean, 1), first_series(initial.std, 1)
        self.domain, self.interpolates = domain, isinstance(spec, Stations)
        self.is_gridded = self.pointwise = self.interpolates or reads_grid(spec)
        self.operator = self._bind(spec.operator, "operator")
        self.log_prob = self._bind(getattr(spec, "log_prob", None), "log_prob")
        self.noise, self.distribution = self._bind_noise(spec), self._bind_distribution(spec)
        if self.distribution is not None:
            self.log_prob = self.distribution.log_prob
        self.is_torch = all(f.is_torch for f in (self.operator, self.log_prob) if f)
        if isinstance(spec.noise_cov, SpatialCovariance):
            raise ValueError(
                f"Sensor {name!r} has a SpatialCovariance as its noise_cov, which local analyses "
                "cannot allow for. Give a matrix for up to a few thousand values. Or thin the data "
                "to one value for each length_scale, and give noise_std."
            )
        require_one_form(spec.noise_std, spec.noise_cov, f"sensors[{name!r}].noise_")
        if sum(getattr(spec, argument, None) is not None for argument in LIKELIHOODS) != 1:
            raise ValueError(f"Sensor {name!r} needs exactly one of {', '.join(LIKELIHOODS)}.")
        self._located: tuple[Tensor, Tensor] | None = None
        self.latest_noise: Any = None
        self.part, self.start, self._variable = geometry.grid, 0, cast(str | None, None)
        self.is_placed = not (self.is_gridded and geometry.grid.variables)
        if not self.is_placed and (self.operator is None or self.log_prob is not None):
            self._place_on(name)

    def _bind_noise(self, spec: Any) -> BoundFunction | None:
        if callable(spec.noise_cov) and self.interpolates:
            raise ValueError(
                f"The stations of {self.name!r} may come and go, so their noise_cov cannot be a "
                "function. Give a matrix, or a function as noise_std."
            )
        argument = "noise_cov" if callable(spec.noise_cov) else "noise_std"
        function = getattr(spec, argument)
        return self._bind(function, argument) if callable(function) else None

    def _bind_distribution(self, spec: Any) -> BoundDistribution | None:
        if getattr(spec, "distribution", None) is None:
            return None
        if spec.operator is not None or spec.period is not None:
            raise ValueError(
                f"Sensor {self.name!r} has a distribution, which takes the place of an operator "
                "and a period. Work out the mean within it, and use VonMises for an angle."
            )
        role = f"The distribution of sensor {self.name!r}"
        return BoundDistribution(spec.distribution, role, self.domain)

    @property
    def functions(self) -> list[BoundFunction]:
        """Those of the user's that it has: the operator, the likelihood and the noise."""
        return [function for function in (self.operator, self.log_prob, self.noise) if function]

    @property
    def has_noise_matrix(self) -> bool:
        """Whether ``noise`` gives a covariance."""
        return self.distribution.is_joint if self.distribution else callable(self.spec.noise_cov)

    @cached_property
    def by_moments(self) -> "BoundSensor":
        """A Gaussian sensor with the mean and the spread of this one's distribution."""
        assert self.distribution is not None
        twin = copy.copy(self)
        twin.operator, twin.noise = self.distribution.mean, self.distribution.spread
        twin.log_prob = None
        return twin

    def _place_on(self, variable: str) -> None:
        """Lay the outputs out like one variable of the state."""
        grid = self.geometry.grid
        if variable not in grid.variables and len(grid.variables) > 1:
            raise ValueError(
                f"Sensor {self.name!r} reads the variable of its key, but the state has "
                f"{list(grid.variables)}. Use one of those as its key, or give it an operator such "
                f"as lambda x, p: x[{next(iter(grid.variables))!r}]."
            )
        variable = variable if variable in grid.variables else next(iter(grid.variables))
        self.part, self.start = grid.variables[variable], spans(grid)[variable].start
        self._variable, self.is_placed = variable, True

    @torch.no_grad()
    def place(self, context: Context) -> None:
        """Find out, once, which variables a pointwise operator reads."""
        if self.is_placed:
            return
        assert self.operator is not None
        grid, where = self.geometry.grid, spans(self.geometry.grid)
        base, other = self._probe_states(2)
        context, read = context.at_mean_parameters().of_series(0), []
        plain = self.operator(base[None], context)
        for name, span in where.items():
            varied = base.slice_scatter(other[span], 0, span.start, span.stop)
            if not torch.allclose(self.operator(varied[None], context), plain, 0, 0, True):
                read.append(name)
        shape = tuple(plain.shape[1:])
        fitting = [name for name in read or where if grid.variables[name].shape == shape]
        if not fitting:
            raise ValueError(
                f"{self.operator.role} returned shape {shape}, but must return one array, shaped "
                f"like a variable that it reads: {read}. Or use a Sensor with pointwise=False."
            )
        # One that has no effect now may have one with another input.
        asked = set(read)
        spy = partial(partial, noting_names, asked)
        BoundFunction(self.operator.source, self.operator.role, self.domain, adapt=spy)(
            base[None], context
        )
        self.pointwise = len(asked) <= 1
        self._place_on(fitting[0])

    @cached_property
    def part_geometry(self) -> Geometry:
        """The geometry of the variable that it reads."""
        return self.geometry.of_part(self.part)

    def _bind(self, function: Any, argument: str) -> BoundFunction | None:
        role = f"The {argument} of sensor {self.name!r}"
        return None if function is None else BoundFunction(function, role, self.domain)

    def outputs(self, x: Tensor, context: Context) -> Tensor:
        """h(x), ``(..., members, outputs)``; one output for each active cell if pointwise.

        An update may try states past the bounds, where the operator is never called. With b the
        nearest state within them, h(x) = 2 h(b) - h(2 b - x), so that a straight line stays one.
        """
        if self.operator is None:
            return x
        if not self.is_placed:
            self.place(context)
        outputs = self._operate(x, context)
        inside = self.domain.clip(x)
        if inside is x or torch.equal(inside, x):
            return outputs
        return 2 * outputs - self._operate(2 * inside - x, context)

    def _operate(self, x: Tensor, context: Context) -> Tensor:
        assert self.operator is not None
        if not self.is_gridded:
            return self.operator(x, context).reshape(*x.shape[:-1], -1)
        if self.part is self.domain.grid:
            return self.operator.on_state(x, context)
        outputs = self.part.flatten(self.operator(x, context), x.ndim - 1)
        if not self.pointwise:
            return outputs
        return torch.cat([x[..., : self.start], outputs, x[..., self.start + self.part.size :]], -1)

    def has_gradient(self, context: Context) -> bool:
        """Whether automatic derivatives of the operator hold, in every series."""
        if self.operator is None or not self.is_torch:
            return self.is_torch
        states = self._probe_states(4)
        outputs = partial(self._side_by_side, context=context)
        return has_true_gradient(outputs, self.domain.clip(states), self.domain.bounds)

    def _side_by_side(self, x: Tensor, context: Context) -> Tensor:
        """The outputs of one series after another, for the same states."""
        if not context.per_series:
            return self.outputs(x, context.of_series(0))
        return (
            self.outputs(x.expand(context.n_distinct, -1, -1), context).transpose(0, 1).flatten(1)
        )

    def on_cells(self, cells: Tensor) -> "BoundSensor":
        """The sensor for states that hold these cells alone. It must be the same everywhere."""
        twin = copy.copy(self)
        for name in ("geometry", "part_geometry"):  # large, and the twin may be sent to a worker
            vars(twin).pop(name, None)
        twin.domain = self.domain.on_cells(cells)
        twin.typical_state = self.typical_state[cells]
        twin._std = self._std[cells]
        twin.part, twin.start = twin.domain.grid, 0
        twin.noise = twin.latest_noise = None
        twin.operator = self.operator and self.operator.on_vectors(twin.domain, self._variable)
        return twin

    @torch.no_grad()
    def is_same_everywhere(self, context: Context) -> bool:
        """Whether it treats all cells alike and apart, in whatever shape and order they come."""
        if self.log_prob is not None or not self.pointwise or self.operator is None:
            return self.pointwise and self.log_prob is None
        state = self._probe_states(1)
        size = self.part.size
        cells = self.start + torch.arange(size, -1, -1, device=state.device) % size
        whole = self.outputs(state, context)[:, cells]
        with suppress(Exception):  # it needs the grid's own shape
            loose = self.on_cells(cells).outputs(state[:, cells], context)
            return torch.allclose(loose, whole, 1e-5, 0, equal_nan=True)
        return False

    @torch.no_grad()
    def layout(self, context: Context) -> Grid | None:
        """The labels of the output, or None where only data can tell its shape."""
        self.place(context)
        if self.pointwise:
            self._check_pointwise(context)
        if self.is_gridded:
            return self.part
        function = self.distribution.is_valid if self.distribution else self.operator
        if function is None:
            return None
        shape = function(self.typical_state[None], context).shape[1:]
        numbered = Grid.numbered(tuple(shape), f"{self.name}_component")
        return _named_outputs(self.spec, numbered, self.geometry.grid, self._series)

    def cells(self, context: Context) -> Tensor:
        """The cell of each output, or -1 if it spans the domain: ``(series or 1, outputs)``.

        An operator may move with the time, an input or a global, and is then located again.
        """
        outputs = partial(self._side_by_side, context=context)
        now, old = output_signature(outputs, self._probe_states(4)), self._located
        if old is None or now.shape != old[0].shape or not torch.allclose(now, old[0], 0, 1e-3):
            automatic = self.has_gradient(context)
            cells = locate_outputs(outputs, automatic, self._probe_states, self.geometry)
            old = self._located = now, cells
        return old[1].view(context.n_distinct, -1)

    def _probe_states(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """n states, spread widely enough to meet the sensitive range of a saturating sensor."""
        mean, std = self.typical_state, self._std
        generator = generator or make_generator(0, "probe", mean.device)
        scale = torch.where(std > 0, 3 * std, mean.abs().clamp(min=1) / 10)
        return mean + scale * normal((n, len(mean)), mean, generator)

    def _check_pointwise(self, context: Context) -> None:
        """Refuse an operator whose outputs change with other cells than their own."""
        if self.operator is None:
            return
        base, other = self._probe_states(2)
        cell = torch.arange(len(base), device=base.device)
        changed = torch.stack([cell % 2 == 0, cell % 3 == 1, 2 * cell >= len(base)])
        values = self.outputs(torch.cat([base[None], torch.where(changed, other, base)]), context)
        same = torch.isclose(values[1:], values[0], rtol=1e-4, atol=0, equal_nan=True)
        if not (same | changed).all():
            raise ValueError(
                f"{self.operator.role} must be pointwise, but an output changes with other cells "
                "of the state. Use a Sensor with pointwise=False."
            )


def _named_outputs(spec: Any, numbered: Grid, state: Grid, series: Grid | None) -> Grid:
    """The outputs under the labels of a sensor's noise or period, if that has one for each.

    They stand in the declared order, but the state's own labels in the state's.
    """
    for source in _settings(spec, series):
        dims = source.dims or ()
        if not dims or not set(dims) <= set(source.coords):
            continue
        for part in (replace(part, active=None) for part in state.parts if part.labelled):
            if part.shape == numbered.shape and set(part.dims) <= set(part.coords):
                with suppress(ValueError):  # other labels
                    if part.match(source)[0].size == part.size:
                        return replace(part, attrs={})
        if source.shape == numbered.shape:
            for dim, usual in zip(dims, numbered.dims, strict=True):
                if dim.startswith(UNNAMED) or dim in state.all_dims:
                    source = source.renamed(dim, usual)
            return replace(Grid.like(source), attrs={})
    return numbered


def _settings(spec: Any, series: Grid | None) -> Iterator[LabelledArray]:
    """The labelled noise and period, over one series' outputs; of a covariance, one axis."""
    for name in ("noise_std", "noise_cov", "period"):
        value = labelled_for(getattr(spec, name), series)
        if not getattr(value, "coords", None):
            continue
        if name == "noise_cov" and value.ndim == 2:
            rows, columns = sorted(value.dims, key=lambda dim: dim in value.coords)
            value = value.isel({rows: 0}, drop=True).rename({columns: UNNAMED})
        yield split_series(LabelledArray.of(value, name, masks=False), series)
