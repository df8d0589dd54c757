"""Lining up an estimate and the truth: by label, in UTC, and with angles side by side."""

from collections.abc import Collection, Hashable

import pandas as pd
import xarray as xr

from skda.labels.time._times import as_times, without_zones


def lined_up(**arrays: xr.DataArray) -> tuple[xr.DataArray, ...]:
    dims = {
        dim for array in arrays.values() if isinstance(array, xr.DataArray) for dim in array.dims
    }
    arrays = {name: in_utc(array, name, dims) for name, array in arrays.items()}
    (first_name, first), *others = arrays.items()
    for name, array in others:
        # Broadcasting a misnamed dimension would compare every cell with every other.
        if unknown := set(array.dims) - set(first.dims):
            raise ValueError(
                f"{name} has the dimensions {sorted(map(str, unknown))}, which {first_name} lacks: "
                f"it has {first.dims}. Rename or select to match."
            )
    if "truth" in arrays:
        arrays[first_name] = beside(first, arrays["truth"])
    matched = xr.align(*(array.reset_coords(drop=True) for array in arrays.values()), join="inner")
    if not sum(matched[1:], matched[0]).notnull().any():
        raise ValueError(f"{' and '.join(arrays)} have no value at a common label.")
    return matched


def in_utc(array: xr.DataArray, name: str, dims: Collection[Hashable] = ()) -> xr.DataArray:
    """The index of a pandas Series is the time, unless it has the name of one of ``dims``."""
    if isinstance(array, pd.Series) and (index := array.index).nlevels == 1:
        is_time = index.name == "time" or index.name not in dims
        labels = {"time": as_times(index)} if is_time else {index.name: index.to_numpy()}
        array = xr.DataArray(array.to_numpy(float, na_value=float("nan")), labels)
    if not isinstance(array, xr.DataArray):
        raise TypeError(
            f"{name} must be a DataArray, such as analysis_['state'], or a pandas Series, not "
            f"{type(array).__name__}."
        )
    if "angle_period" in array.attrs:
        array = array.assign_coords(angle_period=array.attrs["angle_period"])
    return without_zones(array)


def beside(array: xr.DataArray, reference: xr.DataArray) -> xr.DataArray:
    """With each angle turned to within half a period of the reference."""
    marked = [a["angle_period"] for a in (array, reference) if "angle_period" in a.coords]
    if not marked:
        return array
    values, reference, period = (a.reset_coords(drop=True) for a in (array, reference, marked[0]))
    return values - period * ((values - reference) / period.where(period > 0)).round().fillna(0)
