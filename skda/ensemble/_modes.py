"""Noticing that one Gaussian cannot hold the posterior."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from skda.ensemble._forecast import blur_of
from skda.ensemble._mixtures import Profiles, Split, beyond_rounding, mixture_update
from skda.ensemble._state import Ensemble
from skda.linalg._batch import BatchFunction
from skda.linalg._likelihood import Update, count_of, predict_independently
from skda.linalg._matrices import ALWAYS_DENSE
from skda.linalg._members import centre, column_blocks, moments
from skda.model.sensing._observation import Observation

if TYPE_CHECKING:
    from skda.ensemble._score_analysis import GaussianScoreAnalysis


# A value that is withheld from the Gaussian update keeps this much of its weight.
_WITHHELD = 1e-14
# Data that a cell's mixture finds less likely than this, in logs, is left to shock recovery.
_IMPLAUSIBLE = -20.0


@dataclass(frozen=True)
class Modes:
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
    patience: int = 10

    def is_small(self, members: Tensor) -> bool:
        n, size = members.shape[-2:]
        return size <= self.max_size and self.members_per_variable * (size + 1) <= n

    def may_turn(self, bend: Any) -> bool:
        """A sensor that turns lies half as far from any line, if not quite so at the members."""
        return bool(bend > self.least_turn / 4)

    def turns_by_cell(self, members: Tensor, residuals: BatchFunction) -> Tensor:
        """For each value of a sensor that reads single cells."""
        low, high = members.aminmax(dim=-2, keepdim=True)
        along = residuals(low.lerp(high, self._shares(members)[:, None]))
        return self._turns(along.unsqueeze(-3))

    def turns_anywhere(self, members: Tensor, residuals: BatchFunction) -> Tensor:
        """For each value, along lines through the mean and each variable's farthest member."""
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
        """From residuals over ``(..., lines, points, values)``."""
        travelled = along.diff(dim=-2).abs().sum(-2)
        back = (travelled - (along[..., -1, :] - along[..., 0, :]).abs()).amax(-2) / 2
        return back > (self.turn_share * travelled.amax(-2)).clamp(min=self.least_turn)

    def is_split(self, members: Tensor, is_watched: bool, is_small: bool) -> Tensor:
        """For each cell."""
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

    def counted_down(self, countdown: Tensor | None, posterior: Tensor) -> Tensor | None:
        """It starts again while the posterior has modes, or a small state the tail of one."""
        is_small = self.is_small(posterior)
        has_modes = self.is_split(posterior, True, is_small).any(-1)
        left = torch.zeros_like(posterior[..., 0, 0]) if countdown is None else countdown
        if is_small:
            has_modes |= (left > 0) & (_departures(posterior)[1] > self.sigmas).any(-1)
        left = (left.nan_to_num(0) - 1).clamp(min=0).masked_fill(has_modes, self.patience)
        return left if left.any() else None


def _departures(members: Tensor) -> tuple[Tensor, Tensor]:
    """How much flatter and more skewed than a Gaussian each cell is, in standard errors."""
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


# Where the score filter's prior is a mixture: for a small state as a whole, or cell by cell.


@dataclass(frozen=True)
class Ambiguity:
    """Which series need a mixture as a ``whole``, ``(...)``, and which ``cells`` of the others."""

    whole: Tensor
    cells: Tensor


def _serves(policy: Modes, members: Tensor, seen: Observation) -> tuple[bool, bool]:
    """Whether a mixture can take the state as a whole, and whether cell by cell."""
    n, size = members.shape[-2:]
    if n < policy.members_per_mode:
        return False, False
    # A black box would have to be called many thousands of times.
    is_torch = all(reading.sensor.is_torch for reading in seen.readings)
    # A grid of residuals cannot be interpolated across the jump of an angle.
    by_cell = seen.separable and all(r.period is None for r in seen.readings)
    return size > 1 and is_torch and policy.is_small(members), by_cell


def _split_cells(policy: Modes, members: Tensor, seen: Observation, is_watched: bool) -> Tensor:
    split = torch.zeros_like(members[..., 0, :], dtype=torch.bool)
    if not any(_serves(policy, members, seen)):
        return split
    if members.shape[-1] <= max(2 * seen.size, ALWAYS_DENSE):
        return policy.is_split(members, is_watched, policy.is_small(members))
    # Only a cell that is read can get a mixture, and on a large grid those are few.
    split[..., seen.cells] = policy.is_split(members[..., seen.cells], is_watched, is_small=False)
    return split


def _ambiguity(
    policy: Modes, belief: Ensemble, seen: Observation, split: Tensor
) -> Ambiguity | None:
    """Given the cells whose forecast has ``split``. None if one Gaussian will do."""
    members, countdown = belief.members, belief.tuning.countdown
    (n, size), (as_whole, by_cell) = members.shape[-2:], _serves(policy, members, seen)
    is_watched = split.new_zeros(split.shape[:-1]) if countdown is None else countdown > 0
    if by_cell:
        cells = split | is_watched[..., None] if size == 1 else split
        if not seen.is_linear:
            turns = policy.turns_by_cell(members, seen.own_residuals)
            cells = cells | (seen.sum_by_cell(turns.to(members)) > 0)
        # Each such cell may double the modes, and each mode needs some members.
        has_room = (cells.sum(-1) <= math.log2(n / policy.members_per_mode)) & as_whole
        whole = (is_watched | cells.any(-1)) & has_room
        cells = cells & (seen.sum_by_cell(seen.seen) > 0) & ~whole[..., None]
    elif as_whole:
        turns = policy.turns_anywhere(members, seen.own_residuals)
        whole, cells = is_watched | split.any(-1) | turns.any(-1), torch.zeros_like(split)
    else:
        return None
    return Ambiguity(whole, cells) if bool(whole.any() | cells.any()) else None


