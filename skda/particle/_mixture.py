"""A density for weighted particles, under which they can move: a few Gaussians.

One Gaussian is split in two, and each half again, wherever that pays by the Bayesian information
criterion. So modes stay apart, and a skewed or curved sample keeps its shape.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from skda._random import uniform
from skda.linalg._batch import pick_rows
from skda.linalg._devices import eigh
from skda.linalg._gaussian import Normal
from skda.linalg._matrices import triangle
from skda.linalg._weights import weighted_moments

_N_LEVELS, _N_ITERATIONS = 3, 8
# Splits are sought among this many particles.
_N_FITTED = 500
# Neighbours are copies if they lie this many times closer than unrelated particles do.
_CLOSER = 30


@dataclass(frozen=True)
class Mixture:
    """Particles, each as ``mean + white @ root`` of the Gaussian that its label names.

    Attributes
    ----------
    points, white : (..., n, size)
    labels : (..., n)
    roots : (..., parts, size, size)
    is_free : (..., 1, size)
        The columns that move. They do so given the others, which stay as they are.
    signs : (..., 1, size)
        The sign that a column must keep, or zero.
    """

    points: Tensor
    white: Tensor
    labels: Tensor
    roots: Tensor
    is_free: Tensor
    signs: Tensor

    @classmethod
    def of(
        cls,
        points: Tensor,
        weights: Tensor,
        is_held: Tensor,
        may_be_amount: Tensor,
        is_clipped: Tensor,
        generator: torch.Generator,
    ) -> "Mixture":
        """Fit it to weighted points. The flags are for each column, ``(..., size)``.

        A column of one sign keeps it if it ``may_be_amount``, or a Gaussian would have had both;
        unless it ``is_clipped`` to bounds anyway.
        """
        mean, std = (part.unsqueeze(-2) for part in weighted_moments(points.detach(), weights))
        low, high = points.detach().aminmax(dim=-2, keepdim=True)
        is_free = ~is_held.unsqueeze(-2) & (low < high) & (std > 0)
        signs = (low >= 0).to(std) - (high <= 0).to(std)
        signs = signs * (may_be_amount.unsqueeze(-2) | (mean.abs() < 3 * std))
        signs = signs * ~is_clipped
        # A triangular root draws the later columns given the earlier ones.
        order, std = is_free.byte().argsort(stable=True), std.where((low < high) & (std > 0), 1.0)
        scaled = ((points - mean) / std).take_along_dim(order, -1)
        with torch.no_grad():
            labels, n_parts = _labels(scaled, weights, families(points), generator)
        parts = _gaussians(scaled, _weights_by_part(weights, labels, n_parts))
        white, back = _own(parts.standardize(scaled.unsqueeze(-3)), labels), order.argsort()
        roots = parts.root.take_along_dim(back[..., None, :], -1).take_along_dim(
            back[..., None], -2
        )
        white = white.take_along_dim(back, -1)
        return cls(points, white, labels, roots * std.unsqueeze(-2), is_free, signs)

    def placed(self, index: Tensor, white: Tensor) -> tuple[Tensor, Tensor]:
        """The points at ``index``, with ``white`` as the standard normals of their free columns.

        Also whether each has kept its signs. Those that would not stay where they were.
        """
        change = (white - pick_rows(self.white, index)).where(self.is_free, 0.0)
        shift = _own(change.unsqueeze(-3) @ self.roots, self.labels.gather(-1, index))
        moved = (points := pick_rows(self.points, index)) + shift.where(self.is_free, 0.0)
        is_valid = (moved * self.signs >= 0).all(-1)
        return moved.where(is_valid[..., None], points), is_valid

    def narrowing(self, weights: Tensor) -> Tensor:
        """For each free column, the log of its variance over that within the Gaussians."""
        own = pick_rows(self.roots.detach().square().sum(-2), self.labels)
        total = weighted_moments(self.points.detach(), weights)[1].square()
        ratio = total / weighted_moments(own, weights)[0]
        return ratio.log().where(self.is_free[..., 0, :], 0.0)


def are_copies(points: Tensor, stride: int = 1) -> Tensor:
    """In which columns every ``stride``-th particle is nearly a copy of the next one.

    Resampling leaves relatives side by side. Whole numbers may rightly be equal.
    """
    own, following = points.detach()[..., :-1:stride, :], points.detach()[..., 1::stride, :]
    n = own.shape[-2]
    # Steps of the golden ratio pair each stretch of the array with every other.
    apart = (own - own[..., torch.arange(n, device=own.device) * round(0.618 * n) % n, :]).abs()
    # The closest quarter of the pairs lie within a mode, and show its width.
    width = 4 * apart.topk(n // 4 + 1, -2, largest=False, sorted=False).values.amax(-2, True)
    is_close = _CLOSER * (own - following).abs() <= apart.minimum(width)
    return is_close & (apart > 0) & (own.frac() != 0)


def families(points: Tensor) -> Tensor:
    """A number that copies share, ``(..., n)``, by the continuous column that has the most."""
    copies = are_copies(points)
    is_new = ~copies.take_along_dim(copies.sum(-2, keepdim=True).argmax(-1, keepdim=True), -1)
    return torch.nn.functional.pad(is_new[..., 0].cumsum(-1), (1, 0))


def count_families(weights: Tensor, numbers: Tensor, limit: int | None = None) -> Tensor:
    """The effective sample size if those with one number, below ``limit``, count as one."""
    sums = weights.new_zeros(*weights.shape[:-1], limit or weights.shape[-1])
    sums.scatter_add_(-1, numbers.expand_as(weights), weights.detach())
    return (sums.sum(-1).square() / sums.square().sum(-1)).nan_to_num(0)


def _own(by_part: Tensor, labels: Tensor) -> Tensor:
    """Each particle's row for its own part, from ``(..., parts, n, size)``."""
    if by_part.shape[-3] == 1:
        return by_part.squeeze(-3)
    return by_part.take_along_dim(labels[..., None, :, None], -3).squeeze(-3)


