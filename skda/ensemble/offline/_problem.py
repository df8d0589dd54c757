"""One analysis, as an estimator and some data ask for it on the ensemble's grid.

A large one has two steps, which each need only a part of the ensemble. A ``Problem`` is solved from
the members at the observed cells. The ``Solution`` then corrects any block of the grid by itself.
Masks are found on the way, so nothing is read beforehand.
"""

import copy
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from skda._checks import check_positive
from skda._random import make_generator, resolve_seed
from skda.base._requirements import require_known_parameters
from skda.base._step import departure_of
from skda.data._grid import Grid
from skda.data._reading import read_record
from skda.data._timeline import Timeline
from skda.ensemble._analysis import Analysis
from skda.ensemble._column_analysis import ColumnAnalysis
from skda.ensemble._columns import Correction, Mapper, in_turn
from skda.ensemble._state import Ensemble, Tuning
from skda.ensemble._tuning import RunawayError
from skda.ensemble.offline._given import Selection, living_members, usable, warn
from skda.linalg._batch import BatchFunction
from skda.linalg._devices import read_device, read_dtype
from skda.linalg._likelihood import Update
from skda.model._declarations import snapshot
from skda.model._sensors import has_functions, named_sensors
from skda.model.bound._initial import Initial, copied
from skda.model.bound._model import BoundModel
from skda.model.calling._execution import Execution
from skda.model.records._expectations import expected_of, with_known_shapes
from skda.model.records._rows import Rows
from skda.model.sensing._observation import Observation, join_values
from skda.model.sensing._observation_ensemble import ObservationEnsemble, narrowed
from skda.space._domain import Domain
from skda.space._geometry import Places
from skda.space._localizers import ColumnLocalizer
from skda.space._neighbourhoods import Neighbourhoods, Neighbours
from skda.space._radii import Anchors, LayerSample, Scope, sites_on

# A mean squared innovation above this, with a sum above its square, does not come by chance.
_SURPRISE = 5.0
T = TypeVar("T")


class AnalysisTask(NamedTuple):
    """An analysis with its data, its ``outlier_threshold`` and its seed."""

    analysis: Analysis
    observation: Observation
    threshold: float | None
    seed: int

    def generator(self, device: torch.device) -> torch.Generator:
        """Seeded by the data too, so that each cycle has other perturbations."""
        values = join_values([reading.values for reading in self.observation.readings])
        return make_generator(self.seed, f"analyze {zlib.crc32(values.cpu().numpy().data)}", device)

    def screened(self, members: Tensor) -> "AnalysisTask":
        """The task without the values that lie past the threshold."""
        observation, readings = self.observation, []
        if self.threshold is None:
            return self
        for reading in observation.readings:
            if reading.is_gaussian:
                inflated = self.analysis.tuner.inflation.inflate(members)
                departure = departure_of(reading, inflated, observation.context)
                reading = reading.only(departure.abs() <= self.threshold)
            readings += [reading] if reading.size else []
        screened = replace(observation, readings=tuple(readings))
        if n_outliers := observation.size - screened.size:
            warn(
                f"{n_outliers} of {observation.size} values lie past outlier_threshold, and are "
                "left out."
            )
        return self._replace(observation=screened)

    def report(self, update: Update[Any]) -> None:
        """Warn of data that is far from the ensemble, and of the analysis' own alarms."""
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


def read_task(
    estimator: Any, grid: Grid, X: Any, mean: Any = 0.0, std: Any = 1.0
) -> tuple[BoundModel, AnalysisTask]:
    """Bind the estimator's sensors to a grid, and read all of X as one observation.

    ``mean`` and ``std`` stand for the ensemble, where a sensor has to be tried out.
    """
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
    return model, AnalysisTask(analysis, observation, estimator.outlier_threshold, seed)


def _all_at_once(times: np.ndarray, first: np.ndarray, zone: str | None) -> np.ndarray:
    return first.repeat(len(times))


