"""What a prior keeps of its trajectories, and the estimation of its Gaussian part.

That part is the mean, the seasonal cycle and the covariance of windows.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from skda._random import make_generator
from skda.data._grid import Grid
from skda.diffusion._covariances import (
    MAX_WHOLE_SIZE,
    ByWavenumber,
    CovarianceForm,
    Filler,
    Whole,
    best_strength,
    box_layout,
    enclosing_box,
    grid_layout,
    is_field,
    too_large_to_fill,
)
from skda.diffusion._denoisers import (
    Baseline,
    FieldLayout,
    GaussianDenoiser,
    NetworkDenoiser,
    SpectralDenoiser,
    WhiteDenoiser,
)
from skda.diffusion._networks import GatedConvolution, GatedMLP, NoCorrection, UNet, seeded
from skda.diffusion._trajectories import Season, Trajectories, harmonics, most_harmonics
from skda.io._schema import GRID, Schema

_PLAIN_NETWORKS = {"none": NoCorrection, "mlp": GatedMLP, "convolution": GatedConvolution}
_LONG_WINDOW = 24
_STATISTICS_ENTRIES = 24_000_000
_ENTRIES_TO_FILL = 6_000_000
_N_FOLDS = 3
_N_ROUNDS, _ROUNDS_PER_CHOICE, _SOLVER_STEPS = 20, 5, 8


@dataclass(frozen=True)
class TrainedPrior:
    """The moments and the network's weights, from which a denoiser of windows is built.

    Frames are standardized by ``mean`` and ``std``; the window's moments are in those units. A
    field has a ``spectrum`` over its ``box``, and its ``window_covariance`` covers the parameters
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

    def widened(self, factor: float) -> "TrainedPrior":
        """The prior with the states' anomalies larger by a factor."""
        factors = torch.ones_like(self.std)
        factors[: self.grid.size] = factor
        season = self.season and replace(self.season, amplitudes=self.season.amplitudes / factors)
        return replace(
            self, std=self.std * factors, window_mean=self.window_mean / factors, season=season
        )

    def anomalies(self, frames: Tensor, phases: Tensor) -> Tensor:
        """``(frames - mean) / std``, minus the seasonal cycle at the frames' phases."""
        standard = (frames - self.mean.to(frames)) / self.std.to(frames)
        return standard - self.season.at(phases).to(frames) if self.season else standard

    def filler(self, dtype: torch.dtype) -> Filler:
        """What draws the missing entries of windows from the Gaussian part."""
        if self.spectrum is not None:
            spectrum = torch.view_as_complex(self.spectrum.to(dtype))
            return Filler(ByWavenumber(box_layout(self.grid, self.box)), spectrum)
        if self.window_covariance is None:
            raise too_large_to_fill(self.window_mean.numel())
        return Filler(Whole(), self.window_covariance.to(dtype))

    def denoiser(self, own_network: Any, like: Tensor, seed: int = 0) -> NetworkDenoiser:
        """Build the denoiser. A user's network is copied, with its frozen layers and modes."""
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

    def has_weights_of(self, other: "TrainedPrior") -> bool:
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


PRIOR = Schema(
    TrainedPrior,
    "parameters dt seconds mean std window_mean window_covariance architecture weights "
    "validation_loss spectrum box n_steps",
    grid=GRID,
    season=Schema(Season, "period step amplitudes"),
)


def estimate_moments(
    runs: Trajectories, window: int, periodic: Sequence[str], seed: int
) -> tuple[TrainedPrior, float]:
    """Fit the Gaussian part, as a prior with no network.

    Also returns the factor by which new times lie further from its mean than the record's own.
    """
    grid, generator = runs.grid, make_generator(seed, "statistics", torch.device("cpu"))
    box = enclosing_box(grid, periodic)
    layout = box_layout(grid, box) if is_field(grid) else None
    margin = layout.size - grid.size if layout else 0
    sample, phases = _sample(runs, window, margin, generator)
    form: CovarianceForm | None = ByWavenumber(layout) if layout else Whole()
    if not layout and window * runs.size > MAX_WHOLE_SIZE:
        if sample.isnan().any():
            raise too_large_to_fill(window * runs.size)
        form = None

    centre = sample.nanmean((0, 1)).nan_to_num(0)
    scale = _std(sample.sub_(centre), centre, layout)
    sample = sample.div_(scale).to(torch.float32 if layout else torch.float64)
    most = most_harmonics(runs.season.step) if runs.season else 0
    fit = _StochasticEM(sample, harmonics(phases, most).to(sample), margin, form, runs.is_given)
    fit.iterate(generator)

    mean = centre + scale * fit.coefficients[0]
    std = _std(scale * fit.anomalies, mean, layout)
    windows = fit.anomalies * (scale / std).to(sample)
    window_mean = torch.zeros_like(windows[0]) if layout else windows.mean(0)
    covariance, spectrum, season = None, None, None
    if form:
        covariance = form.regularized(form.second_moments(windows - window_mean), fit.strength)
    if layout and covariance is not None:
        spectrum = torch.view_as_real(covariance.contiguous()).double()
        covariance = Whole().second_moments(windows[..., layout.size :].double())
    if runs.season:
        amplitudes = (fit.coefficients[1:] * scale / std)[:, margin:]
        season = Season(runs.season.period, runs.season.step, amplitudes)
    mean, std, window_mean = (part[..., margin:].double() for part in (mean, std, window_mean))
    described = grid, runs.parameters, runs.dt, runs.seconds
    moments = mean, std, window_mean, covariance
    return TrainedPrior(
        *described, *moments, spectrum=spectrum, box=box, season=season
    ), fit.widening


