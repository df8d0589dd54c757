"""Ready-made models."""

from skda.systems._lorenz import lorenz63, lorenz96

__all__ = ["lorenz63", "lorenz96"]
