"""The members and cells that take part in an analysis. The others stay as they are."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from skda.estimator.offline._task import warn

_CELLS_AT_ONCE = 16_384
_HUGE = 9.9e36


def usable(values: np.ndarray) -> np.ndarray:
    """Neither NaN nor infinite, nor netCDF's default fill."""
    return (values > -_HUGE) & (values < _HUGE) if values.itemsize > 2 else np.isfinite(values)


def living_members(values: np.ndarray) -> np.ndarray:
    """A run that failed has left no value at all."""
    alive = np.flatnonzero(usable(values).any(1))
    if not len(alive):  # all these cells are masked
        return np.arange(len(values))
    if len(alive) < 2:
        raise ValueError("Only one member of the ensemble has values. An analysis needs two.")
    if len(failed := np.setdiff1d(np.arange(len(values)), alive)):
        warn(f"The members at {failed.tolist()} have no values. They are left out, as they are.")
    return alive


class Selection(NamedTuple):
    """Of ``values``, ``(members, cells)``."""

    values: np.ndarray
    members: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, members: np.ndarray) -> "Selection":
        counts = usable(values)[members].sum(0, np.int32)
        if n_partial := np.count_nonzero((counts > 0) & (counts < len(members))):
            warn(f"{n_partial} cells are missing in some members only. They are left as they are.")
        return cls(values, members, np.flatnonzero(counts == len(members)))

    def read(self, like: Tensor) -> Tensor:
        """The values themselves, where nothing is left out or converted."""
        values = self.values if len(self.members) == len(self.values) else self.values[self.members]
        values = values if len(self.cells) == values.shape[1] else values.take(self.cells, 1)
        return torch.from_numpy(values).to(like)

    def write(self, members: Tensor, reached: Tensor) -> None:
        if members.data_ptr() == self.values.ctypes.data:
            return
        for some in reached.nonzero()[:, 0].split(_CELLS_AT_ONCE):
            where = np.ix_(self.members, self.cells[some.cpu().numpy()])
            self.values[where] = members[:, some].cpu().numpy()