def has_reason_for_modes(policy: Modes, belief: Ensemble, seen: Observation) -> bool:
    """For a small state, whatever the shape of its forecast, which reruns would follow anyway."""
    unsplit = torch.zeros_like(belief.members[..., 0, :], dtype=torch.bool)
    return policy.is_small(belief.members) and bool(_ambiguity(policy, belief, seen, unsplit))


def update_with_modes(
    analysis: "GaussianScoreAnalysis",
    policy: Modes,
    belief: Ensemble,
    observation: Observation,
    generator: torch.Generator,
) -> Update[Ensemble]:
    """The Gaussian update, unless the forecast's shape or the sensor's calls for more."""
    seen, members, countdown = observation, belief.members, belief.tuning.countdown
    if not seen.is_gaussian:
        seen = seen.as_gaussian(*moments(members))
    plain, split = None, _split_cells(policy, members, seen, countdown is not None)
    if countdown is None and not split.any():
        plain = analysis.with_covariance(belief, seen, generator)[0]
        if not policy.may_turn(plain.bend):
            return plain
    if (ambiguity := _ambiguity(policy, belief, seen, split)) is None:
        if plain is not None:
            return plain
        ambiguity = Ambiguity(torch.zeros_like(split[..., 0]), torch.zeros_like(split))
    # A rotation would blur the modes, and any that are forming anew after they were lost.
    has_modes = ambiguity.whole | split.any(-1) | ambiguity.cells.any(-1)
    has_modes = has_modes if countdown is None else has_modes | (countdown > 0)
    analysis = replace(analysis, rotates=~has_modes & analysis.rotates)
    if ambiguity.cells.any():
        update = _cell_by_cell(analysis, ambiguity.cells, belief, seen, generator)
    else:
        update = analysis.with_covariance(belief, seen, generator)[0]
        update = _reporting(update, mixed=torch.zeros_like(update.log_evidence))
    if ambiguity.whole.any():
        widened = analysis.prepare(belief, seen, generator)[2].belief.members
        update = _as_a_whole(update, ambiguity.whole, widened, seen, generator)
    countdown = policy.counted_down(countdown, update.belief.members)
    tuning = replace(update.belief.tuning, countdown=countdown)
    return replace(update, belief=replace(update.belief, tuning=tuning), transform=None)


def _as_a_whole(
    update: Update[Ensemble],
    chosen: Tensor,
    forecast: Tensor,
    seen: Observation,
    generator: torch.Generator,
) -> Update[Ensemble]:
    """In place of the Gaussian update, which stays where the data is out of the mixture's reach."""
    members, evidence = update.belief.members.clone(), update.log_evidence.clone()
    stalled, mixed = (
        update.diagnostics[name] + torch.zeros_like(evidence) for name in ("stalled", "mixed")
    )
    for series in chosen.view(-1).nonzero():
        place: Any = int(series) if chosen.ndim else ...
        log_prob = partial(_of_one, seen.of_series(series)) if chosen.ndim else seen.log_prob
        if (found := mixture_update(forecast[place], log_prob, generator)) is not None:
            members[place], evidence[place], stalled[place], mixed[place] = *found, 0.0, 1.0
    update = replace(update, belief=replace(update.belief, members=members), log_evidence=evidence)
    return _reporting(replace(update, relaxation=None), stalled=stalled, mixed=mixed)


def _of_one(seen: Observation, states: Tensor) -> Tensor:
    return seen.log_prob(states[None])[0]


def _cell_by_cell(
    analysis: "GaussianScoreAnalysis",
    chosen: Tensor,
    belief: Ensemble,
    seen: Observation,
    generator: torch.Generator,
) -> Update[Ensemble]:
    """The other values come first, since they may settle which mode a cell is in."""
    before, size = analysis.tuner.inflation.inflate(belief.members), belief.members.shape[-1]
    blur = partial(blur_of, belief, factor=analysis.tuner.inflation.factor)
    profiles = Profiles.of(before, chosen, seen.cells, seen.own_residuals)
    found = profiles.update(before.mT[chosen], blur(chosen))
    plausible = found[1] > _IMPLAUSIBLE
    if size == 1 and chosen.all() and plausible.all():
        prior = analysis.tuner.prepare(belief, seen)
        update = prior.prediction.update(
            replace(prior.belief, members=found[0].view_as(before)), seen
        )
        evidence = found[1].view_as(update.log_evidence) - seen.log_constant
        report = {
            "localization_radius": prior.radius,
            "stalled": 0.0,
            "mixed": torch.ones_like(evidence),
        }
        return _reporting(replace(update, log_evidence=evidence), **report)
    chosen, profiles = chosen.masked_scatter(chosen, plausible), profiles.some(plausible)
    withheld = chosen[..., seen.cells]
    power = torch.ones_like(withheld, dtype=before.dtype).masked_fill(withheld, _WITHHELD)
    update = analysis.with_covariance(belief, seen.tempered(power), generator)[0]
    members, evidence = update.belief.members.clone(), torch.zeros_like(before[..., 0, :])
    if plausible.any():
        members.mT[chosen], evidence[chosen] = profiles.update(members.mT[chosen], blur(chosen))
    squares = predict_independently(seen.residuals(before)).squares
    return _reporting(
        replace(
            update,
            belief=replace(update.belief, members=members),
            log_evidence=update.log_evidence + evidence.sum(-1),
        ),
        innovation=update.diagnostics["innovation"] + (squares * withheld).sum(-1) / seen.count,
        mixed=count_of(chosen, before) / size,
    )


def _reporting(update: Update[Ensemble], **found: Any) -> Update[Ensemble]:
    return replace(update, diagnostics={**update.diagnostics, **found})
