"""A declared sensor, as a function of batches of states."""

import copy
import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor
from torch import distributions as td
from torch.distributions import Distribution, Independent, constraints
from torch.overrides import TorchFunctionMode

from skda._random import draw_seed, make_generator, normal
from skda.data._arranging import labelled_for
from skda.data._arrays import UNNAMED, LabelledArray
from skda.data._grid import Grid
from skda.data._series import split_series
from skda.data._variables import spans
from skda.linalg._batch import first_series
from skda.linalg._differences import has_true_gradient
from skda.model._declarations import SpatialCovariance, black_box
from skda.model._sensors import LIKELIHOODS, Sensor, Stations, reads_grid
from skda.model.bound._initial import Initial
from skda.model.calling._context import Context
from skda.model.calling._draws import Draws
from skda.model.calling._function import BoundFunction, noting_names
from skda.model.stepping._noise import require_one_form
from skda.space._domain import Domain
from skda.space._geometry import Geometry
from skda.space._interpolation import locate_outputs, response

_VALIDATION_LOCK = threading.RLock()
_JOINT_NORMALS = (td.MultivariateNormal, td.LowRankMultivariateNormal)
_FILLERS = {Tensor.normal_, Tensor.uniform_, Tensor.exponential_, Tensor.cauchy_}


# A sensor that returns a ``torch.distributions`` object: its density, moments and draws.


class BoundDistribution:
    """Each of its functions builds the distribution anew, since only tensors can leave vmap.

    Attributes
    ----------
    is_valid
        One for each output whose arguments are in range, and else zero.
    spread
        Standard deviations or, if it ``is_joint``, a covariance.
    is_joint, is_joint_normal, is_discrete
        Known after any call.
    """

    def __init__(self, function: Any, role: str, domain: Domain) -> None:
        if isinstance(function, black_box):
            raise TypeError(
                f"{role} is a black_box, but must be written with torch. For NumPy or scipy, give "
                "the sensor a log_prob and a sampler."
            )
        self.role = role
        self.is_joint = self.is_joint_normal = self.is_discrete = False

        def bound(use: Callable[..., Tensor], may_draw: bool = False) -> BoundFunction:
            adapt = partial(partial, self._apply, use)
            return BoundFunction(function, role, domain, adapt=adapt, may_draw=may_draw)

        self.log_prob, self.is_valid = bound(_log_prob), bound(_is_valid)
        self.mean, self.spread = bound(_mean), bound(_spread)
        self._draw = bound(_draw, may_draw=True)

    def draw(self, x: Tensor, context: Context, generator: torch.Generator, when: str) -> Tensor:
        if not self.is_valid(x, context).all():  # some of torch's samplers would never return
            raise ValueError(
                f"{self.role} has an argument out of its range at time {when}, such as a negative "
                "rate. Declare bounds, or clamp the argument."
            )
        return self._draw(x, context.seeded(draw_seed(generator)))

    def _apply(
        self, use: Callable[..., Tensor], function: Any, *arguments: Any, **times: Any
    ) -> Any:
        *data, x, p = arguments
        with _unvalidated():
            found = function(x, p, **times)
            if not isinstance(found, Distribution):
                raise TypeError(
                    f"{self.role} must return a torch.distributions object, such as "
                    f"torch.distributions.Poisson(rate), not a {type(found).__name__}."
                )
            while isinstance(found, Independent):  # so that each value may be missing by itself
                found = found.base_dist
            self.is_joint = bool(found.event_shape)
            self.is_joint_normal = isinstance(found, _JOINT_NORMALS)
            self.is_discrete = getattr(_support(found), "is_discrete", False)
            like = next(iter(x.values())) if isinstance(x, dict) else x
            return use(found, *data or [like.new_zeros(())])


@contextmanager
def _unvalidated() -> Iterator[None]:
    """torch would raise for all members if the data were impossible under one."""
    with _VALIDATION_LOCK:
        before, Distribution._validate_args = Distribution._validate_args, False
        try:
            yield
        finally:
            Distribution._validate_args = before


def _support(distribution: Distribution) -> Any:
    try:
        return distribution.support
    except NotImplementedError:
        return None


