"""Moments, covariances and rotations of an ensemble of shape ``(members, size)``."""

import torch
from torch import Tensor

from skda._random import centred_normal
from skda.core._jacobian import BatchFunction
from skda.core._tapers import Tiles, take_rows

_ENTRIES_PER_BLOCK = 400_000


def centre(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the anomalies."""
    mean = members.mean(0)
    return mean, members - mean


def variance(anomalies: Tensor) -> Tensor:
    # Several times faster than torch.var along the member axis.
    return anomalies.square().sum(0) / (len(anomalies) - 1)


def moments(members: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation, in blocks of cells, so that no second ensemble is made."""
    whole = torch.compiler.is_compiling() or members.device.type != "cpu"
    width = members.shape[1] if whole else max(_ENTRIES_PER_BLOCK // len(members), 1)
    pairs = [
        (mean, variance(anomalies).sqrt())
        for mean, anomalies in map(centre, members.split(width, 1))
    ]
    return (
        pairs[0]
        if len(pairs) == 1
        else (torch.cat([p[0] for p in pairs]), torch.cat([p[1] for p in pairs]))
    )


def rescale(members: Tensor, old_mean: Tensor, new_mean: Tensor, scale: Tensor) -> Tensor:
    return (members - old_mean).mul_(scale).add_(new_mean)


def covariance_operator(
    anomalies: Tensor, taper: Tiles | None, diagonal: Tensor | None = None
) -> BatchFunction:
    """Products with the tapered ensemble covariance plus a diagonal, in linear memory."""
    if diagonal is not None:
        product = covariance_operator(anomalies, taper)
        return lambda vectors: product(vectors).addcmul(vectors, diagonal)
    scaled = anomalies / (len(anomalies) - 1) ** 0.5
    if taper is not None:
        cells = scaled.T.contiguous()
        blocks = torch.empty_like(taper.weights)
        for part in taper.chunks(len(scaled)):
            rows, columns = (take_rows(cells, index[part]) for index in (taper.rows, taper.columns))
            torch.bmm(rows, columns.mT, out=blocks[part]).mul_(taper.weights[part])
        return taper.with_weights(blocks).apply
    if scaled.shape[1] < len(scaled):
        matrix = scaled.T @ scaled
        return lambda vectors: vectors @ matrix
    return lambda vectors: vectors @ scaled.T @ scaled


def rotate(members: Tensor, generator: torch.Generator) -> Tensor:
    """Mix the members at random, keeping their mean and covariance (Sakov and Oke 2008).

    A deterministic square root tends to pile the spread onto a few outliers; this undoes that.
    """
    return resize(members, len(members), generator)


def resize(members: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n members with the same mean and covariance or, if they are too few, the same variances."""
    mean, anomalies = centre(members)
    given, size = members.shape
    if n - 1 < min(size, given - 1):
        kept = centre(tile(members, n, generator))[1]
        return mean + kept * (variance(anomalies) / variance(kept)).sqrt().nan_to_num(0, 0)
    if size < given - 1:
        coefficients = _signed_qr(anomalies)[1]
    else:
        # A Householder reflection of the constant vector onto the first axis leaves one row less.
        coefficients = anomalies[1:] - anomalies[0] / (1 + given**0.5)
    frame = _signed_qr(centred_normal((n, len(coefficients)), members, generator))[0]
    return torch.addmm(mean, frame, coefficients, alpha=((n - 1) / (given - 1)) ** 0.5)


def tile(rows: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """n of the rows in random order, each as often as any other, or once more."""
    order = torch.randperm(len(rows), generator=generator, device=rows.device)
    return rows[order[torch.arange(n, device=rows.device) % len(rows)]]


def _signed_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    q, r = torch.linalg.qr(matrix)
    signs = 1 - 2 * (r.diagonal() < 0).to(r.dtype)
    return q * signs, r * signs[:, None]
