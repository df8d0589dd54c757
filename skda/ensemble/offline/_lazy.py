"""The analysis of an ensemble in Dask arrays. Dask is optional, so this is imported on demand."""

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
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.utils import key_split
from torch import Tensor

from skda.data._grid import Grid
from skda.data._variables import by_part
from skda.ensemble.offline._given import flattened
from skda.ensemble.offline._problem import Problem, Solution
from skda.linalg._batch import map_tensors
from skda.space._domain import Domain
from skda.space._geometry import Places, within
from skda.space._radii import layer_tables

# Chunks that are joined along the members may grow to this size.
_MERGED_BYTES = 32_000_000


def corrected_lazily(
    arrays: list[Any], problem: Problem, places: list[Places], domain: Domain
) -> list[Any]:
    """Solve the problem in one task, from the observed cells, and then correct chunk by chunk."""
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
    results, start, layers = [], 0, layer_tables(grid, places[0])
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
                partial(_cells_within, start, part.shape, slices),
                within(layers[k], slices),
            )
            for slices in product(*map(_slices, whole.chunks[1:]))
        ]
        each = da.from_array(blocks.reshape(whole.numblocks), chunks=1, name=False)
        meta = np.empty((0,) * whole.ndim, whole.dtype)
        corrected = da.map_blocks(_corrected, whole, each, solution, chunks=whole.chunks, meta=meta)
        results.append(corrected.rechunk(array.chunks))
        start += part.size
    return results


def in_one_task(function: Callable[..., list[np.ndarray]], arrays: list[Any]) -> list[Any]:
    """Apply a function to all the arrays at once, lazily, and give its results their chunks."""
    arrays = [da.asarray(array) for array in arrays]
    results = dask.delayed(function, pure=False, nout=len(arrays), traverse=False)(arrays)
    pairs = zip(results, arrays, strict=True)
    return [da.from_delayed(r, a.shape, a.dtype).rechunk(a.chunks) for r, a in pairs]


def _read_anew(array: Any, *after: Any) -> Any:
    """The same array from tasks with new keys, which wait for some delayed values.

    Under its own keys, Dask would hold every chunk in memory until the solution is known. This is
    ``dask.graph_manipulation.bind``, which cannot be used: it leaves the graph of an array that
    was sliced with missing dependencies.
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
    return da.Array(whole, f"anew-{token}", array.chunks, dtype=array.dtype)


def _first(value: Any, *_: Any) -> Any:
    return value


class _Block:
    """Where a chunk's cells lie, their numbers and layers, and their bounds and angles."""

    def __init__(
        self, places: list[Places], limits: Any, cells: Callable[[], np.ndarray], layers: np.ndarray
    ) -> None:
        self.places, self.limits, self.cells, self.layers = places, limits, cells, layers


def _cells_within(start: int, shape: tuple[int, ...], slices: Sequence[slice]) -> np.ndarray:
    """The numbers in the whole grid of a block of the variable that begins at ``start``."""
    return start + np.ravel(np.ravel_multi_index(np.ogrid[tuple(slices)], shape) if shape else 0)


def _corrected(chunk: np.ndarray, blocks: np.ndarray, solution: Solution | None) -> np.ndarray:
    """One chunk's analysis. ``blocks`` holds its one ``_Block``."""
    if solution is None or not chunk.size:
        return chunk
    block, values, shape = blocks.item(), flattened([chunk]), chunk.shape[1:]
    grid = Grid.numbered(shape)
    domain = Domain(grid, *map_tensors(lambda own: own.expand(shape).flatten(), block.limits))
    # The places work out their positions, which must not outlive this task.
    places, layers = [replace(own) for own in block.places], grid.at_cells(block.layers)
    solution.correct(values, grid, places, domain, block.cells(), layers)
    return values.reshape(chunk.shape)


def _with_all_members(array: Any) -> Any:
    """Rechunk so that no chunk splits the members."""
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
