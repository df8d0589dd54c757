"""Scores of an estimate against the truth, on labelled arrays.

Arguments are matched by dimension name and coordinate, and converted to the estimate's units. The
truth may cover more times than the estimate, or fewer, and cells that are NaN in any argument are
left out. Times in a zone are taken as UTC, and angles, which results mark by ``angle_period``, the
short way round. A pandas Series serves as an array over time, or over the levels of its index.
"""

import math
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri

from skda._checks import check_probability
from skda.data._matching import align_by_label, beside, measured_as, read_metric_argument

__all__ = [
    "coverage",
    "crps",
    "interval_score",
    "quantile_score",
    "rank_histogram",
    "rmse",
    "spread",
    "wasserstein",
    "weighted_interval_score",
]
Dims = str | Sequence[Hashable] | None


def rmse(estimate: xr.DataArray, truth: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """The root-mean-square error.

    Parameters
    ----------
    estimate, truth : DataArray
    dim : str or sequence of str, optional
        The dimensions of the mean under the root. By default it is taken over all but ``time``,
        and the roots are then averaged over ``time``, as is usual in data assimilation.

    Examples
    --------
    >>> import skda, xarray as xr
    >>> estimate = xr.DataArray([[1.0, -1.0], [3.0, 3.0]], dims=("time", "x"))
    >>> float(skda.metrics.rmse(estimate, xr.zeros_like(estimate)))
    2.0
    """
    estimate, truth = align_by_label(estimate=estimate, truth=truth)
    return _root_mean((estimate - truth) ** 2, dim).rename("rmse")


def spread(std: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """The root of the mean variance, averaged as in :func:`rmse`, which it should come close to.

    Parameters
    ----------
    std : DataArray
        Standard deviations, or an ensemble over ``member`` or ``sample``.
    dim : str or sequence of str, optional
    """
    members = _member_dim(std := read_metric_argument(std, "std"))
    (std,) = align_by_label(std=beside(std, std.isel({members: 0})) if members else std)
    return _root_mean(std.var(members, ddof=1) if members else std**2, dim).rename("spread")


def crps(
    estimate: xr.DataArray, truth: xr.DataArray, std: xr.DataArray | None = None, dim: Dims = None
) -> xr.DataArray:
    """The continuous ranked probability score, ``E|X - y| - E|X - X'| / 2``. Lower is better.

    Parameters
    ----------
    estimate : DataArray
        An ensemble over ``member`` or ``sample``, or the mean of a Gaussian with ``std``.
    truth : DataArray
    std : DataArray, optional
    dim : str or sequence of str, optional
        The dimensions to average over. By default, all.
    """
    if std is not None:
        estimate, truth, std = align_by_label(estimate=estimate, truth=truth, std=std)
        error = abs(truth - estimate)
        z = error / std.where(std > 0)
        density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        score = std * (z * (2 * ndtr(z) - 1) + 2 * density - 1 / math.sqrt(math.pi))
        return score.where(std != 0, error).mean(dim).rename("crps")
    estimate, truth = align_by_label(estimate=estimate, truth=truth)
    members = _require_members(estimate)
    n = estimate.sizes[members]
    # On sorted members, the mean distance between pairs is a weighted sum.
    weights = (2 * np.arange(n) - n + 1) / n**2
    half_distance = xr.apply_ufunc(
        lambda values: np.sort(values) @ weights, estimate, input_core_dims=[[members]]
    )
    return (abs(estimate - truth).mean(members) - half_distance).mean(dim).rename("crps")


def coverage(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    std: xr.DataArray | None = None,
    level: float = 0.9,
    dim: Dims = None,
) -> xr.DataArray:
    """The share of true values inside the central interval of probability ``level``.

    Parameters
    ----------
    estimate : DataArray
        As for :func:`crps`; or quantiles over the dimension ``quantile``.
    truth, std, dim
        As for :func:`crps`.
    level : float, default=0.9
    """
    (low, high), truth = _quantiles(estimate, truth, std, _ends(level))
    inside = ((low <= truth) & (truth <= high)).where((low + truth).notnull())
    return inside.mean(dim).rename("coverage")


def quantile_score(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    std: xr.DataArray | None = None,
    quantile: float = 0.5,
    dim: Dims = None,
) -> xr.DataArray:
    """The pinball loss of one quantile, as in scikit-learn. Lower is better.

    Parameters
    ----------
    estimate, truth, std, dim
        As for :func:`coverage`.
    quantile : float, default=0.5
    """
    check_probability("quantile", quantile)
    return _pinball(estimate, truth, std, [quantile]).mean(dim).rename("quantile_score")


def interval_score(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    std: xr.DataArray | None = None,
    level: float = 0.9,
    dim: Dims = None,
) -> xr.DataArray:
    """The central interval's width, plus ``2 / (1 - level)`` times any miss. Lower is better.

    Parameters
    ----------
    estimate, truth, std, level, dim
        As for :func:`coverage`.

    Examples
    --------
    >>> import skda, xarray as xr
    >>> interval = xr.DataArray([10.0, 20.0], {"quantile": [0.25, 0.75]})
    >>> float(skda.metrics.interval_score(interval, xr.DataArray(23.0), level=0.5))
    22.0
    """
    losses = _pinball(estimate, truth, std, _ends(level))
    return (2 / (1 - level) * losses).mean(dim).rename("interval_score")


def weighted_interval_score(
    estimate: xr.DataArray,
    truth: xr.DataArray,
    std: xr.DataArray | None = None,
    levels: Sequence[float] = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98),
    dim: Dims = None,
) -> xr.DataArray:
    """The median's error and several interval scores in one, near the CRPS. Lower is better.

    Each interval has the weight ``(1 - level) / 2``, and the median one half.

    Parameters
    ----------
    estimate, truth, std, dim
        As for :func:`coverage`.
    levels : sequence of float
        By default those of the epidemic forecast hubs, which make 23 quantiles.
    """
    quantiles = [0.5, *(end for level in np.ravel(levels).tolist() for end in _ends(level))]
    losses = _pinball(estimate, truth, std, quantiles)
    return (2 / len(quantiles) * losses).mean(dim).rename("weighted_interval_score")


def rank_histogram(ensemble: xr.DataArray, truth: xr.DataArray) -> xr.DataArray:
    """How often the truth has each rank among the members. Flat if the spread is right.

    A truth that ties with members is shared equally among the ranks it could take.

    Parameters
    ----------
    ensemble : DataArray
        Over ``member`` or ``sample``.
    truth : DataArray

    Returns
    -------
    DataArray
        Counts over ``rank``, from 0 to the number of members.
    """
    ensemble, truth = align_by_label(ensemble=ensemble, truth=truth)
    members = _require_members(ensemble)
    gap = (ensemble - truth).transpose(..., members).values.reshape(-1, ensemble.sizes[members])
    gap = gap[~np.isnan(gap).any(1)]
    lowest, highest = (gap < 0).sum(1), (gap <= 0).sum(1)
    share, n_ranks = 1 / (highest - lowest + 1), gap.shape[1] + 1
    steps = np.bincount(lowest, share, n_ranks + 1) - np.bincount(highest + 1, share, n_ranks + 1)
    return xr.DataArray(steps.cumsum()[:-1], coords={"rank": np.arange(n_ranks)}, name="count")


def wasserstein(first: xr.DataArray, second: xr.DataArray) -> float:
    """The Wasserstein-1 distance between two sets of draws, by exact optimal transport.

    The ground distance is Euclidean over all other dimensions, time included.

    Parameters
    ----------
    first, second : DataArray
        Over ``member`` or ``sample``. Their sizes may have a least common multiple up to 5,000.
    """
    sets = [
        array.rename({_require_members(array): "sample"}).drop_vars("sample", errors="ignore")
        for array in (read_metric_argument(first, "first"), read_metric_argument(second, "second"))
    ]
    sets[1] = measured_as(sets[1], sets[0].isel(sample=0), "second")
    sets = [beside(array, sets[0].isel(sample=0)) for array in sets]
    template = align_by_label(first=sets[0].isel(sample=0), second=sets[1].isel(sample=0))
    valid = (template[0] + template[1]).notnull()
    a, b = (
        xr.align(array, valid, join="right")[0]
        .transpose("sample", *valid.dims)
        .values.reshape(array.sizes["sample"], -1)[:, valid.values.ravel()]
        for array in sets
    )
    n = math.lcm(len(a), len(b))
    if n > 5000:
        raise ValueError(
            f"{len(a)} and {len(b)} draws are too many to match. Use equal numbers, up to 5,000."
        )
    cost = cdist(a, b).repeat(n // len(a), 0).repeat(n // len(b), 1)
    return float(cost[linear_sum_assignment(cost)].mean())


def _ends(level: float) -> list[float]:
    check_probability("level", level)
    return [(1 - level) / 2, (1 + level) / 2]


def _pinball(
    estimate: xr.DataArray, truth: xr.DataArray, std: xr.DataArray | None, levels: list[float]
) -> xr.DataArray:
    """``sum_a (y - q_a) (a - [y < q_a])``, over the quantiles q at the ``levels`` a."""
    quantiles, truth = _quantiles(estimate, truth, std, levels)
    first, *rest = (
        (truth - found) * (level - (truth < found))
        for level, found in zip(levels, quantiles, strict=True)
    )
    return sum(rest, first)


def _quantiles(
    estimate: xr.DataArray, truth: xr.DataArray, std: xr.DataArray | None, levels: list[float]
) -> tuple[list[xr.DataArray], xr.DataArray]:
    """The estimate's quantiles at the ``levels``, and the truth lined up with them."""
    if std is not None:
        estimate, truth, std = align_by_label(estimate=estimate, truth=truth, std=std)
        return [estimate + ndtri(level) * std for level in levels], truth
    estimate, truth = align_by_label(estimate=estimate, truth=truth)
    if "quantile" not in estimate.dims:
        # At these plotting positions a calibrated ensemble covers its level, however small it is.
        members = _require_members(estimate)
        estimate = estimate.quantile(levels, members, method="weibull", skipna=False)
    given = estimate["quantile"].values
    if missing := [round(level, 9) for level in levels if not np.isclose(given, level).any()]:
        raise ValueError(
            f"The estimate lacks the quantiles {sorted(missing)}. Add them, or choose other levels."
        )
    places = (int(np.abs(given - level).argmin()) for level in levels)
    return [estimate.isel(quantile=place, drop=True) for place in places], truth


def _member_dim(array: xr.DataArray) -> str | None:
    return next((dim for dim in ("member", "sample") if dim in array.dims), None)


def _require_members(array: xr.DataArray) -> str:
    members = _member_dim(array)
    if members is None:
        raise ValueError(
            f"The estimate has dimensions {array.dims}, with no 'member' or 'sample'. Pass an "
            "ensemble or, where the score takes it, std= with a mean."
        )
    return members


def _root_mean(squares: xr.DataArray, dim: Dims) -> xr.DataArray:
    if dim is not None:
        return squares.mean(dim) ** 0.5
    return (squares.mean([name for name in squares.dims if name != "time"]) ** 0.5).mean()
