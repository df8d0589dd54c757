"""What all displays share: their axes, the bands of a result, and data matched to a result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import exprel, ndtri

from skda._checks import check_probability
from skda.data._arrays import LabelledArray, as_pandas
from skda.data._containers import from_frame
from skda.data._grid import Grid
from skda.data._matching import measured_as, unpacked
from skda.data._reading import read_record
from skda.data._record import Expected, Record
from skda.data._results import Labeller, quantile_name
from skda.data._samples import Samples, TableSamples
from skda.data._series import split_series
from skda.data._time_axis import find_time
from skda.data._times import without_zones
from skda.linalg._weights import LEVELS

_MAX_PANELS = 6
Bounds = tuple[Any, Any] | None
try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError('skda.plot needs matplotlib. Run: pip install "skda[plot]"') from error


class Display:
    """A figure and its grid of axes."""

    figure_: Any
    axes_: np.ndarray

    def _open(
        self, axes: Any, shape: tuple[int, int], size: tuple[float, float], **options: Any
    ) -> None:
        if axes is None:
            figsize = (size[0] * shape[1], size[1] * shape[0] + 0.6)
            _, axes = plt.subplots(*shape, figsize=figsize, layout="constrained", **options)
        if np.size(axes) != math.prod(shape):
            raise ValueError(
                f"This display needs {math.prod(shape)} axes, but got {np.size(axes)}."
            )
        self.axes_ = np.array(axes, dtype=object).reshape(shape)
        self.figure_ = self.axes_[0, 0].figure


def some_cells(values: xr.DataArray) -> list[dict[Any, int]]:
    """A few places, evenly spread among those that ever have a value."""
    known = values.notnull().any("time")
    cells = np.argwhere(known.values)
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MAX_PANELS)).astype(int)]
    return [dict(zip(known.dims, cell, strict=True)) for cell in cells]


def times_of(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """The times to plot. Dates of unusual calendars become fractional years, for matplotlib."""
    time = data["time"]
    return (time.dt.decimal_year if time.dtype.kind == "O" else time).values


def label_time(ax: Any, result: xr.DataArray | xr.Dataset) -> None:
    ax.set_xlabel("time")
    if result["time"].dtype.kind != "M":
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def short(value: xr.DataArray) -> str:
    """A coordinate's value as brief text."""
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value.values, unit="auto"))
    return f"{value.item():.4g}" if value.dtype.kind == "f" else str(value.item())


def variable_in(result: xr.Dataset, name: str | None, argument: str = "variable") -> str:
    """The name of the variable to draw. A lone variable needs none to be given."""
    names = [str(n) for n in result if f"{n}_std" in result and n != "params"]
    if name not in names and not (name in (None, "state") and len(names) == 1):
        raise ValueError(f"The result holds the variables {names}. Choose one with {argument}=.")
    return str(name if name in names else names[0])


def with_band(result: xr.Dataset, name: str, level: float, bounds: Bounds = None) -> xr.Dataset:
    """``mean``, ``low`` and ``high``: from draws or quantiles, and else from the moments."""
    check_probability("level", level)
    ends = [(1 - level) / 2, (1 + level) / 2]
    if "sample" in result.dims:
        draws = result[next((n for n in (name, f"true_{name}") if n in result), "truth")]
        low, high = _of_draws(draws, ends)
        return xr.Dataset({"mean": draws.mean("sample", keep_attrs=True), "low": low, "high": high})
    mean, given = result[name], result.get(f"{name}_quantile")
    if given is not None and all(np.isclose(given["quantile"], end).any() for end in ends):
        low, high = (given.sel(quantile=end, method="nearest", drop=True) for end in ends)
    else:
        low, high = (quantile_of(result, name, ndtri(end), bounds) for end in ends)
    return xr.Dataset({"mean": mean, "low": low, "high": high})


def _of_draws(draws: xr.DataArray, ends: list[float]) -> list[xr.DataArray]:
    # Masked cells are NaN in every draw, of which NumPy would warn.
    known = draws.notnull().any("sample")
    found = draws.where(known, 0).quantile(ends, "sample", method="inverted_cdf").where(known)
    return [found.isel(quantile=k, drop=True) for k in range(len(ends))]


def quantile_of(result: xr.Dataset, name: str, z: Any, bounds: Bounds = None) -> xr.DataArray:
    """A variable's quantile at the probability of z under a standard normal.

    It is that of the shifted lognormal through the three quantiles that the result holds. Where it
    has none, the variable is a Gaussian, which the model's bounds clip.
    """
    found = result[name] + z * result[f"{name}_std"]
    if quantile_name(name, LEVELS[0]) in result:
        low, middle, high = (result[quantile_name(name, level)] for level in LEVELS)
        reach = ndtri(LEVELS[-1])
        # A count may have its median on one of the others.
        below, above = (gap.clip(min=(high - low) / 1e6) for gap in (middle - low, high - middle))
        skew = np.log((above / below.where(below > 0)).fillna(1)) / reach
        scale = above / (reach * exprel(skew * reach))
        skewed = middle + scale * z * exprel(skew * z)
        found = skewed.where(abs(z) > reach + 1e-9, skewed.clip(low, high)).fillna(found)
    return found if bounds is None else found.clip(*bounds)


