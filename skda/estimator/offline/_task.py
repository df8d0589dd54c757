"""What an estimator and some data ask of one analysis, once the ensemble's grid is known."""

import copy
import warnings
import zlib
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_positive
from skda._random import make_generator, resolve_seed
from skda._warnings import FilterWarning
from skda.core._beliefs import Update
from skda.core.devices._dtypes import read_device, read_dtype
from skda.labels._grid import Grid
from skda.labels.reading._forms import read_record
from skda.labels.time._timeline import Timeline
from skda.methods._requirements import require_known_parameters
from skda.methods.ensembles._ensemble import Analysis
from skda.model._component import snapshot
from skda.model._sensors import has_functions, named_sensors
from skda.model.bound._expectations import expected_of, with_known_shapes
from skda.model.bound._initial import Initial
from skda.model.bound._model import BoundModel
from skda.model.bound._rows import Rows
from skda.model.calling._execution import Execution
from skda.model.sensing._observation import Observation, join_values
from skda.model.sensing._screening import departure_of

# A mean squared innovation of this much, and a sum of its square, do not come by chance.
_SURPRISE = 5.0


class Task(NamedTuple):
    analysis: Analysis
    observation: Observation
    threshold: float | None
    seed: int

    def generator(self, device: torch.device) -> torch.Generator:
        """Each cycle's data has other perturbations, though the seed stays the same."""
        values = join_values([reading.values for reading in self.observation.readings])
        return make_generator(self.seed, f"analyze {zlib.crc32(values.cpu().numpy().data)}", device)

    def screened(self, members: Tensor) -> Observation:
        observation, readings = self.observation, []
        if self.threshold is None:
            return observation
        for reading in observation.readings:
            if reading.is_gaussian:
                inflated = self.analysis.tuner.inflation.inflate(members)
                reading = reading.only(
                    departure_of(reading, inflated, observation.context).abs() <= self.threshold
                )
            readings += [reading] if reading.size else []
        screened = replace(observation, readings=tuple(readings))
        if n_outliers := observation.size - screened.size:
            warn(
                f"{n_outliers} of {observation.size} values lie past outlier_threshold, and are "
                "left out."
            )
        return screened

    def report(self, update: Update[Any]) -> None:
        innovation = float(update.diagnostics["innovation"])
        if innovation > _SURPRISE and innovation * self.observation.size > _SURPRISE**2:
            warn(
                f"The data misses the ensemble by {innovation**0.5:.1f} times what its spread and "
                "the noise allow. Check the units and the errors, or set outlier_threshold or more "
                "inflation."
            )
        for alarm in self.analysis.alarms(update, self.observation):
            if alarm.raised:
                warn(alarm.message(float(alarm.value)))


def warn(message: str) -> None:
    warnings.warn(message, FilterWarning, stacklevel=3)


def read_task(
    estimator: Any, grid: Grid, X: Any, mean: Any = 0.0, std: Any = 1.0
) -> tuple[BoundModel, Task]:
    """``mean`` and ``std`` stand for the ensemble, where a sensor has to be tried out."""
    declared = snapshot(copy.copy(estimator.model).set_params(dynamics=None, initial=None))
    declared.accumulators = ()
    sensors = named_sensors(declared.sensors).values()
    if not any(map(has_functions, sensors)):
        declared.set_params(params=None, inputs=())  # only the dynamics read them
    like = torch.empty(0, dtype=read_dtype(estimator.dtype), device=read_device(estimator.device))
    moments = (
        torch.as_tensor(m, device=like.device).to(like).expand(grid.size) for m in (mean, std)
    )
    execution = Execution(getattr(estimator, "executor", None))
    model = BoundModel(
        declared, grid, like.device, like.dtype, execution, None, cast(Initial, _Moments(*moments))
    )
    require_known_parameters(model, estimator, "fit")
    estimator._check(model)
    check_positive("outlier_threshold", estimator.outlier_threshold, [None])
    # The model as it was given: a column of its inputs is no sensor's, even if nothing reads it.
    expected = expected_of(estimator.model, grid, one_row=True, estimator=type(estimator).__name__)
    record = read_record(X, replace(with_known_shapes(expected, model, {}), on_steps=_all_at_once))
    gridded = [n for n in record.arrays if n in model.sensors and not model.sensors[n].interpolates]
    rows = list(Rows(model, record, Timeline.start(model.clock, record), {}))
    readings = tuple(reading for row in rows for reading in row.observation.readings)
    for name in (n for n in gridded if sum(r.sensor.name == n for r in readings) > 1):
        raise ValueError(
            f"{name!r} has values at several times, but analyze makes one update. Select one time, "
            "or call fit."
        )
    observation = replace(rows[-1].observation, readings=readings)
    analysis = estimator.build(model).analysis.keeping_members()
    seed = resolve_seed(estimator.random_state)
    return model, Task(analysis, observation, estimator.outlier_threshold, seed)


def _all_at_once(times: np.ndarray, first: np.ndarray, zone: str | None) -> np.ndarray:
    return first.repeat(len(times))


class _Moments(NamedTuple):
    mean: Tensor
    std: Tensor