class _Moments(NamedTuple):
    mean: Tensor
    std: Tensor


class _Sample(NamedTuple):
    """A ``Sampler`` whose cells were chosen beforehand."""

    n_layers: int
    anchors: Anchors
    layers: list[LayerSample]

    def around(self, observed: np.ndarray) -> Anchors:
        return self.anchors

    def across_layers(self, observed: np.ndarray) -> list[LayerSample]:
        return self.layers

    def with_cells(self, change: BatchFunction) -> "_Sample":
        anchors = self.anchors._replace(cells=change(self.anchors.cells))
        layers = [own._replace(cells=change(own.cells.contiguous())) for own in self.layers]
        return _Sample(self.n_layers, anchors, layers)


class Problem:
    """A task that needs only the members at ``cells``: those observed, and a sample for tuning.

    It holds nothing of the size of the grid, so that it can be sent to a worker.
    """

    def __init__(
        self, model: BoundModel, task: AnalysisTask, support: Tensor, places: list[Places]
    ) -> None:
        tuner = task.analysis.tuner
        localizer = cast(ColumnLocalizer, tuner.localizer)
        self.cells, self._sample = support.cpu().numpy(), None
        if tuner.is_automatic:
            sampler, observed = localizer.sampler, task.observation.cells.cpu().numpy()
            anchors = sampler.around(observed)
            layers = sampler.across_layers(observed) if tuner.radius.fixed is None else []
            sampled = [anchors.cells.flatten(), *(own.cells.flatten() for own in layers)]
            self.cells = np.union1d(self.cells, torch.cat(sampled).numpy())
            among = partial(torch.searchsorted, torch.from_numpy(self.cells))
            self._sample = _Sample(sampler.n_layers, anchors, layers).with_cells(among)
        index = torch.from_numpy(self.cells).to(support.device)
        self._sites, self._scope = sites_on(model.grid, places, self.cells), localizer.scope()
        self._like, self._domain = model.like, model.domain.on_cells(index)
        analysis = replace(
            cast(ColumnAnalysis, task.analysis),
            tuner=replace(tuner, localizer=cast(Any, None), learns_links=False),
            execution=Execution(),
        )
        self._task = task._replace(analysis=analysis, observation=narrowed(task.observation, index))

    @torch.no_grad()
    def solve(self, values: np.ndarray) -> "Solution | None":
        """Find the correction from ``values``, ``(members, cells)``. None if no data is left."""
        return among_near_members(partial(self._solve, values), living_members(values))

    def _solve(self, values: np.ndarray, alive: np.ndarray, lost: np.ndarray) -> "Solution | None":
        like, sample = self._like, self._sample
        valid = torch.from_numpy(usable(values)[alive].all(0)).to(like.device)
        members = self._domain.gather(copied(values[alive], like).masked_fill_(~valid, 0))
        task = self._task._replace(observation=_off_the_mask(self._task.observation, valid))
        task = task.screened(members)
        if not task.observation.size:
            return None
        sample = sample and sample.with_cells(lambda cells: cells.where(valid.cpu()[cells], -1))
        localizer = ColumnLocalizer(
            lambda: self._sites, lambda: self._scope, like, cast(Any, sample)
        )
        analysis = replace(
            cast(ColumnAnalysis, task.analysis),
            tuner=replace(task.analysis.tuner, localizer=localizer, finds_runaways=not len(lost)),
        )
        belief = Ensemble(members, Tuning(like.new_zeros(())))
        observed = ObservationEnsemble.of(task.observation, members)
        solution = analysis.solve(belief, observed, task.generator(like.device))
        prediction, radius = solution.background.prediction, solution.background.radius
        task.report(prediction.update(belief, observed, **solution.diagnostics))
        neighbours = localizer.network(observed.cells).neighbours(radius)
        read, spared = self.cells[observed.columns.cpu().numpy()], solution.background.spared
        return Solution(
            solution.correction,
            self._scope,
            radius,
            neighbours,
            alive,
            lost,
            read,
            None if spared is None else spared.cpu().numpy(),
        )


