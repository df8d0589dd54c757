"""Denoisers: estimates of ``E[x | z]`` for ``z = x + sigma e``, with e standard normal.

The noise level may differ between entries. Shapes are ``z: (groups, samples, *frame)`` and
``sigma: (groups, *frame)``, so that the samples of a group share what depends on the level alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

Denoiser = Callable[[Tensor, Tensor], Tensor]


class Baseline(Protocol):
    """A denoiser that is exact for some Gaussian prior."""

    def moments(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of x given z, and its standard deviation, shaped like ``sigma``."""


class NetworkDenoiser(nn.Module):
    """``D = m + s network(m, 1 + log(s) / 2)``, with m and s the moments of a Gaussian denoiser.

    An untrained network, whose output is zero, is thus already exact for Gaussian data. The first
    ``margin`` entries of a frame are left to the Gaussian denoiser.
    """

    def __init__(self, baseline: Baseline, network: nn.Module, margin: int = 0) -> None:
        super().__init__()
        self.baseline, self.network, self.margin = baseline, network, margin

    def parts(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """m, s and the network's correction, which has no margin."""
        mean, std = self.baseline.moments(z, sigma)
        inner = mean[..., self.margin :]
        level = std[..., self.margin :].clamp(min=1e-3).log().div(2).add(1)[:, None]
        correction = self.network(inner.flatten(0, 1), level.expand_as(inner).flatten(0, 1))
        if correction.shape != inner.flatten(0, 1).shape:
            raise ValueError(
                f"The network returned shape {tuple(correction.shape)}, but must return that of "
                f"its input, {tuple(inner.flatten(0, 1).shape)}."
            )
        return mean, std[:, None], correction.reshape(inner.shape)

    def forward(self, z: Tensor, sigma: Tensor) -> Tensor:
        mean, std, correction = self.parts(z, sigma)
        return mean.addcmul(std, pad(correction, (self.margin, 0)))


def over_windows(denoiser: Denoiser, window: int, stride: int, max_batch: int) -> Denoiser:
    """Denoise trajectories, ``z: (samples, times, size)`` and ``sigma: (times, size)``.

    Windows lie ``stride`` apart. Each gives the times at its centre, and the end windows give the
    ends (Rozet and Louppe 2023). The denoiser sees about ``max_batch`` windows at once, also for
    gradients.
    """
    before = (window - stride + 1) // 2

    def denoise(z: Tensor, sigma: Tensor) -> Tensor:
        step = max(max_batch // len(z), 1)
        # Cut once: the gradient of each slice of z would be as large as z itself.
        parts = z.unfold(1, window, stride).permute(1, 0, 3, 2).split(step)
        levels = sigma.unfold(0, window, stride).mT.split(step)
        run = denoiser
        if z.requires_grad and len(parts) > 1:
            run = partial(checkpoint, denoiser, use_reentrant=False, preserve_rng_state=False)
        pieces: list[Tensor] = []
        for part, level in zip(parts, levels, strict=True):
            out = run(part.contiguous(), level)
            if not pieces:
                pieces.append(out[0, :, :before])
            pieces.append(out[:, :, before : before + stride].transpose(0, 1).flatten(1, 2).clone())
        if left_over := (len(sigma) - window) % stride:
            out = run(z[None, :, -window:].contiguous(), sigma[None, -window:])
        return torch.cat([*pieces, out[-1, :, before + stride - left_over :]], 1)

    return denoise


class GaussianDenoiser(nn.Module):
    """Exact for N(mean, P): ``z - S (P + S)^-1 (z - mean)``, with ``S = diag(sigma^2)``."""

    mean: Tensor
    covariance: Tensor

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("covariance", covariance)

    def moments(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        # Single precision cannot hold a small noise beside a nearly singular covariance.
        device = "cpu" if z.is_mps else z.device
        noise = sigma.flatten(1).to(device).double().square()
        # Along a regular record most windows share their pattern of levels, and so their solve.
        noise, pattern = _distinct_rows(noise)
        total = self.covariance.to(device).double() + noise.diag_embed()
        total.diagonal(dim1=1, dim2=2).add_(1e-5)
        identity = torch.ones_like(noise).diag_embed()
        gain = identity - torch.linalg.solve(total, noise.diag_embed())
        std = (noise * gain.diagonal(dim1=1, dim2=2)).clamp(min=1e-12).sqrt()[pattern].to(z)
        shift = (z - self.mean).flatten(2) @ gain.to(z)[pattern.to(z.device)]
        return self.mean + shift.view_as(z), std.view_as(sigma)

    def forward(self, z: Tensor, sigma: Tensor) -> Tensor:
        return self.moments(z, sigma)[0]


def _distinct_rows(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct rows of a positive matrix, and the index of each row among them."""
    weights = torch.arange(2, rows.shape[1] + 2, device=rows.device).to(rows).log()
    keys, pattern = (rows.log() * weights).sum(1).unique(return_inverse=True)
    return rows.new_empty(len(keys), rows.shape[1]).index_copy_(0, pattern, rows), pattern


class WhiteDenoiser(nn.Module):
    """Exact for N(0, I): ``z / (1 + sigma^2)``."""

    def moments(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        total = 1 + sigma.square()
        return z / total[:, None], sigma * total.rsqrt()


class FieldLayout(nn.Module):
    """Maps a frame's unmasked cells to an image, ``(channels, height, width)``, and back."""

    active: Tensor | None

    def __init__(self, shape: Sequence[int], active: Tensor | None) -> None:
        super().__init__()
        self.shape = tuple(shape)
        self.size = math.prod(shape) if active is None else len(active)
        self.register_buffer("active", active, persistent=False)

    def to_image(self, frames: Tensor) -> Tensor:
        cells = frames[..., : self.size]
        if self.active is not None:
            cells = cells.new_zeros(*cells.shape[:-1], math.prod(self.shape)).index_copy(
                -1, self.active, cells
            )
        return cells.unflatten(-1, self.shape)

    def to_cells(self, images: Tensor) -> Tensor:
        cells = images.flatten(-3)
        return cells if self.active is None else cells[..., self.active]


class SpectralDenoiser(nn.Module):
    """Exact for a stationary Gaussian field, with parameters independent of it.

    At each wavenumber, the ``spectrum`` over times and channels is ``V diag(l) V*``, and the
    gain is ``V diag(l / (l + sigma^2)) V*``. All entries of a group must share one noise level.
    """

    mean: Tensor
    values: Tensor
    vectors: Tensor

    def __init__(
        self, mean: Tensor, spectrum: Tensor, parameter_covariance: Tensor, layout: FieldLayout
    ) -> None:
        super().__init__()
        # Apple's GPUs have no eigenvalues.
        values, vectors = torch.linalg.eigh(torch.view_as_complex(spectrum.cpu()))
        values, vectors = values.to(spectrum.device), vectors.to(spectrum.device)
        buffers = {
            "mean": mean,
            "values": values.clamp(min=0),
            "vectors": torch.view_as_real(vectors.contiguous()),
        }
        for name, buffer in buffers.items():
            self.register_buffer(name, buffer.clone(), persistent=False)
        self.layout = layout
        self.of_parameters = GaussianDenoiser(mean[:, layout.size :].clone(), parameter_covariance)

    def moments(self, z: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        size, level = self.layout.size, sigma[:, 0, 0]
        images = self.layout.to_image(z - self.mean)
        modes = torch.fft.rfft2(images.flatten(2, 3)).permute(3, 4, 2, 0, 1)
        vectors = torch.view_as_complex(self.vectors)
        gain = self.values[..., None] / (self.values[..., None] + level**2)
        rotated = (vectors.mH @ modes.flatten(3)).view(modes.shape) * gain[..., None]
        modes = (vectors @ rotated.flatten(3)).view(modes.shape).permute(3, 4, 2, 0, 1)
        images = torch.fft.irfft2(modes, self.layout.shape[1:]).reshape(images.shape)
        mean = self.mean[:, :size] + self.layout.to_cells(images)
        std = (level * gain.mean((0, 1, 2)).sqrt())[:, None, None].expand(-1, *mean.shape[2:])
        if size == z.shape[-1]:
            return mean, std
        with torch.autocast(z.device.type, enabled=False):
            others = self.of_parameters.moments(z[..., size:], sigma[..., size:].contiguous())
        return torch.cat([mean, others[0]], -1), torch.cat([std, others[1]], -1)

    def covariance(self, sigma: float) -> Callable[[Tensor], Tensor]:
        """The product of ``Cov[x | z]`` with trajectories, ``(samples, times, size)``.

        Each pair of frames takes the average over the windows that cover it. Unlike the centre's
        row alone, that is sure to be positive.
        """
        window, vectors = len(self.mean), torch.view_as_complex(self.vectors)
        variances = self.values * sigma**2 / (self.values + sigma**2)
        whole = (vectors * variances[..., None, :]) @ vectors.mH
        blocks = whole.unflatten(3, (window, -1)).unflatten(2, (window, -1))
        by_lag = {
            lag: blocks.diagonal(lag, 2, 4).sum(-1).permute(2, 3, 0, 1).contiguous() / window
            for lag in range(1 - window, window)
        }

        def product(paths: Tensor) -> Tensor:
            modes, n = torch.fft.rfft2(self.layout.to_image(paths)), paths.shape[1]
            total = torch.zeros_like(modes)
            for lag, matrix in by_lag.items():
                first, last = max(-lag, 0), n - max(lag, 0)
                for k, channel in enumerate(modes[:, first + lag : last + lag].split(1, 2)):
                    total[:, first:last].addcmul_(matrix[:, k], channel)
            images = torch.fft.irfft2(total, self.layout.shape[1:])
            rest = paths[..., self.layout.size :] * (sigma**2 / (1 + sigma**2))
            return torch.cat([self.layout.to_cells(images), rest], -1)

        return product
