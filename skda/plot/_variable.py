"""One variable of a result: its mean, and its band."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.special import exprel, ndtri

from skda._checks import check_probability
from skda.core._quantiles import LEVELS
from skda.labels._results import quantile_name

Bounds = tuple[Any, Any] | None


def variable_in(result: xr.Dataset, name: str | None, argument: str = "variable") -> str:
    """A lone variable needs no name."""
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
    """At the probability of z under a standard normal.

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
    """The model's, labelled like one variable of its state."""
    bounds, grid = estimator._bound_model().domain.bounds, estimator._grid
    if bounds is None:
        return None
    labeller = estimator._labeller_for(None)
    ends = (labeller.named(end.expand(grid.size).cpu().numpy(), ())[name] for end in bounds)
    return next(ends), next(ends)
