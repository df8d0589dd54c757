"""Figures of results. Needs matplotlib: ``pip install "skda[plot]"``.

Each display is made by ``from_estimator`` or from labelled arrays, and keeps its matplotlib objects
in ``figure_`` and ``axes_``.
"""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtri
from scipy.stats import chi2

from skda.labels.reading._truth import without_zones
from skda.metrics import rank_histogram

try:
    import matplotlib.pyplot as plt
except ImportError as error:
    raise ImportError('skda.plot needs matplotlib. Run: pip install "skda[plot]"') from error

__all__ = [
    "FieldDisplay",
    "InnovationDisplay",
    "ParameterDisplay",
    "RankHistogramDisplay",
    "StateDisplay",
]

_MAX_PANELS = 6


class _Display:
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


class StateDisplay(_Display):
    """Each state variable over time, with its band, and any observations and truth.

    Parameters
    ----------
    result : Dataset
        An ``analysis_`` or a forecast. Select from it to choose what is drawn; at most six
        variables, of any independent series, are, evenly spread.
    observations, truth : DataArray, optional
        Labelled like the state, or over time alone for a single variable.
    forecast : Dataset, optional
    variable : str, default="state"
        Which to draw, if the state is a Dataset.
    level : float, default=0.9
        The probability of the band, taken as Gaussian.
    axes : array of Axes, optional
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        observations: xr.DataArray | None = None,
        truth: xr.DataArray | None = None,
        forecast: xr.Dataset | None = None,
        variable: str = "state",
        level: float = 0.9,
        axes: Any = None,
    ) -> None:
        result = _one_variable(result, variable)
        forecast = None if forecast is None else _one_variable(forecast, variable)
        last = result["state"].isel(time=-1)
        cells = _some_cells(result["state"])
        self._open(axes, (len(cells), 1), (9, 1.9 if len(cells) > 1 else 3.2), sharex=True)
        for ax, index in zip(self.axes_[:, 0], cells, strict=True):
            for part, label in ((result, "estimate"), (forecast, "forecast")):
                if part is not None:
                    _band(
                        ax,
                        _at(part["state"], last, index),
                        _at(part["state_std"], last, index),
                        level,
                        label,
                    )
            for data, style, label in ((observations, "k.", "observed"), (truth, "k--", "truth")):
                if data is not None and (series := _at(data, last, index)).notnull().any():
                    ax.plot(_times(series), series, style, linewidth=0.9, markersize=4, label=label)
            where = ", ".join(
                f"{name} = {_short(value)}"
                for name, value in last.isel(index).coords.items()
                if name not in ("time", "angle_period")
            )
            ax.set(title=where, ylabel=last.attrs.get("units", ""))
        self.axes_[0, 0].legend(ncols=4, fontsize="small")
        _label_time(self.axes_[-1, 0], result)

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's ``analysis_``."""
        return cls(estimator.analysis_, **options)


