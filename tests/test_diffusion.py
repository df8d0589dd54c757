"""Denoisers, guidance and samplers, on Gaussians whose answers are known."""

import pytest
import torch
from numpy.testing import assert_allclose

from skda.diffusion._denoisers import WhiteDenoiser
from skda.diffusion._guidance import moment_matched
from skda.diffusion._samplers import predictor_corrector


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
