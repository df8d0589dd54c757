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
from skda.labels.reading._truth import read_truth

_COLUMNS = ["score", "innovation", "rmse", "spread", "crps", "coverage", "seconds", "problem"]


def compare(estimators: Mapping[str, Any] | Iterable[Any], X: Any, y: Any = None) -> pd.DataFrame:
    """Fit a clone of each estimator, and tabulate how well it did.

    Parameters
    ----------
    estimators : list of estimators, or dict of them by name
    X : observations, as for ``fit``
    y : true states, optional

    Returns
    -------
    DataFrame
        One row for each estimator, with these columns.

        - ``score``: the mean log predictive density of an observed value; higher is better.
          Smoothers leave it empty.
        - ``innovation``: the mean squared innovation over its predicted variance; ideally 1.
        - ``spread``: the estimator's own idea of its error.
        - ``rmse``, ``crps`` and the ``coverage`` of 90% intervals, given ``y``.
        - ``seconds``: the time that ``fit`` took.
        - ``problem``: the error that stopped it, or its first :class:`FilterWarning`.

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
    rows = [_trial(estimator, X, y) for estimator in estimators.values()]
    table = pd.DataFrame(rows, pd.Index(list(estimators), name="estimator"), _COLUMNS)
    return table if y is not None else table.drop(columns=["rmse", "crps", "coverage"])


def _trial(estimator: Any, X: Any, y: Any) -> dict[str, Any]:
    estimator, start = clone(estimator).set_params(max_history=None), time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FilterWarning)
        try:
            estimator.fit(X)
        except Exception as error:
            return {"problem": f"{type(error).__name__}: {error}"}
    seconds, result = time.perf_counter() - start, estimator.analysis_
    labeller = estimator._labeller
    mean, std = map(_as_one_array, labeller.moments(result))
    row = {
        "spread": float(metrics.spread(std)),
        "seconds": seconds,
        "problem": next((str(w.message) for w in caught if w.category is FilterWarning), ""),
    }
    if "log_likelihood" in result and result["n_observed"].any():
        row["score"] = float(result["log_likelihood"].sum() / result["n_observed"].sum())
        row["innovation"] = float(result["innovation"].mean())
    if y is not None:
        values = read_truth(y, estimator._grid, estimator._run.series, list(result["time"].values))
        if values is not None:
            truth = mean.copy(
                data=_as_one_array(labeller.states(np.array(values), ("time",))).values
            )
            row["rmse"] = float(metrics.rmse(mean, truth))
            row["crps"] = float(metrics.crps(mean, truth, std))
            row["coverage"] = float(metrics.coverage(mean, truth, std))
    return row


def _as_one_array(states: xr.DataArray | xr.Dataset) -> xr.DataArray:
    if isinstance(states, xr.DataArray):
        return states
    values = np.hstack([array.values.reshape(len(array), -1) for array in states.values()])
    periods = [np.full(a[0].size, a.attrs.get("angle_period", 0.0)) for a in states.values()]
    return xr.DataArray(values, {"angle_period": ("cell", np.hstack(periods))}, ("time", "cell"))