class ParameterDisplay(_Display):
    """Each parameter's trace with its band and, given draws, its current density.

    Parameters
    ----------
    result : Dataset
        An ``analysis_`` with ``params``. Of independent series at most six are drawn.
    draws : DataArray, optional
        Over ``sample`` and ``parameter``.
    truth : dict, optional
        True values, or series over time, by parameter label.
    level, axes
        As for :class:`StateDisplay`.
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        draws: xr.DataArray | None = None,
        truth: Mapping[str, Any] | None = None,
        level: float = 0.9,
        axes: Any = None,
    ) -> None:
        if "params" not in result:
            raise ValueError(
                "The result has no parameters. Give one a prior, and use UnitedFilter."
            )
        names = result["parameter"].values
        self._open(axes, (len(names), 1 if draws is None else 2), (5.2, 2.3))
        for (trace, *density), name in zip(self.axes_, names, strict=True):
            trace.set_ylabel(name)
            for k, index in enumerate(_some_cells(result["params"].sel(parameter=name))):
                one = result.sel(parameter=name, drop=True).isel(index)
                label = ", ".join(
                    f"{dim} = {_short(one[dim])}" for dim in index if dim in one.coords
                )
                _band(trace, one["params"], one["params_std"], level, label or "estimate")
                if (
                    draws is not None
                    and (own := draws.sel(parameter=name).isel(index)).notnull().all()
                ):
                    density[0].hist(own, 40, density=True, alpha=0.6, color=f"C{k}")
                    density[0].set(xlabel=name, ylabel="density")
                if truth is not None and name in truth:
                    true = truth[name]
                    if index and isinstance(true, xr.DataArray):
                        true = _at(true, result["params"].isel(time=-1, parameter=0), index)
                    path = np.broadcast_to(true, one["time"].shape)
                    trace.plot(_times(one), path, "k--", linewidth=0.9, label="" if k else "truth")
                    for ax in density:
                        ax.axvline(path[-1], color="k", linestyle="--", linewidth=0.9)
            _label_time(trace, result)
        self.axes_[0, 0].legend(fontsize="small")

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's traces, and the density of 4,000 draws."""
        result = estimator.analysis_
        return cls(
            result, draws=estimator.sample_params(4000) if "params" in result else None, **options
        )


class FieldDisplay(_Display):
    """Maps of the mean and the standard deviation and, given the truth, of the error.

    Parameters
    ----------
    result : Dataset
        The last time is drawn. Select from it until two dimensions remain.
    truth : DataArray, optional
    variable, axes
        As for :class:`StateDisplay`.
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        truth: xr.DataArray | None = None,
        variable: str = "state",
        axes: Any = None,
    ) -> None:
        result = _one_variable(result, variable)
        last = result.isel(time=-1) if "time" in result.dims else result
        mean, std = last["state"].squeeze(), last["state_std"].squeeze()
        if mean.ndim != 2:
            raise ValueError(
                f"A map needs two dimensions, but the state has {mean.dims}. Select from the "
                "result."
            )
        panels: dict[str, Any] = {
            "mean": (mean, {"center": 0 if abs(mean.mean()) < mean.std() else False}),
            "standard deviation": (std, {"cmap": "magma", "vmin": 0}),
        }
        if truth is not None:
            truth = without_zones(truth)
            true = truth.sel(time=last["time"]) if "time" in truth.dims else truth
            panels["mean minus truth"] = (mean - true.squeeze(), {"center": 0})
        wide = mean.shape[1] > 2 * mean.shape[0]
        self._open(
            axes, (len(panels), 1) if wide else (1, len(panels)), (11, 2.1) if wide else (4.5, 3.3)
        )
        for ax, (title, (field, style)) in zip(self.axes_.flat, panels.items(), strict=True):
            field.plot.pcolormesh(
                ax=ax, cbar_kwargs={"label": mean.attrs.get("units", "")}, **style
            )
            ax.set(title=f"{title}, time {_short(last['time'])}", facecolor="0.85")

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's current estimate."""
        return cls(estimator.analysis_, **options)


class InnovationDisplay(_Display):
    """The mean squared normalized innovation over time, beside the range that chance allows.

    Parameters
    ----------
    result : Dataset
        A filter's ``analysis_``, with Gaussian sensors. Independent series are pooled.
    level, axes
        As for :class:`StateDisplay`.
    """

    def __init__(self, result: xr.Dataset, *, level: float = 0.9, axes: Any = None) -> None:
        if "innovation" not in result or result["innovation"].isnull().all():
            raise ValueError(
                "The result has no innovations. They need a filter and Gaussian sensors."
            )
        series = [dim for dim in result["innovation"].dims if dim != "time"]
        counts = result["n_observed"].where(result["innovation"].notnull(), 0)
        pooled = (result["innovation"] * counts).sum(series) / counts.sum(series)
        result = xr.Dataset({"innovation": pooled, "n_observed": counts.sum(series)})
        result = result.isel(time=result["n_observed"] > 0)
        self._open(axes, (1, 1), (9, 3))
        ax, count = self.axes_[0, 0], result["n_observed"].values
        low, high = np.array(chi2.interval(level, count)) / count
        ax.fill_between(
            _times(result), low, high, color="0.85", step="mid", label=f"expected {level:.0%}"
        )
        ax.plot(_times(result), result["innovation"], ".", label="found")
        ax.axhline(1, color="k", linewidth=0.8)
        ax.set(ylabel="squared innovation over its variance", yscale="log")
        ax.legend(fontsize="small")
        _label_time(ax, result)

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted filter's innovations."""
        return cls(estimator.analysis_, **options)


