"""What a prior learns from trajectories, and the denoiser that is built from it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from skda._random import make_generator
from skda.diffusion._denoisers import Baseline, GaussianDenoiser, NetworkDenoiser, WhiteDenoiser
from skda.diffusion._fields import FieldLayout, SpectralDenoiser, window_spectrum
from skda.estimator.saving._checkpoint import storable
from skda.labels._coordinates import is_numeric
from skda.labels._grid import Grid
from skda.smoothers._trajectories import Trajectories
from skda.training._networks import GatedMLP, seeded
from skda.training._unet import UNet

_MAX_GAUSSIAN_SIZE = 600
_SMALLEST_FIELD_SIDE = 12
_STATISTICS_ENTRIES = 24_000_000


@storable
@dataclass(frozen=True)
class Learnt:
    """Frames are standardized by ``mean`` and ``std``; the window's moments are in those units.

    A field has a ``spectrum``, and its ``window_covariance`` covers the parameters alone.
    """

    grid: Grid
    parameters: dict[str, tuple[int, ...]]
    dt: float | None
    seconds: float | None
    mean: Tensor
    std: Tensor
    window_mean: Tensor
    window_covariance: Tensor | None
    architecture: dict[str, Any]
    weights: dict[str, Tensor] = field(default_factory=dict)
    validation_loss: float = math.nan
    spectrum: Tensor | None = None

    def denoiser(self, own_network: Any, like: Tensor, seed: int = 0) -> NetworkDenoiser:
        """Ready to be trained: a user's network keeps its frozen layers and their modes."""
        options = dict(self.architecture)
        kind, generator = options.pop("kind"), make_generator(seed, "weights", like.device)
        if kind == "custom":
            network = copy.deepcopy(own_network)
        elif kind == "mlp":
            network = seeded(lambda: GatedMLP(**options), like, generator)
        else:
            network = seeded(
                lambda: UNet(FieldLayout(_image_shape(self.grid), None), **options), like, generator
            )
            network.layout = _layout(self.grid)
        if self.weights:
            network.load_state_dict(self.weights)
        return NetworkDenoiser(self._baseline(), network).to(like)

    def has_weights_of(self, other: "Learnt") -> bool:
        return self.weights.keys() == other.weights.keys() and all(
            torch.equal(weight, other.weights[name]) for name, weight in self.weights.items()
        )

    def _baseline(self) -> Baseline:
        mean, covariance = self.window_mean.clone(), self.window_covariance
        if covariance is None:
            return WhiteDenoiser()
        if self.spectrum is None:
            return GaussianDenoiser(mean, covariance.clone())
        return SpectralDenoiser(mean, self.spectrum, covariance.clone(), _layout(self.grid))


def is_field(grid: Grid) -> bool:
    """Whether the last two dimensions span a plane."""
    plane = all(is_numeric(grid.axis(dim)) for dim in grid.dims[-2:])
    return len(grid.dims) >= 2 and plane and min(grid.shape[-2:]) >= _SMALLEST_FIELD_SIDE


def untrained(
    runs: Trajectories,
    window: int,
    network: Any,
    widths: Sequence[int] | None,
    periodic: Sequence[str],
    seed: int,
) -> Learnt:
    """The moments of the runs, and the choice of a network."""
    count = min(max(_STATISTICS_ENTRIES // (window * runs.size), 16), 100_000)
    generator = make_generator(seed, "statistics", torch.device("cpu"))
    sample, grid = next(runs.windows(window, count, 1, generator)).double(), runs.grid
    mean, variance = sample.mean((0, 1)), sample.var((0, 1))
    gridded = is_field(grid)
    if gridded:  # one scale for each variable keeps a field the same everywhere
        layout = _layout(grid)
        cells = layout.to_image(torch.ones_like(mean))
        pooled = layout.to_image(variance).sum((1, 2), keepdim=True) / cells.sum(
            (1, 2), keepdim=True
        )
        variance[: grid.size] = layout.to_cells(pooled.expand_as(cells))
    std = variance.sqrt()
    std = std.where(std > 1e-6 * mean.abs(), 1e-3 * mean.abs()).where(std + mean.abs() > 0, 1.0)
    window_mean = sample.sub_(mean).div_(std).mean(0)
    if gridded:
        window_mean = torch.zeros_like(window_mean)
    sample -= window_mean
    jointly = (sample[..., grid.size :] if gridded else sample).flatten(1)
    covariance = (
        jointly.T @ jointly / count if gridded or jointly.shape[1] <= _MAX_GAUSSIAN_SIZE else None
    )
    architecture: dict[str, Any] = {"kind": "custom"}
    if gridded and not isinstance(network, nn.Module):
        architecture = {
            "kind": "unet",
            "window": window,
            "n_parameters": runs.size - grid.size,
            "periodic": [dim in periodic for dim in grid.dims[-2:]],
            "widths": list(widths or (32, 64, 96)),
        }
    elif not isinstance(network, nn.Module):
        size = window * runs.size
        widths = widths or [128 if size <= 24 else 192 if size <= 128 else 384] * 4
        architecture = {"kind": "mlp", "size": size, "width": max(widths), "depth": len(widths)}
    spectrum = window_spectrum(sample, layout) if gridded else None
    return Learnt(
        grid,
        runs.parameters,
        runs.dt,
        runs.seconds,
        mean,
        std,
        window_mean,
        covariance,
        architecture,
        spectrum=spectrum,
    )


def _image_shape(grid: Grid) -> tuple[int, ...]:
    return math.prod(grid.shape[:-2]), *grid.shape[-2:]


def _layout(grid: Grid) -> FieldLayout:
    return FieldLayout(
        _image_shape(grid), None if grid.active is None else torch.from_numpy(grid.active)
    )
