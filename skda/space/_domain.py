"""The values that a state can take: its bounds, and the arithmetic of its angles.

A period of zero marks an entry that is no angle.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from skda.data._arrays import magnitude_of
from skda.data._grid import Grid
from skda.data._units import conversion
from skda.data._variables import by_variable, read_cells, spans
from skda.linalg._batch import map_tensors


@dataclass(frozen=True)
class Domain:
    """The bounds and the angles of flat states, ``(..., size)``.

    Attributes
    ----------
    bounds
        The lowest and the highest value of each entry, each ``(size,)``; None if there are none.
    start, period : (size,)
        An angle runs from its start through its period. None if no entry is an angle.
    """

    grid: Grid
    bounds: tuple[Tensor, Tensor] | None = None
    start: Tensor | None = None
    period: Tensor | None = None

    def on_cells(self, cells: Tensor) -> "Domain":
        """The domain of a vector of some of the cells."""
        grid = Grid(("cell",), (len(cells),), labelled=False)
        return Domain(
            grid, *map_tensors(lambda own: own[cells], (self.bounds, self.start, self.period))
        )

    def clip(self, states: Tensor) -> Tensor:
        """Move each entry into its bounds. With none, ``states`` itself is returned."""
        return states if self.bounds is None else states.clamp(*self.bounds)

    def confine(self, states: Tensor) -> Tensor:
        """Clip, and wrap each angle into its range: the states that functions and users see."""
        if self.period is not None and self.start is not None:
            turns = ((states.detach() - self.start) / self.period).floor().nan_to_num(0, 0, 0)
            states = states - turns * self.period
        return states if self.bounds is None else states.clamp(*self.bounds)

    def gather(self, states: Tensor, weights: Tensor | None = None) -> Tensor:
        """Unwrap the members' angles about their mean, so that 359 and 1 degrees lie together."""
        if self.period is None or self.start is None:
            return states
        direction = circular_mean(states, self.period, weights)
        centre = nearest(direction, self.start + self.period / 2, self.period)
        return nearest(states, centre, self.period)


def whole_turns(differences: Tensor, period: Tensor) -> Tensor:
    """The multiple of the period that lies nearest to each difference."""
    return period * (differences.detach() / period).round().nan_to_num(0, 0, 0)


def shortest(differences: Tensor, period: Tensor | None) -> Tensor:
    """Differences of angles, taken the short way round."""
    return differences if period is None else differences - whole_turns(differences, period)


def nearest(angles: Tensor, reference: Tensor, period: Tensor | None) -> Tensor:
    """The same angles, each within half a turn of ``reference``."""
    return angles if period is None else angles - whole_turns(angles - reference, period)


def circular_mean(angles: Tensor, period: Tensor, weights: Tensor | None = None) -> Tensor:
    """``arg sum_k w_k exp(2 pi i a_k / period)`` in the angles' units, ``(..., 1, size)``.

    The sum is over the rows of ``angles``, ``(..., n, size)``. Those that are not finite are left
    out.
    """
    phase = angles.detach() * (2 * math.pi / period)
    shares = 1 if weights is None else weights[..., None]
    sine, cosine = ((shares * part).nansum(-2, keepdim=True) for part in (phase.sin(), phase.cos()))
    return torch.atan2(sine, cosine) * period / (2 * math.pi)


def read_domain(model: Any, grid: Grid, like: Tensor) -> Domain:
    """Check a declared model's ``bounds`` and ``angles``, and turn them into tensors."""
    bounds = _read_bounds(model.bounds, grid, like)
    if model.angles is None:
        return Domain(grid, bounds)
    start, period = (like.new_tensor(part) for part in read_angles(model.angles, grid))
    if bounds is not None and ((period > 0) & torch.stack(bounds).isfinite().any(0)).any():
        raise ValueError(
            "An entry of the state is both an angle and bounded. An angle wraps around, so give "
            "it the bounds -inf and inf, or leave it out of angles."
        )
    return Domain(grid, bounds, start, period)


def read_angles(angles: Any, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The start of each active cell's range, and its period."""
    start, period = np.zeros((2, grid.size))
    by_entry = angles if isinstance(angles, Mapping) else {None: angles}
    for entry, extent in by_entry.items():
        part = grid.variables.get(str(entry), grid)
        try:
            ends = map(
                magnitude_of,
                extent if isinstance(extent, tuple | list) or np.ndim(extent) else (0, extent),
            )
            low, high = (float(v) * conversion("angles", a, part.attrs).factor for v, a in ends)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 < high - low < np.inf:
            raise ValueError(
                f"angles={angles!r} is not valid. Give each angle's label or position with its "
                "period or its range, such as {'heading': 360} or {2: (-np.pi, np.pi)}."
            )
        cells = slice(None) if entry is None else _cells_of(entry, grid, "angles")
        start[cells], period[cells] = low, high - low
    return start, period


def read_accumulators(entries: Any, grid: Grid) -> np.ndarray | None:
    """Which of the active cells are accumulators, if any is."""
    flags = np.zeros(grid.size, bool)
    for entry in (
        [entries] if isinstance(entries, str | Integral) else () if entries is None else entries
    ):
        flags[_cells_of(entry, grid, "accumulators")] = True
    return flags if flags.any() else None


def _cells_of(entry: Any, grid: Grid, argument: str) -> np.ndarray:
    """The cells that an entry names: a variable, a label, or a position along the first axis."""
    if grid.variables:
        by_variable({entry: None}, grid, argument, 0)
        return np.arange(grid.size)[spans(grid)[entry]]
    for axis, dim in enumerate(grid.dims):
        if isinstance(entry, Integral):
            length = grid.shape[axis]
            chosen = np.isin(np.arange(length), [int(entry), length + int(entry)]) & (axis == 0)
        else:
            chosen = np.array([label == entry for label in grid.axis(dim).tolist()])
        if chosen.any():
            return grid.per_cell((dim,), chosen)
    raise ValueError(
        f"{argument} names {entry!r}, which is neither a label of the state nor a position along "
        f"its first dimension. The state has the shape {grid.shape} over {grid.dims}."
    )


def _read_bounds(bounds: Any, grid: Grid, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """The lowest and the highest value of each active cell."""
    if bounds is None:
        return None
    pairs = bounds if isinstance(bounds, Mapping) else {None: bounds}
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs.values()):
        raise ValueError(
            f"bounds={bounds!r} is not valid. Use (low, high), with None for no bound, or a dict "
            "of such pairs by variable."
        )

    def side(k: int, endless: float) -> Tensor:
        given = {name: pair[k] for name, pair in pairs.items() if pair[k] is not None}
        value = given if pairs is bounds else given.get(None, endless)
        return like.new_tensor(np.array(read_cells(value, grid, "bounds", absent=endless)[0]))

    low, high = side(0, -np.inf), side(1, np.inf)
    if not (low <= high).all():
        raise ValueError("bounds must have low <= high at every unmasked cell, and hold no NaN.")
    return low, high
