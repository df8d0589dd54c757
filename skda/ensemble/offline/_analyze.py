"""``analyze``: update a small ensemble as a whole, and a large one by column."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from skda.data._grid import Grid
from skda.ensemble._column_analysis import ColumnAnalysis, mapper_of
from skda.ensemble._state import Ensemble, Tuning
from skda.ensemble._tuning import read_radii
from skda.ensemble.offline._given import (
    GivenEnsemble,
    Selection,
    flattened,
    living_members,
    unflattened,
)
from skda.ensemble.offline._problem import Problem, among_near_members, read_task, replace_lost
from skda.linalg._devices import read_device, read_dtype
from skda.linalg._members import as_population, moments
from skda.model._sensors import LIKELIHOODS, Stations, has_functions, named_sensors, reads_grid
from skda.model._state_space import StateSpaceModel
from skda.model.sensing._observation_ensemble import support_of
from skda.space._geometry import at_cells
from skda.space._localizers import DENSE_UP_TO
from skda.space._radii import all_places, layer_tables

# A sensor that needs the whole state makes one task of a lazy ensemble, up to this size.
_ONE_TASK_BYTES = 100_000_000


@torch.inference_mode(False)
@torch.no_grad()
def analyze(self: Any, ensemble: Any, X: Any) -> Any:
    """Make one update of an ensemble from a model that runs elsewhere.

    Member k stays member k: the members are not mixed, and no noise is added for a shock. Cells
    that no observation reaches stay as they are, bit for bit. The estimator need not be fitted, and
    is not changed. The model's dynamics and the values of its ``initial`` are not used.

    Parameters
    ----------
    ensemble : Dataset, DataArray or array
        Over the dimension ``member``, which comes first in a bare array. NaN masks a cell. A member
        that is all NaN is left out, and one that has run away is replaced by the others' mean, each
        with a warning. Variables without ``member`` pass through.
    X : observations, as for ``fit``
        All are taken as made at the ensemble's time.

    Returns
    -------
    Dataset, DataArray or array
        Like ``ensemble``, with its labels, attributes, encoding and dtype. Dask arrays stay lazy,
        and keep their chunks.
    """
    if not isinstance(self.model, StateSpaceModel):
        raise TypeError(f"model must be a skda.StateSpaceModel, not {self.model!r}.")
    if self.model.independent:
        raise ValueError("analyze takes one state. Set the model's independent to None.")
    given = GivenEnsemble(ensemble, self.model.initial)
    if (arrays := _by_column(self, given, X)) is not None:
        return given.restored(arrays)
    if any(map(has_functions, named_sensors(self.model.sensors).values())):
        given.follow_the_models_cells()
    if not given.is_lazy:
        return given.restored(_as_a_whole(self, given.grid, X, given.arrays))
    if sum(array.nbytes for array in given.arrays) > _ONE_TASK_BYTES:
        raise ValueError(
            "This analysis needs the whole ensemble in one place, and so cannot go chunk by chunk. "
            "That takes EnsembleKalmanFilter or EnsembleScoreFilter's default, with Gaussian "
            "sensors of a given noise, whose operators, if any, do the same to each cell of one "
            "variable. Use such, as Stations are, or pass ensemble.load()."
        )
    from skda.ensemble.offline._lazy import in_one_task

    alone = copy.copy(self).set_params(model=copy.copy(self.model).set_params(initial=None))
    return given.restored(in_one_task(partial(_as_a_whole, alone, given.grid, X), given.arrays))


def _by_column(estimator: Any, given: GivenEnsemble, X: Any) -> list[Any] | None:
    """The updated arrays; None for a small state, or if the update needs the whole of it."""
    sensors = named_sensors(estimator.model.sensors).values()
    if given.grid.size <= DENSE_UP_TO or not all(
        (isinstance(s, Stations) or reads_grid(s)) and not has_functions(s, *LIKELIHOODS)
        for s in sensors
    ):
        return None
    model, task = read_task(estimator, given.grid, X)
    analysis, observation = task.analysis, task.observation
    is_diagonal = getattr(analysis, "prior_score", "") == "diagonal"
    if is_diagonal or not isinstance(analysis, ColumnAnalysis):
        return None
    if analysis.tuner.learns_links and not given.is_lazy:  # any cell may be linked with any value
        return None
    if not observation.size:
        return [array.copy() for array in given.arrays]
    readings = (
        r if r.index is not None else replace(r, index=r.positions()) for r in observation.readings
    )
    task = task._replace(observation=replace(observation, readings=tuple(readings)))
    if (support := support_of(task.observation)) is None:
        return None
    places = all_places(model.geometry.without(read_radii(estimator.localization_radius)[1]))
    problem = Problem(model, task, support, places)
    if given.is_lazy:
        from skda.ensemble.offline._lazy import corrected_lazily

        return corrected_lazily(given.arrays, problem, places, model.domain)
    values = flattened(given.arrays)
    if solution := problem.solve(values[:, problem.cells]):
        grid = given.grid
        where = np.arange(grid.size), at_cells(grid, layer_tables(grid, places[0]), None)
        solution.correct(values, grid, places, model.domain, *where, mapper_of(analysis))
    return unflattened(values, given.arrays)


@torch.no_grad()
def _as_a_whole(estimator: Any, grid: Grid, X: Any, arrays: list[Any]) -> list[np.ndarray]:
    """The updated arrays, from the filter's own analysis of all cells at once."""
    values = flattened(arrays)
    among_near_members(partial(_update, estimator, grid, X, values), living_members(values))
    return unflattened(values, arrays)


def _update(
    estimator: Any, grid: Grid, X: Any, values: np.ndarray, alive: np.ndarray, lost: np.ndarray
) -> None:
    """Update the rows of ``values`` that are ``alive``, in place."""
    chosen = Selection.of(values, alive)
    if not len(chosen.cells):
        raise ValueError("The ensemble has no cell with a value in every member.")
    like = torch.empty(0, dtype=read_dtype(estimator.dtype), device=read_device(estimator.device))
    members = chosen.read(like)
    model, task = read_task(estimator, grid.with_active(chosen.cells), X, *moments(members))
    members = model.domain.gather(members)
    observation, takes_likelihoods = task.observation, task.analysis.takes_likelihoods
    if any(observation.lacks_noise(takes_likelihoods)):
        forecast = as_population(task.analysis.tuner.inflation.inflate(members))
        found = observation.with_mean_noise(forecast, takes_likelihoods)
        observation = replace(
            found, declared=observation.readings if task.analysis.exact_log_prob else ()
        )
    task = task._replace(observation=observation).screened(members)
    if (observation := task.observation).size:
        belief = Ensemble(members, Tuning(members.new_zeros(())))
        tuner = replace(
            task.analysis.tuner, finds_runaways=task.analysis.tuner.finds_runaways and not len(lost)
        )
        update = replace(task.analysis, tuner=tuner)(
            belief, observation, task.generator(members.device)
        )
        task.report(update)
        if not update.belief.members.isfinite().all():
            raise FloatingPointError(
                "The analysis is not finite. Check the scale of the noise levels."
            )
        reached = (
            observation.sum_by_cell(observation.seen) > 0
            if update.reached is None
            else update.reached
        )
        chosen.write(model.domain.confine(update.belief.members), reached.expand(members.shape[1]))
    replace_lost(values, alive, lost)
