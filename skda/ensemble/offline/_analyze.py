"""``analyze``, which the ensemble filters offer."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, product
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np
import torch
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.utils import key_split
from torch import Tensor

from skda.data._grid import Grid
from skda.data._variables import by_part
from skda.ensemble._column_analysis import ColumnAnalysis, mapper_of
from skda.ensemble._state import Ensemble, Tuning
from skda.ensemble._tuning import read_radii
from skda.ensemble.offline._given import Given, Selection, flattened, living_members, unflattened
from skda.ensemble.offline._problem import Problem, Solution, read_task
from skda.linalg._batch import map_tensors
from skda.linalg._devices import read_device, read_dtype
from skda.linalg._members import as_population, moments
from skda.model._sensors import LIKELIHOODS, Stations, has_functions, named_sensors, reads_grid
from skda.model._state_space import StateSpaceModel
from skda.model.sensing._observation import support_of
from skda.space._domain import Domain
from skda.space._geometry import Places, within
from skda.space._localizers import DENSE_UP_TO
from skda.space._radii import all_places

# A sensor that needs the whole state makes one task of a lazy ensemble, up to this size.
_ONE_TASK_BYTES = 100_000_000
_MERGED_BYTES = 32_000_000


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
        that is all NaN is left out, with a warning. Variables without ``member`` pass through.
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
    given = Given(ensemble, self.model.initial)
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
    from skda.ensemble.offline._analyze import in_one_task

    alone = copy.copy(self).set_params(model=copy.copy(self.model).set_params(initial=None))
    return given.restored(in_one_task(partial(_as_a_whole, alone, given.grid, X), given.arrays))


def _by_column(estimator: Any, given: Given, X: Any) -> list[Any] | None:
    """None for a small state, and for sensors or filters that need the whole of it."""
    sensors = named_sensors(estimator.model.sensors).values()
    if given.grid.size <= DENSE_UP_TO or not all(
        (isinstance(s, Stations) or reads_grid(s)) and not has_functions(s, *LIKELIHOODS)
        for s in sensors
    ):
        return None
    model, task = read_task(estimator, given.grid, X)
    analysis, observation = task.analysis, task.observation
    if (
        not isinstance(analysis, ColumnAnalysis)
        or getattr(analysis, "prior_score", "") == "diagonal"
    ):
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
        from skda.ensemble.offline._analyze import corrected_lazily

        return corrected_lazily(given.arrays, problem, places, model.domain)
    values = flattened(given.arrays)
    if solution := problem.solve(values[:, problem.cells]):
        solution.correct(values, given.grid, places, model.domain, mapper_of(analysis))
    return unflattened(values, given.arrays)


@torch.no_grad()
def _as_a_whole(estimator: Any, grid: Grid, X: Any, arrays: list[Any]) -> list[np.ndarray]:
    values = flattened(arrays)
    chosen = Selection.of(values, living_members(values))
    if not len(chosen.cells):
        raise ValueError("The ensemble has no cell with a value in every member.")
    members = chosen.read(
        torch.empty(0, dtype=read_dtype(estimator.dtype), device=read_device(estimator.device))
    )
    model, task = read_task(estimator, grid.with_active(chosen.cells), X, *moments(members))
    members = model.domain.gather(members)
    observation, takes_likelihoods = task.observation, task.analysis.takes_likelihoods
    if any(observation.lacks_noise(takes_likelihoods)):
        forecast = as_population(task.analysis.tuner.inflation.inflate(members))
        observation = observation.with_mean_noise(forecast, takes_likelihoods)
    observation = task._replace(observation=observation).screened(members)
    task = task._replace(observation=observation)
    if observation.size:
        belief = Ensemble(members, Tuning(members.new_zeros(())))
        update = task.analysis(belief, observation, task.generator(members.device))
        task.report(update)
        if radius := update.diagnostics["localization_radius"]:
            reached = task.analysis.tuner.pooling(radius, observation, len(members))[1](
                observation.seen
            )
        else:
            reached = observation.sum_by_cell(observation.seen)
        if not update.belief.members.isfinite().all():
            raise FloatingPointError(
                "The analysis is not finite. Check the scale of the noise levels."
            )
        chosen.write(
            model.domain.confine(update.belief.members), (reached > 0).expand(members.shape[1])
        )
    return unflattened(values, arrays)


# The graphs of an analysis whose ensemble is in Dask arrays.


def corrected_lazily(
    arrays: list[Any], problem: Problem, places: list[Places], domain: Domain
) -> list[Any]:
    """The ensemble is read twice: the chunks with observed cells first, and then all.

    Dask would keep the first in memory for the second, so they get other keys, and have to wait.
    """
    grid, arrays = domain.grid, [da.asarray(array) for array in arrays]
    observed = [
        _read_anew(array).vindex[(slice(None), *np.unravel_index(cells, array.shape[1:]))].T
        if array.ndim > 1
        else array[:, None]
        for array, cells in zip(arrays, by_part(grid, problem.cells), strict=True)
        if len(cells)
    ]
    (gathered,) = da.concatenate(observed, 1).rechunk(-1).to_delayed(optimize_graph=False).flat
    solution = dask.delayed(problem.solve, pure=False)(gathered)
    results, start = [], 0
    for k, (array, part) in enumerate(zip(arrays, grid.parts, strict=True)):
        whole = _with_all_members(_read_anew(array, solution))
        limits = map_tensors(
            partial(_compact, start, part.shape), (domain.bounds, domain.start, domain.period)
        )
        blocks = np.empty(whole.npartitions, object)
        blocks[:] = [
            _Block(
                [own.window(k, slices) for own in places],
                map_tensors(partial(within, slices=slices), limits),
            )
            for slices in product(*map(_slices, whole.chunks[1:]))
        ]
        each = da.from_array(blocks.reshape(whole.numblocks), chunks=1, name=False)
        corrected = da.map_blocks(
            _corrected, whole, each, solution, chunks=whole.chunks, meta=whole._meta
        )
        results.append(corrected.rechunk(array.chunks))
        start += part.size
    return results


def in_one_task(function: Callable[..., list[np.ndarray]], arrays: list[Any]) -> list[Any]:
    arrays = [da.asarray(array) for array in arrays]
    results = dask.delayed(function, pure=False, nout=len(arrays), traverse=False)(arrays)
    pairs = zip(results, arrays, strict=True)
    return [da.from_delayed(r, a.shape, a.dtype, a._meta).rechunk(a.chunks) for r, a in pairs]


def _read_anew(array: Any, *after: Any) -> Any:
    """The same array from tasks of its own, which wait for some delayed values.

    ``dask.graph_manipulation`` would do it, but breaks the graph of an array that was sliced.
    """
    token, waits = uuid4().hex, [TaskRef(value.key) for value in after]
    graph = dict(dask.optimize(array)[0].__dask_graph__())
    work = [key for key, node in graph.items() if isinstance(node, Task | Alias)]
    names = {key: (f"{key_split(key)}-{token}", k) for k, key in enumerate(work)}
    layer: dict[Any, Any] = {key: node for key, node in graph.items() if isinstance(node, DataNode)}
    for key, name in names.items():
        layer[name] = Task(name, _first, graph[key].substitute(names, name), *waits)
    for index in np.ndindex(array.numblocks):
        old, new = (array.name, *index), (f"anew-{token}", *index)
        layer[new] = Alias(new, names.get(old, old))
    whole = HighLevelGraph.from_collections(f"anew-{token}", layer, [array, *after])
    return da.Array(whole, f"anew-{token}", array.chunks, meta=array._meta)


def _first(value: Any, *_: Any) -> Any:
    return value


class _Block:
    """Where a chunk's cells lie, and the bounds and angles that hold there."""

    def __init__(self, places: list[Places], limits: Any) -> None:
        self.places, self.limits = places, limits


def _corrected(chunk: np.ndarray, blocks: np.ndarray, solution: Solution | None) -> np.ndarray:
    if solution is None or not chunk.size:
        return chunk
    block, values, shape = blocks.item(), flattened([chunk]), chunk.shape[1:]
    grid = Grid.numbered(shape)
    domain = Domain(grid, *map_tensors(lambda own: own.expand(shape).flatten(), block.limits))
    # The places work out their positions, which must not outlive this task.
    solution.correct(values, grid, [replace(own) for own in block.places], domain)
    return values.reshape(chunk.shape)


def _with_all_members(array: Any) -> Any:
    if array.numblocks[0] == 1:
        return array
    limit = max(math.prod(array.chunksize) * array.itemsize, _MERGED_BYTES)
    return array.rechunk((-1, *["auto"] * (array.ndim - 1)), block_size_limit=limit)


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *sizes]).tolist())]


def _compact(start: int, shape: tuple[int, ...], values: Tensor) -> Tensor:
    """One variable's values, with an axis of length one where they do not vary."""
    values = values[start : start + math.prod(shape)].view(shape)
    for axis in range(len(shape)):
        first = values.narrow(axis, 0, 1)
        values = first if (values == first).all() else values
    return values.clone()
