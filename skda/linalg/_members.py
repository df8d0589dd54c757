"""Moments, noise and rotations of an ensemble of shape ``(..., members, size)``."""

import math
from functools import partial

import torch
from torch import Tensor

from skda._random import centred_normal, normal, uniform
from skda.linalg._batch import BatchFunction
from skda.linalg._matrices import safe_sqrt

_ENTRIES_PER_BLOCK = 400_000
# How many pairs of members show how far a function is from linear.
N_PAIRS = 4


def centre(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, as a single row, and the anomalies."""
    mean = members.mean(-2, keepdim=True)
    return mean, members - mean


def centre_kept(rows: Tensor, kept: Tensor | None) -> tuple[Tensor, Tensor]:
    """The mean of the kept rows, and their anomalies; those of the others are zero."""
    if kept is None or kept.all():
        return centre(rows)
    kept = kept[..., None]
    mean = rows.where(kept, 0).sum(-2, keepdim=True) / kept.sum(-2, keepdim=True)
    return mean, (rows - mean).where(kept, 0)


def variance(anomalies: Tensor) -> Tensor:
    """The variance over members, ``sum(anomalies^2) / (members - 1)``, as a single row."""
    # Several times faster than torch.var along the member axis.
    return anomalies.square().sum(-2, keepdim=True) / (anomalies.shape[-2] - 1)


def moments(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, in blocks of cells, so that no second ensemble is made."""
    whole = torch.compiler.is_compiling() or members.ndim > 2
    if whole or len(blocks := column_blocks(members)) == 1:
        mean, anomalies = centre(members)
        return mean.squeeze(-2), safe_sqrt(variance(anomalies)).squeeze(-2)
    means, stds = zip(*map(moments, blocks), strict=True)
    return torch.cat(means), torch.cat(stds)


def column_blocks(members: Tensor) -> tuple[Tensor, ...]:
    """Views of one series' members, each small enough for a processor's cache."""
    width = max(_ENTRIES_PER_BLOCK // len(members), 1)
    if members.device.type != "cpu" or width >= members.shape[1]:
        return (members,)
    return members.split(width, 1)


def unit_anomalies(members: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's anomalies scaled to length one; and which cells have spread beyond rounding."""
    (mean, anomalies), n = centre(members), members.shape[-2]
    lengths = anomalies.square().sum(-2, True)
    spread = lengths > n * _rounding(mean).square()
    return anomalies * spread / lengths.where(spread, 1).sqrt(), spread


def _rounding(mean: Tensor) -> Tensor:
    """The spread that rounding alone may leave on members which all had one value."""
    return torch.finfo(mean.dtype).eps ** 0.75 * mean.detach().abs()


def spread_ratio(after: Tensor, before: Tensor) -> Tensor:
    """``std(after) / std(before)`` for two sets of anomalies; one where there was no spread."""
    old = variance(before)
    return safe_sqrt(variance(after).where(old > 0, 1.0) / old.where(old > 0, 1.0))


def rescale(members: Tensor, old_mean: Tensor, new_mean: Tensor, scale: Tensor) -> Tensor:
    """``new_mean + scale * (members - old_mean)``."""
    return (members - old_mean).mul_(scale).add_(new_mean)


def as_population(members: Tensor) -> Tensor:
    """The members widened by ``sqrt(n / (n - 1))``, so a plain average gives their variance."""
    mean, anomalies = centre(members)
    return mean + math.sqrt(members.shape[-2] / (members.shape[-2] - 1)) * anomalies


def with_midpoints(rows: Tensor) -> Tensor:
    """The members, and then the midpoints of their first few pairs."""
    pairs = rows[..., : min(rows.shape[-2] // 2, N_PAIRS) * 2, :]
    return torch.cat([rows, (pairs[..., ::2, :] + pairs[..., 1::2, :]) / 2], -2)


def bend(images: Tensor, n: int) -> Tensor:
    """The mean square by which a function at the midpoints misses the mean over their pairs.

    ``images`` are its values for n members ``with_midpoints``. A linear function gives a row of 0.
    """
    middle = images[..., n:, :]
    pairs = images[..., : 2 * middle.shape[-2], :]
    misses = ((pairs[..., ::2, :] + pairs[..., 1::2, :]) / 2 - middle).abs()
    rounding = 8 * torch.finfo(images.dtype).eps * middle.detach().abs()
    return (misses - rounding).relu().square().nanmean(-2, True)


def relative_bend(squares: Tensor, members: Tensor) -> Tensor:
    """The root mean square of a ``bend`` in the members' spread, over the cells that have any."""
    if not squares.any():
        return squares.sum((-2, -1))
    mean, std = (own.unsqueeze(-2) for own in moments(members))
    spread, has_spread = std.square(), std > _rounding(mean)
    shares = squares.nan_to_num(0) / spread.where(has_spread, torch.inf)
    return safe_sqrt(shares.sum((-2, -1)) / has_spread.sum((-2, -1)).clamp(min=1))


@torch.no_grad()
def is_curved(function: BatchFunction, x: Tensor) -> bool:
    """Whether a function's derivative differs between the members, beyond rounding."""
    some = x[..., : 2 * N_PAIRS, :]
    images = function(with_midpoints(some))
    least = torch.finfo(x.dtype).eps * variance(centre(images)[1])
    return not (bend(images, some.shape[-2]) <= least).all()


def cellwise_gain(anomalies: Tensor, forecast: Tensor) -> BatchFunction:
    """Multiplies by each cell's regression slope of ``anomalies`` on those of a ``forecast``."""
    slope = (anomalies * forecast).sum(-2, True) / forecast.square().sum(-2, True)
    return partial(torch.mul, slope.nan_to_num(0, 0, 0))


def draw_like(members: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Draw n states from the Gaussian with the ensemble's mean and covariance."""
    mean, anomalies = centre(members)
    *batch, given, _ = members.shape
    return mean + normal((*batch, n, given), mean, generator) / math.sqrt(given - 1) @ anomalies


def centred_white(members: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals that leave the mean where it is."""
    return centred_normal(members.shape, members, generator)


def matched(white: Tensor) -> Tensor:
    """Centred normals, turned so that their covariance is exactly the identity (Pham 2001)."""
    return _signed_qr(white)[0] * (white.shape[-2] - 1) ** 0.5


class MatchedWhite:
    """Draws normals with an exact mean and covariance, and no correlation with the members.

    Under linear dynamics the ensemble's moments then follow the Kalman filter's exactly. One
    decomposition serves up to ``n_steps`` steps, as far as the members have room.
    """

    def __init__(self, n_steps: int) -> None:
        self._n_steps, self._drawn = n_steps, list[Tensor]()

    def __call__(self, members: Tensor, generator: torch.Generator) -> Tensor:
        if not self._drawn:
            *batch, n, size = members.shape
            width = size * max(min(self._n_steps, (n - 2) // size - 1), 1)
            white = centred_normal((*batch, n, width), members, generator)
            units = unit_anomalies(members.nan_to_num(0, 0, 0))[0]
            gram = units.mT @ units
            # The members' covariance may be singular.
            gram.diagonal(0, -2, -1).add_(size * torch.finfo(gram.dtype).eps ** 0.75)
            white = white - units @ torch.linalg.solve_ex(gram, units.mT @ white)[0]
            self._drawn = list(matched(white).split(size, -1))
        return self._drawn.pop()


def balanced_white(members: Tensor, generator: torch.Generator) -> Tensor:
    """Standard normals with an exact mean and variance within each run of a cell's sorted members.

    Noise that moved one mode by chance would tip the weights of the modes for good.
    """
    n = members.shape[-2]
    length = max(math.isqrt(n), min(n, 8))
    white = normal(members.shape, members, generator)
    runs = white[..., : n // length * length, :].unflatten(-2, (-1, length))
    runs -= runs.mean(-2, keepdim=True)
    runs /= runs.square().mean(-2, keepdim=True).sqrt()
    return torch.empty_like(white).scatter_(-2, members.argsort(-2), white)


def rotation(members: Tensor, generator: torch.Generator) -> BatchFunction:
    """A random mixing of members that keeps their mean and covariance (Sakov and Oke 2008).

    A deterministic square root tends to pile the spread onto a few outliers; this undoes that. It
    does not depend on the members' values, so it is smooth, and serves for other variables too.
    """
    *batch, n, size = members.shape
    if n - 1 <= size:
        frame = _signed_qr(centred_normal((*batch, n, n - 1), members, generator))[0]
        return lambda rows: _mixed(rows, frame)
    # A dense matrix would cost more than the update. Shuffling and then shifting phases does not.
    order = torch.randperm(n, generator=generator, device=members.device)
    angles = 2 * math.pi * uniform((*batch, n // 2 + 1, 1), members, generator)
    angles[..., 0, :] = angles[..., (n + 1) // 2 :, :] = 0
    phases = torch.polar(torch.ones_like(angles), angles)

    def shifted(rows: Tensor) -> Tensor:
        mean, anomalies = centre(rows.index_select(-2, order))
        mixed = torch.fft.irfft(torch.fft.rfft(anomalies, dim=-2) * phases, n, dim=-2)
        return mixed.contiguous() + mean

    return shifted


def resize(members: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n members with the same mean and covariance or, if they are too few, the same variances."""
    mean, anomalies = centre(members)
    given, size = members.shape
    if n - 1 < min(size, given - 1):
        kept = centre(tile(members, n, generator))[1]
        return mean + kept * spread_ratio(anomalies, kept)
    frame = _signed_qr(centred_normal((n, min(size, given - 1)), members, generator))[0]
    frame = frame * ((n - 1) / (given - 1)) ** 0.5
    return mean + frame @ _signed_qr(anomalies)[1] if size < given - 1 else _mixed(members, frame)


def tile(rows: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n of the rows in random order, each as often as any other, or once more."""
    order = torch.randperm(rows.shape[-2], generator=generator, device=rows.device)
    return rows[..., order[torch.arange(n, device=rows.device) % len(order)], :]


def _mixed(members: Tensor, frame: Tensor) -> Tensor:
    """The members with their anomalies mixed by a centred ``frame``, ``(..., n, members - 1)``."""
    mean, anomalies = centre(members)
    # A Householder reflection of the constant vector onto the first axis leaves one row less.
    rows = anomalies[..., 1:, :] - anomalies[..., :1, :] / (1 + members.shape[-2] ** 0.5)
    return (frame @ rows).add_(mean)


def _signed_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The QR decomposition in which R has no negative diagonal, which makes it unique."""
    q, r = torch.linalg.qr(matrix)
    signs = 1 - 2 * (r.diagonal(0, -2, -1) < 0).to(r.dtype)
    return q * signs.unsqueeze(-2), r * signs[..., None]