def _weights_by_part(weights: Tensor, labels: Tensor, n_parts: int) -> Tensor:
    return _normalized(weights.unsqueeze(-2) * one_hot(labels, n_parts).mT)


def _normalized(weights: Tensor) -> Tensor:
    total = weights.sum(-1, keepdim=True)
    return weights / total.where(total > 0, 1.0)


def _gaussians(points: Tensor, weights: Tensor) -> Normal:
    """One for each row of ``weights``, ``(..., parts, n)``. Each root has an inverse."""
    mean, limits = weights @ points, torch.finfo(points.dtype)
    rows = weights.clamp(min=limits.tiny).sqrt()[..., None] * (
        points.unsqueeze(-3) - mean.unsqueeze(-2)
    )
    floor = torch.full_like(mean, 10 * limits.eps).diag_embed()
    return Normal(mean, triangle(torch.cat([rows, floor], -2)))


def _labels(
    points: Tensor, weights: Tensor, numbers: Tensor, generator: torch.Generator
) -> tuple[Tensor, int]:
    """Draw the part that each particle belongs to, and say how many parts there are."""
    labels, n_parts, n = torch.zeros_like(numbers), 1, numbers.shape[-1]
    is_open = torch.ones_like(labels[..., :1], dtype=torch.bool)
    some = slice(None, None, math.ceil(n / _N_FITTED))
    has_room = min(n, _N_FITTED) > 4 * (points.shape[-1] + 1)
    for _ in range(_N_LEVELS if has_room else 0):
        own = _weights_by_part(weights, labels, n_parts)
        white = _gaussians(points, own).standardize(points.unsqueeze(-3))
        white = white.where(own[..., None] > 0, 0.0)
        fitted = _normalized(own[..., some])
        halves, pays = _best_split(white[..., some, :], fitted, numbers[..., None, some], n)
        if not (is_open := is_open & pays).any():
            break
        chance = _log_joint(white, *halves).softmax(-2)[..., 1, :] * is_open[..., None]
        chance = chance.gather(-2, labels.unsqueeze(-2)).squeeze(-2)
        labels = 2 * labels + (uniform(chance.shape, chance, generator) < chance)
        n_parts, is_open = 2 * n_parts, is_open.repeat_interleave(2, -1)
    return labels, n_parts


def _best_split(
    white: Tensor, weights: Tensor, numbers: Tensor, n: int
) -> tuple[tuple[Tensor, ...], Tensor]:
    """Two Gaussians for whitened points, by EM from three starts; and whether they beat one."""
    size, squares = white.shape[-1], white.square().sum(-1)
    far = (weights * squares)[..., None] * white
    # Two modes lie along the axis of least kurtosis, among those that have any spread.
    second = white.mT @ (weights[..., None] * white)
    flat = torch.ones_like(second[..., 0]).diag_embed() - second
    axes = torch.stack([eigh(far.mT @ white + 3 * size * flat @ flat)[1][..., 0], far.sum(-2)], -2)
    is_outer = squares > (weights * squares).sum(-1, keepdim=True)
    sides = torch.cat([axes @ white.mT > 0, is_outer.unsqueeze(-2)], -2)
    shares = torch.stack([sides, ~sides], -2).to(white)
    points, whole = white.unsqueeze(-3), weights[..., None, None, :]
    for _ in range(_N_ITERATIONS):
        halves = _fitted(points, whole * shares)
        log_joint = _log_joint(points, *halves)
        shares = log_joint.softmax(-2)
    single = _log_joint(white, *_fitted(white, weights.unsqueeze(-2)))
    gain = (weights.unsqueeze(-2) * (log_joint.logsumexp(-2) - single)).sum(-1)
    # A half that holds little but copies has no shape to fit.
    least = count_families(whole * shares, numbers[..., None, None, :], n).amin(-1)
    gain, best = gain.nan_to_num(0).where(least > 2 * (size + 1), 0.0).max(-1)
    count = count_families(weights, numbers, n).clamp(min=2)
    pays = gain * count > (size + 1) * (size + 2) / 4 * count.log()
    axis = best.ndim
    return tuple(
        part.take_along_dim(best.view(*best.shape, *[1] * (part.ndim - axis)), axis).squeeze(axis)
        for part in halves
    ), pays


def _fitted(points: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """For each row of ``weights``: the log of its sum, the mean, and the inverse of a root."""
    own = _normalized(weights)
    mean = own @ points
    centred = points.unsqueeze(-3) - mean.unsqueeze(-2)
    identity = torch.ones_like(mean).diag_embed()
    ridge = torch.finfo(points.dtype).eps ** 0.5 * identity
    lower = torch.linalg.cholesky_ex(centred.mT @ (own[..., None] * centred) + ridge)[0]
    return weights.sum(-1).log(), mean, torch.linalg.solve_triangular(lower, identity, upper=False)


def _log_joint(points: Tensor, log_shares: Tensor, mean: Tensor, inverse: Tensor) -> Tensor:
    """Each Gaussian's share times its density, in logs and up to a constant, ``(..., 2, n)``."""
    white = inverse @ (points.unsqueeze(-3) - mean.unsqueeze(-2)).mT
    log_peak = log_shares + inverse.diagonal(0, -2, -1).log().sum(-1)
    return log_peak[..., None] - white.square().sum(-2) / 2