class _StochasticEM:
    """Fits ``windows = design @ coefficients + anomalies``, with Gaussian anomalies.

    Gaps, land and the margin around a field are all entries that were not seen. They are drawn from
    the Gaussian, which is then fitted again, in turn (for fields, Guinness 2019).
    """

    coefficients: Tensor

    def __init__(
        self,
        sample: Tensor,
        design: Tensor,
        margin: int,
        form: CovarianceForm | None,
        is_given: bool,
    ) -> None:
        self._missing, self._filled = sample.isnan(), sample.nan_to_num_(0)
        self._design, self._margin, self._form = design, margin, form
        self._chooses = is_given and len(sample) >= _N_FOLDS
        self._n_terms, self.strength, self.widening = design.shape[-1], 0.0, 1.0

    def iterate(self, generator: torch.Generator) -> None:
        n_rounds = _N_ROUNDS if self._missing.any() else 0
        for k in range(n_rounds + 1):
            if self._chooses and k % _ROUNDS_PER_CHOICE == 0:
                self._cross_validate()
            design = self._design[..., : self._n_terms]
            self.coefficients = self._regress(design, self._filled)
            cycle = design @ self.coefficients
            self.anomalies = self._filled - cycle
            if self._form and k < n_rounds:
                moments = self._form.second_moments(self.anomalies)
                fill = Filler(self._form, self._form.regularized(moments, self.strength))
                self._filled = cycle + fill(self.anomalies, self._missing, _SOLVER_STEPS, generator)

    def _regress(self, design: Tensor, values: Tensor) -> Tensor:
        coefficients = torch.linalg.pinv(design.flatten(0, 1)) @ values.flatten(0, 1)
        coefficients[:, : self._margin] = 0
        return coefficients

    def _cross_validate(self) -> None:
        """Choose the number of harmonics and the ``strength``, and find the ``widening``."""
        every = torch.arange(len(self._filled))
        splits = [(every[~torch.isin(every, fold)], fold) for fold in every.tensor_split(_N_FOLDS)]

        def anomalies(n_terms: int, fitted: Tensor, scored: Tensor) -> Tensor:
            design = self._design[..., :n_terms]
            coefficients = self._regress(design[fitted], self._filled[fitted])
            return self._filled[scored] - design[scored] @ coefficients

        def error(n_terms: int, fitted: Tensor, scored: Tensor) -> float:
            seen = anomalies(n_terms, fitted, scored) * ~self._missing[scored]
            return float(seen.square().sum())

        errors = {
            n_terms: sum(error(n_terms, *split) for split in splits)
            for n_terms in range(1, self._design.shape[-1] + 1, 2)
        }
        n_terms = self._n_terms = min(errors, key=errors.__getitem__)
        ratio = max(errors[n_terms] / (error(n_terms, every, every) or 1.0), 1)
        # A fit that absorbs this share of the variance leaves 1 - share, and adds it elsewhere.
        share = (ratio - 1) / (ratio + _N_FOLDS / (_N_FOLDS - 1))
        self.widening = ((1 + share) / (1 - share)) ** 0.5
        if form := self._form:
            others = [form.second_moments(anomalies(n_terms, rest, rest)) for rest, _ in splits]
            held_out = [form.second_moments(anomalies(n_terms, *split)) for split in splits]
            self.strength = best_strength(form, torch.stack(others), torch.stack(held_out) / ratio)


def _sample(
    runs: Trajectories, window: int, margin: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Windows in the order of the record, with an empty margin in front, and their phases."""

    def count(entries: int) -> int:
        return min(max(entries // (window * (margin + runs.size)), 16), 100_000)

    sample, phases = runs.sample(window, count(_STATISTICS_ENTRIES), generator)
    seen = ~sample[..., : runs.grid.size].isnan().flatten(1).all(1)
    if not seen.any():
        raise ValueError(
            "The part of the record that is trained on is empty. Drop its empty times."
        )
    kept = seen.nonzero()[:, 0]
    if margin or sample.isnan().any():
        kept = kept[:: max(len(kept) // count(_ENTRIES_TO_FILL), 1)]
    return pad(sample[kept].double(), (margin, 0), value=torch.nan), phases[kept]


def _std(anomalies: Tensor, mean: Tensor, layout: FieldLayout | None) -> Tensor:
    """Each entry's standard deviation, or a positive stand-in where it is constant."""
    variance = anomalies.square().nanmean((0, 1))
    if layout:  # one scale for each variable keeps a field the same everywhere
        pooled = layout.to_image(variance).nanmean((1, 2), keepdim=True)
        variance[: layout.size] = layout.to_cells(pooled.expand(layout.shape))
    std = variance.nan_to_num(0).sqrt()
    return std.where(std > 1e-10 * mean.abs(), 1e-3 * mean.abs()).where(std + mean.abs() > 0, 1.0)


def choose_architecture(
    trained: TrainedPrior, network: Any, widths: Sequence[int] | None, periodic: Sequence[str]
) -> dict[str, Any]:
    """The kind of network and its arguments: a U-Net for a field, else by the window's length."""
    (window, size), grid = trained.window_mean.shape, trained.grid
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
