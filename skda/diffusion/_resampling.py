"""Resampling between noise levels, for draws that have settled where the readings cannot be met."""

import torch
from torch import Tensor

# Above these levels a trajectory has no shape yet. Below them, too few steps remain for copies to
# part again.
_HIGHEST_LEVEL, _LOWEST_LEVEL = 1.0, 0.15
_STEPS_PER_CHECK = 8


class ReplaceStuck:
    """Says which draw each should go on as, or None for no change.

    A reading that is sharper than the noise level pins the denoised estimate of every sound draw
    alike. A draw is stuck if its misfit to n such readings stays above that of the better draws by
    ``sqrt(2 n)``, the spread of a chi-square. Exact draws seldom differ by that much.
    """

    def __init__(self, precision: Tensor, pull: Tensor, generator: torch.Generator) -> None:
        self._precision, self._readings = precision, (pull / precision).nan_to_num(0, 0, 0)
        self._generator = generator
        self._misfits: list[Tensor] = []

    def __call__(self, estimate: Tensor, sigma: float) -> Tensor | None:
        if not _LOWEST_LEVEL < sigma < _HIGHEST_LEVEL:
            return None
        sharpness = 1 - 1 / (1 + self._precision * sigma**2)
        squares = sharpness * self._precision * (estimate - self._readings).square()
        self._misfits.append(squares.flatten(1).sum(1))
        if len(self._misfits) < _STEPS_PER_CHECK:
            return None
        misfit, self._misfits = torch.stack(self._misfits).mean(0), []
        n_readings = (self._precision > 0).sum()
        stuck = misfit > misfit.quantile(0.25) + (2 * n_readings).sqrt()
        if not stuck.any():
            return None
        sound = (~stuck).nonzero()[:, 0]
        sound = sound[torch.randperm(len(sound), generator=self._generator, device=sound.device)]
        own = torch.arange(len(stuck), device=stuck.device)
        return torch.where(stuck, sound[stuck.cumsum(0) % len(sound)], own)
