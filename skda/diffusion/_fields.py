"""Frames that hold a field, and their Gaussian denoiser, wavenumber by wavenumber."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from skda.diffusion._denoisers import GaussianDenoiser


class FieldLayout(nn.Module):
    """Between a frame's unmasked cells and an image of ``shape``, ``(channels, height, width)``."""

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
    """Exact for a Gaussian field that is the same everywhere, with parameters independent of it.

    All entries of a group must share one noise level.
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
        kept = self.values[..., None] / (self.values[..., None] + level**2)
        rotated = (vectors.mH @ modes.flatten(3)).view(modes.shape) * kept[..., None]
        modes = (vectors @ rotated.flatten(3)).view(modes.shape).permute(3, 4, 2, 0, 1)
        images = torch.fft.irfft2(modes, self.layout.shape[1:]).reshape(images.shape)
        mean = self.mean[:, :size] + self.layout.to_cells(images)
        std = (level * kept.mean((0, 1, 2)).sqrt())[:, None, None].expand(-1, *mean.shape[2:])
        if size == z.shape[-1]:
            return mean, std
        with torch.autocast(z.device.type, enabled=False):
            others = self.of_parameters.moments(z[..., size:], sigma[..., size:].contiguous())
        return torch.cat([mean, others[0]], -1), torch.cat([std, others[1]], -1)

    def covariance(self, sigma: float) -> Callable[[Tensor], Tensor]:
        """Products of trajectories with Cov[x | z], as the average over the windows that cover each
        pair of frames. Unlike the centre's row alone, that is sure to be positive.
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
