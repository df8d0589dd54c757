"""What a prior learns from trajectories, and the denoiser that is built from it."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from skda._random import make_generator
from skda.diffusion._denoisers import Baseline, GaussianDenoiser, NetworkDenoiser, WhiteDenoiser
from skda.diffusion._fields import FieldLayout, SpectralDenoiser
from skda.io._schema import GRID, Schema
from skda.labels._grid import Grid
from skda.smoothers.learning._boxes import box_layout, grid_layout, is_field
from skda.smoothers.learning._covariances import ByWavenumber, Filler, Whole, too_large_to_fill
from skda.smoothers.learning._season import Season
from skda.training._networks import GatedConvolution, GatedMLP, NoCorrection, seeded
from skda.training._unet import UNet

_PLAIN_NETWORKS = {"none": NoCorrection, "mlp": GatedMLP, "convolution": GatedConvolution}
_LONG_WINDOW = 24


@dataclass(frozen=True)
class Learnt:
    """Frames are standardized by ``mean`` and ``std``; the window's moments are in those units.

    A field has a ``spectrum`` over its ``box``, and its ``window_covariance`` covers the parameters
    alone. The denoiser's frames have the box's ``margin`` in front, and the ``season`` taken off.
    """

    grid: Grid
    parameters: dict[str, tuple[int, ...]]
    dt: float | None
    seconds: float | None
    mean: Tensor
    std: Tensor
    window_mean: Tensor
    window_covariance: Tensor | None
    architecture: dict[str, Any] = field(default_factory=lambda: {"kind": "none"})
    weights: dict[str, Tensor] = field(default_factory=dict)
    validation_loss: float = math.nan
    spectrum: Tensor | None = None
    box: tuple[int, ...] | None = None
    season: Season | None = None
    n_steps: int | None = None

    @property
    def margin(self) -> int:
        return 0 if self.box is None else box_layout(self.grid, self.box).size - self.grid.size

    @property
    def is_convolution(self) -> bool:
        return self.architecture["kind"] == "convolution"

    def widened(self, factor: float) -> "Learnt":
        """With the states' anomalies that much larger."""
        factors = torch.ones_like(self.std)
        factors[: self.grid.size] = factor
        season = self.season and replace(self.season, amplitudes=self.season.amplitudes / factors)
        return replace(
            self, std=self.std * factors, window_mean=self.window_mean / factors, season=season
        )

    def anomalies(self, frames: Tensor, phases: Tensor) -> Tensor:
        standard = (frames - self.mean.to(frames)) / self.std.to(frames)
        return standard - self.season.at(phases).to(frames) if self.season else standard

    def filler(self, dtype: torch.dtype) -> Filler:
        if self.spectrum is not None:
            spectrum = torch.view_as_complex(self.spectrum.to(dtype))
            return Filler(ByWavenumber(box_layout(self.grid, self.box)), spectrum)
        if self.window_covariance is None:
            raise too_large_to_fill(self.window_mean.numel())
        return Filler(Whole(), self.window_covariance.to(dtype))

    def denoiser(self, own_network: Any, like: Tensor, seed: int = 0) -> NetworkDenoiser:
        """Ready to be trained: a user's network keeps its frozen layers and their modes."""
        options = dict(self.architecture)
        kind, generator = options.pop("kind"), make_generator(seed, "weights", like.device)
        if kind == "custom":
            network = copy.deepcopy(own_network)
        elif kind in _PLAIN_NETWORKS:
            network = seeded(lambda: _PLAIN_NETWORKS[kind](**options), like, generator)
        else:
            layout = grid_layout(self.grid)
            network = seeded(
                lambda: UNet(FieldLayout(layout.shape, None), **options), like, generator
            )
            network.layout = layout
        if self.weights:
            network.load_state_dict(self.weights)
        return NetworkDenoiser(self._baseline(), network, self.margin).to(like)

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
        mean, layout = pad(mean, (self.margin, 0)), box_layout(self.grid, self.box)
        return SpectralDenoiser(mean, self.spectrum, covariance.clone(), layout)


def choose_architecture(
    learnt: Learnt, network: Any, widths: Sequence[int] | None, periodic: Sequence[str]
) -> dict[str, Any]:
    (window, size), grid = learnt.window_mean.shape, learnt.grid
    if isinstance(network, nn.Module):
        return {"kind": "custom"}
    if is_field(grid):
        return {
            "kind": "unet",
            "window": window,
            "n_parameters": size - grid.size,
            "periodic": [dim in periodic for dim in grid.dims[-2:]],
            "widths": list(widths or (32, 64, 96)),
        }
    if window >= _LONG_WINDOW:
        widths = widths or [96 if size <= 8 else 192 if size <= 32 else 384] * 6
        return {"kind": "convolution", "size": size, "width": max(widths), "depth": len(widths)}
    size *= window
    widths = widths or [128 if size <= 24 else 192 if size <= 128 else 384] * 4
    return {"kind": "mlp", "size": size, "width": max(widths), "depth": len(widths)}


PRIOR = Schema(
    Learnt,
    "parameters dt seconds mean std window_mean window_covariance architecture weights "
    "validation_loss spectrum box n_steps",
    grid=GRID,
    season=Schema(Season, "period step amplitudes"),
)
