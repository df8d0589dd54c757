"""How often a score update linearizes a nonlinear sensor anew, and how far it trusts the line."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Relinearization:
    # The diffusion levels; and the fits of the diagonal update, which has no warm-ups.
    n_steps: int = 3
    n_diagonal_steps: int = 4
    # The most linearizations before the members start to move.
    warm_ups: int = 6
    # They end once what the line leaves out is this small beside the noise variance.
    settled: float = 0.25
    # A line that predicts the residuals this well, in units of the noise, is final.
    tolerance: float = 0.05
    # Gauss-Newton overshoots on a saturating sensor; this share of its last miss counts as noise.
    distrust: float = 0.25
