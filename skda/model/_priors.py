"""Telling known parameters from unknown ones."""

from typing import Any


def is_distribution(value: Any) -> bool:
    """Whether this is a frozen univariate ``scipy.stats`` distribution."""
    return hasattr(value, "dist") and hasattr(value, "rvs")
