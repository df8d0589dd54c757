"""How a user declares spatially correlated noise."""

from collections.abc import Sequence
from typing import Any

from skda.model._component import Component


class SpatialCovariance(Component):
    """Spatially correlated noise that needs no dense matrix.

    Pass it as ``noise_cov`` of the dynamics or as ``cov`` of a :class:`Gaussian`. Away from edges
    the correlation at distance r is close to ``exp(-r**2 / (2 * length_scale**2))``. Variables or
    levels that share a location are independent.

    Parameters
    ----------
    std : float, array or DataArray
        The standard deviation of each cell.
    length_scale : float or sequence of float
        In coordinate units, or km on latitude and longitude, unless it declares its own. Several
        scales give a correlation that falls quickly and then has a long tail, as most real fields
        do.

    Examples
    --------
    >>> import skda
    >>> noise = skda.SpatialCovariance(std=0.4, length_scale=300.0)
    >>> dynamics = skda.Map(lambda x, p: 0.8 * x, noise_cov=noise)
    """

    def __init__(self, std: Any, length_scale: float | Sequence[float]) -> None:
        self.std = std
        self.length_scale = length_scale
