"""Noise schedules: a diffused state is ``alpha(t) x + sigma(t) e``, for t from 0 to 1."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Schedule:
    """``alpha`` is linear in t, and ``sigma**2`` in ``t**power``. Scores are cut at ``clip``."""

    final_alpha: float
    first_variance: float
    power: int = 1
    clip: float = 1000.0

    def alpha(self, t: float) -> float:
        return 1 - (1 - self.final_alpha) * t

    def sigma(self, t: float) -> float:
        return math.sqrt(self.first_variance + (1 - self.first_variance) * t**self.power)

    def drift(self, t: float) -> float:
        """b in the forward equation ``dz = b z dt + g dW``."""
        return -(1 - self.final_alpha) / self.alpha(t)

    def diffusion_squared(self, t: float) -> float:
        """g squared in the forward equation."""
        growth = (1 - self.first_variance) * self.power * t ** (self.power - 1)
        return growth - 2 * self.drift(t) * self.sigma(t) ** 2


# Of Bao, Zhang and Zhang: that of their ensemble score filter (2024), and that of their United
# Filter and their trained score filter, alpha = 1 - t and sigma = t.
SCHEDULES = {"softened": Schedule(0.5, 0.025), "straight": Schedule(0, 0, 2, math.inf)}


def log_levels(highest: float, lowest: float, n: int) -> list[float]:
    """Noise levels for ``z = x + sigma e``, falling by equal factors."""
    return [highest * (lowest / highest) ** (k / max(n - 1, 1)) for k in range(n)]


def cosine_levels(n_steps: int, floor: float = 1e-3) -> list[float]:
    """``sigma / alpha`` along the cosine schedule of Rozet and Louppe (2023)."""
    alphas = (math.cos(math.acos(floor**0.5) * (1 - k / n_steps)) ** 2 for k in range(n_steps + 1))
    return [math.sqrt(1 - alpha**2 + floor**2) / alpha for alpha in alphas]
