"""Noticing that one Gaussian cannot hold the posterior.

There are three signs: a sensor that turns back, so that two states give the same reading; a
forecast that has split; and modes a short while ago. Members are ``(..., n, size)``.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from skda.ensemble._mixtures import Split, beyond_rounding
from skda.ensemble._state import Ensemble
from skda.linalg._batch import BatchFunction
from skda.linalg._matrices import ALWAYS_DENSE
from skda.linalg._members import centre, column_blocks
from skda.model.sensing._observation import Observation


class Ambiguity(NamedTuple):
    """Which series need a mixture as a ``whole``, ``(...)``, and which ``cells`` of the others."""

    whole: Tensor
    cells: Tensor


@dataclass(frozen=True)
class Modes:
    """The tests for those signs, with their thresholds."""

    # A sensor is ambiguous if it turns back, across the ensemble, by so many of its noise levels...
    least_turn: float = 1.0
    # ...and by this share of its whole range there. Any curved sensor turns a little somewhere.
    turn_share: float = 0.02
    # The points along a line through the ensemble at which that is tried.
    n_points: int = 9
    # A forecast has two modes if its halves lie so many of their summed deviations apart...
    separation: float = 2.0
    # ...and two Gaussians gain so much in log density, which chance does not give.
    least_gain: float = 10.0
    # Modes that are still parting leave it flatter than a Gaussian, by so many standard errors.
    sigmas: float = 5.0
    # For a single variable a mixture costs no more than a Gaussian, so any odd shape will do.
    lone_sigmas: float = 3.0
    # A whole state takes one set of weights up to this size, and with so many members a variable.
    max_size: int = 12
    members_per_variable: int = 4
    # The fewest that show a mode's shape. More modes than leave each so many go cell by cell.
    members_per_mode: int = 8
    # A mode that has lost its last members may be refilled. It is watched for in so many updates.
    n_watched_updates: int = 10

    def ambiguity(self, belief: Ensemble, seen: Observation, split: Tensor) -> Ambiguity | None:
        """Where a mixture is needed, given the ``split`` cells; None if one Gaussian will do."""
        members, countdown = belief.members, belief.tuning.countdown
        (n, size), (as_whole, by_cell) = members.shape[-2:], self._can_mix(members, seen)
        is_watched = split.new_zeros(split.shape[:-1]) if countdown is None else countdown > 0
        if by_cell:
            cells = split | is_watched[..., None] if size == 1 else split
            if not seen.is_linear:
                turns = self._turns_by_cell(members, seen.own_residuals)
                cells = cells | (seen.sum_by_cell(turns.to(members)) > 0)
            # Each such cell may double the modes, and each mode needs some members.
            has_room = (cells.sum(-1) <= math.log2(n / self.members_per_mode)) & as_whole
            whole = (is_watched | cells.any(-1)) & has_room
            cells = cells & (seen.sum_by_cell(seen.seen) > 0) & ~whole[..., None]
        elif as_whole:
            turns = self._turns_anywhere(members, seen.own_residuals)
            whole, cells = is_watched | split.any(-1) | turns.any(-1), torch.zeros_like(split)
        else:
            return None
        return Ambiguity(whole, cells) if bool(whole.any() | cells.any()) else None

    def split_cells(self, members: Tensor, seen: Observation, is_watched: bool) -> Tensor:
        """The cells whose forecast has split, ``(..., size)``, if a mixture could take them."""
        split = torch.zeros_like(members[..., 0, :], dtype=torch.bool)
        if not any(self._can_mix(members, seen)):
            return split
        if members.shape[-1] <= max(2 * seen.size, ALWAYS_DENSE):
            return self._is_split(members, is_watched, self.is_small(members))
        # Only a cell that is read can get a mixture, and on a large grid those are few.
        split[..., seen.cells] = self._is_split(members[..., seen.cells], is_watched, False)
        return split

    def counted_down(self, countdown: Tensor | None, posterior: Tensor) -> Tensor | None:
        """For how many more updates each series is watched for modes; None if none is.

        The count starts again while the posterior has modes, or a small state the tail of one.
        """
        is_small = self.is_small(posterior)
        has_modes = self._is_split(posterior, True, is_small).any(-1)
        left = torch.zeros_like(posterior[..., 0, 0]) if countdown is None else countdown
        if is_small:
            has_modes |= (left > 0) & (_departures(posterior)[1] > self.sigmas).any(-1)
        left = (left.nan_to_num(0) - 1).clamp(min=0).masked_fill(has_modes, self.n_watched_updates)
        return left if left.any() else None

    def is_small(self, members: Tensor) -> bool:
        """Whether the members are enough for a mixture of the whole state."""
        n, size = members.shape[-2:]
        return size <= self.max_size and self.members_per_variable * (size + 1) <= n

    def may_turn(self, linearization_error: Any) -> bool:
        """Whether the sensor is nonlinear enough to turn back.

        One that turns lies half as far from any line, if not quite so at the members.
        """
        return bool(linearization_error > self.least_turn / 4)

    def _can_mix(self, members: Tensor, seen: Observation) -> tuple[bool, bool]:
        """Whether a mixture can take the state as a whole, and whether cell by cell."""
        n, size = members.shape[-2:]
        if n < self.members_per_mode:
            return False, False
        # A black box would have to be called many thousands of times.
        is_torch = all(reading.sensor.is_torch for reading in seen.readings)
        # A grid of residuals cannot be interpolated across the jump of an angle.
        by_cell = seen.separable and all(r.period is None for r in seen.readings)
        return size > 1 and is_torch and self.is_small(members), by_cell

    def _turns_by_cell(self, members: Tensor, residuals: BatchFunction) -> Tensor:
        """Which pointwise values turn back within their cell's range, ``(..., values)``."""
        low, high = members.aminmax(dim=-2, keepdim=True)
        along = residuals(low.lerp(high, self._shares(members)[:, None]))
        return self._turns(along.unsqueeze(-3))

    def _turns_anywhere(self, members: Tensor, residuals: BatchFunction) -> Tensor:
        """Which values turn back along a line through the mean and a variable's farthest member."""
        mean, anomalies = centre(members)
        farthest = (
            anomalies.abs().argmax(-2)[..., None].expand(*members.shape[:-2], -1, mean.shape[-1])
        )
        steps = anomalies.gather(-2, farthest).unsqueeze(-2) * (2 * self._shares(mean) - 1)[:, None]
        along = residuals(mean + steps.flatten(-3, -2))
        return self._turns(along.unflatten(-2, (-1, self.n_points)))

    def _shares(self, like: Tensor) -> Tensor:
        return torch.linspace(0, 1, self.n_points, dtype=like.dtype, device=like.device)

    def _turns(self, along: Tensor) -> Tensor:
        """Which residuals turn back along any line, from ``(..., lines, points, values)``."""
        travelled = along.diff(dim=-2).abs().sum(-2)
        back = (travelled - (along[..., -1, :] - along[..., 0, :]).abs()).amax(-2) / 2
        return back > (self.turn_share * travelled.amax(-2)).clamp(min=self.least_turn)

    def _is_split(self, members: Tensor, is_watched: bool, is_small: bool) -> Tensor:
        """Which cells are too flat for a Gaussian, or form two groups, ``(..., size)``."""
        flatness, skewness = _departures(members)
        if members.shape[-1] == 1 and is_small:
            return flatness.maximum(skewness) > self.lone_sigmas
        is_flat = flatness > self.sigmas
        # Among the many cells of a large state, a few outliers would often pass for a mode.
        if not (is_watched or is_small):
            return is_flat
        # Sorting costs a good part of an update, so it waits for a hint.
        likely = ~is_flat & (flatness.maximum(skewness) > self.sigmas / 2)
        if not likely.any():
            return is_flat
        split, n = Split.of(members.mT[likely]), members.shape[-2]
        found = (split.separation > self.separation) & (n * split.gain > self.least_gain)
        return is_flat.masked_scatter(likely, found)


def _departures(members: Tensor) -> tuple[Tensor, Tensor]:
    """How much flatter and more skewed than a Gaussian each cell is, in standard errors.

    With kurtosis k and skewness s, they are ``-log((k - s^2 - 1) / 2)`` and ``|s|``, each over
    ``(6 / n)^(1/2)``.
    """
    if members.ndim == 2 and len(blocks := column_blocks(members)) > 1:
        flat, skewed = zip(*map(_departures, blocks), strict=True)
        return torch.cat(flat), torch.cat(skewed)
    anomalies, error = beyond_rounding(members.mT.contiguous()), (6 / members.shape[-2]) ** 0.5
    squares = anomalies.square()
    second = squares.mean(-1)
    skewness = anomalies.mul_(squares).mean(-1) / second**1.5
    # What a line leaves of the squares' variance: all for a Gaussian, and none for two points.
    roundness = (squares.square_().mean(-1) / second.square() - skewness.square() - 1) / 2
    return roundness.clamp(min=0).log() / -error, skewness.abs() / error
