"""The public attributes that only some estimators have. Each class names those that it offers."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from sklearn.utils.validation import check_is_fitted

from skda._checks import check_integer
from skda._random import RandomState
from skda.core._batch import take
from skda.estimator._resuming import resume
from skda.estimator.loop._stepper import Outcome
from skda.labels._results import Labeller
from skda.methods.particles._backward import draw_trajectories
from skda.model._initial import member_labels
from skda.model._priors import parameter_grid, split_parameters
from skda.model.sensing._observation import Observation


def ensemble_members(self: Any) -> xr.DataArray:
    """The current members, over the dimension ``member``."""
    model, run = self._running()
    members = self.build(model).members(run.latest, self._side_generator("ensemble", None))
    labels = member_labels(model.declared.initial, members.shape[-2])
    return self._label_states(members, "member").assign_coords(labels)


def weighted_members(self: Any) -> xr.DataArray:
    """The particles over ``member``, with the coordinate ``weight``."""
    check_is_fitted(self)
    belief = self._run.latest
    weights = self._labeller.by_series(belief.weights.cpu().numpy().T.copy(), ("member",))
    return self._label_states(belief.states, "member").assign_coords(weight=weights.variable)


def parameter_means(self: Any) -> dict[str, Any]:
    """The posterior mean of each unknown parameter; a DataArray over any independent series."""
    check_is_fitted(self)
    return by_name(self._run.last.params, self._parameter_shapes, self._labeller)


def parameter_stds(self: Any) -> dict[str, Any]:
    """The posterior standard deviation of each unknown parameter, laid out like ``params_``."""
    check_is_fitted(self)
    return by_name(self._run.last.params_std, self._parameter_shapes, self._labeller)


def by_name(
    values: np.ndarray, shapes: dict[str, tuple[int, ...]], labeller: Labeller
) -> dict[str, Any]:
    parts = split_parameters(values.copy(), shapes)
    if labeller.series is None:
        return {name: part if part.ndim else float(part) for name, part in parts.items()}
    return {
        name: labeller.label(part.reshape(len(part), -1), (), parameter_grid(name, shapes[name]))
        for name, part in parts.items()
    }


def sample_params(self: Any, n: int = 1, random_state: RandomState = None) -> xr.DataArray:
    """Draw unknown parameters from their posterior, over ``sample`` and ``parameter``."""
    check_integer("n", n, 1)
    model, run = self._running()
    generator = self._user_generator("sample_params", random_state)
    draws = run.of_live_series(self._draw_parameters(model, run.latest, n, generator).cpu().numpy())
    return self._labeller.params(np.moveaxis(draws, -2, 0), ("sample",)).rename("params")


@torch.inference_mode(False)
@torch.no_grad()
def sample_trajectories(
    self: Any, X: Any, n: int = 100, random_state: RandomState = None
) -> xr.Dataset:
    """Draw whole trajectories given all of X: a particle smoother.

    X continues or restarts the record as in ``predict``, and every time's particles are held in
    memory. Where a gap is one noisy step of a ``Map`` or an Euler scheme, with no unknown
    parameter, ancestors are redrawn backward. Elsewhere the filter's genealogy is followed,
    which needs more particles for the early times.

    Returns
    -------
    Dataset
        ``state``, and ``params`` if any are unknown, over ``sample`` and ``time``.
    """
    check_integer("n", n, 1)
    model, record, start = resume(self, X)
    loop = self._loop(replace(self.build(model), is_smoothing=True), record, start)
    histories = defaultdict(list)

    def keep(outcome: Outcome) -> None:
        belief = replace(outcome.found.belief, ancestors=outcome.found.forecast.ancestors)
        row = outcome.found.row
        if not isinstance(outcome.part.series, np.ndarray):
            return histories[outcome.part.index].append((outcome.k, row, belief))
        for j, series in enumerate(outcome.part.series.tolist()):
            own = Observation((), row.context.of_series(j), row.observation.when)
            histories[series].append((outcome.k, replace(row, observation=own), take(belief, j)))

    loop.run(watch=keep)
    generator, size = self._user_generator("trajectories", random_state), model.grid.size
    paths = model.like.new_full(
        (*model.batch, n, len(loop.rows), size + model.unknowns.size), torch.nan
    )
    for index, history in histories.items():
        states, values = draw_trajectories(model, [entry[1:] for entry in history], n, generator)
        times = [entry[0] for entry in history]
        paths[index][:, times] = torch.cat([model.domain.confine(states), values], 2)
    draws = paths.movedim((-3, -2), (0, 1)).cpu().numpy()
    labeller = self._labeller_for(model.series)
    result = labeller.trajectories(draws[..., :size], draws[..., size:], loop.rows.labels)
    return result.isel(time=record.asked_rows)
