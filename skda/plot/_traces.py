"""Displays over time: of states, of parameters, and of what the sensors read."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

from skda.plot._display import (
    Bounds,
    Display,
    at_cell,
    bounds_of,
    label_time,
    labelled,
    short,
    some_cells,
    times_of,
    variable_in,
    with_band,
)

_N_FUTURES = 1000


class _Traces(Display):
    def _draw(
        self,
        name: str,
        bands: Mapping[str, xr.Dataset],
        given: Mapping[str, xr.DataArray],
        level: float,
        axes: Any,
    ) -> None:
        """A panel for each of a few cells. Both mappings are by their label in the legend."""
        first = next(iter(bands.values()))["mean"]
        last, cells = first.isel(time=-1), some_cells(first)
        units = last.attrs.get("units")
        self._open(axes, (len(cells), 1), (9, 1.9 if len(cells) > 1 else 3.2), sharex=True)
        for ax, index in zip(self.axes_[:, 0], cells, strict=True):
            for label, band in bands.items():
                own = {part: at_cell(band[part], last, index) for part in band}
                _draw_band(ax, own, level, label)
            for label, data in given.items():
                if (series := at_cell(data, last, index)).notnull().any():
                    style = "k--" if label == "truth" else "k."
                    ax.plot(times_of(series), series, style, lw=0.9, markersize=4, label=label)
            where = ", ".join(
                f"{coord} = {short(value)}"
                for coord, value in last.isel(index).coords.items()
                if coord not in ("time", "angle_period")
            )
            ax.set(title=where, ylabel=f"{name} ({units})" if units else name)
        self.axes_[0, 0].legend(ncols=4, fontsize="small")
        label_time(self.axes_[-1, 0], first)


class StateDisplay(_Traces):
    """Each state variable over time, with its band, and any observations and truth.

    Parameters
    ----------
    result : Dataset
        An ``analysis_`` or a forecast. Select from it to choose what is drawn; at most six
        variables, of any independent series, are, evenly spread.
    observations, truth : as the X of ``fit``, optional
        Laid out like the state, or over time alone for a single variable.
    forecast : Dataset, optional
        From ``forecast`` or ``simulate``.
    variable : str, default="state"
        Which to draw, if the state is a Dataset.
    level : float, default=0.9
        The probability of the band. It comes from the result's quantiles where it has any, and
        else from a Gaussian.
    bounds : (low, high), optional
        They clip the band. ``from_estimator`` passes the model's.
    axes : array of Axes, optional
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        observations: Any = None,
        truth: Any = None,
        forecast: xr.Dataset | None = None,
        variable: str = "state",
        level: float = 0.9,
        bounds: Bounds = None,
        axes: Any = None,
    ) -> None:
        name = variable_in(result, variable)
        bands = {"estimate": with_band(result, name, level, bounds)}
        if forecast is not None:
            bands["forecast"] = with_band(forecast, name, level, bounds)
        later, given = () if forecast is None else forecast["time"], {}
        if observations is not None:
            given["observed"] = labelled(observations, result[name], [name, "y"], later)
        if truth is not None:
            given["truth"] = labelled(truth, result[name], ["truth", f"true_{name}", name], later)
        self._draw(name, bands, given, level, axes)

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's ``analysis_``."""
        result, data = estimator.analysis_, options.get("observations")
        name = variable_in(result, options.get("variable"))
        if data is not None:
            sensors = [name, *estimator._bound_model().sensors]
            later = options["forecast"]["time"] if options.get("forecast") is not None else ()
            options["observations"] = labelled(data, result[name], sensors, later)
        return cls(result, **{"bounds": bounds_of(estimator, name), **options})


class ObservationDisplay(_Traces):
    """What a sensor read beside what was predicted for it: a hydrograph, or an epidemic curve.

    Parameters
    ----------
    result : Dataset
        From ``predict_observations``. The band is Gaussian unless it holds the quantiles for it.
    observations : as the X of ``fit``, optional
        They may reach into the forecast.
    forecast : Dataset, optional
        From ``simulate``.
    sensor : str, optional
        Which to draw, if there are several.
    level, axes
        As for :class:`StateDisplay`.
    """

    def __init__(
        self,
        result: xr.Dataset,
        *,
        observations: Any = None,
        forecast: xr.Dataset | None = None,
        sensor: str | None = None,
        level: float = 0.9,
        axes: Any = None,
    ) -> None:
        name = variable_in(result, sensor, "sensor")
        if "time" not in result[name].dims:
            raise ValueError(
                f"{name!r} is a table of points, which has no series over time. Plot its "
                "predictions against the table's values instead."
            )
        bands, given = {"one step ahead": with_band(result, name, level)}, {}
        if forecast is not None:
            if name not in forecast or "sample" not in forecast.dims:
                raise ValueError(f"forecast holds no draws of {name!r}. Make it with simulate.")
            bands["forecast"] = with_band(forecast, name, level)
        if observations is not None:
            later = () if forecast is None else forecast["time"]
            given["observed"] = labelled(observations, result[name], [name], later)
        self._draw(name, bands, given, level, axes)

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, forecast: Any = None, **options: Any) -> Self:
        """Predict each row of X from those before it.

        ``forecast`` is a result of ``simulate``, or the times for which to draw 1,000 futures.
        """
        level = options.get("level", 0.9)
        ends = [(1 - level) / 2, (1 + level) / 2] if 0 < level < 1 else []
        if forecast is not None and "sample" not in getattr(forecast, "dims", ()):
            forecast = estimator.simulate(forecast, _N_FUTURES)
        result = estimator.predict_observations(X, ends)
        return cls(result, **{"observations": X, "forecast": forecast, **options})


class ParameterDisplay(Display):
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
            for k, index in enumerate(some_cells(result["params"].sel(parameter=name))):
                one = result.sel(parameter=name, drop=True).isel(index)
                label = ", ".join(
                    f"{dim} = {short(one[dim])}" for dim in index if dim in one.coords
                )
                _draw_band(trace, with_band(one, "params", level), level, label or "estimate")
                if (
                    draws is not None
                    and (own := draws.sel(parameter=name).isel(index)).notnull().all()
                ):
                    density[0].hist(own, 40, density=True, alpha=0.6, color=f"C{k}")
                    density[0].set(xlabel=name, ylabel="density")
                if truth is not None and name in truth:
                    true = truth[name]
                    if index and isinstance(true, xr.DataArray):
                        true = at_cell(true, result["params"].isel(time=-1, parameter=0), index)
                    path = np.broadcast_to(true, one["time"].shape)
                    trace.plot(
                        times_of(one), path, "k--", linewidth=0.9, label="" if k else "truth"
                    )
                    for ax in density:
                        ax.axvline(path[-1], color="k", linestyle="--", linewidth=0.9)
            label_time(trace, result)
        self.axes_[0, 0].legend(fontsize="small")

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted estimator's traces, and the density of 4,000 draws."""
        result = estimator.analysis_
        return cls(
            result, draws=estimator.sample_params(4000) if "params" in result else None, **options
        )


def _draw_band(ax: Any, band: Mapping[Any, xr.DataArray], level: float, label: str) -> None:
    times = times_of(band["mean"])
    (line,) = ax.plot(times, band["mean"], label=f"{label}, {level:.0%} band")
    ax.fill_between(times, band["low"], band["high"], color=line.get_color(), alpha=0.25, lw=0)
