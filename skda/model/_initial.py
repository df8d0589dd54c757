"""The distribution of the first state."""

from typing import Any

import numpy as np
import xarray as xr

from skda.labels._array import LabelledArray
from skda.labels._grid import Grid
from skda.labels._series import series_dims
from skda.model._component import Component
from skda.model._distributions import is_distribution


class Gaussian(Component):
    """A normal distribution of the first state.

    Parameters
    ----------
    mean : float, array or DataArray
        A DataArray labels the state: its dimensions, coordinates and units reach the results, and
        NaN masks a cell. With a single number, the state takes its shape from ``std`` or ``cov``,
        or else from the data of a pointwise sensor.
    std : float, array or DataArray, optional
        Standard deviations of independent components.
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
        shared = [dim for dim in dims if dim in getattr(value, "dims", ())]
        return value.max(shared, keep_attrs=True) if shared else value

    initial = of_one_series(initial)
    if isinstance(initial, Gaussian):
        mean = LabelledArray.of(of_one_series(initial.mean), "The initial mean")
        if mean.shape:
            return _masked_grid(mean)
        if np.ndim(std := of_one_series(initial.std)) > 0:
            return _masked_grid(LabelledArray.of(std, "The initial std"))
        return Grid.numbered((len(initial.cov),)) if np.ndim(initial.cov) == 2 else None
    if isinstance(initial, xr.DataArray) and "member" in initial.dims:
        return _masked_grid(LabelledArray.of(initial, "The initial ensemble", "member"))
    if is_distribution(initial):
        return Grid.numbered(np.shape(initial.median()))
    if isinstance(initial, list | tuple) and initial and all(map(is_distribution, initial)):
        return Grid.numbered((len(initial),))
    raise TypeError(
        f"initial must be a skda.Gaussian, a DataArray with a 'member' dimension, or one frozen "
        f"scipy.stats distribution for each component, not {type(initial).__name__}."
    )


def member_labels(initial: Any, n_members: int) -> dict[Any, Any]:
    """The coordinates along ``member`` of a first ensemble that was used whole."""
    if not isinstance(initial, xr.DataArray) or initial.sizes["member"] != n_members:
        return {}
    return {
        name: c.variable
        for name, c in initial.coords.items()
        if c.dims == ("member",) and name != "weight"
    }


def _masked_grid(source: LabelledArray) -> Grid:
    missing = np.isnan(source.values)
    if np.isinf(source.values).any() or missing.all() or (missing.any(0) != missing.all(0)).any():
        raise ValueError(
            f"{source.name} must be finite, apart from NaN in the cells that are masked for good."
        )
    return Grid.like(source).masked(~missing[0])
