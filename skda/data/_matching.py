"""Lining up an estimate and the truth for a score: by label, in one unit and in UTC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from skda.data._arrays import (
    ENCODING,
    VALIDITY,
    Coordinate,
    LabelledArray,
    as_pandas,
    coordinates_of,
    magnitude_of,
    without_quantities,
)
from skda.data._coordinates import (
    counterpart,
    find_cells,
    find_labels,
    full_turn,
    is_numeric,
    measured_like,
)
from skda.data._grid import Grid
from skda.data._time_axis import find_time
from skda.data._times import as_times, common_zone, time_coordinate, without_zones, zone_of
from skda.data._units import Conversion, conversion
from skda.data._variables import spans

# One member may stand for the truth.
_DRAWS = ("member", "sample", "quantile")


def align_by_label(**arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    """Align arrays at the labels that all have, in the first one's units. ``std`` is a spread."""
    axes = {
        dim: without_quantities(array)[dim].values
        for array in arrays.values()
        if isinstance(array, xr.DataArray)
        for dim in array.dims
    }
    arrays = {name: read_metric_argument(array, name, axes) for name, array in arrays.items()}
    (first_name, first), *others = arrays.items()
    # An estimate that was selected at one label is compared there.
    lone = {dim for _, array in others for dim in array.dims if dim in first.coords}
    lone = {dim for dim in lone if not first[dim].ndim}.difference(_DRAWS)
    first = arrays[first_name] = first.expand_dims(sorted(lone, key=str))
    for name, array in others:
        time = find_time(array, first.dims) if "time" in first.dims else None
        array = array.rename({time: "time"}) if time in array.dims else array
        own, given = coordinates_of(first), coordinates_of(array)
        alike = {counterpart(key, own, given): key for key in own if key not in given}
        array = array.rename({old: key for old, key in alike.items() if old and old not in own})
        # Broadcasting a misnamed dimension would compare every cell with every other.
        if unknown := set(array.dims) - set(first.dims):
            raise ValueError(
                f"{name} has the dimensions {sorted(map(str, unknown))}, which {first_name} lacks: "
                f"it has {first.dims}. Rename or select to match."
            )
        for dim in set(first.dims).intersection(array.coords).difference(array.dims, _DRAWS):
            if first.sizes[dim] > 1:
                raise ValueError(
                    f"{name} lies at one {dim!r}, but {first_name} has several. To compare there, "
                    f"select with a list: .sel({dim}=[...]). To compare with each, add drop=True."
                )
        arrays[name] = measured_as(array, first, name)
    if "truth" in arrays:
        arrays[first_name] = beside(first, arrays["truth"])
    matched = xr.align(*(array.reset_coords(drop=True) for array in arrays.values()), join="inner")
    if not sum(matched[1:], matched[0]).notnull().any():
        raise ValueError(f"{' and '.join(arrays)} have no value at a common label.")
    return tuple(array.squeeze(list(lone.intersection(array.dims)), True) for array in matched)


def read_metric_argument(
    array: Any, name: str, axes: Mapping[Any, np.ndarray] | None = None
) -> xr.DataArray:
    """Read an argument of a metric as a decoded DataArray, with its dates in UTC.

    A Series runs over time, unless its index has the name or the labels of one of ``axes``.
    """
    if isinstance(array := as_pandas(array), pd.Series):
        array = _from_series(array, axes or {})
    if not isinstance(array, xr.DataArray):
        raise TypeError(
            f"{name} must be a DataArray, such as analysis_['state'], or a pandas Series, not "
            f"{type(array).__name__}."
        )
    if "time" in array.dims and pd.api.types.infer_dtype(array["time"].values) == "string":
        times = array["time"].values
        array = array.assign_coords(time=time_coordinate(as_times(times), zone_of(times)))
    array = unpacked(array, name)
    if "angle_period" in array.attrs:
        array = array.assign_coords(angle_period=array.attrs["angle_period"])
    return without_zones(array)


def _from_series(series: pd.Series, axes: Mapping[Any, np.ndarray]) -> xr.DataArray:
    values, attrs = magnitude_of(series)
    series, index = pd.Series(values, series.index), series.index
    if index.nlevels > 1:
        return series.to_xarray().assign_attrs(attrs)
    named = (d for d, own in axes.items() if not is_numeric(own) and index.isin(own).all())
    dim = index.name if index.name in axes else next(named, "time")
    labels = time_coordinate(as_times(index), zone_of(index)) if dim == "time" else index.to_numpy()
    return xr.DataArray(series.to_numpy(float, na_value=float("nan")), {dim: labels}, attrs=attrs)