class RankHistogramDisplay(_Display):
    """The truth's rank among the members: a U means too little spread, a dome too much.

    Parameters
    ----------
    ensemble : DataArray
        Over ``member`` or ``sample``.
    truth : DataArray
    axes : Axes, optional
    """

    def __init__(self, ensemble: xr.DataArray, truth: xr.DataArray, *, axes: Any = None) -> None:
        counts = rank_histogram(ensemble, truth)
        self._open(axes, (1, 1), (6, 3))
        ax = self.axes_[0, 0]
        ax.bar(counts["rank"], counts / counts.sum(), width=0.9)
        ax.axhline(1 / len(counts), color="k", linestyle="--", linewidth=0.9, label="calibrated")
        ax.set(xlabel="members below the truth", ylabel="share")
        ax.xaxis.get_major_locator().set_params(integer=True)
        ax.legend(fontsize="small")

    @classmethod
    def from_estimator(cls, estimator: Any, truth: xr.DataArray, **options: Any) -> Self:
        """Rank the truth among nine draws at each time, from Gaussians with the fitted moments.

        If the state is a Dataset, the truth's name says which variable it is.
        """
        name = str(truth.name).removeprefix("true_") if estimator._grid.variables else "state"
        result = _one_variable(estimator.analysis_, name)
        white = np.random.default_rng(0).standard_normal((9, *result["state"].shape))
        draws = result["state"] + result["state_std"] * xr.DataArray(
            white, dims=("member", *result["state"].dims)
        )
        return cls(draws, truth, **options)


def _one_variable(result: xr.Dataset, name: str) -> xr.Dataset:
    names = [str(n) for n in result if f"{n}_std" in result and n != "params"]
    if name not in names and not (name == "state" and len(names) == 1):
        raise ValueError(f"The result holds the variables {names}. Choose one with variable=.")
    name = name if name in names else names[0]
    return xr.Dataset({"state": result[name], "state_std": result[f"{name}_std"]})


def _some_cells(values: xr.DataArray) -> list[dict[Any, int]]:
    """A few places, evenly spread among those that ever have a value."""
    known = values.notnull().any("time")
    cells = np.argwhere(known.values)
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _MAX_PANELS)).astype(int)]
    return [dict(zip(known.dims, cell, strict=True)) for cell in cells]


def _band(ax: Any, mean: xr.DataArray, std: xr.DataArray, level: float, label: str) -> None:
    half = ndtri((1 + level) / 2) * std
    (line,) = ax.plot(_times(mean), mean, label=f"{label}, {level:.0%} band")
    ax.fill_between(
        _times(mean), mean - half, mean + half, color=line.get_color(), alpha=0.25, linewidth=0
    )


def _at(data: xr.DataArray, like: xr.DataArray, index: Mapping[Any, int]) -> xr.DataArray:
    """The series of one cell, found by label."""
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"Pass a DataArray over time, not a {type(data).__name__}.")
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


def _times(data: xr.DataArray | xr.Dataset) -> np.ndarray:
    """Dates of unusual calendars as fractional years, which matplotlib needs no help with."""
    time = data["time"]
    return (time.dt.decimal_year if time.dtype.kind == "O" else time).values


def _label_time(ax: Any, result: xr.Dataset) -> None:
    ax.set_xlabel("time")
    if result["time"].dtype.kind != "M":
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))


def _short(value: xr.DataArray) -> str:
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value.values, unit="auto"))
    return f"{value.item():.4g}" if value.dtype.kind == "f" else str(value.item())