def bounds_of(estimator: Any, name: str) -> Bounds:
    """The model's bounds, labelled like one variable of its state."""
    bounds, grid = estimator._bound_model().domain.bounds, estimator._grid
    if bounds is None:
        return None
    labeller = estimator._labeller_for(None)
    ends = (labeller.named(end.expand(grid.size).cpu().numpy(), ())[name] for end in bounds)
    return next(ends), next(ends)


def labelled(data: Any, like: xr.DataArray, names: Sequence[str], later: Any = ()) -> xr.DataArray:
    """Data in any form that ``fit`` takes, as an array labelled like ``like``.

    It is the first of ``names`` that the data holds, or its only variable. Rows with no times stand
    at those of ``like``, and then at the ``later`` ones.
    """
    data = data.data if isinstance(data, Samples) else data
    data = as_pandas(data.table if isinstance(data, TableSamples) else data)
    cells = like.isel(time=-1, drop=True) if "time" in like.dims else like
    keys = [*data.index.names, *data.columns] if isinstance(data, pd.DataFrame) else []
    keys = list(data) if isinstance(data, xr.Dataset | Mapping) else keys
    times = _time_keys(data, [*names, *cells.dims])
    name = _chosen(data, [key for key in keys if key not in (*times, *cells.dims)], names)
    if isinstance(data, xr.Dataset):
        data = data[name]
    if isinstance(data, xr.DataArray) and (
        "time" in data.dims or set(data.dims) <= set(cells.dims)
    ):
        return measured_as(without_zones(unpacked(data, repr(name))), like, repr(name))
    dims = tuple(str(dim) for dim in cells.dims if dim in keys)  # those of a long table
    grid = _grid_of(cells.isel(dict.fromkeys(dims, 0), drop=True))
    series = _grid_of(cells.isel(dict.fromkeys(grid.dims, 0), drop=True)) if dims else None
    record = read_record(data, Expected({name: grid.shape}, spatial=grid.dims, series=dims))
    source = split_series(record.arrays[name], series, np.nan).in_units(grid.attrs)
    values = grid.fill(source, broadcast=False)
    result = Labeller(grid, series, ()).label(values, ("time",), grid)
    return result.assign_coords(time=_times(record, np.ravel(like["time"]), np.ravel(later)))


def _time_keys(data: Any, taken: Sequence[Any]) -> list[Any]:
    """The names under which the data may hold its times."""
    if not isinstance(data, pd.DataFrame):
        return ["time"]
    return ["time", *data.index.names, find_time(from_frame(data, Expected({})).data, taken)]


def _chosen(data: Any, keys: list[Any], names: Sequence[str]) -> str:
    keys = [key for key in keys if isinstance(key, str)]
    if found := [name for name in names if name in keys]:
        return found[0]
    if isinstance(data, xr.Dataset | Mapping) and len(keys) != 1:
        raise ValueError(f"The data holds {keys}, and none of {list(names)}. Select one of them.")
    if isinstance(data, pd.Series) and isinstance(data.name, str):
        return data.name
    return keys[0] if len(keys) == 1 else names[0]


def _grid_of(cells: xr.DataArray) -> Grid:
    return Grid.like(LabelledArray.of(cells, "The result"))


def _times(record: Record, own: np.ndarray, later: np.ndarray) -> np.ndarray:
    counts = record.maybe_row_numbers and np.array_equal(record.times, np.arange(record.n_rows))  # type: ignore[arg-type]
    if record.times is not None and not counts:
        return record.times
    if record.n_rows not in (len(own), len(own) + len(later)):
        raise ValueError(
            f"The data has {record.n_rows} rows with no times, and the result has {len(own)}. Give "
            "the data its times."
        )
    return own if record.n_rows == len(own) else np.concatenate([own, later])


def at_cell(data: xr.DataArray, like: xr.DataArray, index: Mapping[Any, int]) -> xr.DataArray:
    """The series of one cell, found by label."""
    data = without_zones(data)
    for name in set(data.dims).intersection(like.coords).difference({"time"}, like.dims):
        data = data.sel({name: like[name]})
    if like.size > 1 and not set(like.dims) <= set(data.dims):
        raise ValueError(
            f"An array over {data.dims} does not say which of the state's variables over "
            f"{like.dims} it belongs to. Select that one from the result first."
        )
    data = xr.align(data, like.drop_vars("time"), join="right")[0]
    return data.isel(index, missing_dims="ignore").squeeze(
        [d for d in data.dims if d not in (*index, "time")]
    )
