"""The methods by which every estimator looks ahead."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from skda._checks import check_integer, check_share
from skda._random import RandomState
from skda.estimator._foresight import Futures, Predictions
from skda.estimator._resuming import caught_up, resume
from skda.estimator._run import Run
from skda.labels._estimates import History
from skda.labels.reading._record import Expected, Record
from skda.labels.reading._truth import read_times
from skda.labels.time._times import describe
from skda.methods._requirements import require_room
from skda.model.bound._model import BoundModel

if TYPE_CHECKING:
    from skda.estimator._estimator import Estimator


def forecast(self: "Estimator", times: Any) -> xr.Dataset:
    """Run on from the current estimate with no observations.

    Parameters
    ----------
    times : array of numbers or dates, Dataset or DataFrame
        Times after the fitted record. Labelled data also supplies the model's inputs.

    Returns
    -------
    Dataset
        Laid out like ``analysis_``.
    """
    model, run = caught_up(self)
    estimates = History()
    self._assimilate(model, _future(model, run, times, {}), run, estimates.append)
    return self._labeller_for(run.series).dataset(estimates)


@torch.inference_mode(False)
@torch.no_grad()
def simulate(
    self: "Estimator", times: Any, n: int = 100, random_state: RandomState = None
) -> xr.Dataset:
    """Draw futures: paths of the state from the current posterior, and the sensors' values.

    Parameters
    ----------
    times : as for ``forecast``
        Labelled data also supplies any errors that a sensor names.
    n : int, default=100
    random_state : int, RandomState or Generator, optional
        By default the estimator's, as for ``sample``.

    Returns
    -------
    Dataset
        Laid out like the result of :meth:`StateSpaceModel.simulate`, over ``sample``.
    """
    check_integer("n", n, 1)
    model, run = caught_up(self)
    require_room(model, n, "n")
    generator = self._user_generator("simulate", random_state)
    draws, future = Futures(model, generator, n), _future(model, run, times, model.errors)
    self._run_free(model, future, run, n, generator, draws)
    return draws.dataset(self._labeller_for(run.series))


@torch.inference_mode(False)
@torch.no_grad()
def predict_observations(self: "Estimator", X: Any, quantiles: Sequence[float] = ()) -> xr.Dataset:
    """Predict each row of X from the rows before it, missing values too.

    X continues or restarts the record as in ``predict``, and the estimator does not change.

    Parameters
    ----------
    X : as for ``fit``
    quantiles : sequence of float, optional
        Probabilities, such as ``[0.05, 0.95]``. They are found from at least 4,000 draws.

    Returns
    -------
    Dataset
        For each sensor in X, ``<sensor>`` and ``<sensor>_std``, which includes the sensor's own
        noise; and ``<sensor>_quantile`` if any are asked for.
    """
    check_is_fitted(self)
    levels = np.ravel(quantiles).tolist()
    for level in levels:
        check_share("quantiles", level)
    model, record, start = resume(self, X)
    predictions = Predictions(model, self._side_generator("predictions", None), levels)
    self._foresee(model, record, start, predictions)
    times = start.timeline.place(model.clock, record)[0]
    result = predictions.dataset(self._labeller_for(model.series), times)
    return result.isel(time=record.asked_rows)


def _future(model: BoundModel, run: Run, times: Any, errors: Mapping[str, str]) -> Record:
    dims = model.series.dims if model.series else ()
    expected = Expected({}, model.inputs, model.grid.all_dims, series=dims, errors=errors)
    record = read_times(times, replace(expected, known_series=model.series))
    if model.series and record.has_times:
        first = run.timeline.timed(model.clock, record).labels[:1]
        if run.timeline.has_passed(first):
            raise ValueError(
                f"The time {describe(first[0])} is not after {describe(run.timeline.last[0])}, the "
                "last of any series. Pass later times only. To forecast a series that ended "
                "earlier, call predict or predict_observations on rows of NaN for that series."
            )
    return record
