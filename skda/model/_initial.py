"""The distribution of the first state, and the labels that the state takes from it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from skda.data._arrays import LabelledArray, as_labelled, as_pandas, magnitude_of, n_dimensions
from skda.data._grid import Grid
from skda.data._series import series_dims
from skda.data._units import units_of
from skda.data._variables import Variables
from skda.model._declarations import Component
from skda.model._priors import (
    array_arguments,
    in_order_of,
    is_distribution,
    is_unknown,
    labelled_arguments,
)
from skda.model.bound._drawn_initial import drawn_grid


class Gaussian(Component):
    """A normal distribution of the first state.

    Parameters
    ----------
    mean : float, array, Series, DataArray or Dataset
        A Series or a DataArray labels the state: its labels and units reach the results, and NaN
        masks a cell. A Dataset does so for several variables. With a single number, the state
        takes its shape from ``std`` or ``cov``, or else from the data of a pointwise sensor.
    std : float, array, Series or DataArray, optional
        Standard deviations of independent components. For a Dataset, this and ``cov`` may be dicts
        by variable.
    cov : matrix or SpatialCovariance, optional
        The covariance of the flattened state. With neither, the first state is known exactly.

    Examples
    --------
    >>> import skda
    >>> initial = skda.Gaussian([762, 1, 0], std=0.5)
    """

    def __init__(self, mean: Any, std: Any = None, cov: Any = None) -> None:
        self.mean = mean
        self.std = std
        self.cov = cov


def initial_grid(model: Any) -> Grid | None:
    """The state's labels, or None if they are left to the data."""
    initial, dims = model.initial, series_dims(model.independent)

    def of_one_series(value: Any) -> Any:
        value = as_labelled(value, dims)
        shared = [dim for dim in dims if dim in getattr(value, "dims", ())]
        return value.max(shared, keep_attrs=True) if shared else value

    if callable(initial) and not hasattr(initial, "rvs"):
        return drawn_grid(model)
    initial = of_one_series(as_ensemble(initial))
    if isinstance(initial, Gaussian):
        if isinstance(initial.mean, Mapping):
            mean = {name: _as_variable(value) for name, value in initial.mean.items()}
            return _variables(of_one_series(xr.Dataset(mean)), "The initial mean")
        source = LabelledArray.of(of_one_series(initial.mean), "The initial mean")
        if source.shape:
            return _masked_grid(source)
        if isinstance(std := of_one_series(initial.std), xr.Dataset):
            return _variables(std, "The initial std")
        if n_dimensions(std) > 0:
            grid = _masked_grid(LabelledArray.of(std, "The initial std", masks=False))
        elif n_dimensions(initial.cov) == 2:
            grid = _grid_of_covariance(initial.cov)
        else:
            return None
        return in_units_of_mean(grid, model)
    if isinstance(initial, xr.DataArray) and "member" in initial.dims:
        return _masked_grid(LabelledArray.of(initial, "The initial ensemble", "member"))
    if isinstance(initial, xr.Dataset) and "member" in initial.dims:
        return _variables(initial, "The initial ensemble", "member")
    if is_distribution(initial):
        labelled = labelled_arguments(initial)
        return Grid.like(labelled[0]) if labelled else Grid.numbered(np.shape(initial.median()))
    if isinstance(initial, list | tuple) and initial and all(map(is_distribution, initial)):
        return Grid.numbered((len(initial),))
    raise TypeError(
        "initial must be a skda.Gaussian, a DataArray or Dataset with a 'member' dimension, "
        "one frozen scipy.stats distribution for each component, or a function (p, rng), not "
        f"{type(initial).__name__}."
    )


def in_units_of_mean(grid: Grid, model: Any) -> Grid:
    """The grid with the units of a first mean that is one number, and so has no other labels."""
    units = units_of(magnitude_of(as_labelled(getattr(model.initial, "mean", None)))[1])
    return replace(grid, attrs={**grid.attrs, "units": units}) if units else grid


def as_ensemble(initial: Any) -> Any:
    """``initial`` with labels. A table's rows are members, unless its columns are so named."""
    if n_dimensions(initial if hasattr(initial, "columns") else None) != 2:
        return as_labelled(initial)
    table = as_pandas(initial)
    table = table.T if table.columns.name == "member" else table
    table = table.set_index("member") if "member" in table.columns else table
    return as_labelled(table.rename_axis("member"))


def ordered_parameters(model: Any) -> dict[str, Any]:
    """The model's ``params``, with each prior that bears the state's labels in its order."""
    params = dict(model.params or {})
    for name, value in params.items():
        if is_unknown(value) and array_arguments(value):
            has_labels = model.initial is not None and not callable(model.initial)
            params[name] = in_order_of(value, initial_grid(model) if has_labels else None)
    return params


def member_labels(initial: Any, n_members: int) -> dict[Any, Any]:
    """The coordinates along ``member`` of a first ensemble that was used whole."""
    if not isinstance(initial, xr.DataArray | xr.Dataset) or initial.sizes["member"] != n_members:
        return {}
    return {
        name: c.variable
        for name, c in initial.coords.items()
        if c.dims == ("member",) and name != "weight"
    }


def _as_variable(value: Any) -> Any:
    """An entry of a dict of means as a Dataset takes it, with any units as an attribute."""
    values, attrs = magnitude_of(value := as_labelled(value))
    return value if values is value else xr.DataArray(values, attrs=attrs)


def _grid_of_covariance(cov: Any) -> Grid:
    if not hasattr(cov, "columns"):
        return Grid.numbered((len(cov),))
    source = LabelledArray.of(cov, "The initial cov")
    if source.dims is None or source.dims[-1] not in source.coords:
        return Grid.numbered(source.shape[-1:])
    return Grid.like(replace(source, values=source.values[:, 0], dims=source.dims[1:]))


def _variables(data: xr.Dataset, name: str, row_dim: str | None = None) -> Variables:
    """The grid of a state that has a Dataset's variables."""
    for key in (key for key, array in data.items() if row_dim and row_dim not in array.dims):
        raise ValueError(
            f"{name} holds {key!r}, which has no dimension {row_dim!r}. Drop it, or make it a "
            "coordinate or a parameter."
        )
    return Variables.of(
        {
            str(key): _masked_grid(LabelledArray.of(array, f"{name} of {key!r}", row_dim))
            for key, array in data.items()
        }
    )


def _masked_grid(source: LabelledArray) -> Grid:
    """The grid of an array, with its NaN cells masked."""
    valid, missing = np.isfinite(source.values).all(0), np.isnan(source.values[0])
    if missing.all() or (valid == missing).any() or not np.isnan(source.values[:, missing]).all():
        raise ValueError(
            f"{source.name} must be finite, apart from NaN in the cells that are masked for good. "
            "A value outside its valid_range counts as NaN."
        )
    return Grid.like(source).masked(valid)