def unpacked(array: xr.DataArray, name: str) -> xr.DataArray:
    """Decode an array to plain numbers, with NaN where its attributes say that one is missing."""
    array = without_quantities(array)
    if not set(array.attrs).intersection(ENCODING + VALIDITY):
        return array
    source = LabelledArray.of(array, name, masks=name != "std")
    return xr.DataArray(source.values[0], array.coords, array.dims, array.name, source.attrs)


def in_units_like(data: Any, like: Any, name: str = "A row") -> Any:
    """Convert a DataArray, or each variable of a Dataset, to the units of another."""
    if isinstance(data, xr.Dataset):
        return data.assign({n: in_units_like(data[n], like[n], name) for n in data if n in like})
    convert = conversion(name, data.attrs, like.attrs, 1 if name == "std" else None)
    if convert == Conversion():
        return data
    return data.copy(data=convert(data.data)).assign_attrs(units=like.attrs["units"])


def measured_as(array: xr.DataArray, like: xr.DataArray, name: str) -> xr.DataArray:
    """Convert an array to the units of ``like``, and to its labels for the same places."""
    array = in_units_like(array, like, name)
    own, given = coordinates_of(like), coordinates_of(array)
    if "time" in own and "time" in given:
        common_zone(zone_of(like["time"]), zone_of(array["time"]), ("The estimate", name))
    for dim in (str(dim) for dim in array.dims if dim in like.dims):
        if dim in own and dim in given:
            labels = _same_labels(given[dim], dim, own, name)
            if labels is not given[dim].values:
                array = array.assign_coords({dim: (dim, labels, own[dim].attrs)})
    # A mesh, a curved grid or a list of stations has other coordinates in place of labels.
    bare = {dim for dim in array.dims if dim in like.dims and not (dim in own and dim in given)}
    keys = [k for k, c in own.items() if k in given and set(c.dims) == set(given[k].dims) <= bare]
    keys = [key for key in keys if own[key].dims and key != "angle_period"]
    for dims in {own[key].dims for key in keys}:
        along = [key for key in keys if own[key].dims == dims]
        theirs = [given[k]._replace(values=measured_like(given[k], k, own, name)) for k in along]
        periods = [full_turn(key, own) for key in along]
        found, shape = find_cells([own[key] for key in along], theirs, dims, periods)
        if (found >= 0).all():
            index = np.unravel_index(found, shape)
            array = array.isel({d: xr.Variable(dims, k) for d, k in zip(dims, index, strict=True)})
            given = coordinates_of(array)
    return array


def _same_labels(
    given: Coordinate, dim: str, own: Mapping[str, Coordinate], name: str
) -> np.ndarray:
    """Replace labels by those of ``own`` that differ only by units, rounding or a full turn."""
    axis, turn = own[dim].values, full_turn(dim, own)
    labels = measured_like(given, dim, own, name)
    if not all(is_numeric(values) and values.size for values in (axis, labels)):
        return labels
    if np.array_equal(labels, axis) or not (turn or "f" in (labels.dtype.kind, axis.dtype.kind)):
        return labels
    found, back = find_labels(labels, axis, turn), find_labels(axis, labels, turn)
    is_mutual = (found >= 0) & (back[found] == np.arange(len(labels)))
    return np.where(is_mutual, axis[found], labels)


def beside(array: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    """Turn each angle to within half a period P of the reference: ``x - P round((x - r) / P)``."""
    marked = [a["angle_period"] for a in (array, reference) if "angle_period" in a.coords]
    if not marked:
        return array
    values, reference, period = (a.reset_coords(drop=True) for a in (array, reference, marked[0]))
    return values - period * ((values - reference) / period.where(period > 0)).round().fillna(0)


def error_scales(truth: np.ndarray, grid: Grid, period: np.ndarray | None) -> np.ndarray:
    """What to divide each cell's error by, given the truth as ``(times, ..., size)``.

    That is one, unless the truth holds several variables: then it is the standard deviation of each
    over its times and cells. An angle has that of a uniform one, and a constant its own size.
    """
    scales = np.ones(grid.size)
    given = [span for span in spans(grid).values() if np.isfinite(truth[..., span]).any()]
    for span in given if len(given) > 1 else ():
        values = truth[..., span][np.isfinite(truth[..., span])]
        if period is not None and period[span.start]:
            scales[span] = period[span.start] / 12**0.5
        else:
            scales[span] = values.std() if np.ptp(values) else abs(values[0]) or 1.0
    return scales
