"""Setting a field in a periodic box, so that its Gaussian part can be taken by wavenumber."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.fft import next_fast_len

from skda.diffusion._fields import FieldLayout
from skda.labels._coordinates import is_numeric
from skda.labels._grid import Grid

_SMALLEST_FIELD_SIDE = 12
_LEAST_MARGIN = 8


def is_field(grid: Grid) -> bool:
    """Whether the last two dimensions span a plane."""
    plane = all(is_numeric(grid.axis(dim)) for dim in grid.dims[-2:])
    return len(grid.dims) >= 2 and plane and min(grid.shape[-2:]) >= _SMALLEST_FIELD_SIDE


def enclosing_box(grid: Grid, periodic: Sequence[str]) -> tuple[int, ...] | None:
    """A side that does not wrap around grows by half, which keeps its two ends apart."""
    if not is_field(grid):
        return None
    return tuple(
        n if dim in periodic else next_fast_len(n + max(n // 2, _LEAST_MARGIN), real=True)
        for dim, n in zip(grid.dims[-2:], grid.shape[-2:], strict=True)
    )


def grid_layout(grid: Grid) -> FieldLayout:
    active = None if grid.active is None else torch.from_numpy(grid.active)
    return FieldLayout((math.prod(grid.shape[:-2]), *grid.shape[-2:]), active)


def box_layout(grid: Grid, box: Sequence[int] | None) -> FieldLayout:
    """The margin, which is all of the box outside the grid's unmasked cells, and then those."""
    own = grid_layout(grid)
    if box is None or own.size == own.shape[0] * math.prod(box):
        return own
    shape = (own.shape[0], *box)
    cells = np.unravel_index(grid.full_position(np.arange(grid.size)), own.shape)
    inside = np.ravel_multi_index(cells, shape)
    margin = np.setdiff1d(np.arange(math.prod(shape)), inside)
    return FieldLayout(shape, torch.from_numpy(np.concatenate([margin, inside])))
