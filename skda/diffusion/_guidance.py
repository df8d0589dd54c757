"""Guidance: turning a denoiser of the prior into one of the posterior, ``E[x | z, y]``.

``residuals`` maps states, ``(samples, ...)``, to data minus prediction in units of the noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from skda.diffusion._denoisers import Denoiser

# The samples, and one noise level for all their entries.
LevelDenoiser = Callable[[Tensor, float], Tensor]
Function = Callable[[Tensor], Tensor]
_SOLVED = 1e-3


def with_readings(denoiser: Denoiser, precision: Tensor, information: Tensor) -> LevelDenoiser:
    """Exact guidance by noisy readings of single entries, with no gradient.

    A reading y of variance r is one more noisy copy of its entry. With ``precision = 1 / r`` and
    ``information = y / r``, it merges with z into a single copy at a lower level.
    """

    def denoise(z: Tensor, sigma: float) -> Tensor:
        total = precision + sigma**-2
        return denoiser(information.add(z, alpha=sigma**-2) / total, total.rsqrt())

    return denoise


def moment_matched(
    denoiser: LevelDenoiser, residuals: Function, n_iterations: int
) -> LevelDenoiser:
    """``D + V H' (I + H V H')^-1 r``, where Tweedie's ``V = sigma^2 dD/dz`` (Rozet et al. 2024)."""

    @torch.enable_grad()
    def denoise(z: Tensor, sigma: float) -> Tensor:
        z = z.detach().requires_grad_()
        mean = denoiser(z, sigma)

        def covariance(v: Tensor) -> Tensor:
            return sigma**2 * torch.autograd.grad(mean, z, v, retain_graph=True)[0]

        prior = mean.detach()
        return _condition(prior, prior, covariance, residuals, n_iterations)

    return denoise


def relinearized(
    denoiser: LevelDenoiser,
    covariance: Callable[[float], Function],
    residuals: Function,
    first_guess: Tensor,
    n_iterations: int,
) -> LevelDenoiser:
    """The same update with a given V, each sample linearizing around its own last estimate."""
    latest = first_guess

    @torch.enable_grad()
    def denoise(z: Tensor, sigma: float) -> Tensor:
        nonlocal latest
        with torch.no_grad():
            mean = denoiser(z, sigma)
        latest = _condition(mean, latest, covariance(sigma), residuals, n_iterations)
        return latest

    return denoise


def gradient_guided(
    denoiser: LevelDenoiser, residuals: Function, widening: Tensor
) -> LevelDenoiser:
    """As Rozet and Louppe (2023): the data has variance ``1 + widening sigma^2`` around h(D)."""

    @torch.enable_grad()
    def denoise(z: Tensor, sigma: float) -> Tensor:
        z = z.detach().requires_grad_()
        mean = denoiser(z, sigma)
        cost = (residuals(mean).square() / (1 + widening * sigma**2)).sum() / 2
        return mean.detach() - sigma**2 * torch.autograd.grad(cost, z)[0]

    return denoise


def _condition(
    mean: Tensor, point: Tensor, covariance: Function, residuals: Function, n_iterations: int
) -> Tensor:
    """A Kalman update of each sample by conjugate gradients, with H taken at ``point``."""
    point = point.detach().requires_grad_()
    value = residuals(point)
    probe = torch.zeros_like(value, requires_grad=True)
    (transposed,) = torch.autograd.grad(value, point, probe, create_graph=True)

    def observe(v: Tensor) -> Tensor:
        return -torch.autograd.grad(transposed, probe, v, retain_graph=True)[0]

    remainder = direction = value.detach() - observe(mean - point.detach())
    size = first_size = remainder.square().sum(1, keepdim=True)
    for _ in range(n_iterations):
        shift = covariance(-torch.autograd.grad(value, point, direction, retain_graph=True)[0])
        product = direction + observe(shift)
        # A network's covariance need not be positive, but the noise gives this much curvature.
        least = direction.square().sum(1, keepdim=True)
        curvature = (direction * product).sum(1, keepdim=True).abs().maximum(least)
        step = (size / curvature).nan_to_num(0)
        mean = mean + step.view(-1, *[1] * (mean.ndim - 1)) * shift
        remainder = remainder - step * product
        size, last_size = remainder.square().sum(1, keepdim=True), size
        if (size <= _SOLVED**2 * first_size).all():
            break
        direction = remainder + (size / last_size).nan_to_num(0).clamp(max=1e3) * direction
    return mean