def _in_range(distribution: Distribution, zero: Tensor) -> Tensor:
    valid, given = (zero == 0).expand(distribution.batch_shape), vars(distribution)
    for name, constraint in distribution.arg_constraints.items():
        if name in given and not constraints.is_dependent(constraint):
            # Its Cholesky factor has been taken already.
            valid = valid & (constraint.check(given[name]) if constraint.event_dim < 2 else True)
    base = given.get("base_dist")
    if base is None or base.batch_shape != distribution.batch_shape:
        return valid
    return valid & _in_range(base, zero)


def _is_valid(distribution: Distribution, zero: Tensor) -> Tensor:
    batch, event = distribution.batch_shape, distribution.event_shape
    return _in_range(distribution, zero).reshape(batch + (1,) * len(event)).expand(batch + event)


def _log_prob(distribution: Distribution, y: Tensor) -> Tensor:
    terms, possible = distribution.log_prob(y), _in_range(distribution, y.new_zeros(()))
    support = _support(distribution)
    if support is not None and vars(distribution).get("_validate_args", True):
        possible = possible & support.check(y)
    if (logits := vars(distribution).get("logits")) is not None and logits.shape == terms.shape:
        # Where nothing can happen and nothing did, torch multiplies zero by infinity.
        terms = terms.where(~(logits.isneginf() & (y == 0) & terms.isnan()), 0.0)
    return terms.where(possible, -math.inf)


def _mean(distribution: Distribution, zero: Tensor) -> Tensor:
    return distribution.mean


def _spread(distribution: Any, zero: Tensor) -> Tensor:
    if not distribution.event_shape:
        return distribution.variance.clamp(min=0).sqrt()
    if not isinstance(distribution, _JOINT_NORMALS):
        raise NotImplementedError
    return distribution.covariance_matrix


def _draw(distribution: Distribution, zero: Tensor) -> Tensor:
    """torch's own samplers of the first four cannot be batched."""
    with _OwnDraws(zero):
        if isinstance(distribution, td.Beta):
            shapes = [distribution.concentration1, distribution.concentration0]
            return _draw(td.Dirichlet(torch.stack(shapes, -1)), zero)[..., 0]
        if isinstance(distribution, td.Dirichlet):
            parts = td.Gamma(distribution.concentration + zero, 1.0).sample()
            return parts / parts.sum(-1, keepdim=True)
        if isinstance(distribution, td.Geometric):
            return td.NegativeBinomial(1 + zero, 1 - distribution.probs).sample()
        if isinstance(distribution, td.Multinomial):
            return Draws(zero, None).multinomial(distribution.total_count, distribution.probs)
        return distribution.sample()


class _OwnDraws(TorchFunctionMode):
    """vmap refuses to fill a tensor that all members share, so each member gets one."""

    def __init__(self, member: Tensor) -> None:
        super().__init__()
        self._member = member

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _FILLERS:
            args = (args[0] + self._member, *args[1:])
        if func is Tensor.clamp_:  # for which vmap would loop over the members
            return args[0].copy_(torch.clamp(*args, **(kwargs or {})))
        return func(*args, **(kwargs or {}))


# The names that a sensor's own settings give to the outputs of its operator.


def named_outputs(spec: Any, numbered: Grid, state: Grid, series: Grid | None) -> Grid:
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
    """Each over one series' outputs: of a covariance, its last axis with labels."""
    for name in ("noise_std", "noise_cov", "period"):
        value = labelled_for(getattr(spec, name), series)
        if not getattr(value, "coords", None):
            continue
        if name == "noise_cov" and value.ndim == 2:
            rows, columns = sorted(value.dims, key=lambda dim: dim in value.coords)
            value = value.isel({rows: 0}, drop=True).rename({columns: UNNAMED})
        yield split_series(LabelledArray.of(value, name, masks=False), series)