@dataclass(frozen=True)
class Solution:
    """What all blocks share: the correction, and where the data lies.

    Attributes
    ----------
    members, lost
        Those that are updated, and those that have run away.
    read
        The cells of the whole grid that the sensors read.
    spared
        Which layers are left alone, if any.
    """

    correction: Correction
    scope: Scope
    radius: float
    neighbours: Neighbours
    members: np.ndarray
    lost: np.ndarray
    read: np.ndarray
    spared: np.ndarray | None

    @torch.no_grad()
    def correct(
        self,
        values: np.ndarray,
        grid: Grid,
        places: Sequence[Places],
        domain: Domain,
        cells: np.ndarray,
        layers: np.ndarray,
        mapper: Mapper = in_turn,
    ) -> None:
        """Update ``values``, ``(members, cells)`` on an unmasked block, in place.

        ``cells`` says where each stands in the whole grid, and ``layers`` in which of its layers.
        """
        chosen = Selection.of(values, self.members)
        if self.spared is not None:
            chosen = chosen._replace(cells=chosen.cells[~self.spared[layers[chosen.cells]]])
        if len(chosen.cells):
            self._write(chosen, grid, places, domain, cells[chosen.cells], mapper)
        replace_lost(values, self.members, self.lost)

    def _write(
        self,
        chosen: Selection,
        grid: Grid,
        places: Sequence[Places],
        domain: Domain,
        cells: np.ndarray,
        mapper: Mapper,
    ) -> None:
        correction, like = self.correction, self.correction.whitened.predicted
        if (relaxation := correction.relaxation) is not None:
            among = np.searchsorted(self.read, cells).clip(max=len(self.read) - 1)
            own = relaxation.information[:, among] * like.new_tensor(self.read[among] == cells)
            correction = replace(correction, relaxation=replace(relaxation, information=own))
        sites = sites_on(grid.with_active(chosen.cells), places)
        columns = self.scope.columns(sites, self.radius, len(self.members), like)
        domain = domain.on_cells(torch.from_numpy(chosen.cells).to(like.device))
        members = domain.gather(chosen.read(like))
        layout = Neighbourhoods(columns, self.neighbours, keeps=False)
        reached = correction.write(members, layout, members, mapper)
        chosen.write(domain.confine(members), reached)


def among_near_members(update: Callable[[np.ndarray, np.ndarray], T], alive: np.ndarray) -> T:
    """Call ``update(members, lost)``; if some members have run away, once more without those."""
    try:
        return update(alive, alive[:0])
    except RunawayError as error:
        kept = error.kept.cpu().numpy()
    warn(
        f"The members at {alive[~kept].tolist()} have run away from the data and from the others. "
        "They are replaced by the others' mean."
    )
    return update(alive[kept], alive[~kept])


def replace_lost(values: np.ndarray, members: np.ndarray, lost: np.ndarray) -> None:
    """Give the ``lost`` rows the values of a typical one of the other ``members``: their mean."""
    if len(lost):
        values[lost] = values[members].mean(0)


def _off_the_mask(observation: Observation, valid: Tensor) -> Observation:
    """Drop masked corners from each station's blend, and the values that have no cell left."""
    readings, n_lost = [], 0
    for reading in observation.readings:
        index, shares = reading.index, reading.shares
        assert index is not None
        kept = valid[index]
        if shares is not None:
            shares = shares * kept
            index = index.where(kept, index.gather(1, shares.argmax(1, keepdim=True)))
            total = shares.sum(1)
            reading, kept = replace(reading, index=index, shares=shares / total[:, None]), total > 0
            n_lost += int((~kept).sum())
        readings += [reading.only(kept)] if kept.any() else []
    if n_lost or not readings:
        warn(
            f"{n_lost or observation.size} of {observation.size} values lie among masked cells, "
            "and are left out."
        )
    return replace(observation, readings=tuple(readings))
