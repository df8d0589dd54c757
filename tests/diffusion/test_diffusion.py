"""Denoisers, guidance and samplers, on Gaussians whose answers are known."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as hs
from numpy.testing import assert_allclose

from skda.diffusion._denoisers import WhiteDenoiser, over_windows
from skda.diffusion._guidance import moment_matched
from skda.diffusion._samplers import (
    ReplaceStuck,
    annealed_langevin,
    log_levels,
    predictor_corrector,
)


def of_standard_normal(z, sigma):
    return z / (1 + sigma**2)


def test_the_white_denoiser_gives_the_posterior_of_a_standard_normal():
    mean, std = WhiteDenoiser().moments(torch.tensor([[[5.0, 5.0]]]), torch.tensor([[0.5, 2.0]]))
    assert_allclose(mean, [[[4.0, 1.0]]], rtol=1e-6)
    assert_allclose(std.square(), [[0.2, 0.8]], rtol=1e-6)


def test_guidance_is_exact_after_one_iteration_for_each_value():
    gains, z = torch.tensor([1.0, 4.0, 15.0]).double(), torch.zeros(1, 3).double()
    guided = moment_matched(of_standard_normal, lambda x: 1 - gains * x, n_iterations=3)
    # At a level of one, the state has a variance of a half given z.
    assert_allclose(guided(z, 1.0)[0], gains / (2 + gains**2), rtol=1e-6)


def test_langevin_corrections_bring_the_draws_to_the_spread_of_their_level():
    generator = torch.Generator().manual_seed(0)
    too_wide = 5 * torch.randn(4, 2000, generator=generator)
    draws = predictor_corrector(of_standard_normal, too_wide, [2.0, 1.0], 300, 0.02, generator)
    assert draws.std().item() == pytest.approx(2**0.5, rel=0.03)


@given(hs.integers(1, 12), hs.integers(0, 20), hs.integers(1, 12), hs.integers(1, 9))
def test_each_time_comes_from_a_window_near_whose_centre_it_lies(window, extra, stride, batch):
    stride, times = min(stride, window), torch.arange(window + extra).double()

    def time_and_place(z, sigma):
        assert (z[:, 0] == sigma).all()
        return torch.stack([z[..., 0], 0 * z[..., 0] + torch.arange(window)], -1)

    frames = times[:, None].expand(-1, 2)
    found = over_windows(time_and_place, window, stride, batch)(frames.expand(2, -1, -1), frames)
    assert (found[..., 0] == times).all()
    middle = (window - 1) / 2
    inner = (times >= middle) & (times <= times[-1] - middle)
    assert (abs(found[:, inner, 1] - middle) <= stride / 2).all()


def langevin_draws(denoiser, precision, resampled):
    """Of one entry that is read as 1, beside one that is not read."""
    generator, precision = torch.Generator().manual_seed(0), torch.tensor([[precision, 0.0]])
    z, levels = 3 * torch.randn(4000, 1, 2, generator=generator), log_levels(3, 0.05, 256)
    resample = ReplaceStuck(precision, precision, generator) if resampled else None
    return annealed_langevin(denoiser, z, levels, 0.7, 0.7, generator, resample)[:, 0]


def test_draws_that_are_stuck_away_from_a_reading_give_way_to_the_others():
    def with_a_false_mode(z, sigma):
        side = torch.tanh(z[..., 1:] / sigma**2)
        return torch.cat([0.9 + 0.1 * side, side], -1)

    found = [langevin_draws(with_a_false_mode, 400.0, on)[:, 1] for on in (False, True)]
    assert (found[0] > 0).float().mean() == pytest.approx(0.5, abs=0.05)
    assert (found[1] > 0).all() and found[1].std() == pytest.approx(0.05, rel=0.1)
    # One standard deviation from the reading, a mode is a true one.
    kept = langevin_draws(with_a_false_mode, 25.0, True)[:, 1]
    assert (kept > 0).float().mean() == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("precision", [1.0, 10.0, 400.0])
def test_exact_draws_are_left_as_they_are(precision):
    variance = torch.tensor([1 / (1 + precision), 1.0])
    mean = variance * torch.tensor([precision, 0])

    def exact(z, sigma):
        return mean + (z - mean) * variance / (variance + sigma**2)

    plain, resampled = (langevin_draws(exact, precision, on) for on in (False, True))
    assert_allclose(resampled.std(0), (variance + 0.05**2).sqrt(), rtol=0.04)
    assert_allclose(resampled.mean(0), plain.mean(0), atol=0.06)
    # Mixing would hide the copies above, so count them too.
    generator, read = torch.Generator().manual_seed(0), torch.tensor([[precision, 0.0]])
    resample = ReplaceStuck(read, read, generator)
    for _ in range(8):
        z = mean + (variance + 0.5**2).sqrt() * torch.randn(4000, 1, 2, generator=generator)
        parents = resample(exact(z, 0.5), 0.5)
    assert parents is None or (parents != torch.arange(4000)).sum() < 40