class BoundSensor:
    """A sensor on batches of flat states.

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
        self._mean, self._std = first_series(initial.mean, 1), first_series(initial.std, 1)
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
        return [function for function in (self.operator, self.log_prob, self.noise) if function]

    @property
    def has_noise_matrix(self) -> bool:
        """Whether ``noise`` gives a covariance."""
        return self.distribution.is_joint if self.distribution else callable(self.spec.noise_cov)

    @property
    def typical_state(self) -> Tensor:
        return self._mean

    @cached_property
    def by_moments(self) -> "BoundSensor":
        """A Gaussian sensor with the mean and the spread of this one's distribution."""
        assert self.distribution is not None
        twin = copy.copy(self)
        twin.operator, twin.noise = self.distribution.mean, self.distribution.spread
        twin.log_prob = None
        return twin

    def _place_on(self, variable: str) -> None:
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
        base, other = self._typical_states(2, make_generator(0, "probe", self._mean.device))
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
        return self.geometry.of_part(self.part)

    def _bind(self, function: Any, argument: str) -> BoundFunction | None:
        role = f"The {argument} of sensor {self.name!r}"
        return None if function is None else BoundFunction(function, role, self.domain)

    def outputs(self, x: Tensor, context: Context) -> Tensor:
        """All outputs, ``(..., members, outputs)``; one for each active cell if pointwise.

        An update may try states past the bounds, where the operator is never called. It is mirrored
        through its value on the bound, so that a straight line stays one.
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
        states = self._typical_states(4, make_generator(0, "probe", self._mean.device))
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
        """For states that hold these cells alone. It must be the same everywhere."""
        twin = copy.copy(self)
        for name in ("geometry", "part_geometry"):  # large, and the twin may be sent to a worker
            vars(twin).pop(name, None)
        twin.domain = self.domain.on_cells(cells)
        twin._mean = self._mean[cells]
        twin._std = self._std[cells]
        twin.part, twin.start, twin.noise = twin.domain.grid, 0, None
        twin.operator = self.operator and self.operator.on_vectors(twin.domain, self._variable)
        return twin

    @torch.no_grad()
    def is_same_everywhere(self, context: Context) -> bool:
        """Whether it treats all cells alike and apart, in whatever shape and order they come."""
        if self.log_prob is not None or not self.pointwise or self.operator is None:
            return self.pointwise and self.log_prob is None
        state = self._typical_states(1, make_generator(0, "probe", self._mean.device))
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
        shape = function(self._mean[None], context).shape[1:]
        numbered = Grid.numbered(tuple(shape), f"{self.name}_component")
        return named_outputs(self.spec, numbered, self.geometry.grid, self._series)

    def cells(self, context: Context) -> Tensor:
        """The cell of each output, or -1 if it spans the domain: ``(series or 1, outputs)``.

        An operator may move with the time, an input or a global, and is then located again.
        """
        outputs = partial(self._side_by_side, context=context)
        now, old = response(outputs, self._typical_states, self._mean.device), self._located
        if old is None or now.shape != old[0].shape or not torch.allclose(now, old[0], 0, 1e-3):
            automatic = self.has_gradient(context)
            cells = locate_outputs(outputs, automatic, self._typical_states, self.geometry)
            old = self._located = now, cells
        return old[1].view(context.n_distinct, -1)

    def _typical_states(self, n: int, generator: torch.Generator) -> Tensor:
        """States spread widely enough to meet the sensitive range of a sensor with flat parts."""
        mean, std = self._mean, self._std
        scale = torch.where(std > 0, 3 * std, mean.abs().clamp(min=1) / 10)
        return mean + scale * normal((n, len(mean)), mean, generator)

    def _check_pointwise(self, context: Context) -> None:
        if self.operator is None:
            return
        generator = make_generator(0, "probe", self._mean.device)
        base, other = self._typical_states(2, generator)
        cell = torch.arange(len(base), device=base.device)
        changed = torch.stack([cell % 2 == 0, cell % 3 == 1, 2 * cell >= len(base)])
        values = self.outputs(torch.cat([base[None], torch.where(changed, other, base)]), context)
        same = torch.isclose(values[1:], values[0], rtol=1e-4, atol=0, equal_nan=True)
        if not (same | changed).all():
            raise ValueError(
                f"{self.operator.role} must be pointwise, but an output changes with other cells "
                "of the state. Use a Sensor with pointwise=False."
            )
