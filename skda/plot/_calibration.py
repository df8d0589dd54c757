"""Displays of whether a filter's spread is right."""

from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.stats import chi2

from skda.metrics import rank_histogram
from skda.plot._display import (
    Display,
    bounds_of,
    label_time,
    labelled,
    quantile_of,
    times_of,
    variable_in,
)


class InnovationDisplay(Display):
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
            times_of(result), low, high, color="0.85", step="mid", label=f"expected {level:.0%}"
        )
        ax.plot(times_of(result), result["innovation"], ".", label="found")
        ax.axhline(1, color="k", linewidth=0.8)
        ax.set(ylabel="squared innovation over its variance", yscale="log")
        ax.legend(fontsize="small")
        label_time(ax, result)

    @classmethod
    def from_estimator(cls, estimator: Any, **options: Any) -> Self:
        """Draw a fitted filter's innovations."""
        return cls(estimator.analysis_, **options)


class RankHistogramDisplay(Display):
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
    def from_estimator(cls, estimator: Any, truth: Any, **options: Any) -> Self:
        """Rank the truth among nine draws at each time, from the distribution that bands show.

        If the state is a Dataset, the truth's name says which variable it is.
        """
        result, name = estimator.analysis_, str(getattr(truth, "name", "state"))
        name = variable_in(
            result, name.removeprefix("true_") if estimator._grid.variables else None
        )
        white = np.random.default_rng(0).standard_normal((9, *result[name].shape))
        z = xr.DataArray(white, dims=("member", *result[name].dims))
        draws = quantile_of(result, name, z, bounds_of(estimator, name))
        draws = draws.assign_attrs(result[name].attrs)
        return cls(draws, labelled(truth, result[name], ["truth", f"true_{name}", name]), **options)
