"""Ready-made models."""

from skda.systems._epidemic import sir
from skda.systems._fokker_planck import fokker_planck
from skda.systems._lorenz import lorenz63, lorenz96

__all__ = ["fokker_planck", "lorenz63", "lorenz96", "sir"]
