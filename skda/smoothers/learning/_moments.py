"""The Gaussian part of a prior: the mean, the seasonal cycle and the covariance of windows.

Gaps, land and the margin around a field are all entries that were not seen. They are drawn from the
Gaussian, which is then fitted again, in turn (stochastic EM; for fields, Guinness 2019).
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from skda._random import make_generator
from skda.diffusion._fields import FieldLayout
from skda.smoothers.learning._boxes import box_layout, enclosing_box, is_field
from skda.smoothers.learning._covariances import (
    MAX_WHOLE_SIZE,
    ByWavenumber,
    CovarianceForm,
    Filler,
    Whole,
    best_strength,
    too_large_to_fill,
)
from skda.smoothers.learning._learnt import Learnt
from skda.smoothers.learning._season import Season, harmonics, most_harmonics
from skda.smoothers.learning._trajectories import Trajectories

_STATISTICS_ENTRIES = 24_000_000
_ENTRIES_TO_FILL = 6_000_000
_N_FOLDS = 3
_N_ROUNDS, _ROUNDS_PER_CHOICE, _SOLVER_STEPS = 20, 5, 8


def estimate_moments(
    runs: Trajectories, window: int, periodic: Sequence[str], seed: int
) -> tuple[Learnt, float]:
    """A prior with no network, and how much further from its mean than the record new times lie."""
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
    scale = _spread(sample.sub_(centre), centre, layout)
    sample = sample.div_(scale).to(torch.float32 if layout else torch.float64)
    most = most_harmonics(runs.season.step) if runs.season else 0
    fit = _Fit(sample, harmonics(phases, most).to(sample), margin, form, runs.is_given)
    fit.iterate(generator)

    mean = centre + scale * fit.coefficients[0]
    std = _spread(scale * fit.anomalies, mean, layout)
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
    return Learnt(*described, *moments, spectrum=spectrum, box=box, season=season), fit.widening


class _Fit:
    """Splits windows into a cycle and anomalies. Folds of the record choose how flexibly."""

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


def _spread(anomalies: Tensor, mean: Tensor, layout: FieldLayout | None) -> Tensor:
    variance = anomalies.square().nanmean((0, 1))
    if layout:  # one scale for each variable keeps a field the same everywhere
        pooled = layout.to_image(variance).nanmean((1, 2), keepdim=True)
        variance[: layout.size] = layout.to_cells(pooled.expand(layout.shape))
    std = variance.nan_to_num(0).sqrt()
    return std.where(std > 1e-10 * mean.abs(), 1e-3 * mean.abs()).where(std + mean.abs() > 0, 1.0)
