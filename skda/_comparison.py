"""Running several estimators on one record."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from sklearn.base import clone

from skda import metrics
from skda._warnings import FilterWarning
from skda.base._resuming import order_of
from skda.data._matching import error_scales
from skda.data._truth import read_truth
from skda.data._variables import spans

_COLUMNS = ["score", "innovation", "rmse", "spread", "crps", "coverage", "seconds", "problem"]


def compare(
    estimators: Mapping[str, Any] | Iterable[Any], X: Any, y: Any = None, *, smooth: bool = False
) -> pd.DataFrame:
    """Fit a clone of each estimator, and tabulate how well it did.

    Parameters
    ----------
    estimators : list of estimators, or dict of them by name
        A search, such as :class:`MaximumLikelihood`, is judged by its ``best_estimator_``. That has
        seen all of X, which flatters its ``score``.
    X : observations, as for ``fit``
    y : true states, optional
    smooth : bool, default=False
        Judge the filters' smoothed states, as is fair beside :class:`ScoreBasedDA`.

    Returns
    -------
    DataFrame
        One row for each estimator, with these columns.

        - ``score``: the mean log predictive density of an observed value; higher is better.
          :class:`ScoreBasedDA` leaves it empty.
        - ``innovation``: the mean squared innovation over its predicted variance; ideally 1.
        - ``spread``: the estimator's own idea of its error.
        - ``rmse``, ``crps`` and the ``coverage`` of 90% intervals, given ``y``. The last two take
          each estimate as a Gaussian.
        - For a state of several variables, also ``spread_<name>``, ``rmse_<name>`` and so on, each
          in its own units. The plain columns then need ``y``, and count each variable in the
          standard deviations of its truth.
        - ``seconds``: the time that ``fit``, and any smoothing, took.
        - ``problem``: the error that stopped it, or its first :class:`FilterWarning`.
        - ``params_<name>`` and ``params_std_<name>``, for each unknown that is a single number.

    Examples
    --------
    >>> import skda
    >>> model = skda.systems.double_well()
    >>> data = model.simulate([0.1, 0.2, 0.3], random_state=0)
    >>> filters = [skda.KalmanFilter(model), skda.UnitedFilter(model)]
    >>> table = skda.compare(filters, data, data["truth"])
    >>> table["rmse"].notna().to_dict()
    {'KalmanFilter': True, 'UnitedFilter': False}
    """
    if not isinstance(estimators, Mapping):
        seen, named = Counter[str](), {}
        for estimator in estimators:
            name = type(estimator).__name__
            seen[name] += 1
            named[name if seen[name] == 1 else f"{name} {seen[name]}"] = estimator
        estimators = named
    rows = [_trial(estimator, X, y, smooth) for estimator in estimators.values()]
    columns = list(dict.fromkeys([*_COLUMNS, *(name for row in rows for name in row)]))
    table = pd.DataFrame(rows, pd.Index(list(estimators), name="estimator"), columns)
    return table if y is not None else table.drop(columns=["rmse", "crps", "coverage"])


def _trial(estimator: Any, X: Any, y: Any, smooth: bool) -> dict[str, Any]:
    """Fit a clone of the estimator, and return its row of the table."""
    histories = [name for name in estimator.get_params() if name.endswith("max_history")]
    fitted, start = clone(estimator).set_params(**dict.fromkeys(histories)), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        try:
            best = getattr(fitted.fit(X), "best_estimator_", fitted)
            result = best.smooth(X) if smooth and hasattr(best, "smooth") else best.analysis_
        except Exception as error:
            return {"problem": f"{type(error).__name__}: {error}"}
    row = {
        "seconds": time.perf_counter() - start,
        "problem": next((str(w.message) for w in caught if w.category is FilterWarning), ""),
    }
    if "log_likelihood" in result and result["n_observed"].any():
        row["score"] = float(result["log_likelihood"].sum() / result["n_observed"].sum())
        row["innovation"] = float(result["innovation"].mean())
    source = fitted if hasattr(fitted, "params_") else best
    return row | _state_scores(best, result, X, y) | _parameter_estimates(source)


def _state_scores(estimator: Any, result: xr.Dataset, X: Any, y: Any) -> dict[str, float]:
    """The scores of the whole state and, if it has several variables, of each."""
    labeller, times = estimator._labeller, list(result["time"].values)
    mean, std = labeller.moments(result)
    has_own_times = getattr(estimator, "analysis_interval", None) is not None
    grid, values = labeller.grid, None
    if y is not None:
        values = read_truth(y, labeller, times, has_own_times, order_of(estimator, X))
    truth = None if values is None else labeller.states(np.array(values), ("time",))
    if len(grid.variables) < 2:
        return _scores(*(a if a is None else _as_one_array(a) for a in (mean, std, truth)))
    given = [name for name in mean if truth is not None and truth[name].notnull().any()]
    scores = {
        f"{kind}_{name}": score
        for name in grid.variables
        for kind, score in _scores(
            mean[name], std[name], truth[name] if truth and name in given else None
        ).items()
    }
    if values is None or truth is None:
        return scores
    each = error_scales(values, grid, labeller.period)
    scales = {name: each[span.start] for name, span in spans(grid).items()}
    return _scores(*(_as_one_array(a[given], scales) for a in (mean, std, truth))) | scores


def _scores(mean: Any, std: Any, truth: Any) -> dict[str, float]:
    scores = {"spread": float(metrics.spread(std))}
    if truth is None:
        return scores
    truth = mean.copy(data=truth.values)
    return scores | {
        "rmse": float(metrics.rmse(mean, truth)),
        "crps": float(metrics.crps(mean, truth, std)),
        "coverage": float(metrics.coverage(mean, truth, std)),
    }


def _parameter_estimates(estimator: Any) -> dict[str, float]:
    found = {kind: getattr(estimator, kind, {}) for kind in ("params_", "params_std_")}
    return {
        kind + name: values[name]
        for name in found["params_"]
        for kind, values in found.items()
        if isinstance(values.get(name), float)
    }


def _as_one_array(states: Any, scales: Mapping[str, float] | None = None) -> xr.DataArray:
    """All variables side by side, each divided by its scale."""
    if isinstance(states, xr.DataArray):
        return states
    pairs = [(array, (scales or {}).get(name, 1.0)) for name, array in states.items()]
    values = np.hstack([a.values.reshape(len(a), -1) / scale for a, scale in pairs])
    periods = [np.full(a[0].size, a.attrs.get("angle_period", 0.0) / scale) for a, scale in pairs]
    return xr.DataArray(values, {"angle_period": ("cell", np.hstack(periods))}, ("time", "cell"))
